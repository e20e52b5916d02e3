"""A bare log likelihood, whose curvature optimisers must learn. Its charts take a Hessian."""

import jax
import jax.numpy as jnp

from tangentjax._core.trees import settings
from tangentjax._geometry.metrics.generalised import GeneralisedGaussNewton
from tangentjax._target.model import Model


@settings
class QuasiNewton(GeneralisedGaussNewton):
    most_kept_outputs: int = 0

    is_learned = True

    def suits(self, model: Model) -> bool:
        return True

    def fit_and_slope(
        self, model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        return rows[0, 0], rows[1:, 0]

    def root(self, model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array) -> jax.Array:
        return jnp.zeros((0, len(theta)))

    def chart_orders(self, model: Model, order: int) -> tuple[int, int]:
        return 2, 1

    def chart_probes(self, model: Model) -> int:
        """Its derivatives cannot show how a ridge bends, so each axis is probed at both ends."""
        return 2 * model.size * model.callable_anywhere
