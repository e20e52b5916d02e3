"""Likelihood profiles, from the leading peaks out to the prior's ends.

One parameter is pinned far away, and the others are optimised. That finds a ridge which runs on for decades
under a vague prior, and has no peak of its own.
"""

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.linalg import largest
from tangentjax._core.selecting import running_sum
from tangentjax._core.stages import stage
from tangentjax._core.trees import settings
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._geometry.local import conditional_scale, marginal_scale
from tangentjax._search.optimiser.multistart import SLOTS, STEPS, USUAL_STEPS, Starts
from tangentjax._search.starts.kind import StartKind
from tangentjax._search.state import Effort, Search


@settings
class Profiles(StartKind):
    """Its memory is whether they have been made."""

    origins: int = 6  # the heaviest summits
    nearest: float = 16.0  # widths of the leading peak; the atlas's own draws and jumps reach that far
    spacing: float = 0.75  # in the log of the distance, at the closest
    pin: float = 1e6  # the tether, times the peak's width
    parts: int = 8  # they may take one of so many parts of the evaluations that are left

    name = "profiles"

    def init(self, size: int) -> jax.Array:
        return jnp.array(False)

    def is_due(self, search: Search, effort: Effort) -> jax.Array:
        return ~self.recall(search) & search.peaks.exist

    def propose(
        self, unit: jax.Array, search: Search, evaluator: Evaluator, effort: Effort
    ) -> tuple[Search, Starts]:
        return self._pin(search, effort)

    @stage
    def _pin(self, search: Search, effort: Effort) -> tuple[Search, Starts]:
        """Evenly spaced in the log of the distance, both ways along all axes from each origin."""
        region, peaks, size, slot = search.region, search.peaks, search.size, jnp.arange(SLOTS)
        narrowest, widths = conditional_scale(peaks.local.root[0]), marginal_scale(peaks.local.root[0])
        depths = (peaks.log_mass[0] - jnp.where(peaks.hits > 0, peaks.log_mass, -jnp.inf)).at[0].set(0)
        chosen = largest(-depths, self.origins)
        origins, ends = peaks.local.theta[chosen], region.bulk
        room = jnp.stack([origins - ends[0], ends[1] - origins], 1) * ~region.domain.wraps
        # A level ridge's part in a variance grows as the cube of its length, so a low one counts only far
        # out.
        nearest = jnp.maximum(depths[chosen, None, None] / 3, np.log(self.nearest).item())
        total = running_sum(jnp.maximum(jnp.nan_to_num(jnp.log(room / widths) - nearest), 0).ravel())
        affordable = search.left(effort) // (self.parts * USUAL_STEPS * effort.step_price)
        count = jnp.minimum(jnp.round(total[-1] / self.spacing), jnp.minimum(affordable, SLOTS))
        place = jnp.minimum(slot + 0.5, count - 0.5) * total[-1] / jnp.maximum(count, 1)
        way = jnp.minimum((place[:, None] > total).sum(1), len(total) - 1)
        distance = (room.ravel()[way] * jnp.exp(place - total[way]))[:, None]
        pinned = (jnp.arange(size) == (way % size)[:, None]) & (slot < count)[:, None]
        starts = Starts.tethered(
            origins[way // (2 * size)] + jnp.where(pinned, distance * (way // size % 2 * 2 - 1)[:, None], 0),
            STEPS * (slot < count),
            jnp.where(pinned, self.pin / narrowest, 0),
        )._replace(size=jnp.where(pinned, distance * self.spacing / (2 * np.pi) ** 0.5, widths))
        return self.remember(search, jnp.array(True)), starts
