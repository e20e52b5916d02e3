"""A target as functions of one flat vector, which is all that the later stages see."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.trees import record, static
from .domain import Domain
from .function import Function
from .layout import Layout
from .observation import Observation


class Calls(NamedTuple):
    """The numbers of points at which `alpha` and its derivatives were evaluated."""

    alpha: Any = 0
    jacobian: Any = 0
    hessian: Any = 0

    def plus(self, other: "Calls", times: Any = 1) -> "Calls":
        return Calls(*(jnp.int32(a) + jnp.int32(times * b) for a, b in zip(self, other, strict=True)))


def nan_to_impossible(log_density: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)


@record
class Prior:
    """The bounds and the prior: cheap, and so never approximated."""

    domain: Domain
    function: Function | None
    layout: Layout | None = static()  # None with no function, so that more compiled stages are shared

    def log_smooth(self, theta: jax.Array) -> jax.Array:
        """The log prior without the bounds."""
        if self.function is None or self.layout is None:
            return -self.domain.log_volume()
        value = jnp.asarray(self.function(self.layout.unflatten(self.domain.wrap(theta))), theta.dtype)
        if value.size != 1:
            raise ValueError(f"`log_prior` must return one number, but returns shape {value.shape}. Sum it.")
        return value.reshape(())

    def log_density(self, theta: jax.Array) -> jax.Array:
        return jnp.where(self.domain.contains(theta), nan_to_impossible(self.log_smooth(theta)), -jnp.inf)


@record
class Model:
    alpha: Function
    observation: Observation
    prior: Prior
    layout: Layout = static()
    derivatives: str = static()  # "forward", "reverse", "differences" or "given"
    highest_order: int = static()
    nests: bool = static()  # whether second derivatives come from autodiff, not from differences
    can_reverse: bool = static()
    call_bytes: int = static()  # working memory of one call of alpha
    epsilon: float = static()  # the precision that alpha computes in
    most_passes: int = static(default=2**30)  # derivative directions that fit in memory at once

    @property
    def domain(self) -> Domain:
        return self.prior.domain

    @property
    def callable_anywhere(self) -> bool:
        return self.derivatives != "given"

    def predict(self, theta: jax.Array) -> jax.Array:
        return self.observation.ambient.flatten(self.alpha(self.layout.unflatten(self.domain.wrap(theta))))

    def residual(self, theta: jax.Array) -> jax.Array:
        return self.observation.residual(self.predict(theta), self.domain.wrap(theta))

    def log_varying(self, theta: jax.Array) -> jax.Array:
        return self.observation.log_varying(self.domain.wrap(theta))

    def log_fit(self, theta: jax.Array) -> jax.Array:
        """The log likelihood less its constant; NaN where the model is undefined."""
        return self.observation.log_fit(self.predict(theta), self.domain.wrap(theta))

    def log_density(self, theta: jax.Array) -> jax.Array:
        """The log posterior less that constant. `alpha` is never called outside the bounds."""
        return nan_to_impossible(self.log_fit(self.domain.clip(theta)) + self.prior.log_density(theta))
