"""Where scouts jump to, and the tethers that hold them there while they return to the crest."""

import jax
import jax.numpy as jnp

from .._core import chance
from .._core.selecting import choice
from .._search.region import Region

# Kinds of jump, as often as they are made: along the ridge, across the draws, beyond them, nearby, anywhere.
_KINDS = (0, 0, 0, 1, 2, 3, 4, 4)
_LONGEST_JUMP = 24.0  # in widths of a component
# Tethers, over the posterior's width or a component's. A weaker one lets every scout slide to the summit.
_PINNED, LOOSE, _LOCAL = 10.0, 3.0, 2.5
_WALL_SHARE = 0.97  # of the way to a bound that a jump may go: the model may be singular on it


def jumps_from(
    seed: jax.Array, region: Region, points: jax.Array, axes: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The starts and their tethers.

    `points`, (n, companions, s), has each origin first. `axes`, (n, s, s), are those of a component.
    """
    count, _, size = points.shape
    domain, (theta, first, second) = region.domain, jnp.moveaxis(points[:, :3], 1, 0)
    unit = chance.uniform(seed, (count, 2 * size + 4))
    each, other, (length, which, side, kind) = unit[:, :size], unit[:, size:-4], unit[:, -4:].T[..., None]
    spread, widths = points[:, 1:].reshape(-1, size).std(0), jnp.linalg.norm(axes, axis=2)

    # The first of a component's coordinates are the softest, along which the ridge runs.
    soft = jnp.arange(size) <= jnp.int32(which**2 * size)
    along = (axes * (chance.to_normal(each) * soft)[:, None]).sum(2)
    across = jnp.where(
        side < 0.5, (0.1 + length**2) * (first - second), length**2 * (2 * theta - first - second)
    )

    # The other jumps trace a profile: one parameter is pinned somewhere new, and the others adjust. That is
    # least use where the posterior already fills the parameter's range.
    filled = jnp.minimum(spread / region.spread, 1)
    axis = jnp.arange(size) == choice(jnp.nan_to_num(1.15 - filled, nan=1), which)
    outward = jnp.where(side < 0.5, -1, 1) * axis
    outermost = points[jnp.arange(count), jnp.argmax((points * outward[:, None]).sum(2), 1)]
    anywhere = jnp.where(axis | (other < 0.3 / size), region.at(each), theta)
    nearby = theta + 10 * length**2 * spread * outward
    kind = jnp.array(_KINDS)[jnp.int32(kind * len(_KINDS))]
    origin, (lower, upper) = jnp.where(kind == 2, outermost, theta), domain.walls
    jumps = [_LONGEST_JUMP ** (length**1.5) * along, across, (0.3 + 2 * length) * spread * outward]
    jump = jnp.select([kind == index for index in range(4)], [*jumps, nearby - theta], anywhere - theta)
    starts = origin + jnp.clip(jump, _WALL_SHARE * (lower - origin), _WALL_SHARE * (upper - origin))
    profile = jnp.where(axis, jnp.maximum(_PINNED / spread, 1 / widths), LOOSE / jnp.maximum(spread, widths))
    return domain.wrap(starts), jnp.where(kind < 2, _LOCAL / widths, profile)
