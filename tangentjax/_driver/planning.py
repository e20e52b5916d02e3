"""Decides what the next round does, and shares the budget among its parts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.batching import round_down, round_up
from tangentjax._core.factoring import invert_positive
from tangentjax._core.stages import stage
from tangentjax._core.trees import choose, settings
from tangentjax._driver.limits import Limits
from tangentjax._driver.monitor import (
    AMPLE_EFFICIENCY,
    FAIR_EFFICIENCY,
    LEAST_DRAWS,
    LEAST_ROUNDS,
    POOR_EFFICIENCY,
    Monitor,
)
from tangentjax._driver.training import Emulation, Standing
from tangentjax._estimate.reservoir import SURPLUS_DRAWS, Totals
from tangentjax._evaluation.evaluator import GRAIN, PIECE, num_slots
from tangentjax._refinement.growth import SITES, Wants
from tangentjax._refinement.mode_jumps import ModeJumps
from tangentjax._surrogate.examples import MOST_EXAMPLES


class Tasks(NamedTuple):
    """All that steers a round, so that a plain call reads the device once."""

    running: jax.Array
    keep: jax.Array
    jump: jax.Array
    refine: jax.Array
    copy: jax.Array  # new components, by the known symmetries
    emulation: Emulation


class Plan(NamedTuple):
    tasks: Tasks
    tries: jax.Array
    share: jax.Array  # of the draws, to audit
    most_probes: jax.Array
    worth: jax.Array  # of the draws, if they are kept
    jumping: jax.Array  # the evaluations that jumps may spend
    wants: Wants
    precision: jax.Array  # (s, s), of the whole whitened posterior


class _Draws(NamedTuple):
    wanted: jax.Array  # within the bounds
    share: jax.Array
    most_probes: jax.Array


@settings
class Planner:
    part: float = 1 / 3  # of what is spare, for one round; and of that, for its probes and for its jumps
    draws_a_component: int = 256
    learning_error: float = 0.2  # that the weights may have while the proposal learns from them
    most_probes: int = 3072  # in a round of refinement
    probe_growth: float = 1.5  # from one such round to the next
    # With more parameters, a component needs so many draws that a few well fitted ones do best. So the budget
    # moves from jumps and new components to true values, so many for each entry of a covariance.
    many_parameters: int = 14
    probes_an_entry: int = 4
    headroom: float = 1.25  # since the number of draws within the bounds is not known ahead
    capped_rounds: int = 16  # over which a cap on values is spread
    capped_part: float = 1 / 4  # of what the atlas's own caps leave, for a round's jumps
    rarer_jumps: tuple[int, int] = (12, 32)  # rounds from which they are made half as often
    quiet_interval: int = 4  # rounds between jumps, once they have long found nothing

    @stage
    def plan(
        self,
        monitor: Monitor,
        totals: Totals,
        masses: jax.Array,
        symmetries: Any,
        jumps: ModeJumps,
        limits: Limits,
    ) -> Plan:
        """`masses` are the components', and `symmetries` the number that are known."""
        ledger, keep, grain = monitor.ledger, monitor.keeping, GRAIN * limits.shards
        # A small budget is spread over several rounds, since each shows where the next should spend.
        whole = monitor.spare(limits)
        spare = jnp.maximum(self.part * whole, jnp.minimum(whole, GRAIN + 2 * limits.chart_price))
        kept, emulation = self._with_lessons(self._to_keep(monitor, totals, limits), monitor, totals, limits)
        draws = choose(keep, kept, self._to_refine(monitor, (masses > 0).sum(), limits, spare))
        probes = round_down(draws.most_probes, grain)
        left = monitor.left(limits) - round_up(PIECE, grain) * emulation.pilot - probes

        improvable = monitor.efficiency < jnp.where(monitor.by_values, AMPLE_EFFICIENCY, FAIR_EFFICIENCY)
        adapt = ~keep | (improvable & (monitor.refined < limits.rounds))
        spare = jnp.where(adapt, jnp.clip(spare - probes * ~keep, 0, left), 0)
        few, (least, most) = min(self.many_parameters / monitor.size, 1), jumps.costs(limits.step_price)
        # With no rounds of refinement the jumps are still made once, for the verdict.
        jumping = jnp.where(
            keep & (monitor.rounds == 0), jnp.minimum(whole, left), spare * self._jumps_are_due(monitor)
        )
        charts_left, values_left = (
            limits.charts - ledger.charts,
            limits.calls - ledger.probes - probes * ~keep,
        )
        capped = self.capped_part * jnp.minimum(1.0 * charts_left * limits.step_price, values_left)
        jumping = jnp.minimum(jnp.minimum(self.part * jumping, capped), most * few)
        jumping = jnp.int32(jnp.where(jumping > least, jumping, 0))

        sites = jnp.minimum(
            (spare - jumping) // limits.chart_price, charts_left - jumping // limits.step_price
        )
        rough = ((monitor.roughness > 1) | (monitor.rounds == 0)) & ~keep & ~monitor.by_values
        return Plan(
            Tasks(monitor.running, keep, jumping > 0, adapt | (jumping > 0), symmetries > 0, emulation),
            jnp.int32(jnp.minimum(jnp.ceil(draws.wanted / monitor.inside), num_slots(monitor.size))),
            draws.share,
            probes,
            jnp.minimum(monitor.efficiency, FAIR_EFFICIENCY),
            jumping,
            Wants(round_down(jnp.minimum(sites, SITES * few**2), limits.shards), rough),
            # Never much narrower than at first, in case one narrow mode holds nearly all the mass.
            invert_positive(monitor.covariance + jnp.eye(monitor.size) / 2),
        )

    def _jumps_are_due(self, monitor: Monitor) -> jax.Array:
        # A poor proposal leaves more unseen, so then the jumps must find nothing for longer.
        unsettled = monitor.quiet < monitor.quiet_needed * (1 + (monitor.efficiency < POOR_EFFICIENCY))
        # In a long run the draws follow up the finds, and do it more cheaply.
        interval = 1 << (monitor.rounds >= jnp.array(self.rarer_jumps)).sum()
        return monitor.rounds % jnp.where(unsettled, interval, self.quiet_interval) == 0

    def _to_refine(self, monitor: Monitor, components: jax.Array, limits: Limits, spare: jax.Array) -> _Draws:
        """Charts come first, and true values take over only if the surrogate stays poor."""
        usual, share = GRAIN * (2 + monitor.size // 2), monitor.curve.share_for(self.learning_error)
        limit = max(self.most_probes, self.probes_an_entry * monitor.size**2)
        most = jnp.clip(usual * self.probe_growth ** (1.0 * monitor.refined - LEAST_ROUNDS), usual, limit)
        enough = jnp.maximum(self.draws_a_component * components, most)
        wanted = jnp.maximum(jnp.minimum(most / share, enough), LEAST_DRAWS)
        share = jnp.maximum(share, usual / jnp.minimum(wanted, num_slots(monitor.size) * monitor.inside))
        most = jnp.maximum(jnp.minimum(most, self.part * spare), jnp.minimum(spare, GRAIN))
        even = jnp.maximum(limits.calls / jnp.minimum(limits.rounds, self.capped_rounds), GRAIN)
        return _Draws(
            wanted, share, jnp.minimum(most, jnp.minimum(even, limits.calls - monitor.ledger.probes))
        )

    def _to_keep(self, monitor: Monitor, totals: Totals, limits: Limits) -> _Draws:
        """If the budget is short, it is spread evenly over just enough draws."""
        slots, left, share = num_slots(monitor.size), monitor.left(limits), monitor.needed_share
        (draws, cost), unfilled = monitor.finishing(limits), limits.num_samples - totals.filled
        wanted = jnp.maximum(jnp.where(cost > left + totals.sums.probes, 0, draws - totals.draws), unfilled)
        wanted = jnp.maximum(wanted, jnp.where(unfilled > 0, 0, limits.num_samples / 4))
        # Once there are enough samples, more that lack their true values would only add error.
        affordable = left / jnp.maximum(share, 1e-9) / self.headroom
        wanted = jnp.maximum(jnp.minimum(wanted, affordable), unfilled) + SURPLUS_DRAWS
        available = monitor.affordable_audit(limits)
        most = available * jnp.minimum(slots * monitor.inside / wanted, 1)
        most = jnp.minimum(jnp.maximum(most, GRAIN * limits.shards), available)
        # If the surrogate needs no help, the audit's calls are spread over however many batches there are.
        ahead = (share == 0) & (totals.sums.probes > limits.least_audit * totals.draws / draws)
        return _Draws(wanted, jnp.maximum(share, limits.least_audit / draws) * ~ahead, most)

    def _with_lessons(
        self, draws: _Draws, monitor: Monitor, totals: Totals, limits: Limits
    ) -> tuple[_Draws, Emulation]:
        """A surrogate gains most from early values, in batches that at most double its examples."""
        training, available, audited = (
            monitor.training,
            monitor.affordable_audit(limits),
            monitor.ledger.audit,
        )
        if not training.surrogates:
            no = jnp.array(False)
            return draws, Emulation(no, no, no, no, no, training.level, no)
        standing = Standing(
            allowed=monitor.may_emulate & monitor.keeping,
            likely=monitor.may_emulate & monitor.by_values,
            early=~monitor.keeping & (monitor.refined >= LEAST_ROUNDS) & ~limits.are_given,
            in_use=monitor.emulating & monitor.keeping,
            audited=audited,
        )
        part = training.plan(
            standing, monitor.finishing(limits)[0] - totals.draws, monitor.needed_share, available
        )
        available -= round_up(PIECE, GRAIN * limits.shards) * part.pilot
        most = jnp.maximum(jnp.minimum(training.examples, audited) * ~part.trial, training.lesson)
        most, share = jnp.minimum(most, available / 2), jnp.where(part.trial, 1, draws.share)
        lesson = _Draws(
            jnp.minimum(draws.wanted, most / share), share, jnp.minimum(self.headroom * most, available)
        )
        improving = part.emulate & (training.examples < MOST_EXAMPLES) & (most >= training.lesson / 2)
        return choose(part.trial | improving, lesson, draws), part
