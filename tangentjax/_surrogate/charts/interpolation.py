"""The log fit as a weighted mean over the nearest charts, by Shepard's (1968) interpolation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core import lookup
from tangentjax._core.batching import Batcher
from tangentjax._core.linalg import apply, short_sum, taylor_terms
from tangentjax._core.trees import record, static
from tangentjax._geometry.charts import Chart, chart_misfit
from tangentjax._geometry.whitening import Whitening
from tangentjax._surrogate.charts.nearness import FAR, POINTS, Distances, Nearness
from tangentjax._target.likelihoods.likelihood import Likelihood
from tangentjax._target.model import Prior, nan_to_impossible
from tangentjax._target.space.domain import Domain
from tangentjax._tracing.flow import operations
from tangentjax._tracing.probe import call_bytes
from tangentjax._tracing.program import programs_in

_FEW_BYTES = 1024  # a chart this small costs less to read again than to sort by
_DEAR_NOISE = 4  # operations of the likelihood for each number in a chart, beside which reading that is cheap


class Estimate(NamedTuple):
    log_fit: jax.Array
    disagreement: jax.Array  # how far the blended charts disagree about it
    nearest: jax.Array
    distance: jax.Array  # squared, to the nearest chart; from an emulator, how far it falls below the charts


@record
class ChartSurrogate:
    whitening: Whitening
    window: Domain  # the bounds, with periodic parameters cut open away from the base
    prior: Prior
    likelihood: Likelihood | None  # if the charts hold the prediction
    charts: Chart
    order: int = static()
    blended: int = static(default=3)  # charts at a point
    # One chart far outside its range must not hide the mass that another sees, or no audit would go there.
    largest_drop: float = static(default=8.0)  # in log density, below the highest of them
    nearness: Nearness = static(default=Nearness())

    def first_point(self) -> jax.Array:
        first = self.charts.centre[jnp.argmax(self.charts.valid)]
        return self.prior.domain.clip(self.whitening.unwhiten(first))

    def log_prior(self, theta: jax.Array, batcher: Batcher, count: Any = None) -> jax.Array:
        return batcher.map(self.prior.log_density, theta, 64 * theta.shape[1], count, POINTS)

    def distances(self) -> Distances:
        return Distances.of(self.charts, self.nearness.metrics(self.charts, self.order))

    def estimate(
        self,
        x: jax.Array,
        batcher: Batcher,
        without: jax.Array | None = None,
        count: Any = None,
        prepared: Distances | None = None,
    ) -> Estimate:
        """At whitened points, or the first `count`. `without` names a chart to leave out at each."""
        near, distances = (prepared or self.distances()).least(self.blended + 1, x, batcher, without, count)
        values = self._log_fits(x, near[:, : self.blended], batcher, count)
        return Estimate(*jax.vmap(self._blend)(values, distances), near[:, 0], distances[:, 0])

    def _log_fits(self, x: jax.Array, near: jax.Array, batcher: Batcher, count: Any) -> jax.Array:
        """What each of the charts `near` a point gives there."""
        charts, likelihood, slots = self.charts, self.likelihood, len(self.charts.valid)
        theta, rows = self.prior.domain.wrap(self.whitening.unwhiten(x)), jnp.arange(len(x))
        chart_bytes, programs = charts.coefficients[0].nbytes, programs_in(likelihood)

        def together(row: jax.Array) -> jax.Array:
            assert likelihood is not None
            terms = taylor_terms(x[row] - charts.centre[near[row]], self.order)
            return jax.vmap(likelihood.log_fit, (0, None))(
                apply(charts.coefficients[near[row]], terms), theta[row]
            )

        # Work on the parameters alone, such as factorising a kernel, then serves all the charts.
        if sum(operations(program.code) for program in programs) > _DEAR_NOISE * charts.coefficients[0].size:
            point_bytes = self.blended * chart_bytes + max(call_bytes(program.code) for program in programs)
            return batcher.map(together, rows, point_bytes, count, POINTS)

        def one(chart: jax.Array, row: jax.Array) -> jax.Array:
            step = x[row] - charts.centre[chart]
            return chart_misfit(charts.coefficients[chart], step, theta[row], likelihood, self.order)

        def each(row: jax.Array) -> jax.Array:
            return jax.vmap(one, (0, None))(near[row], row)

        if count is not None and chart_bytes > _FEW_BYTES and lookup.can_group(near, slots):
            misfits = lookup.map_grouped(one, near, slots, count, chart_bytes, batcher)
        else:
            misfits = batcher.map(each, rows, self.blended * chart_bytes, count, POINTS)
        if likelihood is None or not likelihood.noise_varies:
            return -misfits / 2
        log_varying = batcher.map(likelihood.log_varying, theta, 8 * likelihood.ambient.size, count, POINTS)
        return log_varying[:, None] - misfits / 2

    def _blend(self, values: jax.Array, distances: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log fit and the disagreement at one point."""
        usable = distances < FAR
        closeness = jnp.where(usable, 1 / distances, 0)
        # A chart's weight vanishes as it leaves the nearest few.
        weights = jnp.maximum(closeness[:-1] - closeness[-1], 1e-6 * closeness[:-1])
        weights /= short_sum(weights)
        values = jnp.where(usable[:-1], nan_to_impossible(values), -jnp.inf)
        values = jnp.maximum(values, values.max() - self.largest_drop)
        mean = short_sum(weights * values)
        disagreement = jnp.sqrt(short_sum(jnp.sqrt(weights) * (values - mean) ** 2))
        return nan_to_impossible(mean), jnp.nan_to_num(disagreement)
