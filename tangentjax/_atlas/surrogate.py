"""The density that the charts give together."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.lean import nan_to_num
from .._core.linalg import diagonal, matmul, quadratic_forms, short_sum, taylor_terms
from .._core.trees import record, static, take
from .._geometry.charts import Chart, chart_misfit
from .._geometry.frame import Frame
from .._target.domain import Domain
from .._target.model import Prior, nan_to_impossible
from .._target.observation import Observation
from . import lookup

BLOCK = 64  # charts searched at a time; the slots are a multiple of it
_POINTS = 512  # looked up at a time
_BLENDED = 3
# The share of the Fisher metric and of the frame's that counts towards the distance from a chart.
_FISHER_SHARE, _FRAME_SHARE = 0.005, 0.1
_SLIGHT_BEND, _ROUNDINGS = 1e-3, 1e3  # no bend counts as less than this, or so many of its metric's
_LARGEST_DROP = 8.0  # in log density
_FAR = 1e30  # the squared distance beyond which a slot counts as empty
_FEW_BYTES = 1024  # a chart this small costs less to read again than to sort by


class Estimate(NamedTuple):
    log_fit: jax.Array
    disagreement: jax.Array  # how far the blended charts disagree about it
    nearest: jax.Array
    distance: jax.Array  # squared, to the nearest chart; from the emulator, how far it falls below the charts


@record
class Surrogate:
    frame: Frame
    window: Domain  # the bounds, with periodic parameters cut open away from the base
    prior: Prior
    observation: Observation | None
    charts: Chart
    order: int = static()

    def nearness(self) -> Callable[[jax.Array], jax.Array]:
        """For the charts in some slots, the metric in which they are near or far.

        A chart is exact along directions in which the model is linear, however stiff they are. So where
        there are second derivatives, their part of the metric counts far more than the rest. At an inflection
        they vanish, and the chart would seem near to places far beyond its reach. So the usual bend is added.
        """
        charts = self.charts
        if self.order == 1:
            return partial(take, charts.metric)
        common = _usual_bend(charts) - (1 - _FRAME_SHARE) * jnp.eye(charts.centre.shape[1])
        return lambda slots: (
            take(charts.metric, slots) - (1 - _FISHER_SHARE) * take(charts.fisher, slots) + common
        )

    def first_point(self) -> jax.Array:
        return self.prior.domain.clip(
            self.frame.from_frame(self.charts.centre[jnp.argmax(self.charts.valid)])
        )

    def log_prior(self, theta: jax.Array, batcher: Batcher, count: Any = None) -> jax.Array:
        return batcher.map(self.prior.log_density, theta, 64 * theta.shape[1], count, _POINTS)[0]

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
        blocks, nearness = jnp.where(charts.valid, jnp.arange(slots), 0).max() // BLOCK + 1, self.nearness()

        def of_block(members: jax.Array) -> jax.Array:
            centres, valid = take((charts.centre, charts.valid), members)
            return quadratic_forms(centres, nearness(members)).at[0].add(jnp.where(valid, 0, 2 * _FAR))

        forms, _ = Batcher().map(of_block, jnp.arange(slots).reshape(-1, BLOCK), 1, blocks, 1)

        def at(arguments: tuple[jax.Array, jax.Array | None]) -> tuple[jax.Array, jax.Array]:
            point, left_out = arguments
            terms = taylor_terms(jax.lax.stop_gradient(point))

            def distances(block: Any) -> jax.Array:
                # For a chart on a pole this is all rounding, and a negative one must not count as near.
                values = jnp.abs(matmul(terms, forms[block]))
                if left_out is None:
                    return values
                return jnp.where(block * BLOCK + jnp.arange(BLOCK) == left_out, 2 * _FAR, values)

            return lookup.smallest(distances, blocks, slots, _BLENDED + 1)

        near, distances = batcher.map(at, (x, without), 12 * BLOCK, count, _POINTS)[0]
        return near, jnp.maximum(distances, 1e-12)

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
            misfits, _ = batcher.map(each, jnp.arange(len(x)), _BLENDED * chart_bytes, count, _POINTS)
        if observation is None or observation.form != "squares":
            return -misfits / 2
        log_varying, _ = batcher.map(
            observation.log_varying, theta, 8 * observation.ambient.size, count, _POINTS
        )
        return log_varying[:, None] - misfits / 2


def _usual_bend(charts: Chart) -> jax.Array:
    """The mean of what second derivatives add to a metric. A pole's is huge, so large ones count less."""
    slots, size = charts.centre.shape
    whole, straight = (diagonal(each).sum(1) for each in (charts.metric, charts.fisher))
    rounding = _ROUNDINGS * jnp.finfo(whole.dtype).eps * jnp.abs(whole)
    log_bends = jnp.log(jnp.abs(whole - straight - size) + rounding + _SLIGHT_BEND)
    weights = charts.valid / jnp.maximum(charts.valid.sum(dtype=whole.dtype), 1)
    weights *= jnp.exp(jnp.minimum(matmul(weights, log_bends) - log_bends, 0))
    metric, fisher = (matmul(weights, each.reshape(slots, -1)) for each in (charts.metric, charts.fisher))
    return (metric - fisher).reshape(size, size) - weights.sum() * jnp.eye(size)


def _blend(
    values: jax.Array, distances: jax.Array, flat: jax.Array, at_centres: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The log fit and the disagreement at one point, by Shepard's (1968) interpolation."""
    usable = distances < _FAR
    closeness = jnp.where(usable, 1 / distances, 0)
    # A chart's weight vanishes as it leaves the nearest few.
    weights = jnp.maximum(closeness[:-1] - closeness[-1], 1e-6 * closeness[:-1])
    weights /= short_sum(weights)
    values = jnp.where(usable[:-1], nan_to_impossible(values), -jnp.inf)
    # A flat chart only ever lowers what the others say, and never below its own value.
    ceiling = jnp.where(flat, -jnp.inf, values).max()
    values = jnp.where(flat, jnp.minimum(jnp.maximum(values, at_centres), ceiling), values)
    values = jnp.where(flat.all(), at_centres, values)
    # One chart far outside its range must not hide the mass that another sees, or no probe would go there.
    values = jnp.maximum(values, values.max() - _LARGEST_DROP)
    mean = short_sum(weights * values)
    disagreement = jnp.sqrt(short_sum(jnp.sqrt(weights) * (values - mean) ** 2))
    return nan_to_impossible(mean), nan_to_num(disagreement)
