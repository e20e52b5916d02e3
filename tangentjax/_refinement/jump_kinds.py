"""Where a jump goes, and the tether that holds it there while it returns to the crest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.selecting import choice
from tangentjax._core.sobol import to_normal
from tangentjax._core.trees import settings
from tangentjax._search.region import Region

# Along a component's soft axes, by a difference of draws, and with one parameter pinned nearby or anywhere.
_ALONG, _ACROSS, _NEARBY, _ANYWHERE = range(4)


class Jumps(NamedTuple):
    theta: jax.Array  # (n, s)
    tether: jax.Array  # (n, s)
    spread: jax.Array  # (s,), of the posterior


@settings
class JumpKinds:
    """A weaker tether would let every jump slide to the summit."""

    turns: tuple[int, ...] = (_ALONG, _ANYWHERE, _ALONG, _ACROSS, _NEARBY, _ANYWHERE)
    longest: float = 24.0  # in widths of a component
    pinned_tether: float = 10.0  # over the posterior's width, for a pinned parameter, ...
    loose_tether: float = 3.0  # ... and for the others
    local_tether: float = 2.5  # over the component's width, where none is pinned
    wall_share: float = 0.97  # of the way to a bound that a jump may go
    outward_share: float = 0.8  # of the nearby pins, which lead away from the other draws

    def of(self, unit: jax.Array, region: Region, points: jax.Array, axes: jax.Array) -> Jumps:
        """From (n, 2 s + 3) uniform numbers. `points`, (n, companions, s), has first a draw from the
        component whose `axes`, (n, s, s), are given.
        """
        count, _, size = points.shape
        domain, (theta, first, second) = region.domain, jnp.moveaxis(points[:, :3], 1, 0)
        each, other, (length, which, side) = unit[:, :size], unit[:, size:-3], unit[:, -3:].T[..., None]
        companions, widths = points[:, 1:].reshape(-1, size), jnp.linalg.norm(axes, axis=2)
        kind, spread = np.resize(self.turns, (count, 1)), companions.std(0)

        # The first of a component's coordinates are the softest, along which the ridge runs.
        soft = jnp.arange(size) <= jnp.int32(which**2 * size)
        normal = jnp.where(soft & (each > 0), to_normal(each), 0)
        along = self.longest ** (length**1.5) * (axes * normal[:, None]).sum(2)
        across = jnp.where(
            side < 0.5, (0.1 + length**2) * (first - second), length**2 * (2 * theta - first - second)
        )
        # A pin is least use where the posterior already fills the parameter's range.
        appeal = jnp.nan_to_num(1.15 - jnp.minimum(spread / region.spread, 1), nan=1)
        axis = jnp.arange(size) == choice(appeal, which)
        heading = jnp.where((side < self.outward_share) == (theta > companions.mean(0)), 1.0, -1.0) * axis
        anywhere = jnp.where(axis | (other < 0.3 / size), region.at(each), theta)
        jumps = [along, across, 10 * length**2 * spread * heading, anywhere - theta]
        jump = jnp.select([kind == each for each in (_ALONG, _ACROSS, _NEARBY, _ANYWHERE)], jumps)

        pinned = jnp.maximum(self.pinned_tether / spread, 1 / widths)
        profile = jnp.where(axis, pinned, self.loose_tether / jnp.maximum(spread, widths))
        tether = jnp.where(kind <= _ACROSS, self.local_tether / widths, profile)
        return Jumps(domain.wrap(theta + domain.limit(theta, jump, self.wall_share)), tether, spread)
