"""The memory of one process that fits many models, each compiled anew. `--seeds` is their number."""

import jax
import jax.numpy as jnp
import numpy as np

import tangentjax as tj

from .common import Request, footprint, table

TIMES = np.linspace(0.25, 3, 8)
DATA = np.array([1.66, 1.17, 1.00, 0.66, 0.36, 0.41, 0.51, 0.37])


def rows(numbers: range):
    ok = 0
    for number, power in zip(numbers, np.linspace(1, 2, len(numbers)).tolist(), strict=True):
        # A Python number is part of the code, where an array would be an argument.
        def alpha(p, power=power):
            return 2 * jnp.exp(-((p * TIMES) ** power))

        target = tj.Target(alpha, DATA, 0.2, prior=(0, 3))
        ok += bool(tj.sample(jax.random.key(number), target, num_samples=10_000).diagnostics.ok)
        if (number + 1) % 25 == 0:
            yield str(number + 1), str(ok), *footprint().values()


def main(request: Request):
    table("One process", ["models", "ok", "resident MB", "memory maps"], rows(request.seeds(500)))
