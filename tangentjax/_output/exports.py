"""A posterior as other libraries' objects."""

import re
from typing import Any

import jax
import numpy as np

from .._posterior.samples import WeightedSamples
from .._target.layout import ARRAY_NAME, Layout, named_leaves
from .extras import require


def to_getdist(samples: WeightedSamples, options: dict[str, Any]) -> Any:
    getdist = require("getdist", "getdist")
    samples._require_single()
    domain = samples._domain
    # GetDist refuses these characters in a name.
    names = [re.sub(r"[\s*?]", "_", name) for name in samples.names]
    ranges = {
        name: [*(float(end) if np.isfinite(end) else None for end in ends), *([True] if periodic else [])]
        for name, periodic, *ends in zip(names, domain.periodic, domain.lower, domain.upper, strict=True)
    }
    weights = np.asarray(samples.weights, float)
    defaults = {
        "samples": np.asarray(samples._flat, float)[weights > 0],
        "weights": weights[weights > 0] * len(weights),
        "names": names,
        "labels": [
            r"\mathrm{" + re.sub(r"([_#%&$])", r"\\\1", name).replace(" ", r"\ ") + "}"
            for name in samples.names
        ],
        "ranges": ranges,
        # Not a Markov chain: there is no burn-in, and no autocorrelation to widen the kernels for.
        "sampler": "uncorrelated",
        "ignore_rows": 0,
    }
    return getdist.MCSamples(**defaults | options)


def to_arviz(samples: WeightedSamples, key: jax.Array, count: int) -> Any:
    arviz = require("arviz", "arviz")
    layout, draws = samples._layout, samples.resample(key, count)
    variables = {path or ARRAY_NAME: leaf for path, leaf in named_leaves(draws).items()}
    if layout.names != Layout.of(layout.unflatten(np.zeros(layout.size))).names:
        variables = dict(zip(layout.names, draws.reshape(count, -1).T, strict=True))
    posterior = {name: np.asarray(values)[None] for name, values in variables.items()}
    # The old line takes the new line's form without complaint, and makes nonsense of it.
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": posterior})
