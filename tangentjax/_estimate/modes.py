"""Counts the separate regions of mass, as the groups of components that share samples."""

from typing import Any

import jax
import jax.numpy as jnp

from tangentjax._core import lookup
from tangentjax._core.batching import Batcher
from tangentjax._core.linalg import largest
from tangentjax._core.selecting import choice, shares
from tangentjax._core.stages import stage
from tangentjax._core.trees import settings
from tangentjax._geometry.whitening import Whitening
from tangentjax._posterior.diagnostics import MOST_MODES
from tangentjax._proposal import branch_cuts
from tangentjax._proposal.maps import BLOCK, Components, features_of
from tangentjax._proposal.mixture import Mixture
from tangentjax._target.space.domain import Domain

_GRAIN = 512


@settings
class ModeCounter:
    points: int = 4096  # samples that measure the shares
    shared_by: int = 3  # a sample links so many of its likeliest components, ...
    sharing_gap: float = 4.0  # ... if they are this near in log density
    solid_weight: float = 0.02  # of the mean, below which a sample lies between modes more than in one
    least_share: float = 1e-3  # of a mode that is counted

    @stage
    def count(
        self,
        components: Components,
        whitening: Whitening,
        window: Domain,
        theta: jax.Array,
        log_weights: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        """The number of modes, and the MOST_MODES largest shares, from weighted (n, s) samples."""
        (slots, size), batcher, weights = components.centre.shape, Batcher(), shares(log_weights)
        density = Mixture.start(components).density(batcher)
        top = density.log_peaks.max() + 1

        def likeliest(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            features = features_of(size, True).at(point)

            def energies(block: Any) -> jax.Array:
                defensive = block * BLOCK + jnp.arange(BLOCK) == 0
                return jnp.where(defensive, jnp.inf, top - density.log_terms(features, block, size)[1])

            return lookup.smallest(energies, density.blocks, slots, self.shared_by)

        def at(x: jax.Array, count: Any) -> tuple[jax.Array, jax.Array]:
            return batcher.map(likeliest, x, 16 * size * BLOCK, count, _GRAIN)

        # The first half of the points measure the shares. The second are spread more evenly, to link thin
        # tails.
        strata, solid = (
            (jnp.arange(self.points) + 0.5) / self.points,
            jnp.minimum(weights * len(weights), self.solid_weight),
        )
        points = window.wrap(theta[jax.vmap(choice, (0, None))(jnp.stack([weights, solid]), strata).ravel()])
        found = branch_cuts.at_images(
            at, (0, jnp.inf), whitening.whiten(points), len(points), whitening, window
        )
        near, energy = (jnp.moveaxis(part, 0, 1).reshape(len(points), -1) for part in found)
        # A point by a branch cut may be covered only in its image. Its own likeliest component is then in any
        # mode.
        home = jnp.take_along_axis(near, jnp.argmin(energy, 1, keepdims=True), 1)
        near = jnp.where(energy < energy.min(1, keepdims=True) + self.sharing_gap, near, home)

        def merge(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            labels = state[0].at[near].min(state[0][near].min(1, keepdims=True))
            return labels[labels], (labels != state[0]).any()

        labels, _ = jax.lax.while_loop(lambda state: state[1], merge, (jnp.arange(slots), jnp.array(True)))
        masses = jnp.zeros(slots).at[labels[home[: self.points, 0]]].add(1 / self.points)
        masses = jnp.where(masses >= self.least_share, masses, 0)
        return (masses > 0).sum(dtype=jnp.int32), masses[largest(masses, MOST_MODES)]
