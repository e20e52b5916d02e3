"""Decides when a run has refined enough, and when it is over.

Refinement can lower the price of finishing by at most some amount A. If that falls as one over the effort E
so far, a further evaluation is expected to save A / E. So refinement ends once E exceeds A. This is also the
rule of ski rental, and never costs over twice the best plan (Karlin et al. 1988).

The run then keeps its draws until they are effective enough. If they show a fault, they are dropped and it
refines again.
"""

import jax
import jax.numpy as jnp

from tangentjax._core.stages import stage
from tangentjax._core.trees import choose, settings
from tangentjax._driver.limits import Limits
from tangentjax._driver.monitor import (
    AMPLE_EFFICIENCY,
    FAIR_EFFICIENCY,
    LEAST_ROUNDS,
    MOST_OVERSAMPLING,
    POOR_EFFICIENCY,
    Monitor,
    Outcome,
)
from tangentjax._estimate.errors import REMEMBERED_PROBES, error_limit
from tangentjax._estimate.leverage import variance_limit
from tangentjax._estimate.reservoir import TRUNCATION_LIMIT, Totals
from tangentjax._evaluation.evaluator import GRAIN, num_slots

UNREACHED_LIMIT = 0.008  # of the mass


@settings
class StoppingRule:
    draw_price: float = 0.05  # of a draw on a surrogate, in evaluations
    most_roughness: float = 16.0  # of the charts, which counts in the price as two draws for each sample
    fewest_samples: int = 20_000  # fewer are cheap, but their evidence and tails deserve the same atlas
    negligible_find: float = 3e-4  # of the mass, ...
    slight_find: float = 2e-3  # ... and in a full proposal, where each new component drives out another
    charting_rounds: int = 2  # after which a surrogate of predictions may be preferred to more charts
    early_doubt: float = 3.0  # the factor by which the first errors overstate what enough charts would cost
    faulty_error: float = 0.85  # of its limit
    most_restarts: int = 5
    most_false_starts: int = 2
    early_progress: float = 0.25  # up to which draws are cheap to replace
    pittance: int = 16 * GRAIN  # evaluations, too few for another batch
    least_inside: float = 1e-3  # share of the tries, below which drawing has broken down

    @stage
    def review(
        self, monitor: Monitor, totals: Totals, outcome: Outcome, masses: jax.Array, limits: Limits
    ) -> tuple[Monitor, Totals]:
        """After a round. `masses` are the components'."""
        least = jnp.where(masses[-1] > 0, self.slight_find, self.negligible_find)
        monitor = monitor.after(outcome, outcome.unreached > least)
        kept = self.after_keeping(monitor, totals, limits, outcome.unreached)
        return choose(monitor.keeping, kept, (self.after_refining(monitor, limits), totals))

    def expected_gain(self, monitor: Monitor, limits: Limits, can_chart: jax.Array) -> jax.Array:
        """The evaluations that each further one of refinement is expected to save."""
        samples, cost = limits.num_samples, monitor.finishing(limits)[1]
        extra_draws = 1 / monitor.efficiency - 1 / AMPLE_EFFICIENCY
        roughness = jnp.clip(monitor.roughness, 1, self.most_roughness) - 1
        extra_draws += can_chart * 2 * roughness / self.most_roughness
        least_cost = jnp.where(can_chart, 0, samples * monitor.needed_share)
        avoidable = (
            self.draw_price * samples * extra_draws + cost - jnp.maximum(least_cost, limits.least_audit)
        )
        effort = monitor.ledger.refinement + self.draw_price * monitor.ledger.draws
        return avoidable * jnp.maximum(self.fewest_samples / samples, 1) / jnp.maximum(effort, 1)

    def _values_are_cheaper(self, monitor: Monitor, limits: Limits) -> jax.Array:
        """The charts' error falls as the root of their number. They may cost half of what they replace."""
        training = monitor.training
        # A surrogate of predictions seldom fails, and takes so few values that the choice is clear early.
        decodes = monitor.may_emulate & training.decodes
        instead = jnp.where(decodes, self.early_doubt * training.usual_cost, monitor.finishing(limits)[0])
        left = jnp.minimum(limits.most_audit, monitor.left(limits))
        affordable = jnp.where(decodes, training.usual_cost, limits.num_samples) < left
        tried = monitor.refined >= jnp.where(decodes, self.charting_rounds, LEAST_ROUNDS)
        spent = 1.0 * monitor.ledger.sites * limits.chart_price
        dear = monitor.curve.squared_error[0] * spent > error_limit(monitor.size) ** 2 * instead / 2
        return tried & affordable & dear

    def after_refining(self, monitor: Monitor, limits: Limits) -> Monitor:
        monitor = monitor.replace(refined=monitor.refined + 1)
        by_values, is_spent = (
            monitor.exact | self._values_are_cheaper(monitor, limits),
            monitor.spare(limits) < GRAIN,
        )
        can_chart = ~by_values & ~is_spent & (monitor.ledger.charts < limits.charts)
        # Draws that need true values anyway may as well be kept, and the proposal still learns from them.
        ready = (self.expected_gain(monitor, limits, can_chart) < 1) | (
            by_values & (monitor.efficiency > POOR_EFFICIENCY)
        )
        # Without true values, rough charts have nothing to teach it.
        is_stuck = is_spent & (monitor.finishing(limits)[1] > limits.least_audit)
        done = (monitor.refined >= LEAST_ROUNDS) & (
            (ready & (monitor.quiet >= monitor.quiet_needed)) | is_stuck
        )
        return monitor.replace(
            by_values=by_values,
            keeping=done | (monitor.refined >= limits.rounds) | monitor.runs_off,
            missing=monitor.unreached,  # if refinement is cut short, jumps would have found as much again
        )

    def after_keeping(
        self, monitor: Monitor, totals: Totals, limits: Limits, found: jax.Array
    ) -> tuple[Monitor, Totals]:
        sums, left, full = totals.sums, monitor.left(limits), totals.ess > 0
        enough = totals.ess >= monitor.goal(limits) * limits.num_samples
        enough &= totals.variance_error <= variance_limit(limits.num_samples)
        is_spent = (left < self.pittance) & (monitor.needed_share > 0)
        too_many = totals.draws > 1.0 * MOST_OVERSAMPLING * limits.num_samples + num_slots(monitor.size)
        over = (
            enough | (full & (is_spent | monitor.runs_off)) | too_many | (monitor.inside < self.least_inside)
        )

        # A fault counts as soon as the rest of the draws could not dilute it.
        progress = jnp.where(over, 1, jnp.minimum(totals.draws / monitor.finishing(limits)[0], 1))
        rough = sums.error**2 * progress > (self.faulty_error * error_limit(monitor.size)) ** 2
        undefined = (sums.undefined > 0) & (sums.unaudited > 0) & limits.exact_if_undefined & ~monitor.exact
        # What jumps find is covered from then on, so only the draws so far lack it.
        can_refine = monitor.refined < limits.rounds
        monitor = monitor.replace(missing=monitor.missing + found * jnp.where(can_refine, progress, 1))
        uncovered = (totals.truncated * progress >= TRUNCATION_LIMIT) | (monitor.missing > UNREACHED_LIMIT)

        # A surrogate keeps what it knows, unless it is at fault.
        training = choose(
            undefined | (rough & monitor.emulating), monitor.training.given_up(), monitor.training
        )
        again = _refining_again(monitor, limits).replace(
            restarts=monitor.restarts + 1, exact=monitor.exact | undefined, training=training
        )
        cost, audit_left = again.finishing(limits)[1], limits.most_audit - monitor.ledger.audit
        able = (left >= cost) & (audit_left >= jnp.minimum(cost, limits.least_audit))
        able &= (monitor.restarts < self.most_restarts) & ~monitor.runs_off
        anew, going = monitor.replace(restarts=monitor.restarts + 1), monitor.replace(running=~over)
        onward = choose(
            self._is_false_start(monitor, totals, limits, progress), (anew, Totals.zero()), (going, totals)
        )
        return choose(able & (rough | undefined | (uncovered & can_refine)), (again, Totals.zero()), onward)

    def _is_false_start(
        self, monitor: Monitor, totals: Totals, limits: Limits, progress: jax.Array
    ) -> jax.Array:
        """Whether the first kept draws had too few true values, and are cheap to replace.

        The last charts can spoil the surrogate unseen. Later draws would dilute that error enough to pass,
        but a mode that those batches lack would stay short of its share.
        """
        rough = (totals.sums.error > error_limit(monitor.size)) & (totals.sums.probes >= REMEMBERED_PROBES)
        able = monitor.affordable_audit(limits) >= monitor.finishing(limits)[1]
        return rough & able & (monitor.restarts < self.most_false_starts) & (progress < self.early_progress)


def _refining_again(monitor: Monitor, limits: Limits) -> Monitor:
    return monitor.replace(
        keeping=monitor.refined >= limits.rounds,
        quiet=jnp.minimum(monitor.quiet, monitor.quiet_needed - monitor.least_quiet),
        missing=0 * monitor.missing,
    )


@stage
def reopened(monitor: Monitor, totals: Totals, limits: Limits) -> tuple[Monitor, Totals]:
    """For a larger budget. Samples that are already accurate are kept."""
    accurate = (totals.sums.error < error_limit(monitor.size) / 2) & (
        2 * totals.sums.probes >= limits.least_audit
    )
    sound = accurate & (monitor.missing <= UNREACHED_LIMIT) & (monitor.efficiency > FAIR_EFFICIENCY)
    again = _refining_again(monitor, limits).replace(running=jnp.array(True))
    return choose(sound, (monitor, totals), (again, Totals.zero()))
