"""What the model predicts at draws from the posterior, beside the data."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.stages import stage
from .._core.trees import PyTree
from .._target.layout import named_leaves
from .._target.likelihoods import Gaussian, Poisson
from .._target.model import Model
from .._target.observation import Ambient


class Comparison(NamedTuple):
    """The real or the imaginary part of one leaf of the data. Points that are left out hold NaN."""

    path: str
    part: str  # "real" or "imaginary", or empty if the leaf is real
    data: np.ndarray
    sigma: np.ndarray  # NaN where the noise has no scale of its own
    residual: np.ndarray
    draws: np.ndarray  # (num_draws, *data.shape)


def require_prediction(model: Model) -> None:
    if not model.callable_anywhere:
        raise ValueError(
            "This posterior was made from `Tangents`, so there is no `alpha` to call. Apply your own model "
            "to `posterior.resample(key, num_draws)`."
        )


@stage(static_argnames="batcher")
def _flat_predictions(model: Model, points: jax.Array, batcher: Batcher) -> jax.Array:
    return batcher.map(model.predict, points, model.call_bytes)[0]


def _parts(ambient: Ambient, flat: Any) -> dict[tuple[str, str], Any]:
    """The last axis of `flat`, split by leaf and by real or imaginary part."""
    parts, start = {}, 0
    for path, shape, is_complex in zip(ambient.paths, ambient.shapes, ambient.is_complex, strict=True):
        for part in ("real", "imaginary") if is_complex else ("",):
            stop = start + math.prod(shape)
            parts[path, part] = flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            start = stop
    return parts


def predict(model: Model, points: jax.Array, batcher: Batcher) -> PyTree:
    """`alpha` at (n, s) points, in the data's structure with the points along the first axis."""
    require_prediction(model)
    ambient = model.observation.ambient
    batcher.require(
        2 * len(points) * ambient.size * points.dtype.itemsize,
        f"Holding {len(points):,} predictions",
        "Lower `num_draws`",
    )
    parts = _parts(ambient, _flat_predictions(model, points, batcher))
    leaves = [
        parts[path, "real"] + 1j * parts[path, "imaginary"] if is_complex else parts[path, ""]
        for path, is_complex in zip(ambient.paths, ambient.is_complex, strict=True)
    ]
    returned = jax.eval_shape(model.alpha, model.layout.unflatten(points[0]))
    if tuple(named_leaves(returned)) == ambient.paths:
        return jax.tree.unflatten(jax.tree.structure(returned), leaves)
    return leaves[0] if ambient.paths == ("",) else leaves


@stage
def _noise(model: Model, points: jax.Array, predictions: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each datum's noise scale and standardised residual, at each point."""
    observation = model.observation
    residuals = -jax.vmap(observation.residual)(predictions, points)
    if observation.cov_factor is not None:
        return jnp.linalg.norm(observation.cov_factor, axis=1)[None], residuals
    sigma = jax.vmap(observation._sigma)(points)
    return sigma * (jnp.nan if isinstance(observation.likelihood, Poisson) else 1), residuals


def compare(model: Model, points: jax.Array) -> tuple[list[Comparison], str]:
    """The data against the predictions at (n, s) points, and what kind of residual that gives."""
    require_prediction(model)
    observation = model.observation
    draws = _flat_predictions(model, points, Batcher())
    sigma, residual = (np.median(values, 0) for values in _noise(model, points, draws))
    shown = [np.where(observation.counts, values, np.nan) for values in (observation.data, sigma, residual)]
    fields = [_parts(observation.ambient, values) for values in (*shown, np.asarray(draws))]
    kind = "residual / sigma" if isinstance(observation.likelihood, Gaussian) else "deviance residual"
    return (
        [Comparison(*key, *(field[key] for field in fields)) for key in fields[0]],
        kind if observation.cov_factor is None else "whitened residual",
    )
