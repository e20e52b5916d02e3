"""Decides what the next round does, and shares the budget among its parts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.factoring import invert_positive
from .._core.stages import stage
from .._core.trees import choose
from .._geometry.evaluation import GRAIN, PIECE, num_slots
from . import growth, scouting
from .growth import Wants
from .mixture import Mixture
from .monitoring import (
    AMPLE_EFFICIENCY,
    FAIR_EFFICIENCY,
    LEAST_DRAWS,
    LEAST_ROUNDS,
    POOR_EFFICIENCY,
    Monitor,
    Prices,
)
from .options import Limits
from .pool import SURPLUS_DRAWS, Totals
from .tuition import MOST_VALUES, Duties, Standing

_DRAWS_A_COMPONENT = 256
_LEARNING_ERROR = 0.2  # that the weights may have while the mixture learns from them
_MOST_PROBES, _PROBE_GROWTH = 3072, 1.5  # in a round of learning, and from one round to the next
# With more parameters than this, a component needs so many draws that a few well fitted ones do best. So the
# budget moves from scouts and new components to true values, so many for each entry of a covariance.
_MANY_PARAMETERS, _PROBES_AN_ENTRY = 14, 4
_MISLEADING_ERROR, _TRIAL_ROUNDS = 0.9, 2
_HEADROOM = 1.25  # since the number of draws within the bounds is not known ahead
_CAPPED_ROUNDS = 16  # over which `extra_calls` is spread
_PART = 1 / 3  # of what is spare, for one round; and of that, for its probes and for its scouts
_CAPPED_PART = 1 / 4  # of what the atlas's own caps leave, for a round's scouts
_RARER_SCOUTING = (12, 32)  # rounds from which scouts go out half as often
_SCOUTING_INTERVAL = 4  # rounds, once scouts have long been quiet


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
    duties: Duties
    precision: jax.Array  # (s, s), of the whole posterior in the frame


class _Draws(NamedTuple):
    wanted: jax.Array  # within the bounds
    share: jax.Array
    most_probes: jax.Array


@stage(work="brief", static=("batcher",))
def plan(
    monitor: Monitor, totals: Totals, mixture: Mixture, limits: Limits, prices: Prices, batcher: Batcher
) -> Plan:
    ledger, keep, left = monitor.ledger, monitor.keeping, limits.evaluations - monitor.evaluations
    # A small budget is spread over several rounds, since each shows where the next should spend.
    whole = monitor.spare(limits)
    spare = jnp.maximum(_PART * whole, jnp.minimum(whole, GRAIN + 2 * prices.chart))
    kept, duties = _with_lessons(_to_keep(monitor, totals, limits, batcher), monitor, totals, limits, batcher)
    left -= batcher.padded(PIECE, GRAIN) * duties.pilot
    draws = choose(keep, kept, _to_learn(monitor, mixture, limits, spare))
    tries = jnp.int32(jnp.minimum(jnp.ceil(draws.wanted / monitor.inside), num_slots(monitor.size)))
    probes = batcher.affordable(draws.most_probes, GRAIN)

    improvable = monitor.efficiency < jnp.where(monitor.futile, AMPLE_EFFICIENCY, FAIR_EFFICIENCY)
    adapt = ~keep | (improvable & (monitor.learned < limits.rounds))
    spare = jnp.where(adapt, jnp.clip(spare - probes * ~keep, 0, left - probes), 0)

    # A poor proposal leaves more unseen, so then the scouts must be quiet for longer.
    unsettled = monitor.quiet < monitor.quiet_needed * (1 + (monitor.efficiency < POOR_EFFICIENCY))
    # In a long run the draws follow up the scouts' finds, and do it more cheaply.
    interval = 1 << (monitor.rounds >= jnp.array(_RARER_SCOUTING)).sum()
    due = monitor.rounds % jnp.where(unsettled, interval, _SCOUTING_INTERVAL) == 0
    few = min(_MANY_PARAMETERS / monitor.size, 1)
    # With no rounds of learning, scouts still look once, for the verdict.
    scouts = _PART * jnp.where(keep & (monitor.rounds == 0), jnp.minimum(whole, left - probes), spare * due)
    charts_left = limits.charts - ledger.charts
    capped = jnp.minimum(1.0 * charts_left * prices.scout_step, limits.calls - ledger.probes - probes * ~keep)
    scouts = jnp.minimum(
        jnp.minimum(scouts, _CAPPED_PART * capped), scouting.full_cost(prices.scout_step) * few
    )
    scouts = jnp.int32(jnp.where(scouts > 2 * scouting.STEPS * prices.scout_step, scouts, 0))

    sites = jnp.minimum((spare - scouts) // prices.chart, charts_left - scouts // prices.scout_step)
    rough = ((monitor.roughness > 1) | (monitor.rounds == 0)) & ~keep & ~monitor.futile
    return Plan(
        tries,
        draws.share,
        probes,
        jnp.minimum(monitor.efficiency, FAIR_EFFICIENCY),
        keep,
        adapt | (scouts > 0),
        scouts > 0,
        scouts,
        Wants(batcher.affordable(jnp.minimum(sites, growth.SITES * few**2), growth.GRAIN), rough),
        duties,
        # Never much narrower than the frame, in case one narrow mode holds nearly all the mass.
        invert_positive(monitor.covariance + jnp.eye(monitor.size) / 2),
    )


def _to_learn(monitor: Monitor, mixture: Mixture, limits: Limits, spare: jax.Array) -> _Draws:
    """Charts come first, and true values take over only if the surrogate stays poor."""
    usual, share = GRAIN * (2 + monitor.size // 2), monitor.curve.share_for(_LEARNING_ERROR)
    limit = max(_MOST_PROBES, _PROBES_AN_ENTRY * monitor.size**2)
    most = jnp.clip(usual * _PROBE_GROWTH ** (1.0 * monitor.learned - LEAST_ROUNDS), usual, limit)
    enough = jnp.maximum(_DRAWS_A_COMPONENT * mixture.used, most)
    wanted = jnp.maximum(jnp.minimum(most / share, enough), LEAST_DRAWS)
    share = jnp.maximum(share, usual / jnp.minimum(wanted, num_slots(monitor.size) * monitor.inside))
    # A surrogate that invents mass would mislead the fit with any draw that was left to it.
    misleading = (monitor.rounds >= _TRIAL_ROUNDS) & (monitor.curve.squared_error[0] > _MISLEADING_ERROR**2)
    most = jnp.where(misleading, _HEADROOM * limit, most)
    wanted, share = jnp.where(misleading, limit, wanted), jnp.where(misleading, 1, share)

    most = jnp.maximum(jnp.minimum(most, _PART * spare), jnp.minimum(spare, GRAIN))
    even = jnp.maximum(limits.calls / jnp.minimum(limits.rounds, _CAPPED_ROUNDS), GRAIN)
    return _Draws(wanted, share, jnp.minimum(most, jnp.minimum(even, limits.calls - monitor.ledger.probes)))


def _to_keep(monitor: Monitor, totals: Totals, limits: Limits, batcher: Batcher) -> _Draws:
    """If the budget is short, it is spread evenly over just enough draws."""
    slots, left = num_slots(monitor.size), limits.evaluations - monitor.evaluations
    (draws, cost), unfilled = monitor.finishing(limits), limits.num_samples - totals.filled
    wanted = jnp.maximum(jnp.where(cost > left + totals.sums.probes, 0, draws - totals.draws), unfilled)
    wanted = jnp.maximum(wanted, jnp.where(unfilled > 0, 0, limits.num_samples / 4))
    # Once there are enough samples, more that lack their true values would only add error.
    affordable = left / jnp.maximum(monitor.needed_share, 1e-9) / _HEADROOM
    wanted = jnp.maximum(jnp.minimum(wanted, affordable), unfilled) + SURPLUS_DRAWS

    available = monitor.affordable_audit(limits)
    most = available * jnp.minimum(slots * monitor.inside / wanted, 1)
    most = jnp.minimum(jnp.maximum(most, batcher.stride(GRAIN)), available)
    # If the surrogate needs no help, the audit's calls are spread over however many batches there are.
    ahead = (monitor.needed_share == 0) & (totals.sums.probes > limits.least_audit * totals.draws / draws)
    return _Draws(wanted, jnp.maximum(monitor.needed_share, limits.least_audit / draws) * ~ahead, most)


def _with_lessons(
    draws: _Draws, monitor: Monitor, totals: Totals, limits: Limits, batcher: Batcher
) -> tuple[_Draws, Duties]:
    """True values are worth most to the emulator early, and in batches that at most double its examples."""
    tuition, available = monitor.tuition, monitor.affordable_audit(limits)
    to_draw = monitor.finishing(limits)[0] - totals.draws
    allowed, likely = (monitor.may_emulate(limits) & each for each in (monitor.keeping, monitor.futile))
    early = ~monitor.keeping & (monitor.learned >= LEAST_ROUNDS) & ~limits.are_given
    in_use = monitor.emulating & monitor.keeping
    standing = Standing(allowed, likely, early, in_use, monitor.ledger.audit, limits.may_widen)
    duties = tuition.duties(standing, to_draw, monitor.needed_share, available)

    most = jnp.maximum(jnp.minimum(tuition.values, monitor.ledger.audit) * ~duties.trial, tuition.lesson)
    available -= batcher.padded(PIECE, GRAIN) * duties.pilot
    most, share = jnp.minimum(most, available / 2), jnp.where(duties.trial, 1, draws.share)
    lesson = _Draws(jnp.minimum(draws.wanted, most / share), share, jnp.minimum(_HEADROOM * most, available))
    improving = duties.emulate & (tuition.values < MOST_VALUES) & (most >= tuition.lesson / 2)
    return choose(duties.trial | improving, lesson, draws), duties
