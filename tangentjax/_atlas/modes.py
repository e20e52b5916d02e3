"""Counts the separate regions of mass, as the groups of components that share samples."""

from typing import Any

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.linalg import largest
from .._core.selecting import choice, shares
from .._core.stages import stage
from .._geometry.frame import Frame
from .._posterior.diagnostics import MOST_MODES
from .._target.domain import Domain
from . import lookup, seams
from .mixture import BLOCK, Density, Mixture, features_of

_POINTS, _GRAIN = 4096, 512
_SHARED_BY, _SHARING_GAP = 3, 4.0  # a sample links its few likeliest components, if this near in log density
_SOLID_WEIGHT = 0.02  # of the mean, below which a sample lies between modes more than in one
_LEAST_SHARE = 1e-3  # of a mode that is counted


@stage(work="brief")
def mode_shares(
    mixture: Mixture, frame: Frame, window: Domain, theta: jax.Array, log_weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The number of modes, and the MOST_MODES largest shares, from weighted (n, s) samples."""
    (slots, size), batcher, weights = mixture.centre.shape, Batcher(), shares(log_weights)
    density = Density.of(mixture, batcher)
    top = density.log_peaks.max() + 1

    def likeliest(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        features = features_of(size, True).at(point)

        def energies(block: Any) -> jax.Array:
            defensive = block * BLOCK + jnp.arange(BLOCK) == 0
            return jnp.where(defensive, jnp.inf, top - density.log_terms(features, block, size)[1])

        return lookup.smallest(energies, density.blocks, slots, _SHARED_BY)

    def at(x: jax.Array, count: Any) -> tuple[jax.Array, jax.Array]:
        return batcher.map(likeliest, x, 16 * size * BLOCK, count, _GRAIN)[0]

    # The first half of the points measure the shares. The second are spread more evenly, to link thin tails.
    strata, solid = (jnp.arange(_POINTS) + 0.5) / _POINTS, jnp.minimum(weights * len(weights), _SOLID_WEIGHT)
    points = window.wrap(theta[jax.vmap(choice, (0, None))(jnp.stack([weights, solid]), strata).ravel()])
    found = seams.at_images(at, (0, jnp.inf), frame.to_frame(points), len(points), frame, window)
    near, energy = (jnp.moveaxis(part, 0, 1).reshape(len(points), -1) for part in found)
    # A point by a seam may be covered only in its image. Its own likeliest component is then in any mode.
    home = jnp.take_along_axis(near, jnp.argmin(energy, 1, keepdims=True), 1)
    near = jnp.where(energy < energy.min(1, keepdims=True) + _SHARING_GAP, near, home)

    def merge(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        labels = state[0].at[near].min(state[0][near].min(1, keepdims=True))
        return labels[labels], (labels != state[0]).any()

    labels, _ = jax.lax.while_loop(lambda state: state[1], merge, (jnp.arange(slots), jnp.array(True)))
    masses = jnp.zeros(slots).at[labels[home[:_POINTS, 0]]].add(1 / _POINTS)
    masses = jnp.where(masses >= _LEAST_SHARE, masses, 0)
    return (masses > 0).sum(dtype=jnp.int32), masses[largest(masses, MOST_MODES)]
