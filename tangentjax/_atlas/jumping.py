"""Where scouts jump to, and the tethers that hold them there while they return to the crest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance
from .._core.lean import nan_to_num
from .._core.selecting import choice
from .._search.region import Region

# Kinds of jump, as often as they are made. A walk starts with none.
_ALONG, _ACROSS, _NEARBY, _ANYWHERE, _WALK = range(5)
_KINDS = (_ALONG, _WALK, _ANYWHERE, _ALONG, _ACROSS, _NEARBY, _WALK, _ANYWHERE)
_LONGEST_JUMP = 24.0  # in widths of a component
# Tethers, over the posterior's width or a component's. A weaker one lets every scout slide to the summit.
_PINNED, LOOSE, _LOCAL, _WALKING = 10.0, 3.0, 2.5, 1.0
_WALL_SHARE = 0.97  # of the way to a bound that a jump may go
_OUTWARD_SHARE = 0.8  # of the profiles, which lead away from the other draws


class Jumps(NamedTuple):
    theta: jax.Array  # (n, s)
    tether: jax.Array  # (n, s)
    heading: jax.Array  # (n, s), of those who will walk from there
    spread: jax.Array  # (s,), of the posterior


def jumps_from(
    seed: jax.Array, region: Region, points: jax.Array, camps: jax.Array, axes: jax.Array
) -> Jumps:
    """`points`, (n, companions, s), has first a draw from the component whose `axes`, (n, s, s), are given.

    A jump that needs no axes leaves from its row of `camps`, (n, s).
    """
    count, _, size = points.shape
    domain, (drawn, first, second) = region.domain, jnp.moveaxis(points[:, :3], 1, 0)
    unit = chance.uniform(seed, (count, 2 * size + 3))
    each, other, (length, which, side) = unit[:, :size], unit[:, size:-3], unit[:, -3:].T[..., None]
    companions, widths = points[:, 1:].reshape(-1, size), jnp.linalg.norm(axes, axis=2)
    kind, spread = np.resize(_KINDS, (count, 1)), companions.std(0)
    theta = jnp.where(kind == _ALONG, drawn, camps)

    # The first of a component's coordinates are the softest, along which the ridge runs.
    soft = jnp.arange(size) <= jnp.int32(which**2 * size)
    along = _LONGEST_JUMP ** (length**1.5) * (axes * (chance.to_normal(each) * soft)[:, None]).sum(2)
    across = jnp.where(
        side < 0.5, (0.1 + length**2) * (first - second), length**2 * (2 * theta - first - second)
    )

    # The others trace a profile: one parameter is pinned somewhere new, and the rest adjust. That is least
    # use where the posterior already fills the parameter's range, and most where the origin is far out.
    filled, offset = jnp.minimum(spread / region.spread, 1), (theta - companions.mean(0)) / spread
    appeal = nan_to_num((1.15 - filled) * (1 + offset**2 * (kind == _WALK)), nan=1)
    axis = jnp.arange(size) == jax.vmap(choice)(appeal, which)
    heading = jnp.where((side < _OUTWARD_SHARE) == (offset > 0), 1, -1).astype(float) * axis
    anywhere = jnp.where(axis | (other < 0.3 / size), region.at(each), theta)
    jumps = [along, across, 10 * length**2 * spread * heading, anywhere - theta]
    jump = jnp.select([kind == each for each in (_ALONG, _ACROSS, _NEARBY, _ANYWHERE)], jumps)
    extent = jnp.maximum(spread, widths)
    profile = jnp.where(axis, jnp.maximum(_PINNED / spread, 1 / widths), LOOSE / extent)
    tether = jnp.select([kind == _WALK, kind <= _ACROSS], [_WALKING / extent, _LOCAL / widths], profile)
    landing = domain.wrap(theta + domain.limit(theta, jump, _WALL_SHARE))
    return Jumps(landing, tether, heading * (kind == _WALK), spread)
