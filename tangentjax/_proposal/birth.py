"""New components: from a chart, and as copies under the posterior's symmetries.

A chart gives a Gaussian in its metric, curved by the Christoffel symbols so that it follows the manifold's
geodesics to second order.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.factoring import invert
from tangentjax._core.linalg import apply, diagonal, diagonal_matrix, einsum, matmul, outer
from tangentjax._core.trees import settings
from tangentjax._geometry.charts import Chart
from tangentjax._geometry.group import MOST_ELEMENTS, Group
from tangentjax._geometry.local import confinement, prior_slope_and_root
from tangentjax._geometry.symmetries import Symmetries
from tangentjax._geometry.whitening import Whitening
from tangentjax._proposal.maps import Components, features_of
from tangentjax._target.model import Prior
from tangentjax._target.space.domain import Domain


@settings
class Birth:
    curvature_share: float = 0.1  # of a flat patch's, since a curved component reaches three times as far
    spread_share: float = (
        0.5  # of the whole posterior's precision, which holds directions that nothing else does
    )
    thinning_share: float = 0.7  # of the Fisher information in a change of thickness
    longest_shift: float = 3.0  # deviations that a component's centre may lie from its chart's
    own_reach: float = 8.0  # squared distance for each parameter, within which a copy is the component itself

    def from_chart(
        self, chart: Chart, christoffel: jax.Array, whitening: Whitening, prior: Prior, precision: jax.Array
    ) -> Components:
        """One component, with the log of its density at the chart's centre in place of its mass.

        `precision`, (s, s), is that of the whole whitened posterior.
        """
        size, theta, unit = len(chart.centre), whitening.unwhiten(chart.centre), whitening.spread
        to_white, from_white = whitening.inverse * unit, whitening.basis / unit[:, None]
        curvature = chart.metric - chart.fisher - jnp.eye(size)
        curvature *= jnp.where(christoffel.any(), self.curvature_share, 1)
        metric = chart.fisher + curvature + self.spread_share * precision
        prior_gradient, prior_root = prior_slope_and_root(prior, prior.domain.clip(theta), unit)
        gradient = matmul(chart.gradient, to_white) + prior_gradient
        metric = matmul(matmul(to_white.T, metric), to_white) + matmul(prior_root.T, prior_root)
        root, pivots = _pivoted_root(
            metric + diagonal_matrix(confinement(prior.domain, theta, gradient, unit))
        )
        inverse = invert(root)
        factor, slope = matmul(to_white, inverse), matmul(gradient, inverse)

        # The density's cubic term is -y_a y_b y_c T_abc / 6.
        tensor = einsum("def,da,eb,fc->abc", christoffel, factor, factor, factor)
        tensor = tensor + tensor.transpose(1, 0, 2) + tensor.transpose(1, 2, 0)
        # No map follows a sheet whose thickness changes, as in a funnel. So the component is shortened along
        # that change by its Fisher information, and the slope becomes that of the marginal density.
        thinning = jnp.where(np.tri(size, k=-1, dtype=bool), diagonal(tensor.T).T, 0)
        shrink = jax.lax.rsqrt(1 + self.thinning_share * (thinning**2).sum(0) / 2)
        slope = (slope - thinning.sum(0) / 2) * shrink
        tensor *= shrink * shrink[:, None] * shrink[:, None, None]

        # A full Newton step returns to a thin ridge. Along a soft direction it would leave this place bare.
        softness = jnp.minimum(1 / jnp.linalg.norm(root, axis=1), 1)
        shift = jnp.clip(slope, -self.longest_shift, self.longest_shift) * (1 - jnp.sqrt(softness) / 2)
        root, factor, features = (
            matmul(root, from_white) / shrink[:, None],
            factor * shrink,
            features_of(size),
        )
        rows = jnp.asarray(features.linear, float).at[:, 0].set(-shift)
        if features.low.any():
            # Each monomial goes to its stiffest factor's row.
            curves = tensor[:, features.low - 1, features.high - 1] / (1 + (features.low == features.high))
            rows += jnp.where(features.earlier & (features.low > 0), curves, 0)
        log_det = jnp.log(pivots / shrink).sum() + jnp.log(diagonal(from_white)).sum()
        log_peak = log_det - (shift**2).sum() / 2 - size / 2 * np.log(2 * np.pi).item()
        return Components(
            log_peak, chart.centre, root, factor, log_det, rows, jnp.zeros(())
        ).without_rounding()

    def copies(self, born: Components, group: Group, whitening: Whitening, window: Domain) -> Components:
        """MOST_ELEMENTS of each, without mass where there is no such copy.

        A copy is only a proposal, so a symmetry that holds by accident wastes draws and biases nothing.
        """

        def image(symmetry: Symmetries, used: jax.Array) -> Components:
            theta = whitening.unwhiten(born.centre)
            theta = window.wrap(symmetry.sign * theta[:, symmetry.source] + symmetry.offset)
            matrix = symmetry.sign[:, None] * jax.nn.one_hot(symmetry.source, len(symmetry.sign))
            forward, backward = (
                matmul(matmul(whitening.inverse, part), whitening.basis) for part in (matrix, matrix.T)
            )
            centre = whitening.whiten(theta)
            apart = (apply(born.root, centre - born.centre) ** 2).mean(1) > self.own_reach
            return born._replace(
                mass=born.mass * (used & apart & window.contains(theta)),
                centre=centre,
                root=matmul(born.root, backward),
                factor=matmul(forward, born.factor),
            )

        images = jax.vmap(image)(group.maps, jnp.arange(MOST_ELEMENTS) < group.filled)
        return jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2), images)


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
