"""The archive: the distinct places at which optimisations have ended, and how often."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.linalg import einsum, largest, log_abs_diagonal
from tangentjax._core.trees import choose, join, settings, take
from tangentjax._geometry.local import Local, conditional_scale
from tangentjax._search.optimiser.multistart import SLOTS, Ends, Starts
from tangentjax._target.space.domain import Domain

CAPACITY = 192
NEGLIGIBLE_LOG_MASS = 12.0  # below the total, with room for the error of Laplace's approximation


class Peaks(NamedTuple):
    """In order of mass. Each field has the leading axis CAPACITY."""

    local: Local
    log_mass: jax.Array  # by Laplace's approximation; -inf in an empty slot
    hits: jax.Array  # optimisations that converged there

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
        return jax.nn.logsumexp(self.log_mass)

    @property
    def highest(self) -> Local:
        return take(self.local, jnp.argmax(self.local.log_density))

    @property
    def summit_heights(self) -> jax.Array:
        """The log densities where some optimisation has converged."""
        return jnp.where(self.hits > 0, self.local.log_density, -jnp.inf)

    @property
    def top(self) -> jax.Array:
        return self.summit_heights.max()

    @property
    def summit_masses(self) -> jax.Array:
        """The log masses, less those of optimisations cut short below a summit, which may be on its slope."""
        return jnp.where((self.hits > 0) | (self.local.log_density > self.top), self.log_mass, -jnp.inf)

    @property
    def weighty(self) -> jax.Array:
        """Whether each is a summit that would show in a histogram."""
        return matter(self.summit_masses)


class Ridges(NamedTuple):
    """Where optimisations with a pinned parameter ended."""

    theta: jax.Array  # (SLOTS, s)
    log_mass: jax.Array  # (SLOTS,), of the stretch that each stands for

    @classmethod
    def none(cls, theta: jax.Array) -> "Ridges":
        return cls(jnp.tile(theta, (SLOTS, 1)), jnp.full(SLOTS, -jnp.inf, theta.dtype))

    def set_aside(self, peaks: Peaks, starts: Starts, ends: Ends) -> tuple["Ridges", Ends]:
        """Pinned ends are no peaks, and would crowd the first charts. One above every peak is a find."""
        on_axis, local = starts.tether > 0, ends.local
        pinned, scale = on_axis.any(1), conditional_scale(local.root)
        local = local._replace(root=local.root * jnp.where(on_axis, scale / starts.size, 1)[:, None])
        log_mass = jnp.where(pinned & local.is_finite(), local.log_density + log_volumes(local), -jnp.inf)
        lower = pinned & (local.log_density <= peaks.local.log_density.max())
        local = local._replace(log_density=jnp.where(lower, -jnp.inf, local.log_density))
        ridges = choose(pinned.any(), Ridges(local.theta, log_mass), self)
        return ridges, ends._replace(local=local, converged=ends.converged & ~pinned)


def log_volumes(local: Local) -> jax.Array:
    """By Laplace's approximation."""
    return local.theta.shape[1] / 2 * np.log(2 * np.pi).item() - log_abs_diagonal(local.root)


def matter(log_masses: jax.Array) -> jax.Array:
    return log_masses > jax.nn.logsumexp(log_masses) - NEGLIGIBLE_LOG_MASS / 2


def squared_distances(local: Local, theta: jax.Array, domain: Domain) -> jax.Array:
    """(peaks, points): from each peak, in its own metric, to each of the points."""
    return (einsum("pab,pnb->pna", local.root, domain.offsets(local.theta[:, None], theta)) ** 2).sum(-1)


@settings
class Archive:
    same_peak: float = 2.0  # squared distance, in the metrics of both
    same_height: float = 0.1  # in log density
    most_log_widening: float = 10.0  # of a peak's volume over the highest's, since a plateau has no metric

    def add(self, peaks: Peaks, ends: Ends, domain: Domain) -> Peaks:
        """Each end joins the highest peak that it coincides with, or becomes one."""
        local = join(peaks.local, ends.local._replace(theta=domain.wrap(ends.local.theta)))
        usable = local.is_finite()
        height = jnp.where(usable, local.log_density, -jnp.inf)
        local = choose(usable, local, take(local, jnp.argmax(height)))
        distances = squared_distances(local, local.theta, domain)
        same = jnp.maximum(distances, distances.T) < self.same_peak
        rank = (height - height.max()).astype(jnp.float32)
        arrivals = jnp.concatenate([peaks.hits, ends.converged]) * usable
        # An end that is only passing would carry a low summit off, and it would be found anew for ever.
        passing = (arrivals[:, None] > 0) & (arrivals == 0) & (height > height[:, None] + self.same_height)
        owner = _owners(same & usable & ~passing, rank)
        hits = jnp.zeros(len(height), jnp.int32).at[owner].add(jnp.int32(arrivals))
        log_volume = log_volumes(local)
        log_mass = height + jnp.minimum(log_volume, log_volume[jnp.argmax(rank)] + self.most_log_widening)
        distinct = usable & (owner == jnp.arange(len(owner)))
        log_mass = jnp.where(distinct, log_mass, -jnp.inf)
        local = local._replace(log_density=jnp.where(distinct, height, -jnp.inf))
        kept = largest(jnp.where(distinct, (log_mass - log_mass.max()).clip(-1e30), -jnp.inf), CAPACITY)
        return take(Peaks(local, log_mass, jnp.where(distinct, hits, 0)), kept)


def _owners(may_join: jax.Array, rank: jax.Array) -> jax.Array:
    """For each place, the highest that it may join and that joins no other.

    Otherwise an end between two peaks would take in the lower one, and vanish into the higher.
    """

    def settle(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # Each may stay, and so joins only higher ones, which settle first.
        open_to = (may_join & (state[0] == place)) | (place[:, None] == place)
        owner = jax.lax.argmax(jnp.where(open_to, rank, -jnp.inf), 1, jnp.int32)
        return owner, (owner != state[0]).any()

    place = jnp.arange(len(rank), dtype=jnp.int32)
    return jax.lax.while_loop(lambda state: state[1], settle, (place, jnp.array(True)))[0]
