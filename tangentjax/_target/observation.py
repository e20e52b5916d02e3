"""The cheap half of a likelihood: from a flat prediction to the log density of the data."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from .._core.factoring import solve_lower
from .._core.linalg import log_abs_diagonal, short_sum
from .._core.trees import record, static
from .ambient import Ambient
from .likelihoods import Likelihood
from .program import Program


@record
class Observation:
    """`theta` is in working coordinates throughout, and `prediction` has shape (ambient.size,).

    | form | the log likelihood is |
    | "squares" | log_fixed + log_varying - misfit / 2, with a residual as long as the prediction |
    | "general" | log_fixed + log_fit |
    | "scalar" | the prediction itself |
    """

    data: jax.Array  # (ambient.size,); zero where the prediction is not of the data themselves
    excluded: jax.Array | None
    signature: jax.Array | None
    ambient: Ambient = static()
    form: str = static()
    noise_varies: bool = static()  # whether `log_varying` is more than zero
    is_plain: bool = static()  # whether the residual is linear in the prediction, and free of `theta`

    @property
    def counts(self) -> Any:
        """Whether each entry of the prediction counts."""
        return True if self.excluded is None else ~self.excluded

    def residual(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        """The paper's W (alpha - beta_*), or its like for another ambient density."""
        raise NotImplementedError

    def log_constant(self, theta: jax.Array) -> jax.Array:
        """The likelihood's normalisation. It depends on `theta` only if the noise does."""
        return jnp.zeros((), theta.dtype)

    def at(self, theta: jax.Array) -> "Observation":
        """For several uses at this point. XLA would factorise a fitted covariance again for each."""
        return self

    def signed(self, residual: jax.Array) -> jax.Array:
        return residual if self.signature is None else self.signature * residual

    def log_varying(self, theta: jax.Array) -> jax.Array:
        """The normalisation if it depends on `theta`, else zero: a large constant only costs digits."""
        return self.log_constant(theta) if self.noise_varies else jnp.zeros((), theta.dtype)

    def log_fixed(self, theta: jax.Array) -> jax.Array:
        """The rest of the normalisation."""
        return jnp.zeros((), theta.dtype) if self.noise_varies else self.log_constant(theta)

    def misfit(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        """The squared residual, in the ambient metric."""
        residual = self.residual(prediction, theta)
        return short_sum(residual * self.signed(residual))

    def log_fit(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        """The log likelihood less `log_fixed`."""
        here = self.at(theta)
        return here.log_varying(theta) - 0.5 * here.misfit(prediction, theta)

    def residual_and_varying(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        """The residual, with `log_varying` as a last entry."""
        here = self.at(theta)
        return jnp.append(here.residual(prediction, theta), here.log_varying(theta))


@record
class Noise(Observation):
    """Data with a ready-made likelihood."""

    likelihood: Likelihood
    sigma: jax.Array | Program  # the likelihood's own parameter at each point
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
        residual = self.likelihood.residual(self._blank(prediction, 0.5), self.data, self._sigma(theta))
        residual, factor = self._blank(residual, 0), self._factor(theta)
        return residual if factor is None else solve_lower(factor, residual)

    def log_constant(self, theta: jax.Array) -> jax.Array:
        terms, factor = self.likelihood.log_constant(self.data, self._sigma(theta)), self._factor(theta)
        total = self._blank(jnp.broadcast_to(terms, self.data.shape), 0).sum()
        return total if factor is None else total - log_abs_diagonal(factor)


@record
class Squares(Observation):
    """A residual and its normalisation that were traced from a probabilistic program."""

    residual_of: Program
    log_constant_of: Program

    def residual(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        return self.residual_of(prediction, theta)

    def log_constant(self, theta: jax.Array) -> jax.Array:
        return self.log_constant_of(theta)


@record
class General(Observation):
    """Any function of the prediction and `theta`, or with none, the prediction itself."""

    function: Program | None

    @classmethod
    def of(cls, function: Program | None, ambient: Ambient, data: Any, excluded: Any = None) -> "General":
        form = "scalar" if function is None else "general"
        return cls(data, excluded, None, ambient, form, False, False, function)

    def log_fit(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        return prediction[0] if self.function is None else self.function(prediction, theta)
