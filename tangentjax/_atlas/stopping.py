"""Decides when a run has learned enough, and when it is over.

A run first learns, until finishing would cost less than learning more. Then it keeps its draws until they are
effective enough. If they show a fault, they are dropped and it learns again.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.stages import stage
from .._core.trees import choose
from .._geometry.evaluation import GRAIN, num_slots
from .audit import REMEMBERED_PROBES
from .monitoring import (
    AMPLE_EFFICIENCY,
    FAIR_EFFICIENCY,
    LEAST_ROUNDS,
    MOST_OVERSAMPLING,
    POOR_EFFICIENCY,
    QUIET_ROUNDS,
    USUAL_SAMPLES,
    Monitor,
    Outcome,
    Prices,
)
from .options import Limits, error_limit
from .pool import Reservoir, Totals, samples_of
from .tuition import Tuition

UNREACHED_LIMIT, TRUNCATION_LIMIT = 0.008, 0.02  # of the mass
_SLIGHT_FIND = UNREACHED_LIMIT / 4
_DRAW_PRICE = 0.05  # a draw on the surrogate, in evaluations
_MOST_ROUGHNESS = 16  # that counts in the price, as two draws for each sample
_FEWEST_SAMPLES = USUAL_SAMPLES / 5  # fewer are cheap, but their evidence and tails deserve the same atlas
# The price of finishing must fall by this factor within so many rounds, or more if the efficiency is low.
_PROGRESS, _PATIENCE, _MORE_PATIENCE = 0.96, 3, 12
_CHARTING_ROUNDS = 2  # after which such an emulator may be preferred to more charts
_EARLY_DOUBT = 3  # the factor by which the first errors overstate what enough charts would cost
_FAULTY_ERROR = 0.85  # of its limit
_MOST_RESTARTS = 5
_EARLY_PROGRESS, _MOST_FALSE_STARTS = 0.25, 2
_PITTANCE = 16 * GRAIN  # evaluations, too few for another batch
_LEAST_INSIDE = 1e-3  # share of the tries, below which drawing has broken down


@stage(work="brief")
def review(
    monitor: Monitor, totals: Totals, outcome: Outcome, masses: jax.Array, limits: Limits, prices: Prices
) -> tuple[Monitor, Totals]:
    """`masses` are the mixture's."""
    monitor = monitor.after(outcome)
    kept = _review_keeping(monitor, totals, limits, outcome.unreached)
    return choose(monitor.keeping, kept, (_review_learning(monitor, masses[-1] > 0, limits, prices), totals))


def _charts_are_futile(monitor: Monitor, limits: Limits, prices: Prices) -> jax.Array:
    """The error falls about as the root of their number, and they may cost half of what they replace."""
    # An emulator of predictions seldom fails, and takes so few values that the choice is clear early.
    decodes = monitor.tuition.decodes & monitor.may_emulate(limits)
    instead = jnp.where(decodes, _EARLY_DOUBT * monitor.tuition.usual_cost, monitor.finishing(limits)[0])
    left = jnp.minimum(limits.most_audit, limits.evaluations - monitor.evaluations)
    affordable = jnp.where(decodes, monitor.tuition.usual_cost, limits.num_samples) < left
    tried = monitor.learned + 1 >= jnp.where(decodes, _CHARTING_ROUNDS, LEAST_ROUNDS)
    spent = 1.0 * monitor.ledger.sites * prices.chart
    dear = monitor.curve.squared_error[0] * spent > error_limit(monitor.size) ** 2 * instead / 2
    return tried & affordable & dear


def _review_learning(monitor: Monitor, full: jax.Array, limits: Limits, prices: Prices) -> Monitor:
    learned, cost = monitor.learned + 1, monitor.finishing(limits)[1]
    roughness, seasoned = monitor.roughness * ~monitor.exact, learned >= LEAST_ROUNDS
    work = 1 / monitor.efficiency + 2 * jnp.clip(roughness, 1, _MOST_ROUGHNESS) / _MOST_ROUGHNESS
    price = (cost + _DRAW_PRICE * limits.num_samples * work) * jnp.maximum(
        _FEWEST_SAMPLES / limits.num_samples, 1
    )
    better = price < _PROGRESS * monitor.best_price
    stale = jnp.where(better, 0, monitor.stale + 1)

    ample = (monitor.efficiency > AMPLE_EFFICIENCY) & (roughness < 1)
    stalled = stale > _PATIENCE + learned // 4 + _MORE_PATIENCE * jnp.floor(
        FAIR_EFFICIENCY / monitor.efficiency
    ).clip(max=4)
    # Stopping when as much has been spent as finishing costs is within a factor of two of the best plan.
    paid = monitor.ledger.learning > price
    # Draws that need true values anyway may as well be kept, and the mixture still learns from them.
    futile = monitor.exact | _charts_are_futile(monitor, limits, prices)
    ready = ample | stalled | paid | (futile & (monitor.efficiency > POOR_EFFICIENCY))
    # In a full mixture each new component drives out another, so slight finds never cease.
    churning = full & paid & (monitor.unreached < _SLIGHT_FIND)
    settled = churning | (ready & (monitor.quiet >= monitor.quiet_needed))
    penniless = (monitor.spare(limits) < GRAIN) & ((stale > 0) | (cost > limits.least_audit))
    return monitor._replace(
        learned=learned,
        futile=futile,
        keeping=(seasoned & (settled | penniless)) | (learned >= limits.rounds) | monitor.runs_off,
        best_price=jnp.where(better, price, monitor.best_price),
        stale=stale,
        missing=monitor.unreached,  # if learning is cut short, scouts would have found as much again
    )


def _review_keeping(
    monitor: Monitor, totals: Totals, limits: Limits, found: jax.Array
) -> tuple[Monitor, Totals]:
    sums, left, full = totals.sums, limits.evaluations - monitor.evaluations, totals.ess > 0
    enough = totals.ess >= monitor.goal(limits) * limits.num_samples
    broke = (left < _PITTANCE) & (monitor.needed_share > 0)
    hopeless = totals.draws > 1.0 * MOST_OVERSAMPLING * limits.num_samples + num_slots(monitor.size)
    over = enough | (full & (broke | monitor.runs_off)) | hopeless | (monitor.inside < _LEAST_INSIDE)

    # A fault counts as soon as the rest of the draws could not dilute it.
    progress = jnp.where(over, 1, jnp.minimum(totals.draws / monitor.finishing(limits)[0], 1))
    rough = sums.error**2 * progress > (_FAULTY_ERROR * error_limit(monitor.size)) ** 2
    undefined = (sums.undefined > 0) & (sums.unaudited > 0) & limits.exact_if_undefined & ~monitor.exact
    # What scouts find is covered from then on, so only the draws so far lack it.
    can_learn = monitor.learned < limits.rounds
    monitor = monitor._replace(missing=monitor.missing + found * jnp.where(can_learn, progress, 1))
    uncovered = (totals.truncated * progress >= TRUNCATION_LIMIT) | (monitor.missing > UNREACHED_LIMIT)

    again = _learning_again(monitor, limits, undefined | (rough & monitor.emulating))._replace(
        restarts=monitor.restarts + 1, exact=monitor.exact | undefined
    )
    cost, audit_left = again.finishing(limits)[1], limits.most_audit - monitor.ledger.audit
    able = (left >= cost) & (audit_left >= jnp.minimum(cost, limits.least_audit))
    able &= (monitor.restarts < _MOST_RESTARTS) & ~monitor.runs_off
    restart = able & (rough | undefined | (uncovered & can_learn))
    anew = monitor._replace(restarts=monitor.restarts + 1), Totals.zero()
    onward = choose(
        _is_false_start(monitor, totals, limits, progress), anew, (monitor._replace(running=~over), totals)
    )
    return choose(restart, (again, Totals.zero()), onward)


def _is_false_start(monitor: Monitor, totals: Totals, limits: Limits, progress: jax.Array) -> jax.Array:
    """Whether the first kept draws had too few true values, and are cheap to replace.

    The last charts can spoil the surrogate unseen. Later draws would dilute that error enough to pass, but a
    mode that those batches lack would stay short of its share.
    """
    rough = (totals.sums.error > error_limit(monitor.size)) & (totals.sums.probes >= REMEMBERED_PROBES)
    able = monitor.affordable_audit(limits) >= monitor.finishing(limits)[1]
    return rough & able & (monitor.restarts < _MOST_FALSE_STARTS) & (progress < _EARLY_PROGRESS)


def _learning_again(monitor: Monitor, limits: Limits, bar: Any = np.False_) -> Monitor:
    """The emulator keeps what it knows, unless the run is to `bar` it."""
    barred = Tuition.start(True, monitor.tuition.decodes)
    return monitor._replace(
        tuition=choose(bar, barred, monitor.tuition),
        keeping=monitor.learned >= limits.rounds,
        quiet=jnp.minimum(monitor.quiet, monitor.quiet_needed - QUIET_ROUNDS),
        missing=0 * monitor.missing,
        best_price=jnp.full((), jnp.inf, float),
    )


def final_samples(reservoir: Reservoir, totals: Totals) -> Reservoir:
    """The largest weights are capped, unless that would hide a spike."""
    return samples_of(reservoir, totals, totals.truncated < TRUNCATION_LIMIT)


@stage(work="brief")
def reopened(monitor: Monitor, totals: Totals, limits: Limits) -> tuple[Monitor, Totals]:
    """For a larger budget. Samples that are already accurate are kept."""
    accurate = (totals.sums.error < error_limit(monitor.size) / 2) & (
        2 * totals.sums.probes >= limits.least_audit
    )
    sound = accurate & (monitor.missing <= UNREACHED_LIMIT) & (monitor.efficiency > FAIR_EFFICIENCY)
    again = _learning_again(monitor, limits)._replace(running=jnp.array(True))
    return choose(sound, (monitor, totals), (again, Totals.zero()))
