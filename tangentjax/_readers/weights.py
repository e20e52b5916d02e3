"""A chain's weights: found by name, and checked."""

import math
import re
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.trees import is_traced
from tangentjax._readers.source import Entry, TwoReadings
from tangentjax._target.space.layout import array_module

# Matched to a name without its case and punctuation.
_WEIGHT = re.compile(
    r"(?P<log>log|ln|l(?=w$))?(importance|sample|posterior|post)?(weights?|wts?|wgts?|w|multiplicity)"
    r"|(importance|sample|posterior)(?P<inner_log>log|ln)weights?"
)
_AGREEMENT = 1e-4  # of two columns of weights, relative to the largest, after rounding in a text file


def bare(name: str) -> str:
    return re.sub(r"[\s_.#-]", "", name.lower())


def is_weight(name: str) -> bool:
    return _WEIGHT.fullmatch(bare(name)) is not None


def from_logs(log_weights: Any) -> Any:
    arrays = array_module(log_weights)
    log_weights = arrays.asarray(log_weights, float)
    with np.errstate(invalid="ignore"):  # `read_weights` reports it
        return arrays.exp(log_weights - log_weights.max())


def weights_among(spare: Sequence[Entry], shape: tuple[int, ...]) -> Any:
    """The weights in the entries that are no parameters, for draws along axes of that shape, or None."""
    found, count = {}, math.prod(shape)
    for name, values, _ in spare:
        match = _WEIGHT.fullmatch(bare(name))
        if not match or (values.ndim > len(shape) and values.size != count):  # a vector for each draw
            continue
        if bare(name) == "w" and not _holds_weights(name, values):
            continue
        weights = from_logs(values) if match["log"] or match["inner_log"] else values
        found[name] = read_weights(weights, count, f"The entry {name!r} of `base`, read as weights,")
    for name, weights in list(found.items())[1:]:
        first = next(iter(found))
        if is_traced(weights) or not np.allclose(found[first], weights, rtol=0, atol=_AGREEMENT):
            raise TwoReadings(
                f"weighted by {first!r}", f"by {name!r}", "Drop one of them, or pass `weights=`"
            )
    return next(iter(found.values()), None)


def sums_to_one(values: Any) -> bool:
    return abs(values.sum() - 1) < _AGREEMENT


def _holds_weights(name: str, values: Any) -> bool:
    """For a name that is as often a parameter's."""
    if not is_traced(values) and not (values >= 0).all():
        return False
    if is_traced(values) or not sums_to_one(values):
        raise TwoReadings(
            f"weighted by {name!r}",
            f"with {name!r} as one more quantity",
            "Drop it, or pass it as `weights=`",
        )
    return True


def read_weights(weights: Any, count: int, subject: str = "`weights`") -> jax.Array:
    """(count,) weights, the largest of which is one."""
    arrays = array_module(weights)
    weights = arrays.asarray(np.ma.filled(weights, 0) if np.ma.isMA(weights) else weights, float).ravel()
    if len(weights) != count:
        raise ValueError(f"{subject} has {len(weights)} entries for {count} base points. Give one each.")
    if not is_traced(weights) and not (np.all(np.isfinite(weights) & (weights >= 0)) and weights.any()):
        raise ValueError(
            f"{subject} must be finite, not negative and not all zero. Exponentiate log weights."
        )
    return jnp.asarray(weights / weights.max(), float)
