"""The search: climbs from all over, tempering, then sweeps until no more mass turns up."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core import chance
from .._core.batching import Batcher
from .._core.stages import stage
from .._core.status import Fault, flag, raise_if_fatal
from .._core.trees import repeat_while
from .._geometry.evaluation import GRAIN
from .._target.model import Calls, Model
from . import peaks as catalogue
from . import scanning, sweeping, tempering
from .climbing import NEVER, SLOTS, Ends, Starts, step_allowance, step_price
from .gauging import climb_and_gauge
from .peaks import Peaks
from .region import Region
from .state import Effort, Search, evaluations_left, is_exhausted
from .tempering import Particles

_STEPS, _STEPS_FROM_INIT = 50, 300
_USUAL_STEPS = 16  # for sharing out a small budget
_MOST_SWEEPS = 60


class _Agenda(NamedTuple):
    start: jax.Array
    cool: jax.Array
    sweep: jax.Array


@stage(work="brief")
def begin(model: Model, init: jax.Array) -> Search:
    zero, inside = jnp.int32(0), model.domain.clip(init)
    resolution = jnp.full(model.size, scanning.FIRST_RESOLUTION, jnp.int32)
    return Search(
        Region.of(model.prior, inside),
        Peaks.none(inside),
        Particles.none(model.size),
        resolution,
        zero > 0,
        *(zero, zero, zero),
        Calls().plus(Calls()),
        flag(Fault.INIT_OUTSIDE, ~model.domain.contains(init)),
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
    start_seed, cool_seed, sweep_seed = chance.split_in_three(seed)
    price, stretch = step_price(model), step_allowance(model, 1)

    def start(state: Search) -> Search:
        starts, allowance = _scatter(start_seed, state, effort, price, stretch)
        ends = climb_and_gauge(model, starts, NEVER, allowance, batcher)
        state = _file_starts(state, starts, ends, effort)
        raise_if_fatal(state.status)
        return state

    def cool(state: Search) -> Search:
        cooled = tempering.cool(cool_seed, model, state.region, state.particles, state.calls, batcher)
        return state._replace(particles=cooled[0], calls=cooled[1])

    def sweep(state: Search) -> Search:
        return sweeping.sweep(sweep_seed, model, state, effort, batcher)

    def watched(step: Callable[[Search], Search], state: Search) -> Search:
        state = step(state)
        watch(state)
        return state

    for part, step in enumerate((start, cool, sweep)):
        state = repeat_while(
            lambda state, part=part: _agenda(state, effort, price, batcher)[part],  # type: ignore[misc]
            partial(watched, step),
            state,
            using=(seed, model, effort),
        )
    return state


def has_work(model: Model, state: Search, effort: Effort, batcher: Batcher) -> bool:
    """Whether `run` would take any step."""
    return any(_agenda(state, effort, step_price(model), batcher))


@stage(work="brief", static=("batcher",))
def _agenda(state: Search, effort: Effort, price: Any, batcher: Batcher) -> _Agenda:
    size, left, particles = len(state.resolution), evaluations_left(state, effort), state.particles
    sound = state.status == 0
    # A small budget goes to fewer starts, and tempering runs only if half of it would pay for all its levels.
    start = (state.starts < effort.starts) & ((state.starts == 0) | (left > 4 * _USUAL_STEPS * price))
    level = tempering.MOVES * (len(particles.unit) + batcher.stride(GRAIN))
    levels = tempering.most_levels(size) - particles.levels
    cool = (particles.beta < 1) & (levels > 0) & (left > 2 * level * levels)
    ample = left > 2 * (sweeping.least_values(size) + 8 * size + batcher.stride(GRAIN)) + _USUAL_STEPS * price
    sweep = effort.sweeps & ~is_exhausted(state) & (state.sweeps < _MOST_SWEEPS) & ample
    return _Agenda(start & sound, cool & sound, sweep & sound)


@stage(work="brief")
def _scatter(
    seed: jax.Array, state: Search, effort: Effort, price: Any, stretch: Any
) -> tuple[Starts, jax.Array]:
    """`init` if this is the first batch, and a Latin hypercube."""
    left, slot = evaluations_left(state, effort), jnp.arange(SLOTS)
    count = jnp.minimum(effort.starts - state.starts, jnp.clip(left // (_USUAL_STEPS * price), 1, SLOTS))
    order, jitter = chance.uniform(chance.fold(seed, state.starts), (2, SLOTS, len(state.resolution)))
    order = jnp.where(slot[:, None] < count, order, 1)
    unit = ((order[:, None] > order).sum(1) + jitter) / count
    is_init = (slot == 0) & (state.starts == 0)
    theta = jnp.where(is_init[:, None], state.peaks.local.theta[0], state.region.at(unit))
    return Starts.untethered(
        theta, stretch * jnp.where(is_init, _STEPS_FROM_INIT, _STEPS * (slot < count))
    ), left


def _file_starts(state: Search, starts: Starts, ends: Ends, effort: Effort) -> Search:
    return _count_starts(state, starts, ends, effort)._replace(
        peaks=catalogue.with_ends(state.peaks, ends, state.region.domain)
    )


@stage(work="brief")
def _count_starts(state: Search, starts: Starts, ends: Ends, effort: Effort) -> Search:
    finite = jnp.isfinite(ends.local.log_density)
    first = state.starts == 0
    status = flag(Fault.INIT_NOT_FINITE, first & jnp.where(effort.trust_init, ~finite[0], ~finite.any()))
    status |= flag(Fault.NO_DERIVATIVES, first & ~ends.local.is_finite().any())
    return state._replace(
        starts=state.starts + (starts.steps > 0).sum(dtype=jnp.int32),
        calls=state.calls.plus(ends.calls),
        status=state.status | status,
    )
