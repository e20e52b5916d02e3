"""Adds charts where the surrogate is worst, and components where the proposal falls short.

The second is incremental mixture importance sampling (Raftery and Bao 2010).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.linalg import apply, largest, short_sum
from tangentjax._core.selecting import compact, running_count
from tangentjax._core.stages import stage
from tangentjax._core.trees import join, put_rows, settings, take
from tangentjax._estimate.audit import Audited
from tangentjax._estimate.weighing import Batch
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._geometry.charts import Chart, chart_cost, make_chart
from tangentjax._geometry.group import Group
from tangentjax._geometry.whitening import Whitening
from tangentjax._proposal.birth import Birth
from tangentjax._proposal.maps import Components
from tangentjax._proposal.proposal import Proposal
from tangentjax._refinement.mode_jumps import Finds
from tangentjax._surrogate.charts.interpolation import ChartSurrogate
from tangentjax._target.model import Model
from tangentjax._target.space.domain import Domain

SITES = 48  # in a round, of which the surrogate's needs may take half


class Sites(NamedTuple):
    """Where to make charts."""

    theta: jax.Array  # (SITES, s)
    filled: jax.Array
    log_shortfall: jax.Array  # (SITES,), of the proposal's density; -inf where no component is wanted


class Charted(NamedTuple):
    charts: Chart
    components: Components
    log_prior: jax.Array
    calls: Calls


class Wants(NamedTuple):
    most: jax.Array  # sites
    charts: jax.Array  # whether the surrogate needs more


def _spread_out(
    x: jax.Array, metric: jax.Array, radius: jax.Array, need: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Picks the neediest points in turn. Each pick relieves those within the squared `radius` of it."""

    def pick(need: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        best = jnp.argmax(need)
        offsets = x - x[best]
        distance = short_sum(offsets * apply(metric[best], offsets))
        relief = jnp.minimum(distance / jnp.maximum(radius, 1e-12), 1) ** 3
        return (need * relief).at[best].set(-1), (best, need[best])

    return jax.lax.scan(pick, need, length=SITES)[1]


@settings
class Growth:
    candidates: int = 192  # of each kind
    least_variance: float = 0.012  # that a draw must add to the mean square weight, to get a component
    remote_priority: float = 1e4  # of a place that only a jump can report; draws will report the rest
    most_new_mass: float = 0.03  # for one component, until its own draws say more
    birth: Birth = Birth()

    @stage
    def choose_sites(
        self,
        surrogate: ChartSurrogate,
        batch: Batch,
        audited: Audited,
        log_aim: jax.Array,
        finds: Finds,
        wants: Wants,
    ) -> tuple[Sites, jax.Array]:
        """Also returns the mass that the jumps found beyond the proposal's reach."""
        size, charts = batch.x.shape[1], surrogate.charts
        excess = audited.log_weights - audited.log_mean + log_aim
        variance = (
            jnp.maximum(jnp.exp(jnp.minimum(excess, 30)) - 2, 0) ** 2 / jnp.isfinite(batch.log_ratio).sum()
        )
        # For a component and for a chart. The root keeps a single huge fault from taking every chart.
        of_draws = jnp.stack([variance / self.least_variance, jnp.sqrt(audited.harm)]) * audited.probed
        of_finds = finds.need * jnp.where((finds.unreached > 0) & (finds.need > 1), self.remote_priority, 1)
        need = jnp.nan_to_num(jnp.hstack([of_draws, jnp.stack([of_finds, 0 * of_finds])]))
        every, log_shortfall, unreached = join(
            (batch, batch.log_proposal + excess, jnp.zeros_like(excess)),
            (take(finds.batch, slice(len(of_finds))), finds.log_density, finds.unreached),
        )

        best = largest(need, self.candidates)
        points = take(every, best)
        nearest, nearness = points.estimate.nearest, surrogate.nearness.metrics(charts, surrogate.order)
        metric = jnp.stack([charts.metric[nearest[0]], nearness(nearest[1])])
        radius = points.estimate.distance.at[0].set(2.0 * size + 4)
        picks, left = jax.vmap(_spread_out)(points.x, metric, radius, jnp.take_along_axis(need, best, 1))
        picks = jnp.take_along_axis(best, picks, 1)
        for_components = left[0] > 1
        for_charts = (left[1] > 0) & wants.charts & ~charts.valid[-1] & (jnp.arange(SITES) < SITES // 2)
        for_charts &= ~((picks[1][:, None] == picks[0]) & for_components).any(1)

        # The two kinds take turns, so that a small budget serves both.
        order, count = compact(jnp.stack([for_components, for_charts], 1).ravel(), SITES)
        chosen = picks.T.ravel()[order]
        sites = Sites(
            surrogate.window.wrap(every.theta[chosen]),
            jnp.int32(jnp.minimum(count, wants.most)),
            jnp.where(order % 2 == 0, log_shortfall[chosen], -jnp.inf),
        )
        return sites, jnp.where(for_components, unreached[picks[0]], 0).sum()

    @stage(static=("order",))
    def chart(
        self, evaluator: Evaluator, whitening: Whitening, sites: Sites, precision: jax.Array, order: int
    ) -> Charted:
        """Each site's chart, with the component that it would give."""

        def at(model: Model, point: jax.Array) -> tuple[Chart, Components, jax.Array]:
            chart, christoffel = make_chart(model, whitening, point, order)
            component = self.birth.from_chart(chart, christoffel, whitening, model.prior, precision)
            return chart, component, model.prior.log_density(point)

        cost, extra_bytes = chart_cost(evaluator.model, order), 8 * evaluator.size**4 * (order == 2)
        (charts, born, log_prior), calls = evaluator.map(
            at, sites.theta, sites.filled, order=order, grain=1, cost=cost, extra_bytes=extra_bytes
        )
        charts = charts._replace(valid=charts.valid & (jnp.arange(SITES) < sites.filled))
        return Charted(charts, born, log_prior, calls)

    def add(
        self, surrogate: ChartSurrogate, proposal: Proposal, sites: Sites, charted: Charted
    ) -> tuple[ChartSurrogate, Proposal, Components]:
        """Also returns the new components, of which those not wanted have no mass."""
        charts, proposal, born = self._add(surrogate.charts, proposal, sites, charted)
        return dataclasses.replace(surrogate, charts=charts), proposal, born

    @stage(donate_argnums=1)
    def _add(
        self, charts: Chart, proposal: Proposal, sites: Sites, charted: Charted
    ) -> tuple[Chart, Proposal, Components]:
        new, born = charted.charts, charted.components
        slots = jnp.where(new.valid, charts.valid.sum() + running_count(new.valid) - 1, len(charts.valid))
        wanted = new.valid & jnp.isfinite(sites.log_shortfall) & jax.vmap(Components.is_finite)(born)
        # A component starts with enough mass to draw from, and so to find what lies around it.
        least = jnp.minimum(0.5 / proposal.components.used.astype(float), self.most_new_mass / 4)
        mass = jnp.clip(jnp.exp(sites.log_shortfall - born.mass) / 2, least, self.most_new_mass)
        born = born._replace(mass=jnp.where(wanted, mass, 0))
        return put_rows(charts, slots, new), proposal.extend(born), born

    @stage
    def add_copies(
        self, proposal: Proposal, born: Components, group: Group, whitening: Whitening, window: Domain
    ) -> Proposal:
        return proposal.extend(self.birth.copies(born, group, whitening, window))
