"""The README's example as a whole process, imports included, beside NumPyro's NUTS on the same model."""

import compileall
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .common import Request, table, timed

README = Path(__file__).parents[1] / "README.md"
MODEL = """
t = jnp.linspace(0.25, 3, 8)
y = jnp.array([1.66, 1.17, 1.00, 0.66, 0.36, 0.41, 0.51, 0.37])

def alpha(p):
    return p["size"] * jnp.exp(-p["rate"] * t)
"""
NUTS = f"""
import jax, jax.numpy as jnp, numpyro, numpyro.distributions as dist
{MODEL}
def model():
    p = dict(size=numpyro.sample("size", dist.Uniform(0, 4)), rate=numpyro.sample("rate", dist.Uniform(0, 3)))
    numpyro.sample("y", dist.Normal(alpha(p), 0.2), obs=y)

mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=1000, num_samples=10_000, progress_bar=False)
mcmc.run(jax.random.key(0))
mcmc.print_summary()
"""


def seconds(script: str, **settings: str) -> float:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    options = {"env": environment | settings, "check": True, "stdout": subprocess.DEVNULL}
    return timed(subprocess.run, [sys.executable, "-c", script], **options)[1]


def first_and_cached(script: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        seconds(script, **cache)
        return seconds(script), seconds(script, **cache)


def main(request: Request):
    example = re.search(r"```python\n(.*?)```", README.read_text(), re.DOTALL)[1]
    if any(line not in example for line in MODEL.splitlines()):
        print("\nThe README's model is no longer written as NUTS's is here. Check that they are the same.")
    scripts, repeats = {"ours": example, "nuts": NUTS}, request.seeds()
    # pip gives NumPyro its bytecode, and an editable install may have none.
    compileall.compile_dir(README.parent / "tangentjax", quiet=1)
    (chosen,) = request.select(scripts)
    # In turns, so that a slow spell of the machine falls on both.
    medians = np.median([[first_and_cached(scripts[name]) for name in chosen] for _ in repeats], axis=0)
    rows = [
        (name, first, cached, cached / first) for name, (first, cached) in zip(chosen, medians, strict=True)
    ]
    if len(chosen) == 2:
        rows.append(("ours / nuts", *(medians[0] / medians[1]), ""))
    header = ["sampler", "no cache, s", "with a full persistent cache, s", "cached / first"]
    table(f"A fresh process, median of {len(repeats)}", header, rows)
