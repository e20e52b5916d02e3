"""A component from a chart: a Gaussian in the chart's metric, bent to follow the manifold's geodesics."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.factoring import eigh, invert
from .._core.linalg import apply, diagonal, diagonal_matrix, einsum, matmul, outer
from .._geometry.charts import Chart
from .._geometry.frame import Frame
from .._geometry.local import confinement, prior_slope_and_root
from .._target.model import Prior
from .mixture import Mixture, features_of

# A bent component reaches three times as far as a flat patch before the manifold leaves it.
_CURVATURE_SHARE = 0.1
_SPREAD_SHARE = 0.5  # of the precision of the whole posterior, which holds directions that nothing else does
_THINNING_SHARE = 0.7  # of the Fisher information in a change of thickness
_TANGENT_PREFERENCE = 4.0  # the factor by which the parameters' own axes must be the more even
_LONGEST_SHIFT = 3.0  # deviations that a component's centre may lie from its chart's
_ROUNDING_LIMIT = 0.003  # in z, beyond which a bend is dropped


def from_chart(
    chart: Chart, christoffel: jax.Array, frame: Frame, prior: Prior, precision: jax.Array
) -> Mixture:
    """One component, with the log of its density at the chart's centre in place of its mass.

    `precision`, (s, s), is that of the whole posterior in the frame.
    """
    size, theta = len(chart.centre), frame.from_frame(chart.centre)
    to_frame, from_frame = frame.inverse * frame.spread, frame.basis / frame.spread[:, None]
    curvature = chart.metric - chart.fisher - jnp.eye(size)
    curvature *= jnp.where(christoffel.any(), _CURVATURE_SHARE, 1)
    metric = chart.fisher + curvature + _SPREAD_SHARE * precision
    prior_gradient, prior_root = prior_slope_and_root(prior, prior.domain.clip(theta), frame.spread)
    gradient = matmul(chart.gradient, to_frame) + prior_gradient
    metric = matmul(matmul(to_frame.T, metric), to_frame) + matmul(prior_root.T, prior_root)
    metric += diagonal_matrix(confinement(prior.domain, theta, gradient, frame.spread))

    root, pivots = _pivoted_root(metric)
    inverse = invert(root)
    factor, slope = matmul(to_frame, inverse), matmul(gradient, inverse)
    # The density's cubic term is -y_a y_b y_c T_abc / 6.
    tensor = _in_basis(christoffel, factor)
    tensor = tensor + tensor.transpose(1, 0, 2) + tensor.transpose(1, 2, 0)
    features = features_of(size)
    if features.low.any():
        turn = _turn_to_tangent(root, tensor)
        root, factor, slope = matmul(turn.T, root), matmul(factor, turn), matmul(slope, turn)
        tensor = _in_basis(tensor, turn)

    # No bend follows a sheet whose thickness changes, as in a funnel. So the component is shortened along
    # that change by its Fisher information, and the slope becomes that of the marginal density.
    thinning = _thinning(tensor)
    shrink = jax.lax.rsqrt(1 + _THINNING_SHARE * (thinning**2).sum(0) / 2)
    slope = (slope - thinning.sum(0) / 2) * shrink
    tensor *= shrink * shrink[:, None] * shrink[:, None, None]
    # A full Newton step returns to a thin ridge. Along a soft direction it would leave this place bare.
    softness = jnp.minimum(1 / jnp.linalg.norm(root, axis=1), 1)
    shift = jnp.clip(slope, -_LONGEST_SHIFT, _LONGEST_SHIFT) * (1 - jnp.sqrt(softness) / 2)
    root, factor = matmul(root, from_frame) / shrink[:, None], factor * shrink

    rows = jnp.asarray(features.linear, float).at[:, 0].set(-shift)
    if features.low.any():
        # Each monomial goes to its stiffest factor's row.
        bends = tensor[:, features.low - 1, features.high - 1] / (1 + (features.low == features.high))
        rows += jnp.where(features.earlier & (features.low > 0), bends, 0)
    log_det = jnp.log(pivots / shrink).sum() + jnp.log(diagonal(from_frame)).sum()
    log_peak = log_det - (shift**2).sum() / 2 - size / 2 * np.log(2 * np.pi).item()
    return without_rounding(Mixture(log_peak, chart.centre, root, factor, log_det, rows, jnp.zeros(())))


def _in_basis(tensor: jax.Array, basis: jax.Array) -> jax.Array:
    return einsum("def,da,eb,fc->abc", tensor, basis, basis, basis)


def _thinning(tensor: jax.Array) -> jax.Array:
    """(s, s): the rate at which the precision of y_a grows along each softer y_b."""
    return jnp.where(np.tri(len(tensor), k=-1, dtype=bool), diagonal(tensor.T).T, 0)


def _turn_to_tangent(root: jax.Array, tensor: jax.Array) -> jax.Array:
    """The rotation of y to the metric's eigenvectors, or none.

    A sheet is flattest as a graph over its own tangent plane. But where the model is linear in the stiff
    parameters, a graph over the soft ones is exact, and that shows as an even thickness.
    """
    turn = eigh(matmul(root, root.T))[1]
    turned, unturned = ((_thinning(each) ** 2).sum() for each in (_in_basis(tensor, turn), tensor))
    return jnp.where(turned < _TANGENT_PREFERENCE * unturned, turn, jnp.eye(len(root)))


def _pivoted_root(metric: jax.Array) -> tuple[jax.Array, jax.Array]:
    """R with R^T R the metric, and its pivots. Row i involves only the i + 1 softest parameters."""

    def eliminate(state: tuple[jax.Array, jax.Array], _: Any) -> tuple[Any, Any]:
        rest, free = state
        # Rounding can leave a remainder negative, and this floor is its size.
        floor = 4 * jnp.finfo(rest.dtype).eps * diagonal(metric)
        remainders = jnp.maximum(diagonal(rest), floor)
        index = jnp.argmax(jnp.where(free, remainders, -1))
        pivot, own = jnp.sqrt(remainders[index]), jnp.arange(len(rest)) == index
        row = jnp.where(own, pivot, jnp.where(free, rest[index] / pivot, 0))
        return (rest - outer(row, row), free & ~own), (row, pivot)

    return jax.lax.scan(eliminate, (metric, jnp.ones(len(metric), bool)), length=len(metric), reverse=True)[1]


def without_rounding(component: Mixture) -> Mixture:
    """Drops the bends of a narrow component far from the frame's centre, where they are all cancellation."""
    features = features_of(len(component.centre))
    sizes = features.at(apply(jnp.abs(component.root), jnp.abs(component.centre)))
    error = jnp.abs(component.rows) * sizes * jnp.finfo(sizes.dtype).eps
    return component._replace(
        rows=jnp.where((features.low > 0) & (error > _ROUNDING_LIMIT), 0, component.rows)
    )


def is_usable(component: Mixture) -> jax.Array:
    return jnp.stack([jnp.isfinite(part).all() for part in component]).all()
