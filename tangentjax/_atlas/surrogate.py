"""The density that the charts give together."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.linalg import apply, matmul, quadratic_forms, taylor_terms
from .._core.trees import choose, record, static, take, write_at
from .._geometry.charts import Chart, chart_misfit
from .._geometry.frame import Frame
from .._target.derivatives import expand_forward
from .._target.domain import Domain
from .._target.model import Prior, nan_to_impossible
from .._target.observation import Observation
from . import lookup

_BLENDED = 3
_LARGEST_DROP = 8.0  # in log density
_FAR = 1e30  # the squared distance beyond which a slot counts as empty
_FEW_BYTES = 1024  # a chart this small costs less to read again than to sort by


class Estimate(NamedTuple):
    log_fit: jax.Array
    doubt: jax.Array  # how far the blended charts disagree about it
    highest: jax.Array  # the most that any of them gives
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
            pulled = matmul(slopes.T, chart.coefficients)
            gradient, fisher = -matmul(pulled, terms(x)), matmul(pulled, slopes)
        else:
            observation = self.observation

            def outputs(x: jax.Array) -> jax.Array:
                residual = observation.residual(matmul(chart.coefficients, terms(x)), theta(x))
                return jnp.append(residual, observation.log_varying(theta(x)))

            rows = expand_forward(outputs, x, jnp.eye(len(x)), 1)
            slopes = rows[1:, :-1]
            gradient = rows[1:, -1] - apply(slopes, observation.signed(rows[0, :-1]))
            fisher = matmul(slopes, slopes.T)
        # The second part is at least the identity, so the sum is positive definite.
        metric = fisher + (chart.metric - chart.fisher)
        usable = jnp.isfinite(metric).all() & jnp.isfinite(gradient).all() & ~chart.flat
        return jnp.where(usable, gradient, 0), jnp.where(usable, metric, chart.metric)

    def estimate(
        self, x: jax.Array, batcher: Batcher, without: jax.Array | None = None, count: Any = None
    ) -> Estimate:
        """At points in the frame, or the first `count`. `without` names a chart to leave out at each."""
        near, distances = self._neighbours(x, batcher, without, count)
        blended = near[:, :_BLENDED]
        values = self._log_fits(x, blended, batcher, count)
        charts = self.charts
        blends = jax.vmap(_blend)(values, distances, charts.flat[blended], charts.log_fit[blended])
        return Estimate(*blends, near[:, 0], distances[:, 0])

    def _neighbours(
        self, x: jax.Array, batcher: Batcher, without: jax.Array | None, count: Any
    ) -> tuple[jax.Array, jax.Array]:
        """The charts to blend and the next one, with their squared distances."""
        charts, slots = self.charts, len(self.charts.valid)
        forms = quadratic_forms(charts.centre, self.reach).at[0].add(jnp.where(charts.valid, 0, 2 * _FAR))

        def at(arguments: tuple[jax.Array, jax.Array | None]) -> tuple[jax.Array, jax.Array]:
            point, left_out = arguments
            distances = matmul(taylor_terms(point), forms)
            if left_out is not None:
                distances = jnp.where(jnp.arange(slots) == left_out, 2 * _FAR, distances)
            near = lookup.smallest(jax.lax.stop_gradient(distances), _BLENDED + 1)
            return near, jnp.maximum(distances[near], 1e-12)

        return batcher.map(at, (x, without), 12 * slots, count)[0]

    def _log_fits(self, x: jax.Array, near: jax.Array, batcher: Batcher, count: Any) -> jax.Array:
        """What each of the charts `near` a point gives there."""
        charts, observation, slots = self.charts, self.observation, len(self.charts.valid)
        theta = self.prior.domain.wrap(self.frame.from_frame(x))
        chart_bytes = charts.coefficients[0].nbytes

        def one(chart: jax.Array, row: jax.Array) -> jax.Array:
            step = x[row] - charts.centre[chart]
            return chart_misfit(charts.coefficients[chart], step, theta[row], observation, self.order)

        def each(row: jax.Array) -> jax.Array:
            return jax.vmap(one, (0, None))(near[row], row)

        if count is not None and chart_bytes > _FEW_BYTES and lookup.can_group(near, slots):
            misfits = lookup.map_grouped(one, near, slots, count, chart_bytes, batcher)
        else:
            misfits, _ = batcher.map(each, jnp.arange(len(x)), _BLENDED * chart_bytes, count)
        if observation is None:
            return -misfits / 2
        log_varying, _ = batcher.map(observation.log_varying, theta, observation.data.nbytes, count)
        return log_varying[:, None] - misfits / 2


def _blend(
    values: jax.Array, distances: jax.Array, flat: jax.Array, at_centres: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The log fit, the doubt and the highest value at one point."""
    usable = distances < _FAR
    closeness = jnp.where(usable, 1 / distances, 0)
    # Weights vanish as a chart leaves the nearest few, which keeps the surrogate continuous.
    weights = jnp.maximum(closeness[:-1] - closeness[-1], 1e-6 * closeness[:-1])
    weights /= weights.sum()
    values = jnp.where(usable[:-1], nan_to_impossible(values), -jnp.inf)
    # A flat chart only ever lowers what the others say, and never below its own value.
    ceiling = jnp.where(flat, -jnp.inf, values).max()
    values = jnp.where(flat, jnp.minimum(jnp.maximum(values, at_centres), ceiling), values)
    values = jnp.where(flat.all(), at_centres, values)
    # One chart far outside its range must not hide the mass that another sees, or no probe would go there.
    values = jnp.maximum(values, values.max() - _LARGEST_DROP)
    mean = (weights * values).sum()
    doubt = jnp.sqrt((jnp.sqrt(weights) * (values - mean) ** 2).sum())
    return nan_to_impossible(mean), jnp.nan_to_num(doubt), values.max()
