"""The cheap parts of a model, for NumPy's arrays of any length."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.stages import stage
from tangentjax._target.likelihoods.likelihood import LeastSquares, Likelihood
from tangentjax._target.model import Model, Prior, nan_to_impossible

_MOST_ROWS, _MOST_NUMBERS = 512, 2**21  # of a piece


def in_pieces(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """Of one shape, so that `function` compiles once."""
    count, rows = len(arrays[0]), int(np.clip(_MOST_NUMBERS // arrays[0].shape[1], 1, _MOST_ROWS))
    pieces = (np.minimum(np.arange(start, start + rows), count - 1) for start in range(0, count, rows))
    results = [np.asarray(function(*(x[index] for x in arrays))) for index in pieces]
    return np.concatenate(results)[:count].astype(float, copy=False) if results else np.zeros(0)


@stage
def _log_priors(prior: Prior, theta: jax.Array) -> jax.Array:
    return jax.vmap(prior.log_density)(theta)


@stage
def _log_fits(likelihood: Likelihood, predictions: jax.Array, theta: jax.Array) -> jax.Array:
    return nan_to_impossible(jax.vmap(likelihood.log_fit)(predictions, theta))


@stage
def _whitened(
    likelihood: LeastSquares, at: jax.Array, theta: jax.Array, changes: jax.Array
) -> tuple[jax.Array, jax.Array]:
    here = likelihood.at(theta)
    residual, linear = jax.linearize(lambda prediction: here.residual(prediction, theta), at)
    return jnp.nan_to_num(jax.vmap(linear)(changes)), residual


def is_quadratic(likelihood: Likelihood) -> bool:
    return likelihood.is_plain and likelihood.signature is None


class Known(NamedTuple):
    """Calls of the model."""

    theta: np.ndarray  # (n, s)
    predictions: np.ndarray  # (n, d)
    log_fit: np.ndarray  # -inf where the model is undefined

    def joined(self, other: "Known") -> "Known":
        return Known(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


class Densities:
    def __init__(self, model: Model) -> None:
        self.model, likelihood = model, model.likelihood
        self.lower, self.upper = (np.asarray(x, float) for x in (model.domain.lower, model.domain.upper))
        self.wraps, self.counts = model.domain.wraps, np.asarray(likelihood.counts)
        self.is_quadratic, self.poor_fit = is_quadratic(likelihood), likelihood.poor_fit
        self.has_noise = isinstance(likelihood, LeastSquares)
        self.nothing = Known(np.zeros((0, model.size)), np.zeros((0, likelihood.ambient.size)), np.zeros(0))

    def known(self, theta: np.ndarray, predictions: np.ndarray) -> Known:
        predictions = np.where(self.counts | np.isfinite(predictions), predictions, 0)
        log_fit = np.where(np.isfinite(predictions).all(1), self.log_fit(predictions, theta), -np.inf)
        return Known(theta, predictions, log_fit)

    def wrap(self, theta: np.ndarray) -> np.ndarray:
        theta, on = theta.copy(), self.wraps
        theta[:, on] = self.lower[on] + (theta[:, on] - self.lower[on]) % (self.upper - self.lower)[on]
        return theta

    def embed(self, theta: Any) -> Any:
        """With each periodic parameter as a point on a circle."""
        xp, on = theta.__array_namespace__(), self.wraps
        angles = theta[:, on] * (2 * np.pi / (self.upper - self.lower)[on])
        return xp.concat([theta[:, ~on], xp.cos(angles), xp.sin(angles)], axis=1)

    def log_prior(self, theta: np.ndarray) -> np.ndarray:
        """Within one period."""
        inside = ((theta >= self.lower) & (theta <= self.upper)).all(1)
        return np.where(inside, in_pieces(lambda x: _log_priors(self.model.prior, x), theta), -np.inf)

    def log_fit(self, predictions: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return in_pieces(lambda *rows: _log_fits(self.model.likelihood, *rows), predictions, theta)

    def whitened(self, at: np.ndarray, theta: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Changes of the prediction from `at`, in units of the noise or else of their own spread."""
        if self.has_noise:
            return in_pieces(lambda rows: _whitened(self.model.likelihood, at, theta, rows)[0], changes)
        spread = np.median(np.abs(changes), 0)
        return changes / np.where(spread > 0, spread, 1)

    def residual(self, at: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return in_pieces(lambda rows: _whitened(self.model.likelihood, at, theta, rows)[1][None], at[None])[0]
