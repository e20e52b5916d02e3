"""The search: propose starts, climb from them and keep the peaks, while any kind of start is due."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._core import chance
from .._core.batching import Batcher
from .._core.lean import log_sum_exp
from .._core.stages import stage
from .._core.status import Fault, flag, raise_if_fatal
from .._core.trees import repeat_while, switch, when
from .._target.model import Calls, Model
from . import peaks as catalogue
from . import profiling, scanning, scattering, screening, sweeping, tempering
from .climbing import Ends, Starts, step_price
from .gauging import climb_and_gauge
from .landmarks import landmarks_of
from .peaks import Peaks, matter
from .region import Region
from .state import Effort, Kind, Particles, Ridges, Search, Setting, evaluations_left

# The first that is due takes the next step.
KINDS: tuple[Kind, ...] = (
    scattering.KIND,
    screening.KIND,
    tempering.KIND,
    sweeping.KIND,
    screening.IN_DOUBT,
    profiling.KIND,
)

# A step that adds less to the log mass is quiet. A curved sheet shows as many peaks, and each adds some.
_SLIGHT, _SLIGHT_ON_A_SHEET, _FEW_PEAKS = 0.03, 0.3, 12


@stage(work="brief")
def begin(model: Model, init: jax.Array) -> Search:
    zero, inside = jnp.int32(0), model.domain.clip(init)
    return Search(
        region=Region.of(model.prior, inside),
        peaks=Peaks.none(inside),
        particles=Particles.none(model.size),
        resolution=jnp.full(model.size, scanning.FIRST_RESOLUTION, jnp.int32),
        rugged=zero > 0,
        starts=zero,
        sweeps=zero,
        quiet=zero,
        calls=Calls().plus(Calls()),
        status=flag(Fault.INIT_OUTSIDE, ~model.domain.contains(init)),
        climbs=zero,
        screened=zero,
        trials=jnp.zeros(()),
        doubtful=zero == 0,
        blurred=zero > 0,
        profiled=zero > 0,
        ridges=Ridges.none(inside),
    )


def run(
    seed: jax.Array,
    model: Model,
    state: Search,
    effort: Effort,
    batcher: Batcher,
    watch: Callable[[Search], None],
) -> Search:
    """Carries a search on to its end. `watch` sees the state after each step."""
    setting = Setting(chance.split_in_three(seed), model, landmarks_of(model, state.region), effort, batcher)
    price = step_price(model)

    def step(turn: tuple[Search, jax.Array]) -> tuple[Search, jax.Array]:
        before, kind = turn
        state, starts, halving = switch(kind, [partial(each.propose, setting) for each in KINDS], before)
        state, starts, allowance, is_wanted = _admit(state, starts, effort)

        def climb(state: Search) -> Search:
            ends = climb_and_gauge(model, starts, halving, allowance, batcher)
            return _archive(state, starts, ends, before.starts, effort)

        state = when(is_wanted, climb, state)
        raise_if_fatal(state.status, calls=state.calls)
        watch(state)
        return state, _next_kind(state, effort, price, batcher)

    first = state, _next_kind(state, effort, price, batcher)
    state, _ = repeat_while(lambda turn: turn[1] < len(KINDS), step, first, using=setting[:-1])
    state = _conclude(state)
    raise_if_fatal(state.status, calls=state.calls)
    return state


def has_work(model: Model, state: Search, effort: Effort, batcher: Batcher) -> bool:
    """Whether `run` would take any step."""
    return bool(_next_kind(state, effort, step_price(model), batcher) < len(KINDS))


@stage(work="brief", static=("batcher",))
def _next_kind(state: Search, effort: Effort, price: Any, batcher: Batcher) -> jax.Array:
    """Its place among the kinds, or their number if none is due."""
    may_go_on = (state.status == 0) & (state.climbs <= effort.most_climbs)
    due = [kind.is_due(state, effort, price, batcher) & may_go_on for kind in KINDS]
    return jnp.int32(jnp.argmax(jnp.stack([*due, True])))


@stage(work="brief")
def _admit(state: Search, starts: Starts, effort: Effort) -> tuple[Search, Starts, jax.Array, jax.Array]:
    """The starts that the cap on climbs allows, what they may spend, and whether there are any.

    The cap changes nothing until it binds, and then the result is flagged. So it cannot hide a fault.
    """
    number = state.climbs + jnp.cumsum(starts.steps > 0, dtype=jnp.int32)
    starts = starts._replace(steps=starts.steps * (number <= effort.most_climbs))
    # A start that the cap refused is no trial.
    state = state._replace(climbs=number[-1], starts=jnp.minimum(state.starts, effort.most_climbs))
    return state, starts, evaluations_left(state, effort), starts.steps.any()


@stage(work="brief")
def _archive(state: Search, starts: Starts, ends: Ends, earlier_starts: jax.Array, effort: Effort) -> Search:
    ridges, ends = profiling.set_aside(state, starts, ends)
    old, new = state.peaks, catalogue.with_ends(state.peaks, ends, state.region.domain)
    slight = jnp.where(matter(new.log_mass).sum() > _FEW_PEAKS, _SLIGHT_ON_A_SHEET, _SLIGHT)
    # A new peak adds to both. A climb cut short adds only to the first, and its summit later to the second.
    gain = jnp.minimum(
        new.log_total - old.log_total, log_sum_exp(new.summit_masses) - log_sum_exp(old.summit_masses)
    )
    finite = jnp.isfinite(ends.local.log_density)
    status = flag(Fault.INIT_NOT_FINITE, (earlier_starts == 0) & effort.trust_init & ~finite[0])
    status |= flag(Fault.NO_DERIVATIVES, finite.any() & ~new.exist)
    return state._replace(
        peaks=new,
        ridges=ridges,
        quiet=jnp.where(gain > slight, 0, state.quiet),
        calls=state.calls.plus(ends.calls),
        status=state.status | status,
    )


@stage(work="brief")
def _conclude(state: Search) -> Search:
    return state._replace(
        status=state.status | flag(Fault.NO_DENSITY, (state.status == 0) & ~state.peaks.exist)
    )
