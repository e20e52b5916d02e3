"""Jumps between modes, which give each its share: the deterministic jumps of Pompe et al. (2020).

A point keeps its place relative to its mode, measured in that mode's metric.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.factoring import solve_root
from tangentjax._core.linalg import log_abs_diagonal, matmul
from tangentjax._core.selecting import choice, shares
from tangentjax._core.trees import take
from tangentjax._geometry.local import Local
from tangentjax._search.archive import NEGLIGIBLE_LOG_MASS, Peaks, squared_distances
from tangentjax._target.space.domain import Domain

_SHORTFALL = 5.0  # a mode that is visited this many times less than Laplace's approximation says is missed
_MOST_MISSED = 0.01  # of the mass


class Modes(NamedTuple):
    local: Local
    share: jax.Array  # by Laplace's approximation, and zero in an empty slot

    @classmethod
    def of(cls, peaks: Peaks) -> "Modes":
        # An optimisation that was cut short may lie on the flank of another peak.
        sound = (peaks.hits > 0) | ~(peaks.hits > 0).any()
        matters = sound & (
            peaks.log_mass > jnp.where(sound, peaks.log_mass, -jnp.inf).max() - NEGLIGIBLE_LOG_MASS
        )
        return cls(peaks.local, shares(jnp.where(matters, peaks.log_mass, -jnp.inf)))

    @property
    def several(self) -> jax.Array:
        return (self.share > 0).sum() > 1

    def owner(self, theta: jax.Array, domain: Domain) -> jax.Array:
        """The mode whose Laplace approximation is highest at one point."""
        heights = self.local.log_density - squared_distances(self.local, theta[None], domain)[:, 0] / 2
        return jnp.argmax(jnp.where(self.share > 0, heights, -jnp.inf))

    def seats(self, count: int) -> jax.Array:
        """A mode for each of `count` chains, in proportion to mass, by Sainte-Lague's rule."""
        quotients = self.share[:, None] / (2 * jnp.arange(count) + 1)
        return jnp.argsort(-quotients.ravel())[:count] // count

    def are_missed(self, visits: jax.Array) -> jax.Array:
        return jnp.where(_SHORTFALL * visits / visits.sum() < self.share, self.share, 0).sum() > _MOST_MISSED


def propose(modes: Modes, domain: Domain, theta: jax.Array, unit: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A point in a mode chosen by mass, and the log of the Hastings ratio."""
    source, goal = modes.owner(theta, domain), choice(modes.share, unit)
    here, there = take(modes.local, source), take(modes.local, goal)
    step = solve_root(there.root, matmul(here.root, domain.offsets(here.theta, theta)))
    landing = there.theta + step
    reversible = (modes.owner(landing, domain) == goal) & ~(
        domain.wraps & (2 * jnp.abs(step) > domain.width)
    ).any()
    log_ratio = log_abs_diagonal(here.root) - log_abs_diagonal(there.root)
    return landing, jnp.where(
        reversible, log_ratio + jnp.log(modes.share[source] / modes.share[goal]), -jnp.inf
    )
