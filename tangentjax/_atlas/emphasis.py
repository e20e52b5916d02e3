"""How far out a place lies, and the greater share of the draws that it is given for that."""

import jax
import jax.numpy as jnp

from .._core.selecting import shares
from .audit import Audited
from .leverage import standardised
from .sampling import Batch

_NEAR, _FAR = 2.0, 6.0  # deviations, between which the emphasis grows
_REMOTE = 30.0  # beyond which it grows again, so that a place gets a hundredth of its part in a variance


def deviations(theta: jax.Array, batch: Batch, audited: Audited) -> jax.Array:
    """Of (n, s) points from the posterior's mean, as a batch shows it."""
    return standardised(theta, batch.theta, shares(jnp.minimum(audited.log_weights, audited.log_mean + 1)))


def log_emphasis(batch: Batch, audited: Audited) -> jax.Array:
    """At each draw, the log of the factor by which the mixture aims above the posterior.

    Components spread along a branch only as fast as draws fall there, and a faint one gets few. The factor
    goes as the square of the largest deviation, like a draw's part in that parameter's variance.
    """
    furthest = jnp.abs(deviations(batch.theta, batch, audited)).max(1)
    return 2 * jnp.log(jnp.clip(furthest, _NEAR, _FAR) / _NEAR * jnp.maximum(furthest / _REMOTE, 1))
