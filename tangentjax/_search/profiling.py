"""The last starts: likelihood profiles, from the leading peaks out to the prior's ends.

One parameter is pinned far away, and the others climb. That finds a ridge which runs on for decades under a
vague prior, and has no peak of its own.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.lean import nan_to_num, running_sum
from .._core.linalg import largest
from .._core.stages import stage
from .._core.trees import choose
from .._geometry.local import conditional_scale, marginal_scale
from .climbing import NEVER, SLOTS, STEPS, USUAL_STEPS, Ends, Starts, step_allowance, step_price
from .peaks import log_volumes
from .state import Effort, Kind, Proposal, Ridges, Search, Setting, evaluations_left

_ORIGINS = 6  # the heaviest summits
_NEAREST = 16.0  # widths of the leading peak; the atlas's own draws and scouts reach that far
_SPACING = 0.75  # in the log of the distance, at the closest
_PIN = 1e6  # over the peak's width
_SHARE = 8  # the profiles may take one part in so many of the evaluations that are left


def _is_due(state: Search, effort: Effort, price: Any, batcher: Batcher) -> jax.Array:
    return ~state.profiled & state.peaks.exist


def _propose(setting: Setting, state: Search) -> Proposal:
    return _pin(state, setting.effort, step_price(setting.model), step_allowance(setting.model, STEPS))


@stage(work="brief")
def _pin(state: Search, effort: Effort, price: Any, steps: Any) -> Proposal:
    """The starts are evenly spaced in the log of the distance, both ways along all axes from each origin."""
    region, peaks, size, slot = state.region, state.peaks, len(state.resolution), jnp.arange(SLOTS)
    narrowest, widths = conditional_scale(peaks.local.root[0]), marginal_scale(peaks.local.root[0])
    depths = (peaks.log_mass[0] - jnp.where(peaks.hits > 0, peaks.log_mass, -jnp.inf)).at[0].set(0)
    chosen = largest(-depths, _ORIGINS)
    origins = peaks.local.theta[chosen]
    ends = region.bulk
    room = jnp.stack([origins - ends[0], ends[1] - origins], 1) * ~region.domain.wraps
    # A level ridge's part in a variance grows as the cube of its length, so a low one counts only far out.
    nearest = jnp.maximum(depths[chosen, None, None] / 3, np.log(_NEAREST).item())
    lengths = jnp.maximum(nan_to_num(jnp.log(room / widths) - nearest), 0).ravel()
    total = running_sum(lengths)
    affordable = evaluations_left(state, effort) // (_SHARE * USUAL_STEPS * price)
    count = jnp.minimum(jnp.round(total[-1] / _SPACING), jnp.minimum(affordable, SLOTS))

    spacing = total[-1] / jnp.maximum(count, 1)
    place = jnp.minimum(slot + 0.5, count - 0.5) * spacing
    way = jnp.minimum((place[:, None] > total).sum(1), len(total) - 1)
    distance = (room.ravel()[way] * jnp.exp(place - total[way]))[:, None]
    pinned = (jnp.arange(size) == (way % size)[:, None]) & (slot < count)[:, None]
    starts = Starts.tethered(
        origins[way // (2 * size)] + jnp.where(pinned, distance * (way // size % 2 * 2 - 1)[:, None], 0),
        steps * (slot < count),
        jnp.where(pinned, _PIN / narrowest, 0),
    )._replace(size=jnp.where(pinned, distance * _SPACING / (2 * np.pi) ** 0.5, widths))
    return Proposal(state._replace(profiled=jnp.array(True)), starts, jnp.int32(NEVER))


def set_aside(state: Search, starts: Starts, ends: Ends) -> tuple[Ridges, Ends]:
    """Pinned ends are no peaks, and would crowd the atlas's first charts. One above every peak is a find."""
    on_axis, local = starts.tether > 0, ends.local
    pinned, scale = on_axis.any(1), conditional_scale(local.root)
    local = local._replace(root=local.root * jnp.where(on_axis, scale / starts.size, 1)[:, None])
    log_mass = jnp.where(pinned & local.is_finite(), local.log_density + log_volumes(local), -jnp.inf)
    lower = pinned & (local.log_density <= state.peaks.local.log_density.max())
    local = local._replace(log_density=jnp.where(lower, -jnp.inf, local.log_density))
    ridges = choose(pinned.any(), Ridges(local.theta, log_mass), state.ridges)
    return ridges, ends._replace(local=local, converged=ends.converged & ~pinned)


KIND = Kind(_is_due, _propose)
