"""A mixture of the components, drawn from by shifted Sobol sequences.

q(x) = sum_k share_k ((1 - wide) N(z_k(x); 0, I) + wide N(z_k(x); 0, widening I)) |dz_k / dx|
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import Batcher
from tangentjax._core.linalg import apply, matmul, short_sum
from tangentjax._core.selecting import running_count, running_sum
from tangentjax._core.sobol import to_normal, uniforms
from tangentjax._core.trees import record, static
from tangentjax._proposal.fitting import OwnDraws, PopulationMonteCarlo
from tangentjax._proposal.maps import BLOCK, Components, features_of, substitute
from tangentjax._proposal.proposal import Proposal, Tries

_POINTS = 512  # weighed or drawn at a time


@record
class MixtureDensity:
    """The components as polynomials in the whitened coordinates, so that weighing is one matrix product."""

    forms: jax.Array  # (blocks, features, s * BLOCK)
    log_peaks: jax.Array  # (blocks, BLOCK), with the shares
    blocks: jax.Array  # in use
    wide_share: float = static()
    widening: float = static()

    def log_terms(self, features: jax.Array, block: Any, size: int) -> tuple[jax.Array, jax.Array]:
        """The log densities of a block's components and of their wide copies, each (BLOCK,)."""
        halves = short_sum(matmul(features, self.forms[block]).reshape(size, BLOCK) ** 2, 0) / 2
        narrow, wide = np.log([1 - self.wide_share, self.wide_share / self.widening ** (size / 2)]).tolist()
        log_peaks = self.log_peaks[block]
        return log_peaks + narrow - halves, log_peaks + wide - halves / self.widening

    def log_density(self, x: jax.Array, batcher: Batcher, count: Any) -> jax.Array:
        size = x.shape[1]

        def at(point: jax.Array) -> jax.Array:
            features = features_of(size, True).at(point)

            def add(block: Any, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
                narrow, wide = self.log_terms(features, block, size)
                top = jnp.maximum(sums[0], jnp.maximum(narrow, wide).max())
                added = (jnp.exp(narrow - top) + jnp.exp(wide - top)).sum()
                return top, sums[1] * jnp.exp(sums[0] - top) + added

            top, total = jax.lax.fori_loop(0, self.blocks, add, (jnp.full((), -1e30, x.dtype), jnp.ones(())))
            return top + jnp.log(total)

        return batcher.map(at, x, 16 * size * BLOCK, count, _POINTS)


@record
class Mixture(Proposal):
    epoch: jax.Array  # of the quasi-random sequences, which start anew with each fit
    drawn: jax.Array  # (K,), along each component's sequence
    defensive_share: float = static(default=0.02)  # of the draws, for the first component
    root_share: float = static(default=0.08)  # dealt by the root of the mass, so that faint components learn
    wide_share: float = static(default=0.15)  # of each component's draws, from a wider copy, for the tails
    fit: PopulationMonteCarlo = static(default=PopulationMonteCarlo())

    @classmethod
    def start(cls, components: Components) -> Self:
        return cls(components, jnp.int32(0), jnp.zeros(len(components.mass), jnp.int32))

    @property
    def widening(self) -> float:
        """The wide copies' factor in variance, less as dimensions are added and it reaches further out."""
        return (1 + 1.6 / self.components.centre.shape[1] ** 0.4) ** 2

    @property
    def shares(self) -> jax.Array:
        """Of the draws."""
        mass, root = self.components.mass, jnp.sqrt(self.components.mass)
        fitted = (1 - self.root_share - self.defensive_share) * mass / mass.sum()
        return (fitted + self.root_share * root / root.sum()).at[0].add(self.defensive_share)

    def draw(
        self, key: jax.Array, offset: jax.Array, count: Any, slots: int, batcher: Batcher
    ) -> tuple[Self, Tries]:
        components, (capacity, size) = self.components, self.components.centre.shape
        features, cumulative = features_of(size), running_sum(self.shares)
        shifts = jax.random.bits(jax.random.fold_in(key, self.epoch), (capacity, 1 + size), jnp.uint32)
        ends = jnp.minimum(jnp.int32(cumulative / cumulative[-1] * count + offset), count)
        number = jnp.diff(ends, prepend=0)
        passed = running_count(jnp.zeros(slots, jnp.int32).at[ends].add(1, mode="drop"))
        component = jnp.minimum(passed, components.used - 1)
        place = jnp.arange(slots, dtype=jnp.int32) + (self.drawn + number - ends)[component]
        own = np.nonzero(features.linear)[1]

        def one(arguments: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, OwnDraws]:
            component, place = arguments
            unit = uniforms(shifts[component], place)
            variance = jnp.where(unit[-1] < self.wide_share, self.widening, 1).astype(unit.dtype)
            z = jnp.sqrt(variance) * to_normal(unit[:-1])

            def solve(index: Any, y: jax.Array) -> jax.Array:
                row = components.rows[component, index]
                value = (z[index] - short_sum(row * features.at(y))) / row[jnp.asarray(own)[index]]
                return jnp.where(jnp.arange(size) == index, value, y)

            y = jax.lax.fori_loop(0, size, solve, jnp.zeros_like(z))
            x = components.centre[component] + apply(components.factor[component], y)
            return x, OwnDraws(y, z, 1 / variance)

        x, draws = batcher.map(one, (component, place), 8 * size * (size + 22), count, _POINTS)
        return dataclasses.replace(self, drawn=self.drawn + number), Tries(x, component, number, draws)

    def density(self, batcher: Batcher) -> MixtureDensity:
        components, size = self.components, self.components.centre.shape[1]

        def whitened(one: Components) -> jax.Array:
            return substitute(one.rows, one.root, -apply(one.root, one.centre), True)

        def of_block(block: Components) -> jax.Array:
            return jax.lax.collapse(jax.vmap(whitened)(block).T, 1)

        blocks = -(-components.used // BLOCK)
        grouped = jax.tree.map(lambda part: part.reshape(-1, BLOCK, *part.shape[1:]), components)
        forms = batcher.map(of_block, grouped, BLOCK * size * components.rows[0].nbytes, blocks, 1)
        log_peaks = jnp.log(self.shares) + components.log_height - size / 2 * np.log(2 * np.pi).item()
        return MixtureDensity(forms, log_peaks.reshape(-1, BLOCK), blocks, self.wide_share, self.widening)

    def refit(self, tries: Tries, log_weights: jax.Array, inside: jax.Array, batcher: Batcher) -> Self:
        fitted = self.fit.step(self.components, self.shares, tries, log_weights, inside, batcher)
        return dataclasses.replace(self, components=fitted, epoch=self.epoch + 1, drawn=0 * self.drawn)
