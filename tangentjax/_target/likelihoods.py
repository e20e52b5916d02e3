"""Ambient densities, each written as a smooth residual r with log density -r^2 / 2 plus a constant."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, xlogy
from jax.typing import ArrayLike

from .._core.trees import is_traced, record

# Below this the closed forms cancel, and their derivatives are 0/0 at zero.
_SERIES_RADIUS = 0.03
_SERIES_TERMS = 10


def _log_series(x: jax.Array, first: int) -> jax.Array:
    """The sum over k of (-x)^k / (k + first)."""
    return jnp.polyval(jnp.array([1 / (k + first) for k in reversed(range(_SERIES_TERMS))], x.dtype), -x)


@record
class Gaussian:
    def residual(self, prediction: jax.Array, data: jax.Array, sigma: jax.Array) -> jax.Array:
        return (prediction - data) / sigma

    def log_constant(self, data: jax.Array, sigma: jax.Array) -> jax.Array:
        return -jnp.log(sigma) - 0.5 * jnp.log(2 * jnp.pi)


@jax.tree_util.register_pytree_node_class
class StudentT:
    """Independent Student-t noise with `dof` degrees of freedom, whose scale is the target's `sigma`."""

    def __init__(self, dof: ArrayLike) -> None:
        if jnp.ndim(dof) != 0 or not (is_traced(dof) or 0 < float(dof) < float("inf")):  # type: ignore[arg-type]
            raise ValueError(f"`dof` must be one positive, finite number, such as 4, but is {dof!r}.")
        self.dof = jnp.asarray(dof, float)

    def residual(self, prediction: jax.Array, data: jax.Array, sigma: jax.Array) -> jax.Array:
        z = (prediction - data) / sigma
        x = z**2 / self.dof
        small = x < _SERIES_RADIUS
        far = jnp.where(small, 1, x)
        ratio = jnp.where(small, _log_series(jnp.where(small, x, 0), 1), jnp.log1p(far) / far)
        return z * jnp.sqrt((1 + 1 / self.dof) * ratio)

    def log_constant(self, data: jax.Array, sigma: jax.Array) -> jax.Array:
        peak = gammaln((self.dof + 1) / 2) - gammaln(self.dof / 2) - 0.5 * jnp.log(jnp.pi * self.dof)
        return peak - jnp.log(sigma)

    def tree_flatten(self) -> tuple[tuple[jax.Array], None]:
        return (self.dof,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[jax.Array]) -> "StudentT":
        self = object.__new__(cls)
        (self.dof,) = leaves
        return self


@record
class Poisson:
    """Independent counts. `alpha` gives the expected counts, and the residual is the signed root deviance."""

    def residual(self, prediction: jax.Array, data: jax.Array, sigma: jax.Array) -> jax.Array:
        seen = data > 0
        counts = jnp.where(seen, data, 1)
        rate = jnp.where(seen, prediction, 1) / counts
        x = rate - 1
        small = jnp.abs(x) < _SERIES_RADIUS
        far = jnp.where(small, 2, rate)
        ratio = jnp.where(
            small, _log_series(jnp.where(small, x, 0), 2), (far - 1 - jnp.log(far)) / (far - 1) ** 2
        )
        # An expected count that underflows to zero is valid where none was seen, but its root has no slope.
        vanishing = (prediction >= 0) & (prediction < jnp.finfo(rate.dtype).tiny ** 0.25)
        unseen = jnp.where(vanishing, 0, jnp.sqrt(2 * jnp.where(seen | vanishing, 1, prediction)))
        return jnp.where(seen, x * jnp.sqrt(2 * counts * ratio), unseen)

    def log_constant(self, data: jax.Array, sigma: jax.Array) -> jax.Array:
        return xlogy(data, data) - data - gammaln(data + 1)


Likelihood = Gaussian | StudentT | Poisson
