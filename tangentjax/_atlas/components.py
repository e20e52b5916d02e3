"""A component from a chart: a Gaussian in the chart's metric, bent to follow the manifold's geodesics."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.factoring import invert
from .._core.linalg import apply, einsum, matmul, outer
from .._geometry.charts import Chart
from .._geometry.frame import Frame
from .._geometry.local import confinement, prior_slope_and_root
from .._target.model import Prior
from .mixture import Mixture, features_of

# A bent component reaches three times as far as a flat patch before the manifold leaves it.
_CURVATURE_SHARE = 0.1
_SPREAD_SHARE = 0.5  # of the precision of the whole posterior, which holds directions that nothing else does
_LONGEST_SHIFT = 6.0  # deviations that a component's centre may lie from its chart's
_ROUNDING_LIMIT = 0.003  # in z, beyond which a bend is dropped


def from_chart(
    chart: Chart, christoffel: jax.Array, frame: Frame, prior: Prior, precision: jax.Array
) -> Mixture:
    """One component, with the log of its density at the chart's centre in place of its mass.

    `precision`, (s, s), is that of the whole posterior in the frame.
    """
    size, theta = len(chart.centre), frame.from_frame(chart.centre)
    # Models are often linear in some of their own parameters, so the map is triangular in those.
    to_frame, from_frame = frame.inverse * frame.spread, frame.basis / frame.spread[:, None]
    curvature = chart.metric - chart.fisher - jnp.eye(size)
    metric = chart.fisher + _CURVATURE_SHARE * curvature + _SPREAD_SHARE * precision
    prior_gradient, prior_root = prior_slope_and_root(prior, prior.domain.clip(theta), frame.spread)
    gradient = matmul(chart.gradient, to_frame) + prior_gradient
    metric = matmul(matmul(to_frame.T, metric), to_frame) + matmul(prior_root.T, prior_root)
    metric += jnp.diag(confinement(prior.domain, theta, gradient, frame.spread))

    root, pivots = _pivoted_root(metric)
    inverse = invert(root)
    factor = matmul(to_frame, inverse)
    # A full Newton step returns to a thin ridge. Along a soft direction it would leave this place bare.
    softness = jnp.minimum(1 / pivots, 1)
    shift = jnp.clip(matmul(gradient, inverse), -_LONGEST_SHIFT, _LONGEST_SHIFT) * (
        1 - jnp.sqrt(softness) / 2
    )
    root = matmul(root, from_frame)

    features = features_of(size)
    rows = jnp.asarray(features.linear, float).at[:, 0].set(-shift)
    if features.low.any():
        # Each monomial of the density's cubic term, y_a y_b y_c T_abc / 2, goes to its stiffest factor's row.
        tensor = einsum("def,da,eb,fc->abc", christoffel, factor, factor, factor)
        tensor = tensor + tensor.transpose(1, 0, 2) + tensor.transpose(1, 2, 0)
        bends = tensor[:, features.low - 1, features.high - 1] / (1 + (features.low == features.high))
        rows += jnp.where(features.earlier & (features.low > 0), bends, 0)
    log_det = jnp.log(pivots).sum() + jnp.log(jnp.diag(from_frame)).sum()
    log_peak = log_det - (shift**2).sum() / 2 - size / 2 * np.log(2 * np.pi).item()
    return without_rounding(Mixture(log_peak, chart.centre, root, factor, log_det, rows, jnp.zeros(())))


def _pivoted_root(metric: jax.Array) -> tuple[jax.Array, jax.Array]:
    """R with R^T R the metric, and its pivots. Row i involves only the i + 1 softest parameters."""

    def eliminate(state: tuple[jax.Array, jax.Array], _: Any) -> tuple[Any, Any]:
        rest, free = state
        # Rounding can leave a remainder negative, and this floor is its size.
        floor = 4 * jnp.finfo(rest.dtype).eps * jnp.diag(metric)
        remainders = jnp.maximum(jnp.diag(rest), floor)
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
