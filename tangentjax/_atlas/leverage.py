"""A far draw counts by its part in a variance, which can be large though its weight is slight."""

import jax
import jax.numpy as jnp

from .._core.lean import nan_to_num
from .._core.linalg import matmul

_FAR, _FARTHEST = 4.0, 1e12  # deviations; the square of the second fits float32


def standardised(theta: jax.Array, samples: jax.Array, weights: jax.Array) -> jax.Array:
    """(n, s) points less the weighted samples' mean, over their standard deviations."""
    mean = matmul(weights, samples)
    return nan_to_num((theta - mean) / jnp.sqrt(matmul(weights, (samples - mean) ** 2)))


def leverage(theta: jax.Array, weights: jax.Array) -> jax.Array:
    """Of (n, s) weighted draws: the factor on each one's weight, which is 1 in the bulk."""
    return (jnp.clip(jnp.abs(standardised(theta, theta, weights)).max(1), _FAR, _FARTHEST) / _FAR) ** 2
