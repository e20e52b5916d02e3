"""The first starts: the guess, and a Latin hypercube over the region."""

from typing import Any

import jax
import jax.numpy as jnp

from .._core import chance
from .._core.batching import Batcher
from .._core.stages import stage
from .climbing import NEVER, SLOTS, STEPS, USUAL_STEPS, Starts, step_allowance, step_price
from .state import Effort, Kind, Proposal, Search, Setting, evaluations_left

_STEPS_FROM_INIT = 300


def _is_due(state: Search, effort: Effort, price: Any, batcher: Batcher) -> jax.Array:
    """A small budget goes to fewer starts."""
    affordable = (state.starts == 0) | (evaluations_left(state, effort) > 4 * USUAL_STEPS * price)
    return (state.starts < effort.starts) & affordable


def _propose(setting: Setting, state: Search) -> Proposal:
    model = setting.model
    return _scatter(setting.seeds[0], state, setting.effort, step_price(model), step_allowance(model, 1))


@stage(work="brief")
def _scatter(seed: jax.Array, state: Search, effort: Effort, price: Any, stretch: Any) -> Proposal:
    left, slot = evaluations_left(state, effort), jnp.arange(SLOTS)
    count = jnp.minimum(effort.starts - state.starts, jnp.clip(left // (USUAL_STEPS * price), 1, SLOTS))
    order, jitter = chance.uniform(chance.fold(seed, state.starts), (2, SLOTS, len(state.resolution)))
    order = jnp.where(slot[:, None] < count, order, 1)
    unit = ((order[:, None] > order).sum(1) + jitter) / count
    is_init = (slot == 0) & (state.starts == 0)
    theta = jnp.where(is_init[:, None], state.peaks.local.theta[0], state.region.at(unit))
    steps = stretch * jnp.where(is_init, _STEPS_FROM_INIT, STEPS * (slot < count))
    # A guess of 1 in a range of a million says that the model changes on the scale of 1.
    lower, upper = state.region.domain.walls
    room = jnp.minimum(theta - lower, upper - theta)
    starts = Starts.untethered(theta, steps, jnp.where(is_init[:, None] & (room > 0), room, jnp.inf))
    return Proposal(state._replace(starts=state.starts + jnp.int32(count)), starts, jnp.int32(NEVER))


KIND = Kind(_is_due, _propose)
