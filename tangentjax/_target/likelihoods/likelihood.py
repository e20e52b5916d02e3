"""The cheap half of a likelihood: from a flat prediction to the log density of the data."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.factoring import solve_lower
from tangentjax._core.linalg import log_abs_diagonal, short_sum
from tangentjax._core.trees import record, static
from tangentjax._target.likelihoods.ambient import Ambient
from tangentjax._target.likelihoods.noise import NoiseLaw
from tangentjax._tracing.program import Program

_NUDGE = 1e-5  # of the data, by which their size against the noise is measured


@record
class Likelihood:
    """The interface. A subclass gives `log_fit`, and all else has a default.

    The log likelihood is `log_fixed + log_fit`, and `log_fit = log_varying - misfit / 2`. `theta` is in
    working coordinates throughout, and `prediction` has the shape (ambient.size,).
    """

    data: jax.Array  # (ambient.size,); zero where the prediction is not of the data themselves
    excluded: jax.Array | None
    signature: jax.Array | None
    ambient: Ambient = static()
    noise_varies: bool = static()  # whether `log_varying` is more than zero
    is_plain: bool = static()  # whether the misfit is quadratic in the prediction, and free of `theta`

    has_prediction: ClassVar[bool] = True

    def log_fit(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        raise NotImplementedError

    @property
    def counts(self) -> Any:
        """Whether each entry of the prediction counts."""
        return True if self.excluded is None else ~self.excluded

    def log_constant(self, theta: jax.Array) -> jax.Array:
        """The normalisation. It depends on `theta` only if the noise does."""
        return jnp.zeros((), theta.dtype)

    def log_varying(self, theta: jax.Array) -> jax.Array:
        """The normalisation if it depends on `theta`, else zero: a large constant only costs digits."""
        return self.log_constant(theta) if self.noise_varies else jnp.zeros((), theta.dtype)

    def log_fixed(self, theta: jax.Array) -> jax.Array:
        """The rest of the normalisation."""
        return jnp.zeros((), theta.dtype) if self.noise_varies else self.log_constant(theta)

    def misfit(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        return 2 * (self.log_varying(theta) - self.log_fit(prediction, theta))

    @property
    def poor_fit(self) -> float:
        """The log fit below which the data are far from the model, if that can be known."""
        return -np.inf

    def magnitude(self, theta: jax.Array, log_evidence: jax.Array) -> jax.Array:
        """The change in the log fit, over a relative change in the prediction such as rounding makes."""
        return jnp.nan_to_num(jnp.abs(log_evidence))


@record
class LeastSquares(Likelihood):
    """A likelihood whose misfit is the square of a residual. A subclass gives `residual`."""

    def residual(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        """The paper's W (alpha - beta_*), or its like for another ambient density."""
        raise NotImplementedError

    def at(self, theta: jax.Array) -> "LeastSquares":
        """For several uses at this point. XLA would factorise a fitted covariance again for each."""
        return self

    def signed(self, residual: jax.Array) -> jax.Array:
        return residual if self.signature is None else self.signature * residual

    def misfit(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        residual = self.residual(prediction, theta)
        return short_sum(residual * self.signed(residual))

    def log_fit(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        here = self.at(theta)
        return here.log_varying(theta) - 0.5 * here.misfit(prediction, theta)

    def residual_and_varying(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        """The residual, with `log_varying` as a last entry."""
        here = self.at(theta)
        return jnp.append(here.residual(prediction, theta), here.log_varying(theta))

    @property
    def poor_fit(self) -> float:
        """Ten deviations above the mean of chi-squared."""
        count = self.ambient.size
        return -np.inf if self.noise_varies else -(count + 10 * (2 * count) ** 0.5) / 2

    def magnitude(self, theta: jax.Array, log_evidence: jax.Array) -> jax.Array:
        signal = jnp.linalg.norm(self.residual(self.data * (1 + _NUDGE), theta)) / _NUDGE
        return signal + len(self.data) / 2


@record
class Noise(LeastSquares):
    """Data with a noise law, or with a covariance."""

    law: NoiseLaw
    sigma: jax.Array | Program  # the law's own parameter at each point
    cov_factor: jax.Array | Program | None  # lower triangular

    def _sigma(self, theta: jax.Array) -> jax.Array:
        return self._blank(self.sigma(theta), 1) if isinstance(self.sigma, Program) else self.sigma

    def _factor(self, theta: jax.Array) -> jax.Array | None:
        return self.cov_factor(theta) if isinstance(self.cov_factor, Program) else self.cov_factor

    def at(self, theta: jax.Array) -> "Noise":
        return dataclasses.replace(self, cov_factor=self._factor(theta))

    def _blank(self, values: jax.Array, filler: Any) -> jax.Array:
        return values if self.excluded is None else jnp.where(self.excluded, filler, values)

    def residual(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        # A half is a valid prediction under every likelihood.
        residual = self.law.residual(self._blank(prediction, 0.5), self.data, self._sigma(theta))
        residual, factor = self._blank(residual, 0), self._factor(theta)
        return residual if factor is None else solve_lower(factor, residual)

    def log_constant(self, theta: jax.Array) -> jax.Array:
        terms, factor = self.law.log_constant(self.data, self._sigma(theta)), self._factor(theta)
        total = self._blank(jnp.broadcast_to(terms, self.data.shape), 0).sum()
        return total if factor is None else total - log_abs_diagonal(factor)


@record
class Sites(LeastSquares):
    """A residual and its normalisation that were traced from a probabilistic program."""

    residual_of: Program
    log_constant_of: Program

    def residual(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        return self.residual_of(prediction, theta)

    def log_constant(self, theta: jax.Array) -> jax.Array:
        return self.log_constant_of(theta)


@record
class General(Likelihood):
    """Any function of the prediction and `theta`."""

    function: Program

    @classmethod
    def of(cls, function: Program, ambient: Ambient, data: Any) -> "General":
        return cls(data, None, None, ambient, False, False, function)

    def log_fit(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        return self.function(prediction, theta)


@record
class Bare(Likelihood):
    """The model gives the log likelihood itself."""

    has_prediction = False

    def log_fit(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        return prediction[0]
