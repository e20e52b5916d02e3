"""The generalised Gauss-Newton metric: the curvature of any likelihood of a linearised prediction."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from tangentjax._core.factoring import absolute_value, eigh, gram_root
from tangentjax._core.linalg import matmul, slope_and_curvature, taylor_terms
from tangentjax._core.trees import settings
from tangentjax._geometry.metrics.metric import Expansion, Metric, prediction_terms
from tangentjax._geometry.whitening import Whitening
from tangentjax._target.model import Model


def _linear_fit(model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array, x: jax.Array) -> jax.Array:
    return model.likelihood.log_fit(rows[0] + matmul(x, rows[1:]), model.domain.wrap(theta + scale * x))


def _finite_or_zero(matrix: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(matrix).all(), matrix, 0)


@settings
class GeneralisedGaussNewton(Metric):
    most_kept_outputs: int = 512  # beyond which a chart is only the log likelihood's own quadratic
    flat_drop: float = 0.25  # in log density below that quadratic, at one deviation of a flat patch

    def suits(self, model: Model) -> bool:
        return model.likelihood.has_prediction

    def fit_and_slope(
        self, model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        log_fit = partial(_linear_fit, model, rows, theta, scale)
        slope, value = jax.jacfwd(lambda x: (log_fit(x),) * 2, has_aux=True)(jnp.zeros_like(theta))
        return value, slope

    def root(self, model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array) -> jax.Array:
        _, curvature = slope_and_curvature(partial(_linear_fit, model, rows, theta, scale), len(theta))
        return gram_root(absolute_value(_finite_or_zero(curvature)))

    def chart_orders(self, model: Model, order: int) -> tuple[int, int]:
        """The log likelihood's own quadratic is a form in the terms of first order."""
        return order, order if self.keeps_outputs(model) else 1

    def expansion(self, model: Model, whitening: Whitening, theta: jax.Array, order: int) -> Expansion:
        """The observed information stands in for Fisher's."""
        size, outputs, domain = len(theta), prediction_terms(model, whitening, theta, order), model.domain

        def log_fit(x: jax.Array) -> jax.Array:
            point = domain.wrap(theta + matmul(whitening.basis, x))
            return model.likelihood.log_fit(matmul(taylor_terms(x, order), outputs), point)

        value, (gradient, curvature) = log_fit(jnp.zeros(size)), slope_and_curvature(log_fit, size)
        curvature = _finite_or_zero(curvature)
        fisher = absolute_value(curvature)
        quadratic = jnp.block([[-2 * value[None, None], -gradient[None]], [-gradient[:, None], curvature]])

        def shortfall(x: jax.Array) -> jax.Array:
            point = domain.wrap(theta + matmul(whitening.basis, x))
            found = model.log_fit(domain.clip(point)) if self.chart_probes(model) else log_fit(x)
            expected = value + matmul(gradient - matmul(fisher, x) / 2, x)
            return jnp.where(domain.contains(point), expected - found, jnp.nan)

        coefficients = outputs.T if self.keeps_outputs(model) else quadratic
        patch = self._probed_patch(fisher, shortfall)
        return Expansion(coefficients, value, gradient, fisher, patch, jnp.zeros((size,) * 3))

    def _probed_patch(self, fisher: jax.Array, shortfall: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """Shortens each axis at both of whose ends the log fit falls short of its quadratic.

        Along a tangent to a bent ridge, the distance from the crest grows as the square of the step.
        """
        precisions, axes = eigh(fisher + jnp.eye(len(fisher)))
        steps = axes.T * jax.lax.rsqrt(precisions)[:, None]
        drops = jax.vmap(shortfall)(jnp.concatenate([steps, -steps])).reshape(2, -1)
        drop = jnp.nanmin(jnp.where(jnp.isfinite(drops), drops, jnp.nan), 0)
        stiffening = jnp.maximum(jnp.sqrt(jnp.where(drop > 0, drop, 0) / self.flat_drop) - 1, 0)
        return fisher + jnp.eye(len(fisher)) + matmul(axes * precisions * stiffening, axes.T)
