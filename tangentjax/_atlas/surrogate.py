"""The density that the charts give together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.lean import nan_to_num
from .._core.linalg import apply, short_sum, taylor_terms
from .._core.trees import record, static
from .._geometry.charts import Chart, chart_misfit
from .._geometry.frame import Frame
from .._target.domain import Domain
from .._target.flow import operations
from .._target.model import Prior, nan_to_impossible
from .._target.observation import Observation
from .._target.probe import call_bytes
from .._target.program import programs_in
from . import lookup
from .nearness import FAR, POINTS, Distances

_BLENDED = 3
_LARGEST_DROP = 8.0  # in log density
_FEW_BYTES = 1024  # a chart this small costs less to read again than to sort by
_DEAR_NOISE = 4  # operations of the likelihood for each number in a chart, beside which reading that is cheap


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

    def first_point(self) -> jax.Array:
        return self.prior.domain.clip(
            self.frame.from_frame(self.charts.centre[jnp.argmax(self.charts.valid)])
        )

    def log_prior(self, theta: jax.Array, batcher: Batcher, count: Any = None) -> jax.Array:
        return batcher.map(self.prior.log_density, theta, 64 * theta.shape[1], count, POINTS)[0]

    def estimate(
        self,
        x: jax.Array,
        batcher: Batcher,
        without: jax.Array | None = None,
        count: Any = None,
        prepared: Distances | None = None,
    ) -> Estimate:
        """At points in the frame, or the first `count`. `without` names a chart to leave out at each."""
        prepared = prepared or Distances.of(self.charts, self.order)
        near, distances = prepared.least(_BLENDED + 1, x, batcher, without, count)
        blended = near[:, :_BLENDED]
        values = self._log_fits(x, blended, batcher, count)
        charts = self.charts
        blends = jax.vmap(_blend)(values, distances, charts.flat[blended], charts.log_fit[blended])
        return Estimate(*blends, near[:, 0], distances[:, 0])

    def _log_fits(self, x: jax.Array, near: jax.Array, batcher: Batcher, count: Any) -> jax.Array:
        """What each of the charts `near` a point gives there."""
        charts, observation, slots = self.charts, self.observation, len(self.charts.valid)
        theta = self.prior.domain.wrap(self.frame.from_frame(x))
        chart_bytes, programs = charts.coefficients[0].nbytes, programs_in(observation)

        def together(row: jax.Array) -> jax.Array:
            assert observation is not None
            terms = taylor_terms(x[row] - charts.centre[near[row]], self.order)
            predictions = apply(charts.coefficients[near[row]], terms)
            return jax.vmap(observation.log_fit, (0, None))(predictions, theta[row])

        # Work on the parameters alone, such as factorising a kernel, then serves all the charts.
        if sum(operations(program.code) for program in programs) > _DEAR_NOISE * charts.coefficients[0].size:
            point_bytes = _BLENDED * chart_bytes + max(call_bytes(program.code) for program in programs)
            return batcher.map(together, jnp.arange(len(x)), point_bytes, count, POINTS)[0]

        def one(chart: jax.Array, row: jax.Array) -> jax.Array:
            step = x[row] - charts.centre[chart]
            return chart_misfit(charts.coefficients[chart], step, theta[row], observation, self.order)

        def each(row: jax.Array) -> jax.Array:
            return jax.vmap(one, (0, None))(near[row], row)

        if count is not None and chart_bytes > _FEW_BYTES and lookup.can_group(near, slots):
            misfits = lookup.map_grouped(one, near, slots, count, chart_bytes, batcher)
        else:
            misfits, _ = batcher.map(each, jnp.arange(len(x)), _BLENDED * chart_bytes, count, POINTS)
        if observation is None or observation.form != "squares":
            return -misfits / 2
        log_varying, _ = batcher.map(
            observation.log_varying, theta, 8 * observation.ambient.size, count, POINTS
        )
        return log_varying[:, None] - misfits / 2


def _blend(
    values: jax.Array, distances: jax.Array, flat: jax.Array, at_centres: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The log fit and the disagreement at one point, by Shepard's (1968) interpolation."""
    usable = distances < FAR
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
