"""What the model predicts at draws from the posterior, beside the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.stages import stage
from .._core.trees import PyTree
from .._target.likelihoods import Binomial, Censored, Gaussian, StudentT
from .._target.model import Model
from .._target.observation import Noise


class Comparison(NamedTuple):
    """The real or the imaginary part of one leaf of the data. Points that are left out hold NaN."""

    path: str
    part: str  # "real" or "imaginary", or empty if the leaf is real
    data: np.ndarray
    sigma: np.ndarray  # NaN where the noise has no scale of its own
    limit: np.ndarray  # 1 at an upper limit, -1 at a lower one, and otherwise 0
    residual: np.ndarray
    draws: np.ndarray  # (num_draws, *data.shape)


def _require_prediction(model: Model) -> None:
    cure = "Apply your own model to `posterior.resample(key, num_draws)`"
    if not model.callable_anywhere:
        raise ValueError(f"This posterior was made from `Tangents`, so there is no `alpha` to call. {cure}.")
    if model.observation.form == "scalar":
        raise ValueError(
            f"This target has only a log likelihood, and so no prediction. {cure}, or build the target as "
            "tj.Target(alpha, data, ...)."
        )


@stage(static_argnames="batcher")
def _evaluate(model: Model, points: jax.Array, batcher: Batcher) -> tuple[jax.Array, jax.Array]:
    """The working coordinates of the user's points, and the flat predictions there."""
    theta = model.domain.wrap(jax.vmap(model.coordinates.from_user)(points))
    return theta, batcher.map(model.predict, theta, model.call_bytes)[0]


def predict(model: Model, points: jax.Array, batcher: Batcher) -> PyTree:
    """`alpha` at the user's (n, s) points, in the data's structure with the points along the first axis."""
    _require_prediction(model)
    ambient = model.observation.ambient
    batcher.require(
        2 * len(points) * ambient.size * points.dtype.itemsize,
        f"Holding {len(points):,} predictions",
        "Lower `num_draws`",
    )
    return ambient.unflatten(_evaluate(model, points, batcher)[1])


def compare(model: Model, points: jax.Array) -> tuple[list[Comparison], str]:
    """The data against the predictions at the user's (n, s) points, and what kind of residual that gives."""
    _require_prediction(model)
    observation, ambient = model.observation, model.observation.ambient
    if isinstance(observation, Noise):
        data = np.where(observation.counts, observation.data, np.nan)
        draws, sigma, residual = map(
            np.asarray, _under_noise(observation, *_evaluate(model, points, Batcher()))
        )
        law: Any = observation.likelihood
        limit = 1.0 * np.asarray(law.upper) - np.asarray(law.lower) if isinstance(law, Censored) else 0
        kind = "residual / sigma" if isinstance(law, Gaussian) else "deviance residual"
        kind = kind if observation.cov_factor is None else "whitened residual"
    else:
        data = np.asarray(getattr(observation, "observed", None), float)
        if np.isnan(data).all():
            raise ValueError(
                "This target's prediction is not shaped like its data, so the two cannot share a plot. Plot "
                "`posterior.predict(key)` yourself."
            )
        draws = np.asarray(_evaluate(model, points, Batcher())[1])
        sigma, limit, residual, kind = np.full((1, 1), np.nan), 0, data - draws, "data - prediction"
    columns = [
        np.where(np.isnan(data), np.nan, x)
        for x in (data, np.median(sigma, 0), limit, np.median(residual, 0))
    ]
    comparisons, start = [], 0
    for path, shape, is_complex in zip(ambient.paths, ambient.shapes, ambient.is_complex, strict=True):
        for part in ("real", "imaginary") if is_complex else ("",):
            span = slice(start, start := start + int(np.prod(shape)))
            fields = [x[..., span].reshape(x.shape[:-1] + shape) for x in (*columns, draws)]
            comparisons.append(Comparison(path, part, *fields))
    return [fit for fit in comparisons if not np.isnan(fit.data).all()] or comparisons, kind


@stage
def _under_noise(noise: Noise, theta: jax.Array, predictions: jax.Array) -> tuple[jax.Array, ...]:
    """At each point: what the data are expected to be, their noise scale, and the standardised residuals."""

    def at(theta: jax.Array, prediction: jax.Array) -> tuple[jax.Array, ...]:
        law, sigma, factor = noise.likelihood, noise._sigma(theta), noise._factor(theta)
        residual = -noise.residual(prediction, theta)
        if isinstance(law, Binomial):  # its `sigma` holds the trials
            trials = jnp.where(noise.counts, sigma, jnp.nan)
            prediction = trials * (jax.nn.sigmoid(prediction) if law.logits else prediction)
        if not isinstance(law, Gaussian | StudentT | Censored):
            sigma = jnp.full_like(prediction, jnp.nan)
        return prediction, sigma if factor is None else jnp.linalg.norm(factor, axis=1), residual

    return jax.vmap(at)(theta, predictions)
