"""A small sequential Monte Carlo run from the whole region to the posterior (Del Moral et al. 2006).

It finds plateaus and slabs, which hold mass and have no peak. It only has to reach them, not weigh them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance
from .._core.batching import Batcher
from .._core.lean import nan_to_num
from .._core.selecting import choice, shares
from .._core.stages import stage
from .._core.trees import choose, repeat, take
from .._geometry.evaluation import GRAIN, Values, evaluate, pad
from .._target.model import Calls, nan_to_impossible
from .climbing import NEVER, SLOTS, Starts
from .region import Region
from .state import Effort, Kind, Particles, Proposal, Search, Setting, evaluations_left

MOVES = 4  # Metropolis steps at each temperature
_KEPT_SHARE = 0.5  # the effective share of the particles that a cooling leaves
_SMALLEST_RISE, _RISES = 1e-18, 96  # the grid on which the next inverse temperature is chosen


def most_levels(size: int) -> int:
    """Enough for a posterior about a thousand times narrower than the region along every axis."""
    return int(8 + 6 * size**0.5)


def _is_due(state: Search, effort: Effort, price: Any, batcher: Batcher) -> jax.Array:
    """Only if half of the budget would pay for all its levels."""
    particles = state.particles
    level = MOVES * (len(particles.unit) + batcher.stride(GRAIN))
    levels = most_levels(len(state.resolution)) - particles.levels
    affordable = evaluations_left(state, effort) > 2 * level * levels
    return (particles.beta < 1) & (levels > 0) & affordable & state.peaks.exist


def _cool(setting: Setting, state: Search) -> Proposal:
    """One level, from which nothing climbs. The first only scatters the particles."""
    seed, model, region = setting.seeds[1], setting.model, state.region

    def move(index: Any, moving: tuple[Particles, Calls]) -> tuple[Particles, Calls]:
        trial, theta, count, luck = _propose(seed, index, region, moving[0])
        values = evaluate(model, theta, count, setting.batcher)
        return _accept(region, *moving, trial, values, luck, index)

    return _without_starts(state, *repeat(move, MOVES, (state.particles, state.calls), using=(seed, model)))


KIND = Kind(_is_due, _cool)


@stage(work="brief")
def _without_starts(state: Search, particles: Particles, calls: Calls) -> Proposal:
    starts = Starts.untethered(state.peaks.local.theta[:SLOTS], jnp.zeros(SLOTS), jnp.inf)
    return Proposal(state._replace(particles=particles, calls=calls), starts, jnp.int32(NEVER))


@stage(work="brief")
def _propose(seed: jax.Array, index: Any, region: Region, particles: Particles) -> tuple[jax.Array, ...]:
    """Differential evolution (ter Braak 2006) with steps of many lengths, on the cube joined into a torus."""
    count, size = particles.unit.shape
    unit = chance.uniform(chance.fold(seed, particles.levels * MOVES + index), (count, size + 6))
    each, (first, second, length, sparse, accept, offset) = unit[:, :size], unit[:, size:].T
    difference = particles.unit[jnp.int32(first * count)] - particles.unit[jnp.int32(second * count)]
    # The jitter parts copies, and lets the particles leave the span of a few ancestors.
    jitter = 0.3 * particles.unit.std(0) * (each * 64 % 1 - 0.5)
    step = (difference + jitter) * (1.7 / size**0.5 * 30 ** -(length**2))[:, None]
    step = jnp.where(sparse[:, None] < 0.3, (difference + jitter) * (each < max(1 / size, 0.2)), step)
    trial = jnp.where(particles.levels == 0, each, (particles.unit + step) % 1)
    # Scattering again is only for those that fell where the density is zero.
    needless = (particles.levels == 0) & jnp.isfinite(particles.log_ratio).all()
    return trial, pad(region.at(trial)), jnp.int32(count * ~needless), jnp.stack([accept, offset])


@stage(work="brief")
def _accept(
    region: Region,
    particles: Particles,
    calls: Calls,
    trial: jax.Array,
    values: Values,
    luck: jax.Array,
    index: Any,
) -> tuple[Particles, Calls]:
    log_ratio = nan_to_impossible(values.log_density[: len(trial)] + region.log_volume(trial))
    accepted = jnp.isneginf(particles.log_ratio) | (
        jnp.log(luck[0]) < particles.beta * (log_ratio - particles.log_ratio)
    )
    unit, log_ratio = choose(accepted, (trial, log_ratio), (particles.unit, particles.log_ratio))
    moved = particles._replace(unit=unit, log_ratio=log_ratio)
    return choose(index == MOVES - 1, _reweight(moved, luck[1, 0]), moved), calls.plus(Calls(values.calls))


def _reweight(particles: Particles, offset: jax.Array) -> Particles:
    count, top = len(particles.unit), particles.log_ratio.max()
    rises = (1 - particles.beta) * jnp.asarray(np.geomspace(_SMALLEST_RISE, 1, _RISES), float)
    weights = nan_to_num(jnp.exp(rises[:, None] * (particles.log_ratio - top)))
    effective = weights.sum(1) ** 2 / (weights**2).sum(1)
    level = jnp.maximum((effective >= _KEPT_SHARE * effective[0]).sum() - 1, 0)
    picked = choice(shares(jnp.log(weights[level])), (jnp.arange(count) + offset) / count)
    return Particles(
        *take((particles.unit, particles.log_ratio), picked),
        jnp.where(level == _RISES - 1, 1, particles.beta + rises[level]),
        particles.log_evidence + rises[level] * top + jnp.log(weights[level].mean()),
        particles.levels + 1,
    )
