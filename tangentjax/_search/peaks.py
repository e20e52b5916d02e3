"""The distinct places at which climbs have ended, and how often."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.lean import log_sum_exp, nan_to_num
from .._core.linalg import einsum, largest, log_abs_diagonal
from .._core.trees import choose, join, take
from .._geometry.local import Local
from .._target.domain import Domain
from .climbing import Ends

CAPACITY = 192
_SAME_PEAK = 2.0  # squared distance in the metrics of both
_SAME_HEIGHT = 0.1  # in log density
# A plateau's metric can vanish, so no peak counts as more than e^10 times wider than the highest.
_MOST_WIDENING = 10.0
NEGLIGIBLE_LOG_MASS = 12.0  # below the total, with room for the error of Laplace's approximation


class Peaks(NamedTuple):
    """In order of mass. Each field has the leading axis CAPACITY."""

    local: Local
    log_mass: jax.Array  # by Laplace's approximation; -inf in an empty slot
    hits: jax.Array  # climbs that converged there

    @classmethod
    def none(cls, theta: jax.Array) -> "Peaks":
        nothing, points = jnp.full(CAPACITY, -jnp.inf, theta.dtype), jnp.tile(theta, (CAPACITY, 1))
        local = Local(points, nothing, 0 * points, jnp.tile(jnp.eye(len(theta)), (CAPACITY, 1, 1)))
        return cls(local, nothing, jnp.zeros(CAPACITY, jnp.int32))

    @property
    def exist(self) -> jax.Array:
        return jnp.isfinite(self.log_mass[0])

    @property
    def log_total(self) -> jax.Array:
        return log_sum_exp(self.log_mass)

    @property
    def summit_heights(self) -> jax.Array:
        """The log densities where some climb has converged."""
        return jnp.where(self.hits > 0, self.local.log_density, -jnp.inf)

    @property
    def top(self) -> jax.Array:
        return self.summit_heights.max()

    @property
    def summit_masses(self) -> jax.Array:
        """The log masses, less those of climbs cut short below a summit, which may be on its slope."""
        return jnp.where((self.hits > 0) | (self.local.log_density > self.top), self.log_mass, -jnp.inf)

    @property
    def weighty(self) -> jax.Array:
        """Whether each is a summit that would show in a histogram."""
        return matter(self.summit_masses)


def log_volumes(local: Local) -> jax.Array:
    """By Laplace's approximation."""
    return local.theta.shape[1] / 2 * np.log(2 * np.pi).item() - log_abs_diagonal(local.root)


def matter(log_masses: jax.Array) -> jax.Array:
    return log_masses > log_sum_exp(log_masses) - NEGLIGIBLE_LOG_MASS / 2


def offsets_from(origin: jax.Array, theta: jax.Array, domain: Domain) -> jax.Array:
    """The shorter way round, for a periodic parameter."""
    offsets = theta - origin
    if not any(domain.periodic):
        return offsets
    period = jnp.where(domain.wraps, domain.width, 1)
    return jnp.where(domain.wraps, (offsets + period / 2) % period - period / 2, offsets)


def squared_distances(local: Local, theta: jax.Array, domain: Domain) -> jax.Array:
    """(peaks, points): from each peak, in its own metric, to each of the points."""
    offsets = offsets_from(local.theta[:, None], theta, domain)
    return (einsum("pab,pnb->pna", local.root, offsets) ** 2).sum(-1)


def _owners(may_join: jax.Array, rank: jax.Array) -> jax.Array:
    """For each place, the highest that it may join and that joins no other.

    Otherwise a climb that ends between two peaks would take in the lower one, and vanish into the higher.
    """

    def settle(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # Each may stay, and so joins only higher ones, which settle first.
        open_to = (may_join & (state[0] == place)) | (place[:, None] == place)
        owner = jax.lax.argmax(jnp.where(open_to, rank, -jnp.inf), 1, jnp.int32)
        return owner, (owner != state[0]).any()

    place = jnp.arange(len(rank), dtype=jnp.int32)
    return jax.lax.while_loop(lambda state: state[1], settle, (place, jnp.array(True)))[0]


def with_ends(peaks: Peaks, ends: Ends, domain: Domain) -> Peaks:
    """Each end joins the highest peak that it coincides with, or becomes one."""
    local = join(peaks.local, ends.local._replace(theta=domain.wrap(ends.local.theta)))
    usable = local.is_finite()
    height = jnp.where(usable, local.log_density, -jnp.inf)
    local = choose(usable, local, take(local, jnp.full(len(height), jnp.argmax(height))))
    distances = squared_distances(local, local.theta, domain)
    same = jnp.maximum(distances, distances.T) < _SAME_PEAK
    rank = (height - height.max()).astype(jnp.float32)
    arrivals = jnp.concatenate([peaks.hits, ends.converged]) * usable
    # A climb that is only passing would carry a low summit off, and it would be found anew for ever.
    passing = (arrivals[:, None] > 0) & (arrivals == 0) & (height > height[:, None] + _SAME_HEIGHT)
    owner = _owners(same & usable & ~passing, rank)
    hits = jnp.zeros(len(height), jnp.int32).at[owner].add(jnp.int32(arrivals))

    log_volume = log_volumes(local)
    log_mass = height + jnp.minimum(log_volume, log_volume[jnp.argmax(rank)] + _MOST_WIDENING)
    distinct = usable & (owner == jnp.arange(len(owner)))
    log_mass = jnp.where(distinct, log_mass, -jnp.inf)
    local = local._replace(log_density=jnp.where(distinct, height, -jnp.inf))
    kept = largest(nan_to_num(log_mass - log_mass.max(), nan=-jnp.inf), CAPACITY)
    return take(Peaks(local, log_mass, jnp.where(distinct, hits, 0)), kept)


def unseen_share(peaks: Peaks, leading: int) -> jax.Array:
    """The chance that the next climb to reach one of the `leading` peaks finds a new one (Good 1953)."""
    hits = peaks.hits[:leading]
    return (hits == 1).sum() / jnp.maximum(hits.sum(), 1)
