"""What the model predicts at draws from the posterior, beside the data."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import Batcher
from tangentjax._core.stages import stage
from tangentjax._core.trees import PyTree
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._target.likelihoods.likelihood import General, LeastSquares, Likelihood, Noise
from tangentjax._target.likelihoods.noise import Binomial, Censored, Gaussian, StudentT
from tangentjax._target.model import Model

_TOLERANCE = 1e-3  # on a standardised residual: above float32's rounding, and too small to see in a plot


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
    if not model.likelihood.has_prediction:
        raise ValueError(
            f"This target has only a log likelihood, and so no prediction. {cure} (for NumPyro, with its "
            "`Predictive`), or build the target as tj.Target(alpha, data, ...)."
        )


@stage(static=("batcher",))
def _evaluate(model: Model, points: jax.Array, batcher: Batcher) -> tuple[jax.Array, jax.Array]:
    """The working coordinates of the user's points, and the flat predictions there."""
    theta = model.domain.wrap(jax.vmap(model.coordinates.from_user)(points))
    return theta, Evaluator(model, batcher).map(Model.predict, theta)[0]


def predict(model: Model, points: jax.Array, batcher: Batcher) -> PyTree:
    """`alpha` at the user's (n, s) points, in the data's structure with the points along the first axis."""
    _require_prediction(model)
    ambient = model.likelihood.ambient
    batcher.require(
        2 * len(points) * ambient.size * points.dtype.itemsize,
        f"Holding {len(points):,} predictions",
        "Lower `num_draws`",
    )
    return ambient.unflatten(_evaluate(model, points, batcher)[1])


class _Flat(NamedTuple):
    """What one draw says of the data. Each field is (ambient.size,) or one number."""

    expected: Any  # NaN where the prediction is not of the datum
    sigma: Any
    residual: Any
    counts: Any
    limit: Any = 0


def compare(model: Model, points: jax.Array) -> tuple[list[Comparison], str]:
    """The data against the predictions at the user's (n, s) points, and what kind of residual that gives."""
    _require_prediction(model)
    likelihood, ambient = model.likelihood, model.likelihood.ambient
    flat = _per_draw(likelihood, *_evaluate(model, points, Batcher()))
    shown = np.where(np.any(flat.counts, 0), np.ones(ambient.size), np.nan)
    columns = [shown * np.median(x, 0) for x in (flat.sigma, flat.limit, flat.residual)]
    columns = [shown * np.asarray(likelihood.data), *columns, np.asarray(flat.expected)]
    comparisons, start = [], 0
    for path, shape, is_complex in zip(ambient.paths, ambient.shapes, ambient.is_complex, strict=True):
        for part in ("real", "imaginary") if is_complex else ("",):
            span = slice(start, start := start + math.prod(shape))
            fit = Comparison(path, part, *(x[..., span].reshape(x.shape[:-1] + shape) for x in columns))
            comparisons += [] if np.isnan(fit.draws[:, ~np.isnan(fit.data)]).all(0).any() else [fit]
    # A likelihood holds zeros in place of data that are not shaped like the prediction.
    if not comparisons or (isinstance(likelihood, General) and not np.any(likelihood.data)):
        raise ValueError(
            "This target's prediction is not of the data themselves, so the two cannot share a plot. Plot "
            "`posterior.predict(key)` yourself."
        )
    return comparisons, _residual_kind(likelihood)


def _residual_kind(likelihood: Likelihood) -> str:
    if not isinstance(likelihood, LeastSquares):
        return "data - prediction"
    if not isinstance(likelihood, Noise):
        return "standardised residual"
    if likelihood.cov_factor is not None:
        return "whitened residual"
    return "residual / sigma" if isinstance(likelihood.law, Gaussian) else "deviance residual"


@stage
def _per_draw(likelihood: Likelihood, theta: jax.Array, predictions: jax.Array) -> _Flat:
    kinds: dict[type, Any] = {Noise: _under_noise, LeastSquares: _under_sites, Likelihood: _under_function}
    under = next(function for kind, function in kinds.items() if isinstance(likelihood, kind))
    return jax.vmap(partial(under, likelihood))(theta, predictions)


def _under_noise(noise: Noise, theta: jax.Array, prediction: jax.Array) -> _Flat:
    law, sigma, factor = noise.law, noise._sigma(theta), noise._factor(theta)
    flat = _Flat(prediction, jnp.nan, -noise.residual(prediction, theta), noise.counts)
    if isinstance(law, Binomial):  # its `sigma` holds the trials
        chance = jax.nn.sigmoid(prediction) if law.logits else prediction
        return flat._replace(expected=chance * jnp.where(noise.counts, sigma, jnp.nan))
    if isinstance(law, Censored):
        return flat._replace(sigma=sigma, limit=1.0 * law.upper - 1.0 * law.lower)
    if isinstance(law, Gaussian | StudentT):
        return flat._replace(sigma=sigma if factor is None else jnp.linalg.norm(factor, axis=1))
    return flat


def _under_sites(sites: LeastSquares, theta: jax.Array, prediction: jax.Array) -> _Flat:
    """A program's laws show only through their residuals."""
    ones, offset = jnp.ones_like(prediction), prediction - sites.data
    residual, slope = jax.jvp(lambda x: sites.residual(x, theta), (prediction,), (ones,))
    # Independent normal noise has a residual in proportion to the offset.
    is_normal = jnp.isclose(residual, slope * offset, rtol=_TOLERANCE, atol=0)
    # A prediction of the datum itself, unlike one of a probability or its logit, has no residual there.
    is_mean = jnp.abs(sites.residual(sites.data, theta)) < _TOLERANCE
    sigma = jnp.where(is_normal & (slope > 0), 1 / slope, jnp.nan)
    return _Flat(jnp.where(is_mean, prediction, jnp.nan), sigma, -residual, sites.counts)


def _under_function(general: Likelihood, theta: jax.Array, prediction: jax.Array) -> _Flat:
    """A point that is left out holds a one, and has no effect on the likelihood."""
    is_idle = jax.grad(general.log_fit)(prediction, theta) == 0
    return _Flat(prediction, jnp.nan, general.data - prediction, ~(is_idle & (general.data == 1)))
