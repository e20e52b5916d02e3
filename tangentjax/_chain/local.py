"""The density, its gradient and a metric at one point, as the mode search and the kernels need them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.factoring import cholesky, solve_triangular, upper_root
from .._core.linalg import matmul
from .._target.derivatives import expand
from .._target.model import Model, Prior, nan_to_impossible


class Local(NamedTuple):
    theta: jax.Array
    log_density: jax.Array
    gradient: jax.Array
    root: jax.Array  # upper triangular, with root^T root the metric

    def is_finite(self) -> jax.Array:
        return (
            jnp.isfinite(self.log_density) & jnp.isfinite(self.gradient).all() & jnp.isfinite(self.root).all()
        )


def add_roots(*roots: jax.Array) -> jax.Array:
    """The root of a sum of metrics. Nothing is squared, so a badly conditioned fit keeps its digits."""
    return upper_root(jnp.concatenate(roots))


def solve_root(root: jax.Array, vector: jax.Array, transposed: bool = False) -> jax.Array:
    return solve_triangular(root, vector, lower=False, transposed=transposed)


def conditional_scale(root: jax.Array) -> jax.Array:
    """Each parameter's width with the others held."""
    largest = jnp.abs(root).max(-2)
    return 1 / (largest * jnp.linalg.norm(root / largest[..., None, :], axis=-2))


def room_ahead(model: Model, theta: jax.Array, gradient: jax.Array) -> jax.Array:
    """The distance to the bound that the gradient points at."""
    lower, upper = model.domain.walls
    return jnp.where(gradient > 0, upper - theta, theta - lower)


def linearise(model: Model, theta: jax.Array, scale: jax.Array) -> Local:
    """The metric is Fisher's, plus what the prior and the bounds know where the data say little."""

    def outputs(point: jax.Array) -> jax.Array:
        return jnp.append(model.residual(point), model.log_varying(point))

    # All in units of `scale`, since squares of raw parameters can overflow float32.
    rows = expand(model, outputs, theta, jnp.diag(scale), scale, 1)
    residual, jacobian = rows[0, :-1], rows[1:, :-1]
    signed = model.observation.signed(residual)
    log_density = rows[0, -1] - 0.5 * (residual * signed).sum() + model.prior.log_density(theta)
    prior_gradient, prior_root = _prior_slope_and_root(model.prior, theta, scale)
    gradient = rows[1:, -1] - matmul(jacobian, signed) + prior_gradient

    # Pressed against a bound, the density is an exponential of width 1 / gradient.
    wall = 1 / (1 / jnp.abs(gradient) + room_ahead(model, theta, gradient) / scale)
    box = jnp.sqrt(12) * scale / model.domain.width
    known = jnp.sqrt((jacobian**2).sum(1) + (prior_root**2).sum(0) + wall**2 + box**2)
    ridge = jnp.where(
        known > 0, max(1e-7, 100 * model.epsilon) * known, scale / jnp.maximum(jnp.abs(theta), 1)
    )
    root = add_roots(jacobian.T, prior_root, jnp.diag(jnp.sqrt(wall**2 + box**2 + ridge**2)))
    return Local(theta, nan_to_impossible(log_density), gradient / scale, root / scale)


def _prior_slope_and_root(prior: Prior, theta: jax.Array, scale: jax.Array) -> tuple[jax.Array, jax.Array]:
    zero = jnp.zeros_like(theta)
    if prior.function is None:
        return zero, jnp.zeros((0, len(theta)))
    slope = jax.jacfwd(lambda x: prior.log_smooth(theta + scale * x))
    hessian, gradient = jax.jacfwd(lambda x: (slope(x),) * 2, has_aux=True)(zero)
    hessian, gradient = (jnp.where(jnp.isfinite(x), x, 0) for x in (hessian, gradient))
    full = cholesky(-hessian).T
    # A prior without curvature, such as an exponential, shows its width in its slope.
    diagonal = jnp.where(jnp.diag(hessian) == 0, jnp.abs(gradient), jnp.sqrt(jnp.abs(jnp.diag(hessian))))
    return gradient, jnp.where(jnp.isfinite(full).all(), full, jnp.diag(diagonal))
