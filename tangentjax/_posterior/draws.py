"""What a method hands over, and the checks that both methods share."""

from typing import Any

import jax
import jax.numpy as jnp

from tangentjax._core.batching import Batcher
from tangentjax._core.stages import stage
from tangentjax._core.trees import record, static
from tangentjax._evaluation.calls import Calls
from tangentjax._posterior.outskirts import Outskirts
from tangentjax._target.space.coordinates import Coordinates


@record
class Draws:
    samples: jax.Array
    log_weights: jax.Array
    error: jax.Array
    status: jax.Array
    calls: Calls
    derivatives: str = static()
    log_evidence: Any = float("nan")  # less the likelihood's constant
    log_evidence_error: Any = float("nan")
    epsilon: Any = float("nan")
    search_reach: Any = float("nan")
    num_modes: Any = 0  # where the method does not count them
    mode_shares: jax.Array | None = None
    ess: jax.Array | None = None  # where the draws are not independent
    outskirts: Outskirts | None = None
    base: jax.Array | None = None  # some of its points, for plots
    error_ratios: jax.Array | None = None  # the paper's error weights over its weights


def audited_error(log_approximate: jax.Array, log_true: jax.Array) -> jax.Array:
    """The Hellinger distance between two densities, from their importance weights at the same draws.

    The weights are not normalised apart: if every draw sat on a false peak, that would hide it.
    """
    top = jnp.maximum(log_approximate.max(), log_true.max())
    approximate, true = jnp.exp((log_approximate - top) / 2), jnp.exp((log_true - top) / 2)
    return jnp.sqrt(((approximate - true) ** 2).sum() / (approximate**2 + true**2).sum())


def in_user_coordinates(coordinates: Coordinates, theta: jax.Array) -> jax.Array:
    """(n, s) working points as flat rows of the user's parameters."""
    return theta if coordinates.is_identity else _to_user(coordinates, theta)


@stage
def _to_user(coordinates: Coordinates, theta: jax.Array) -> jax.Array:
    return Batcher().map(coordinates.to_user, theta, 64 * coordinates.user_domain.lower.size)
