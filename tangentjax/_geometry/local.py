"""The density, its gradient and a metric at one point, as optimisers and Markov kernels need them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.factoring import add_roots, cholesky, invert_lower
from tangentjax._core.linalg import diagonal, diagonal_matrix, slope_and_curvature
from tangentjax._geometry.metrics import metric_of
from tangentjax._target.model import Model, Prior, nan_to_impossible
from tangentjax._target.space.domain import Domain


class Local(NamedTuple):
    theta: jax.Array  # (s,)
    log_density: jax.Array
    gradient: jax.Array  # (s,)
    root: jax.Array  # (s, s), upper triangular, with root^T root the metric

    def is_finite(self) -> jax.Array:
        """For one point, or for each of a batch."""
        slope, metric = jnp.isfinite(self.gradient).all(-1), jnp.isfinite(self.root).all((-2, -1))
        return jnp.isfinite(self.log_density) & slope & metric


def conditional_scale(root: jax.Array) -> jax.Array:
    """Each parameter's width with the others held."""
    largest = jnp.abs(root).max(-2)
    return 1 / (largest * jnp.linalg.norm(root / largest[..., None, :], axis=-2))


def marginal_scale(root: jax.Array) -> jax.Array:
    """Each parameter's width with the others free, for one root."""
    unit = conditional_scale(root)
    return unit * jnp.linalg.norm(invert_lower((root * unit).T), axis=0)


def room_ahead(domain: Domain, theta: jax.Array, gradient: jax.Array) -> jax.Array:
    """The distance to the bound that the gradient points at."""
    lower, upper = domain.walls
    return jnp.where(gradient > 0, upper - theta, theta - lower)


def confinement(domain: Domain, theta: jax.Array, gradient: jax.Array, scale: jax.Array) -> jax.Array:
    """The precision that the bounds give each parameter. It and `gradient` are in units of `scale`."""
    # Pressed against a bound, the density is an exponential of width 1 / gradient.
    wall = 1 / (1 / jnp.abs(gradient) + room_ahead(domain, theta, gradient) / scale)
    return wall**2 + 12 * (scale / domain.width) ** 2


def prior_slope_and_root(prior: Prior, theta: jax.Array, scale: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log prior's gradient, and rows whose Gram matrix is its precision, in units of `scale`."""
    if prior.function is None:
        return jnp.zeros_like(theta), jnp.zeros((0, len(theta)))
    parts = slope_and_curvature(lambda x: prior.log_smooth(theta + scale * x), len(theta))
    gradient, curvature = (jnp.where(jnp.isfinite(x), x, 0) for x in parts)
    full = cholesky(curvature).T
    # A prior without curvature, such as an exponential, shows its width in its slope.
    own = jnp.abs(diagonal(curvature))
    widths = jnp.where(own == 0, jnp.abs(gradient), jnp.sqrt(own))
    return gradient, jnp.where(jnp.isfinite(full).all(), full, diagonal_matrix(widths))


def prior_slope(prior: Prior, theta: jax.Array, scale: jax.Array) -> jax.Array:
    if prior.function is None:
        return jnp.zeros_like(theta)
    gradient = jax.jacfwd(prior.log_smooth)(theta) * scale
    return jnp.where(jnp.isfinite(gradient), gradient, 0)


def linearise(model: Model, theta: jax.Array, scale: jax.Array) -> Local:
    return local_from(model, metric_of(model).rows(model, theta, scale), theta, scale)


def local_from(model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array) -> Local:
    """The metric is the likelihood's, plus what the prior and the bounds know where the data say little."""
    metric = metric_of(model)
    log_fit, gradient = metric.fit_and_slope(model, rows, theta, scale)
    data_root = metric.root(model, rows, theta, scale)
    prior_gradient, prior_root = prior_slope_and_root(model.prior, theta, scale)
    gradient += prior_gradient
    confined = confinement(model.domain, theta, gradient, scale)
    known = jnp.sqrt((data_root**2).sum(0) + (prior_root**2).sum(0) + confined)
    ridge = jnp.where(
        known > 0, max(1e-7, 100 * model.epsilon) * known, scale / jnp.maximum(jnp.abs(theta), 1)
    )
    root = add_roots(data_root, prior_root, diagonal_matrix(jnp.sqrt(confined + ridge**2)))
    log_density = nan_to_impossible(log_fit + model.prior.log_density(theta))
    return Local(theta, log_density, gradient / scale, root / scale)
