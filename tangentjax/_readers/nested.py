"""The nested samplers dynesty and nautilus."""

from typing import Any

import jax
import numpy as np

from tangentjax._core.trees import is_traced
from tangentjax._readers.pytrees import read_pytree
from tangentjax._readers.source import Entry, Source
from tangentjax._readers.weights import from_logs

_ROUNDING = 1e-4  # in the log of a sum of float32 weights


def read_dynesty(run: Any) -> Source:
    results = getattr(run, "results", run)
    return Source([Entry("", np.asarray(results["samples"]))], weights=from_logs(results["logwt"]))


def read_nautilus(sampler: Any) -> Source:
    if callable(sampler.prior):
        return read_nautilus_tuple(sampler.posterior())
    source = read_nautilus_tuple(sampler.posterior(return_as_dict=True))
    columns = {entry.name: entry for entry in source.entries}
    free = zip(sampler.prior.keys, sampler.prior.dists, strict=True)
    return source._replace(in_order=[columns[name] for name, law in free if hasattr(law, "isf")])


def read_nautilus_tuple(output: tuple[Any, ...]) -> Source:
    points, log_weights = output[:2]
    if getattr(points, "dtype", None) == np.dtype(object):  # one dict for each point
        points = jax.tree.map(lambda *leaves: np.stack(leaves), *points)
    return read_pytree(points, 1)._replace(weights=from_logs(log_weights))


def may_be_nautilus_tuple(base: Any) -> bool:
    """Whether it has the form (points, log weights, log likelihoods), with or without blobs."""
    if type(base) is not tuple or len(base) not in (3, 4) or is_traced(base):
        return False
    points, log_weights, log_likelihoods = base[:3]
    if not all(getattr(part, "ndim", None) == 1 and part.dtype.kind == "f" for part in base[1:3]):
        return False
    has_points = isinstance(points, dict) or np.ndim(points) == 2 or np.asarray(points).dtype == object
    # Numbers that are all positive might as well be the weights themselves.
    return has_points and len(log_weights) == len(log_likelihoods) and bool((log_weights < 0).any())


def is_normalised(log_weights: Any) -> bool:
    return bool(abs(np.logaddexp.reduce(np.ravel(log_weights))) < _ROUNDING)
