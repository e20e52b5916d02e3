"""Decides what each round does, and when the run is over.

A run first learns, until finishing would cost less than learning more. Then it keeps its draws until they are
effective enough. If they show a fault, they are dropped and it learns again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.factoring import invert_positive
from .._core.linalg import matmul
from .._core.selecting import shares
from .._core.stages import stage
from .._core.trees import choose
from .._geometry.evaluation import GRAIN, num_slots
from .._target.model import Calls
from . import growth, scouting
from .audit import Audited, ErrorCurve
from .growth import Wants
from .mixture import Mixture
from .options import Limits, error_limit
from .pool import Totals
from .sampling import Batch

_LEAST_ROUNDS = 6
_DRAWS_A_COMPONENT, _LEAST_DRAWS = 256, 3072
_SMOOTHING = 0.4  # the newest round's share in the running estimates
_LEARNING_ERROR = 0.2  # that the weights may have while the mixture learns from them
_MOST_LEARNING_PROBES = 3072
# An error this small for each of the first seven parameters is lost in the noise of 100,000 samples.
_NEGLIGIBLE_ERROR = 0.0025
_AMPLE_EFFICIENCY, _ADAPTING_EFFICIENCY, _KEEPING_EFFICIENCY = 0.82, 0.45, 0.3
_DRAW_PRICE = 0.05  # a draw on the surrogate, in evaluations
_USUAL_SAMPLES = 100_000
_PROGRESS, _PATIENCE = 0.96, 3  # the price of finishing must fall by this factor within so many rounds
_QUIET_ROUNDS, _NEGLIGIBLE_MASS = 3, 3e-4  # in which scouts must find no more than this
UNREACHED_LIMIT, TRUNCATION_LIMIT = 0.004, 0.02  # of the mass
_GOAL, _COSTLY_GOAL = 0.7, 0.36  # the effective share of the samples, and the same in a costly run
_MOST_RESTARTS = 5
_MOST_OVERSAMPLING = 40  # draws for each sample
_RESERVE = 0.15  # of a small budget, for the final audit
_WIDEST = 1e10  # variance in the frame, beyond which a posterior is taken to run off to infinity


class Prices(NamedTuple):
    """In evaluations."""

    chart: Any
    scout_step: Any


class Ledger(NamedTuple):
    calls: Calls  # of the whole run
    learning: jax.Array  # evaluations since the search
    sites: jax.Array  # charts made since
    charts: jax.Array  # the rest count against the limits of the same names
    probes: jax.Array
    audit: jax.Array


class Monitor(NamedTuple):
    """Running estimates, and the counters of the stopping rules."""

    ledger: Ledger
    rounds: jax.Array
    learned: jax.Array  # rounds whose draws were not kept
    keeping: jax.Array
    running: jax.Array
    restarts: jax.Array
    exact: jax.Array
    futile: jax.Array  # whether true values are cheaper than enough charts
    efficiency: jax.Array
    inside: jax.Array  # the share of tries within the bounds
    curve: ErrorCurve
    covariance: jax.Array  # (s, s), in the frame
    unreached: jax.Array  # the mass that the latest scouts found
    missing: jax.Array  # the mass that the kept samples lack for that reason
    quiet: jax.Array  # rounds of scouts since they found any
    discoveries: jax.Array  # rounds in which they did
    best_price: jax.Array
    stale: jax.Array  # rounds since that fell

    @classmethod
    def start(cls, calls: Calls, limits: Limits, size: int) -> "Monitor":
        none, zero, no = jnp.int32(0), jnp.zeros(()), jnp.array(False)
        ledger = Ledger(calls, none, none, none, none, none)
        flags = none, none, no | (limits.rounds == 0), ~no, none, no | limits.exact, no | limits.exact
        estimates = zero + 0.5, zero + 1, ErrorCurve.unknown(), jnp.eye(size), zero, zero
        return cls(ledger, *flags, *estimates, none, none, zero + jnp.inf, none)

    @property
    def size(self) -> int:
        return len(self.covariance)

    @property
    def evaluations(self) -> jax.Array:
        return self.ledger.calls.evaluations(self.size)

    def charged(self, calls: Calls) -> "Monitor":
        return self._replace(ledger=self.ledger._replace(calls=self.ledger.calls.plus(calls)))

    @property
    def runs_off(self) -> jax.Array:
        return ~(jnp.trace(self.covariance) < _WIDEST)

    @property
    def needed_share(self) -> jax.Array:
        """Of true values among the samples."""
        return jnp.where(self.exact, 1, self.curve.share_for(error_limit(self.size) / 2))


class Plan(NamedTuple):
    tries: jax.Array
    share: jax.Array  # of the draws, to audit
    most_probes: jax.Array
    worth: jax.Array  # of the draws, if they are kept
    keep: jax.Array
    learn: jax.Array
    scout: jax.Array
    scouting: jax.Array  # the evaluations that scouts may spend
    wants: Wants
    prices: Prices
    precision: jax.Array  # (s, s), of the whole posterior in the frame


class Outcome(NamedTuple):
    """What a round found and spent."""

    batch: Batch
    audited: Audited
    inside: jax.Array
    unreached: jax.Array
    probes: jax.Array
    scouts: Calls
    charts: Calls
    sites: jax.Array


def draws_for(num_samples: Any, efficiency: jax.Array, goal: Any = _GOAL) -> jax.Array:
    """Thinning loses about a tenth of the effective size."""
    return num_samples * jnp.clip(1.1 * goal / efficiency, 1, _MOST_OVERSAMPLING)


def _goal(monitor: Monitor, limits: Limits) -> jax.Array:
    cost = monitor.evaluations / jnp.maximum(limits.num_samples, _USUAL_SAMPLES)
    return jnp.clip(_GOAL * 2.5 / cost, _COSTLY_GOAL, _GOAL)


def _finishing(monitor: Monitor, limits: Limits) -> tuple[jax.Array, jax.Array]:
    """The draws and the evaluations that the samples would take with the atlas as it is."""
    draws = draws_for(limits.num_samples, monitor.efficiency, _goal(monitor, limits))
    return draws, jnp.minimum(
        jnp.maximum(draws * monitor.needed_share, limits.least_audit), limits.most_audit
    )


def _spare(monitor: Monitor, limits: Limits) -> jax.Array:
    """What learning may still spend. If the samples cannot be paid for in full, it takes nearly all."""
    left, cost = limits.evaluations - monitor.evaluations, _finishing(monitor, limits)[1]
    least = jnp.minimum(jnp.maximum(_RESERVE * limits.evaluations, 2 * GRAIN), left)
    early = (monitor.learned < _LEAST_ROUNDS) & ~monitor.exact
    reserve = jnp.where(early | (cost > 1.5 * left), least, 1.2 * cost)
    reserve = jnp.where(cost <= limits.least_audit, jnp.minimum(reserve, least), reserve)
    return jnp.maximum(left - jnp.where(monitor.exact, 1.2 * cost, reserve), 0)


def _negligible_error(size: int) -> float:
    return _NEGLIGIBLE_ERROR * min(size, 7)


@stage(static_argnames="batcher")
def plan(
    monitor: Monitor, totals: Totals, mixture: Mixture, limits: Limits, prices: Prices, batcher: Batcher
) -> Plan:
    size, ledger, keep = monitor.size, monitor.ledger, monitor.keeping
    slots, left = num_slots(size), limits.evaluations - monitor.evaluations
    draws, cost = _finishing(monitor, limits)
    spare = _spare(monitor, limits)
    # A small budget is spread over several rounds, since each shows where the next should spend.
    spare = jnp.maximum(spare / 3, jnp.minimum(spare, GRAIN + 2 * prices.chart))

    # While learning, charts come first, and true values take over only if the surrogate stays poor.
    usual = GRAIN * (2 + size // 2)
    most = jnp.clip(
        usual * 1.5 ** jnp.minimum(monitor.learned - _LEAST_ROUNDS, 20), usual, _MOST_LEARNING_PROBES
    )
    share = monitor.curve.share_for(_LEARNING_ERROR)
    wanted = jnp.clip(
        most / share, _LEAST_DRAWS, jnp.maximum(_DRAWS_A_COMPONENT * mixture.count, _LEAST_DRAWS)
    )
    most = jnp.minimum(
        jnp.maximum(jnp.minimum(most, spare / 3), jnp.minimum(spare, GRAIN)), limits.calls - ledger.probes
    )
    most = jnp.minimum(most, jnp.maximum(limits.calls / jnp.minimum(limits.rounds, 16), GRAIN))
    learning = wanted, jnp.maximum(share, usual / jnp.minimum(wanted, slots * monitor.inside)), most

    had = totals.draws
    unfilled = limits.num_samples - totals.count
    wanted = jnp.maximum(jnp.where(cost > left, 0, draws - had), unfilled)
    wanted = jnp.maximum(wanted, jnp.where(unfilled > 0, 64, jnp.minimum(slots, limits.num_samples / 4)))
    portion = jnp.minimum(slots * monitor.inside / wanted, 1)
    available = jnp.minimum(left, limits.most_audit - ledger.audit)
    most = jnp.minimum(jnp.maximum(available * portion, batcher.stride(GRAIN)), available)
    # If the surrogate needs no help, the audit's calls are spread over however many batches there are.
    ahead = (monitor.needed_share == 0) & (totals.sums.probes > limits.least_audit * had / draws)
    keeping = 1.01 * wanted, jnp.maximum(monitor.needed_share, limits.least_audit / draws), most * ~ahead

    wanted, share, most = choose(keep, keeping, learning)
    tries = jnp.int32(jnp.minimum(jnp.ceil(wanted / monitor.inside), slots))
    most = batcher.affordable(most, GRAIN)
    adapt = ~keep | (
        (monitor.efficiency < jnp.where(monitor.futile, _AMPLE_EFFICIENCY, _ADAPTING_EFFICIENCY))
        & (monitor.learned < limits.rounds)
    )
    spare = jnp.where(adapt, jnp.minimum(jnp.maximum(spare - most * ~keep, 0), left - most), 0)
    due = (monitor.quiet < _quiet_needed(monitor)) | (monitor.rounds % 4 == 0)
    capped = jnp.minimum(
        1.0 * (limits.charts - ledger.charts) * prices.scout_step, limits.calls - ledger.probes - most * ~keep
    )
    # With no rounds of learning, scouts still look once, for the verdict.
    scouts = jnp.where(
        keep & (monitor.rounds == 0), jnp.minimum(_spare(monitor, limits), left - most), spare * due
    )
    scouts = jnp.minimum(jnp.minimum(scouts / 3, capped / 4), scouting.full_cost(prices.scout_step))
    scouts = jnp.int32(jnp.where(scouts > 2 * scouting.STEPS * prices.scout_step, scouts, 0))

    sites = jnp.minimum(
        (spare - scouts) // prices.chart, limits.charts - ledger.charts - scouts // prices.scout_step
    )
    rough = monitor.curve.squared_error[0] > _negligible_error(size) ** 2
    wants = Wants(
        batcher.affordable(jnp.minimum(sites, 2**20), growth.GRAIN),
        (rough | (monitor.rounds == 0)) & ~keep & ~monitor.futile,
    )
    worth = jnp.minimum(monitor.efficiency, _ADAPTING_EFFICIENCY)
    precision = invert_positive(monitor.covariance + jnp.eye(size) / 2)
    return Plan(
        tries, share, most, worth, keep, adapt | (scouts > 0), scouts > 0, scouts, wants, prices, precision
    )


def _quiet_needed(monitor: Monitor) -> jax.Array:
    """The longer scouts have gone on finding mass, the longer they must fail to."""
    return _QUIET_ROUNDS + jnp.minimum(monitor.discoveries // 2, 3 * _QUIET_ROUNDS)


@stage
def review(
    monitor: Monitor, totals: Totals, plan: Plan, outcome: Outcome, limits: Limits
) -> tuple[Monitor, Totals]:
    monitor = _estimate(monitor, plan, outcome)
    monitor = monitor._replace(ledger=_charge(monitor, plan, outcome), rounds=monitor.rounds + 1)
    kept, emptied = _review_keeping(monitor, totals, limits, outcome.unreached)
    return choose(plan.keep, kept, _review_learning(monitor, limits, plan.prices)), choose(
        plan.keep & emptied, Totals.zero(), totals
    )


def _charge(monitor: Monitor, plan: Plan, outcome: Outcome) -> Ledger:
    ledger, scouts = monitor.ledger, outcome.scouts
    audit, probes = outcome.probes * plan.keep, outcome.probes * ~plan.keep
    learning = scouts.plus(outcome.charts).plus(Calls(probes))
    steps = scouts.jacobian + scouts.gradient
    return Ledger(
        ledger.calls.plus(learning).plus(Calls(audit)),
        ledger.learning + learning.evaluations(monitor.size),
        ledger.sites + outcome.sites,
        ledger.charts + outcome.sites + steps,
        ledger.probes + probes + scouts.alpha - steps,
        ledger.audit + audit,
    )


def _estimate(monitor: Monitor, plan: Plan, outcome: Outcome) -> Monitor:
    audited, x = outcome.audited, outcome.batch.x
    first, usable = monitor.rounds == 0, audited.efficiency > 0
    # A batch cut short says less than a full one.
    rate = jnp.where(first, 1, _SMOOTHING * jnp.minimum(outcome.inside / _LEAST_DRAWS, 1)) * usable

    def blend(old: Any, new: Any, rate: jax.Array = rate) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(rate > 0, a + rate * (b - a), a), old, new)

    weights = shares(audited.log_weights / 2)
    offsets = x - matmul(weights, x)
    inside = jnp.maximum(outcome.inside, 1) / plan.tries
    scouted, found = plan.scout, outcome.unreached > _NEGLIGIBLE_MASS
    return monitor._replace(
        efficiency=jnp.exp(blend(jnp.log(monitor.efficiency), jnp.log(audited.efficiency))),
        inside=blend(monitor.inside, inside.astype(float), jnp.maximum(rate, 0.7)),
        # New charts soon outdate an error.
        curve=blend(
            monitor.curve, audited.curve, jnp.where(plan.keep, rate, rate**0.5) * (outcome.probes > 0)
        ),
        covariance=blend(monitor.covariance, matmul(offsets.T * weights, offsets)),
        unreached=jnp.where(scouted, outcome.unreached, monitor.unreached),
        quiet=jnp.where(found, 0, monitor.quiet + (scouted | (monitor.quiet < _quiet_needed(monitor)))),
        discoveries=monitor.discoveries + (found & (monitor.rounds > 1)),
    )


def _charts_are_futile(monitor: Monitor, limits: Limits, prices: Prices) -> jax.Array:
    """The error falls about as the root of the number of charts, and they may cost half of what they replace."""
    draws = _finishing(monitor, limits)[0]
    affordable = (draws < limits.most_audit) & (draws < limits.evaluations - monitor.evaluations)
    spent = 1.0 * monitor.ledger.sites * prices.chart
    return affordable & (monitor.curve.squared_error[0] * spent > error_limit(monitor.size) ** 2 * draws / 2)


def _review_learning(monitor: Monitor, limits: Limits, prices: Prices) -> Monitor:
    learned, size = monitor.learned + 1, monitor.size
    draws, cost = _finishing(monitor, limits)
    roughness = monitor.curve.squared_error[0] / _negligible_error(size) ** 2 * ~monitor.exact
    # Few samples are cheap, but their evidence and tails deserve the same atlas.
    scale = jnp.maximum(_USUAL_SAMPLES / 5 / limits.num_samples, 1)
    price = scale * (
        cost + _DRAW_PRICE * limits.num_samples * (1 / monitor.efficiency + jnp.clip(roughness, 1, 16) / 8)
    )
    better = price < _PROGRESS * monitor.best_price
    stale = jnp.where(better, 0, monitor.stale + 1)

    ample = (monitor.efficiency > _AMPLE_EFFICIENCY) & (roughness < 1)
    stalled = stale > _PATIENCE + learned // 4 + 12 * (monitor.efficiency < _ADAPTING_EFFICIENCY)
    # Stopping when as much has been spent as finishing costs is within a factor of two of the best plan.
    paid = monitor.ledger.learning > price
    # Draws that need true values anyway may as well be kept, and the mixture still learns from them.
    futile = monitor.exact | ((learned >= _LEAST_ROUNDS) & _charts_are_futile(monitor, limits, prices))
    ready = ample | stalled | paid | (futile & (monitor.efficiency > _KEEPING_EFFICIENCY))
    settled = (learned >= _LEAST_ROUNDS) & (monitor.quiet >= _quiet_needed(monitor)) & ready
    penniless = (
        (_spare(monitor, limits) < GRAIN)
        & (learned >= _LEAST_ROUNDS)
        & ((stale > 0) | (cost > limits.least_audit))
    )
    return monitor._replace(
        learned=learned,
        futile=futile,
        keeping=settled | penniless | (learned >= limits.rounds) | monitor.runs_off,
        best_price=jnp.where(better, price, monitor.best_price),
        stale=stale,
        missing=monitor.unreached,  # if learning is cut short, scouts would have found as much again
    )


def _review_keeping(
    monitor: Monitor, totals: Totals, limits: Limits, found: jax.Array
) -> tuple[Monitor, jax.Array]:
    """Also returns whether the samples are to be dropped."""
    sums, left = totals.sums, limits.evaluations - monitor.evaluations
    draws, cost = _finishing(monitor, limits)
    had, full = totals.draws, totals.count >= limits.num_samples * 0.9999
    enough = full & (totals.ess >= _goal(monitor, limits) * limits.num_samples)
    broke = (left < GRAIN * 16) & (monitor.needed_share > 0)
    hopeless = (had > _MOST_OVERSAMPLING * limits.num_samples + num_slots(monitor.size)) | monitor.runs_off
    over = enough | (full & broke) | (hopeless & (full | ~monitor.runs_off))

    # A fault counts as soon as the rest of the draws could not dilute it.
    progress = jnp.where(over, 1, jnp.minimum(had / draws, 1))
    rough = sums.error**2 * progress > (0.85 * error_limit(monitor.size)) ** 2
    undefined = (sums.undefined > 0) & (sums.unaudited > 0) & limits.exact_if_undefined & ~monitor.exact
    spiked = full & (totals.truncated * progress > TRUNCATION_LIMIT / 2)
    can_learn = monitor.learned < limits.rounds
    # What scouts find is covered from then on, so only the draws so far lack it.
    monitor = monitor._replace(missing=monitor.missing + found * jnp.where(can_learn, progress, 1))
    fault = rough | undefined | spiked | (monitor.missing > UNREACHED_LIMIT)
    exact = monitor.exact | undefined
    cost = _finishing(monitor._replace(exact=exact), limits)[1]
    affordable = (left >= cost) & (
        limits.most_audit - monitor.ledger.audit >= jnp.minimum(cost, limits.least_audit)
    )
    restart = (
        fault
        & affordable
        & (monitor.restarts < _MOST_RESTARTS)
        & ~monitor.runs_off
        & (can_learn | rough | undefined)
    )
    again = _learning_again(monitor, limits)._replace(restarts=monitor.restarts + 1, exact=exact)
    return choose(restart, again, monitor._replace(running=~over)), restart


def _learning_again(monitor: Monitor, limits: Limits) -> Monitor:
    return monitor._replace(
        keeping=monitor.learned >= limits.rounds,
        quiet=jnp.minimum(monitor.quiet, _quiet_needed(monitor) - _QUIET_ROUNDS),
        missing=0 * monitor.missing,
        best_price=jnp.full((), jnp.inf, float),
    )


@stage
def reopened(monitor: Monitor, totals: Totals, limits: Limits) -> tuple[Monitor, Totals]:
    """For a larger budget. Samples that are already accurate are kept."""
    accurate = (totals.sums.error < error_limit(monitor.size) / 2) & (
        totals.sums.probes >= limits.least_audit / 2
    )
    sound = accurate & (monitor.missing <= UNREACHED_LIMIT) & (monitor.efficiency > _ADAPTING_EFFICIENCY)
    again = _learning_again(monitor, limits)._replace(running=jnp.array(True))
    return choose(sound, (monitor, totals), (again, Totals.zero()))
