"""Coordinates centred and whitened by the base, since raw parameters differ by many orders of magnitude."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.factoring import invert_lower, upper_root
from tangentjax._core.linalg import diagonal, diagonal_matrix, matmul
from tangentjax._target.space.domain import Domain


class Whitening(NamedTuple):
    centre: jax.Array
    basis: jax.Array  # theta = centre + basis @ x
    inverse: jax.Array
    spread: jax.Array  # each parameter's standard deviation
    scale: jax.Array  # the same with the others held

    def whiten(self, theta: jax.Array) -> jax.Array:
        return matmul(theta - self.centre, self.inverse.T)

    def unwhiten(self, x: jax.Array) -> jax.Array:
        return self.centre + matmul(x, self.basis.T)


def fit_whitening(points: jax.Array, used: jax.Array, domain: Domain) -> Whitening:
    """Fitted to the points where `used` holds. Few or identical points still give a basis of full rank."""
    size = points.shape[1]
    share = (used / used.sum()).astype(points.dtype)[:, None]
    offsets = jnp.where(used[:, None], points - points[0], 0)
    mean = (share * offsets).sum(0)
    largest = jnp.abs(offsets).max(0)
    moves = largest > 0
    unit = (offsets - mean) / jnp.where(moves, largest, 1) * jnp.sqrt(share)
    deviation = jnp.linalg.norm(unit, axis=0)
    guess = jnp.minimum(domain.width / 4, jnp.where(points[0] == 0, 1, jnp.abs(points[0])))
    spread = jnp.where(moves, largest * deviation, guess)
    floor = jnp.where(moves & (used.sum() > 2 * size), 10 * jnp.finfo(points.dtype).eps ** 0.75, 1)
    root = upper_root(jnp.vstack([unit / jnp.where(moves, deviation, 1), diagonal_matrix(floor)]))
    factor = root.T * jnp.sign(diagonal(root))
    inverse = invert_lower(factor)
    scale = spread / jnp.linalg.norm(inverse, axis=0)
    return Whitening(points[0] + mean, spread[:, None] * factor, inverse / spread, spread, scale)
