"""The density that the charts give together."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.linalg import matmul, quadratic_forms, taylor_terms
from .._core.trees import choose, record, static, take, write_at
from .._geometry.charts import Chart, chart_log_fit
from .._geometry.frame import Frame
from .._target.domain import Domain
from .._target.model import Prior, nan_to_impossible
from .._target.observation import Observation

_BLENDED = 3
_LARGEST_DROP, _DEEPEST_DENT = 30.0, 10.0  # in log density


class Estimate(NamedTuple):
    log_fit: jax.Array
    doubt: jax.Array  # how far the blended charts disagree about it
    nearest: jax.Array
    distance: jax.Array  # squared, to the nearest chart


@record
class Surrogate:
    frame: Frame
    window: Domain  # the bounds, with periodic parameters cut open away from the base
    prior: Prior
    observation: Observation | None
    charts: Chart
    order: int = static()

    def with_charts(self, start: Any, new: Chart) -> "Surrogate":
        """Writes the valid ones among `new` from slot `start` on. Of the others it keeps only the log fit."""

        def window(whole: jax.Array) -> jax.Array:
            return jax.lax.dynamic_slice_in_dim(whole, start, len(new.valid))

        old = jax.tree.map(window, self.charts)
        new = choose(new.valid, new, old._replace(log_fit=jnp.where(old.valid, old.log_fit, new.log_fit)))
        return dataclasses.replace(self, charts=write_at(self.charts, start, new))

    @property
    def reach(self) -> jax.Array:
        """The metric in which charts are near or far.

        A chart is exact along directions in which the model is linear, however stiff they are. So where
        there are second derivatives, their part of the metric counts far more than the rest.
        """
        charts = self.charts
        if self.order == 1:
            return charts.metric
        return charts.metric - 0.995 * charts.fisher - 0.9 * jnp.eye(charts.centre.shape[1])

    def first_point(self) -> jax.Array:
        return self.prior.domain.clip(
            self.frame.from_frame(self.charts.centre[jnp.argmax(self.charts.valid)])
        )

    def log_prior(self, theta: jax.Array, batcher: Batcher) -> jax.Array:
        return batcher.map(self.prior.log_density, theta, 64 * theta.shape[1])[0]

    def patch_at(self, x: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The gradient of the log fit and the metric at one point, with the tangent plane carried there."""
        chart = take(self.charts, index)

        def terms(x: jax.Array) -> jax.Array:
            return taylor_terms(x - chart.centre, self.order)

        def theta(x: jax.Array) -> jax.Array:
            return self.prior.domain.wrap(self.frame.from_frame(x))

        if self.observation is None:
            slopes = jax.jacfwd(terms)(x)
            fisher = matmul(slopes.T, matmul(chart.coefficients, slopes))
        else:
            residual = self.observation.residual
            slopes = jax.jacfwd(lambda x: residual(matmul(chart.coefficients, terms(x)), theta(x)))(x)
            fisher = matmul(slopes.T, slopes)
        gradient = jax.jacfwd(
            lambda x: chart_log_fit(
                chart.coefficients, x - chart.centre, theta(x), self.observation, self.order
            )
        )(x)
        metric = fisher + (chart.metric - chart.fisher)
        usable = jnp.isfinite(jnp.linalg.cholesky(metric)).all() & jnp.isfinite(gradient).all() & ~chart.flat
        return jnp.where(usable, gradient, 0), jnp.where(usable, metric, chart.metric)

    def estimate(
        self, x: jax.Array, batcher: Batcher, without: jax.Array | None = None, count: Any = None
    ) -> Estimate:
        """At points in the frame, or the first `count`. `without` names a chart to leave out at each."""
        charts = self.charts
        reach = self.reach
        slots = len(charts.valid)
        forms = quadratic_forms(charts.centre, reach).at[0].add(jnp.where(charts.valid, 0, 1e30))

        def neighbours(arguments: tuple[jax.Array, jax.Array | None]) -> jax.Array:
            point, left_out = arguments
            distances = matmul(taylor_terms(point), forms)
            if left_out is not None:
                distances = jnp.where(jnp.arange(slots) == left_out, 1e30, distances)
            # In float32, because only that top-k is fast on a CPU; the distances are taken again below.
            return jax.lax.top_k(-distances.astype(jnp.float32), _BLENDED + 1)[1]

        def blend(arguments: tuple[jax.Array, jax.Array, jax.Array | None]) -> Estimate:
            point, near, left_out = arguments
            steps = point - charts.centre[near]
            distances = (reach[near] * steps[:, None] * steps[:, :, None]).sum((1, 2))
            usable = charts.valid[near] if left_out is None else charts.valid[near] & (near != left_out)
            closeness = jnp.where(usable, 1 / jnp.maximum(distances, 1e-12), 0)
            # Weights vanish as a chart leaves the nearest few, which keeps the surrogate continuous.
            weights = jnp.maximum(closeness[:-1] - closeness[-1], 1e-6 * closeness[:-1])
            weights /= weights.sum()
            theta = self.prior.domain.wrap(self.frame.from_frame(point))
            values = jax.vmap(
                lambda index, step: chart_log_fit(
                    charts.coefficients[index], step, theta, self.observation, self.order
                )
            )(near[:-1], steps[:-1])
            flat = charts.flat[near[:-1]]
            values = jnp.where(usable[:-1] & ~flat, nan_to_impossible(values), -jnp.inf)
            # A flat chart only ever lowers what the others say.
            ceiling = jnp.where(flat.all(), jnp.inf, values.max())
            dent = jnp.clip(charts.log_fit[near[:-1]], values.max() - _DEEPEST_DENT, ceiling)
            values = jnp.where(flat, dent, values)
            # One chart far outside its range must not drag the blend down without limit.
            values = jnp.maximum(values, jnp.max(values) - _LARGEST_DROP)
            mean = (weights * values).sum()
            doubt = jnp.sqrt((jnp.sqrt(weights) * (values - mean) ** 2).sum())
            return Estimate(nan_to_impossible(mean), jnp.nan_to_num(doubt), near[0], distances[0])

        near, _ = batcher.map(neighbours, (x, without), 12 * slots, count)
        return batcher.map(blend, (x, near, without), _BLENDED * charts.coefficients[0].nbytes, count)[0]
