"""A small sequential Monte Carlo run from the whole region to the posterior (Del Moral et al. 2006).

It finds plateaus, slabs and a funnel's mouth, which hold mass and have no peak. It only has to reach them,
not weigh them. Nothing is optimised here: the particles themselves are the finding.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.selecting import choice, shares
from tangentjax._core.stages import stage
from tangentjax._core.trees import choose, repeat, settings, take
from tangentjax._evaluation.evaluator import Evaluator, Values, pad
from tangentjax._search.optimiser.multistart import SLOTS, Starts
from tangentjax._search.starts.kind import StartKind
from tangentjax._search.state import Effort, Particles, Search
from tangentjax._target.model import nan_to_impossible

_RISES = np.geomspace(1e-18, 1, 96)  # the grid on which the next inverse temperature is chosen


@settings
class Tempering(StartKind):
    moves: int = 4  # Metropolis steps at each temperature
    kept_share: float = 0.5  # the effective share of the particles that a cooling leaves
    longest_step: float = 1.7  # times a difference of particles, over the root of their dimension
    step_range: float = 30.0  # the longest over the shortest
    sparse_share: float = 0.3  # of the steps, which move only a few parameters
    jitter: float = 0.3  # of the particles' spread; it parts copies, and leaves the span of a few ancestors

    name = "tempering"

    def init(self, size: int) -> None:
        return None

    def is_due(self, search: Search, effort: Effort) -> jax.Array:
        """Only if half of the budget would pay for a posterior a thousand times narrower than the region."""
        particles = search.particles
        levels = int(8 + 6 * search.size**0.5) - particles.levels
        affordable = search.left(effort) > 2 * levels * self.moves * (len(particles.unit) + effort.grain)
        return (particles.beta < 1) & (levels > 0) & affordable & search.peaks.exist

    def propose(
        self, unit: jax.Array, search: Search, evaluator: Evaluator, effort: Effort
    ) -> tuple[Search, Starts]:
        """One level. The first only scatters the particles."""

        def move(index: Any, search: Search) -> Search:
            trial, theta, count, lots = self._trials(unit, index, search)
            return self._accept(search, trial, evaluator.values(theta, count), lots, index)

        return _without_starts(repeat(move, self.moves, search, using=(unit, evaluator)))

    @stage
    def _trials(self, unit: jax.Array, index: Any, search: Search) -> tuple[jax.Array, ...]:
        """Differential evolution (ter Braak 2006) with steps of many lengths, on the cube as a torus."""
        particles, (count, size) = search.particles, search.particles.unit.shape
        unit = jnp.resize(unit, (self.moves, count, 2 * size + 6))[index]
        each, noise, (first, second, length, sparse, accept, offset) = (
            unit[:, :size],
            unit[:, size:-6],
            unit[:, -6:].T,
        )
        difference = particles.unit[jnp.int32(first * count)] - particles.unit[jnp.int32(second * count)]
        difference += self.jitter * particles.unit.std(0) * (noise - 0.5)
        step = difference * (self.longest_step / size**0.5 * self.step_range ** -(length**2))[:, None]
        step = jnp.where(sparse[:, None] < self.sparse_share, difference * (each < max(1 / size, 0.2)), step)
        trial = jnp.where(particles.levels == 0, each, (particles.unit + step) % 1)
        # Scattering again is only for those that fell where the density is zero.
        needless = (particles.levels == 0) & jnp.isfinite(particles.log_ratio).all()
        return trial, pad(search.region.at(trial)), jnp.int32(count * ~needless), jnp.stack([accept, offset])

    @stage
    def _accept(
        self, search: Search, trial: jax.Array, values: Values, lots: jax.Array, index: Any
    ) -> Search:
        old = search.particles
        log_ratio = nan_to_impossible(values.log_density[: len(trial)] + search.region.log_volume(trial))
        accepted = jnp.isneginf(old.log_ratio) | (jnp.log(lots[0]) < old.beta * (log_ratio - old.log_ratio))
        place, log_ratio = choose(accepted, (trial, log_ratio), (old.unit, old.log_ratio))
        moved = old._replace(unit=place, log_ratio=log_ratio)
        particles = choose(index == self.moves - 1, self._cool(moved, lots[1, 0]), moved)
        return search.charged(values.calls)._replace(particles=particles)

    def _cool(self, particles: Particles, offset: jax.Array) -> Particles:
        count, top = len(particles.unit), particles.log_ratio.max()
        rises = (1 - particles.beta) * jnp.array(_RISES.tolist())
        weights = jnp.nan_to_num(jnp.exp(rises[:, None] * (particles.log_ratio - top)))
        effective = weights.sum(1) ** 2 / (weights**2).sum(1)
        level = jnp.maximum((effective >= self.kept_share * effective[0]).sum() - 1, 0)
        picked = choice(shares(jnp.log(weights[level])), (jnp.arange(count) + offset) / count)
        return Particles(
            *take((particles.unit, particles.log_ratio), picked),
            jnp.where(level == len(rises) - 1, 1, particles.beta + rises[level]),
            particles.log_evidence + rises[level] * top + jnp.log(weights[level].mean()),
            particles.levels + 1,
        )


@stage
def _without_starts(search: Search) -> tuple[Search, Starts]:
    return search, Starts.free(search.peaks.local.theta[:SLOTS], jnp.zeros(SLOTS))
