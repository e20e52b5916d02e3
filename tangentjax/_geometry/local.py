"""The density, its gradient and a metric at one point, as climbs and Markov kernels need them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.factoring import absolute_value, cholesky, invert_lower, shortened, solve_triangular, upper_root
from .._core.linalg import diagonal, diagonal_matrix, gram_matrix, matmul
from .._target.derivatives import expand
from .._target.domain import Domain
from .._target.model import Model, Prior, nan_to_impossible

# Beyond this many data a QR factorisation costs more than the Jacobian, and the Gram matrix takes its place.
_MOST_QR_ROWS = 16384


class Local(NamedTuple):
    theta: jax.Array  # (s,)
    log_density: jax.Array
    gradient: jax.Array  # (s,)
    root: jax.Array  # (s, s), upper triangular, with root^T root the metric

    def is_finite(self) -> jax.Array:
        """For one point, or for each of a batch."""
        slope, metric = jnp.isfinite(self.gradient).all(-1), jnp.isfinite(self.root).all((-2, -1))
        return jnp.isfinite(self.log_density) & slope & metric


def add_roots(*roots: jax.Array) -> jax.Array:
    """The root of a sum of metrics. Nothing is squared, so a badly conditioned fit keeps its digits."""
    return upper_root(jnp.concatenate(roots))


def solve_root(root: jax.Array, vector: jax.Array, transposed: bool = False) -> jax.Array:
    return solve_triangular(root, vector, lower=False, transposed=transposed)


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


def slope_and_curvature(function: Callable[[jax.Array], jax.Array], size: int) -> tuple[jax.Array, jax.Array]:
    """The gradient and minus the Hessian at zero of a cheap function."""
    slope = jax.jacfwd(function)
    hessian, gradient = jax.jacfwd(lambda x: (slope(x),) * 2, has_aux=True)(jnp.zeros(size))
    return gradient, -hessian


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
    return local_from(model, first_rows(model, theta, scale), theta, scale)


def first_outputs(model: Model, theta: jax.Array) -> jax.Array:
    """What is linearised: the residual and the likelihood's normalisation, or else the prediction."""
    if model.observation.form == "squares":
        return model.observation.residual_and_varying(model.predict(theta), model.domain.wrap(theta))
    return jnp.where(model.observation.counts, model.predict(theta), 0)


def first_rows(model: Model, theta: jax.Array, scale: jax.Array) -> jax.Array:
    """(1 + s, outputs): those and their slopes, in units of `scale`, since raw squares overflow float32."""
    if model.observation.form == "squares":
        return expand(model, partial(first_outputs, model), theta, diagonal_matrix(scale), scale, 1)
    rows = expand(model, model.predict, theta, diagonal_matrix(scale), scale, 1)
    return jnp.where(model.observation.counts, rows, 0)


def local_from(model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array) -> Local:
    """The metric is Fisher's, plus what the prior and the bounds know where the data say little.

    A bare log likelihood has no Fisher metric, so there it is the latter alone.
    """
    log_fit, gradient = fit_and_slope(model, rows, theta, scale)
    fisher_root = _fisher_root(model, rows, theta, scale)
    prior_gradient, prior_root = prior_slope_and_root(model.prior, theta, scale)
    gradient += prior_gradient
    confined = confinement(model.domain, theta, gradient, scale)
    known = jnp.sqrt((fisher_root**2).sum(0) + (prior_root**2).sum(0) + confined)
    ridge = jnp.where(
        known > 0, max(1e-7, 100 * model.epsilon) * known, scale / jnp.maximum(jnp.abs(theta), 1)
    )
    root = add_roots(fisher_root, prior_root, diagonal_matrix(jnp.sqrt(confined + ridge**2)))
    log_density = nan_to_impossible(log_fit + model.prior.log_density(theta))
    return Local(theta, log_density, gradient / scale, root / scale)


def fit_and_slope(
    model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The log fit and its gradient in units of `scale`, from `first_rows`."""
    if model.observation.form == "scalar":
        return rows[0, 0], rows[1:, 0]
    if model.observation.form == "squares":
        signed = model.observation.signed(rows[0, :-1])
        return rows[0, -1] - 0.5 * (rows[0, :-1] * signed).sum(), rows[1:, -1] - matmul(rows[1:, :-1], signed)
    log_fit = partial(_linear_fit, model, rows, theta, scale)
    slope, value = jax.jacfwd(lambda x: (log_fit(x),) * 2, has_aux=True)(jnp.zeros_like(theta))
    return value, slope


def _linear_fit(model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array, x: jax.Array) -> jax.Array:
    return model.observation.log_fit(rows[0] + matmul(x, rows[1:]), model.domain.wrap(theta + scale * x))


def _fisher_root(model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array) -> jax.Array:
    """Rows whose Gram matrix is the Gauss-Newton metric, generalised if there is no residual."""
    if model.observation.form == "scalar":
        return jnp.zeros((0, len(theta)))
    if model.observation.form == "squares":
        jacobian = rows[1:, :-1]
        if jacobian.shape[1] > _MOST_QR_ROWS:
            return _root_of(gram_matrix(jacobian))
        return shortened(jacobian.T)
    _, curvature = slope_and_curvature(partial(_linear_fit, model, rows, theta, scale), len(theta))
    return _root_of(absolute_value(jnp.where(jnp.isfinite(curvature).all(), curvature, 0)))


def _root_of(metric: jax.Array) -> jax.Array:
    unused = diagonal(metric) == 0
    return jnp.where(unused, 0, cholesky(metric + diagonal_matrix(unused)).T)
