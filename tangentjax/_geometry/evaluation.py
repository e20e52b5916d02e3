"""The stages that call the model for values alone. Callers pad to one shape, so each compiles once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.stages import stage
from .._target.model import Model, nan_to_impossible

GRAIN = 32  # points in a batch of values
PIECE = 256  # points whose predictions are held at once
_FEW_PARAMETERS = 3


class Values(NamedTuple):
    log_fit: jax.Array  # (slots,), NaN where the model is undefined
    log_density: jax.Array  # (slots,), -inf there and beyond the points asked for
    calls: jax.Array


class Predictions(NamedTuple):
    theta: jax.Array  # (PIECE, s)
    outputs: jax.Array  # (PIECE, d), zero where a datum is excluded
    log_fit: jax.Array  # (PIECE,)
    calls: jax.Array


def num_slots(size: int) -> int:
    """The most points in one round. More parameters need more components, and so more draws to fit them."""
    return 4096 if size <= _FEW_PARAMETERS else 8192 if size <= 8 else 16384


def work_on_draws(points: jax.Array) -> str:
    """For a `stage` that passes once over a round's draws, from any (..., s) points."""
    return "brief" if points.shape[-1] <= _FEW_PARAMETERS else "usual"


def work_on_derivatives(model: Model, *_: Any) -> str:
    return "brief" if model.is_slight else "model"


def pad(points: jax.Array) -> jax.Array:
    """(n, s) points as (slots, s). The first is repeated, so that the model sees only valid ones."""
    missing = num_slots(points.shape[1]) - len(points)
    return jnp.concatenate([points, jnp.broadcast_to(points[:1], (missing, points.shape[1]))])


@stage(work="model", static=("batcher",))
def evaluate(model: Model, theta: jax.Array, count: Any, batcher: Batcher) -> Values:
    """At the first `count` of (slots, s) points within the bounds."""

    def at(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        return model.log_fit(point), model.prior.log_density(point)

    (log_fit, log_prior), ran = batcher.map(at, theta, model.call_bytes, count, GRAIN)
    asked = jnp.arange(len(theta)) < count
    return Values(log_fit, jnp.where(asked, nan_to_impossible(log_fit + log_prior), -jnp.inf), jnp.int32(ran))


@stage(work="model", static=("batcher",))
def predict(model: Model, theta: jax.Array, start: Any, count: Any, batcher: Batcher) -> Predictions:
    """At those of the first `count` of (slots, s) points that lie in the piece from `start` on."""

    def at(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        prediction = model.predict(point)
        log_fit = model.observation.log_fit(prediction, model.domain.wrap(point))
        return jnp.where(model.observation.counts, prediction, 0), log_fit

    piece = jax.lax.dynamic_slice_in_dim(theta, start, PIECE)
    (outputs, log_fit), ran = batcher.map(at, piece, model.call_bytes, count - start, GRAIN)
    return Predictions(piece, outputs, log_fit, jnp.int32(ran))
