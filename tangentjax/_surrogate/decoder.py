"""The few principal components in which the emulator learns a prediction.

Each entry of the prediction is scaled by how much the log likelihood depends on it. So the components are
those that matter to the posterior, whatever the likelihood and its units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.batching import Batcher
from tangentjax._core.factoring import eigh
from tangentjax._core.linalg import matmul
from tangentjax._core.selecting import shares
from tangentjax._core.stages import stage
from tangentjax._core.trees import float_dtype
from tangentjax._evaluation.evaluator import GRAIN, PIECE, Predictions
from tangentjax._target.likelihoods.likelihood import Likelihood, Noise
from tangentjax._target.model import Model, nan_to_impossible

_MOST_SCORES = 32
# Entries of a prediction. A likelihood of the user's may have no reverse mode, and then each takes a pass.
_MOST_ENTRIES, _MOST_FORWARD_ENTRIES = 16384, 512
_LIVE_PIECES = 8  # arrays as large as a piece's predictions
_SLIGHTEST = 1e-4  # deviation of a component that is kept, in log likelihood


class Decoder(NamedTuple):
    centre: jax.Array  # (d,)
    basis: jax.Array  # (scores, d): a prediction is the centre plus its scores times this
    dual: jax.Array  # (scores, d), which gives the scores

    @classmethod
    def blank(cls, scores: int, entries: int) -> "Decoder":
        return cls(jnp.zeros(entries), jnp.zeros((scores, entries)), jnp.zeros((scores, entries)))

    def log_fit(self, likelihood: Likelihood, scores: jax.Array, theta: jax.Array) -> jax.Array:
        return likelihood.log_fit(self.centre + matmul(scores, self.basis), theta)


class Code(NamedTuple):
    """What one true prediction teaches, in float32. It is all zeros if anything is not finite."""

    scores: jax.Array  # (scores,)
    slopes: jax.Array  # (scores,), of the log fit in them
    rest: jax.Array  # the part of the log fit that they leave out


def num_scores(model: Model, memory: int) -> int:
    """Zero where the emulator must learn the log likelihood itself."""
    likelihood, entries = model.likelihood, model.likelihood.ambient.size
    fits = _LIVE_PIECES * PIECE * entries * float_dtype().itemsize <= memory
    fits &= entries <= (_MOST_ENTRIES if isinstance(likelihood, Noise) else _MOST_FORWARD_ENTRIES)
    return min(entries, _MOST_SCORES) if fits and likelihood.has_prediction else 0


def _slope(likelihood: Likelihood, prediction: jax.Array, theta: jax.Array) -> jax.Array:
    """Of the log fit in the prediction."""
    differentiate: Any = jax.grad if isinstance(likelihood, Noise) else jax.jacfwd
    return differentiate(likelihood.log_fit)(prediction, theta)


def _slope_bytes(likelihood: Likelihood) -> int:
    entries = likelihood.ambient.size
    return 64 * entries * (entries if likelihood.noise_varies or not isinstance(likelihood, Noise) else 1)


@stage(static=("scores", "batcher"))
def fit(
    likelihood: Likelihood, pilot: Predictions, log_ratio: jax.Array, scores: int, batcher: Batcher
) -> Decoder:
    """To a piece of draws, whose log weights are their log fits plus `log_ratio`."""
    slopes = batcher.map(
        lambda pair: _slope(likelihood, *pair), (pilot.outputs, pilot.theta), _slope_bytes(likelihood)
    )
    usable = (jnp.isfinite(slopes) & jnp.isfinite(pilot.outputs)).all(1)
    log_weights = jnp.where(usable, nan_to_impossible(pilot.log_fit + log_ratio), -jnp.inf)
    # The heaviest draws count alike, so that a few of them cannot decide the components.
    weights = shares(jnp.minimum(log_weights, jnp.sort(log_weights)[-usable.sum() // 4]))
    outputs, slopes = (jnp.where(weights[:, None] > 0, each, 0) for each in (pilot.outputs, slopes))
    centre, scale = matmul(weights, outputs), jnp.sqrt(matmul(weights, slopes**2))

    # There may be far more entries than draws, so the axes come from the draws' own Gram matrix.
    offsets = (outputs - centre) * jnp.sqrt(weights)[:, None]
    variances, mixes = (each[..., -scores:] for each in eigh(matmul(offsets * scale, (offsets * scale).T)))
    kept = variances > jnp.maximum(_SLIGHTEST**2, PIECE * jnp.finfo(variances.dtype).eps * variances[-1])
    basis = matmul((mixes * jnp.where(kept, jax.lax.rsqrt(variances), 0)).T, offsets)
    return Decoder(centre, basis, basis * scale**2)


def encode(
    likelihood: Likelihood, decoder: Decoder, found: Predictions, count: Any, batcher: Batcher
) -> Code:
    """Of the first `count` predictions of a piece."""

    def one(arguments: tuple[jax.Array, ...]) -> Code:
        prediction, theta, log_fit = arguments
        scores = matmul(decoder.dual, prediction - decoder.centre)
        slopes = matmul(decoder.basis, _slope(likelihood, prediction, theta))
        parts = [
            jnp.float32(x) for x in (scores, slopes, log_fit - decoder.log_fit(likelihood, scores, theta))
        ]
        usable = jnp.isfinite(jnp.hstack(parts)).all()
        return Code(*(jnp.where(usable, part, 0) for part in parts))

    arguments = found.outputs, found.theta, found.log_fit
    return batcher.map(one, arguments, _slope_bytes(likelihood), count, GRAIN)
