"""A far draw counts by its part in a variance, which can be large though its weight is slight.

At D deviations from the mean that part goes as D^2. So does the best proposal for a variance, over the
posterior, and so should a draw's chance of an audit and of surviving the thinning.
"""

from typing import Any

import jax
import jax.numpy as jnp

from tangentjax._core.linalg import matmul
from tangentjax._core.trees import settings

_FARTHEST = 1e12  # deviations, whose square fits float32
_VARIANCE_LIMIT, _MOST_KURTOSIS = 0.05, 100


def _deviations(theta: jax.Array, weights: jax.Array) -> jax.Array:
    """Of each of (n, s) weighted draws, in the parameter where it lies furthest from their mean."""
    weights /= weights.sum()
    offsets = theta - matmul(weights, theta)
    return jnp.minimum(
        jnp.nan_to_num(jnp.abs(offsets) / jnp.sqrt(matmul(weights, offsets**2))).max(1), _FARTHEST
    )


def variance_error(theta: jax.Array, weights: jax.Array) -> jax.Array:
    """The Monte Carlo error of a variance of (n, s) weighted draws, over that variance, where it is worst."""
    offsets = jnp.where(weights[:, None] > 0, theta - matmul(weights, theta), 0)
    parts = weights[:, None] * offsets**2
    return jnp.linalg.norm(jnp.nan_to_num(parts / parts.sum(0)), axis=0).max()


def variance_limit(num_samples: Any) -> jax.Array:
    """On that error. A deviation's is half of it, and few samples cannot be held to the usual limit."""
    return jnp.maximum(_VARIANCE_LIMIT, jnp.sqrt(_MOST_KURTOSIS / num_samples))


@settings
class Leverage:
    onset: float = 4.0  # deviations, from which it grows
    # The proposal aims high from nearer in, because components spread along a faint branch only as fast as
    # draws fall there. That costs effective size, so it levels off, and grows again only far out.
    aim_onset: float = 2.0
    aim_level: float = 9.0
    far_aim_onset: float = 10.0

    def of(self, theta: jax.Array, weights: jax.Array) -> jax.Array:
        """Of (n, s) weighted draws: the factor on each one's weight, which is 1 in the bulk."""
        return jnp.maximum(_deviations(theta, weights) / self.onset, 1) ** 2

    def log_aim(self, theta: jax.Array, log_relative_weights: jax.Array) -> jax.Array:
        """The log of the factor by which the proposal aims above the posterior."""
        deviations = _deviations(theta, jnp.exp(jnp.minimum(log_relative_weights, 1)))
        near = jnp.clip((deviations / self.aim_onset) ** 2, 1, self.aim_level)
        return jnp.log(jnp.maximum(near, (deviations / self.far_aim_onset) ** 2))
