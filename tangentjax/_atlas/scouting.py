"""Scouts, which look for mass where the draws do not go.

Draws seldom hit a thin, curved ridge beyond the last component. So scouts jump far along it from the
draws, and return to its crest by Gauss-Newton steps on one chart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.factoring import whitening
from .._core.linalg import apply, largest, log_abs_diagonal, matmul
from .._core.stages import stage
from .proposal import Bells
from .sampling import BLOCK, Survey, in_window, shares, weigh
from .surrogate import Surrogate

SCOUTS = 256
_STAYING, _GROUP = 64, 48  # the first stay at the heaviest draws, and four groups jump
_NEWTON_STEPS = 3


class Scouts(NamedTuple):
    seen: Survey
    root: jax.Array  # triangular, with root^T root the covariance of a patch there

    @property
    def log_volume(self) -> jax.Array:
        return self.root.shape[1] / 2 * np.log(2 * np.pi).item() + log_abs_diagonal(self.root)


def scout(key: jax.Array, surrogate: Surrogate, bells: Bells, found: Survey, batcher: Batcher) -> Scouts:
    x, landed, root = _land(key, surrogate, found, batcher)
    return Scouts(_first(weigh(surrogate, bells, x, landed, SCOUTS, batcher)), root)


@stage
def _first(block: Survey) -> Survey:
    return block.rows(slice(SCOUTS))


@stage(static_argnames="batcher")
def _land(
    key: jax.Array, surrogate: Surrogate, found: Survey, batcher: Batcher
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Where they land, padded to a block, whether each place is usable, and the patch there."""
    size = found.x.shape[1]
    weights = shares(found.log_weights / 2)
    offsets = found.x - matmul(weights, found.x)
    root = whitening(matmul(offsets.T * weights, offsets) + 0.2 * jnp.eye(size))
    # The ends of a ridge are among the draws of some weight that are furthest from the mean or from a chart.
    solid = jnp.minimum(10 * len(found.x) * shares(found.log_weights), 1)
    outward = (matmul(offsets, root.T) ** 2).sum(1)
    ranks = jnp.stack([found.log_weights, solid * outward, solid * found.estimate.distance])
    best = largest(ranks, _STAYING)
    # The sequence is evenly spread, so its first draws are a fair choice from the proposal.
    origins = jnp.concatenate([best[0], best[:, :_GROUP].ravel(), jnp.arange(_GROUP)])
    reach = np.concatenate([np.zeros(_STAYING), np.resize(2.0 ** np.arange(-2, 6), 4 * _GROUP)])
    jumps = jax.random.normal(key, (SCOUTS, size)) * jnp.asarray(reach, float)[:, None]

    # A chart's metric is bounded by the base's spread, which may have proved far too narrow.
    loosening = jnp.eye(size) - matmul(root.T, root)

    def one(arguments: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, chart, jump = arguments

        def move(step: jax.Array, state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
            x = state[0]
            gradient, metric = surrogate.patch_at(x, chart)
            root = whitening(metric - loosening)
            white_step = jnp.where(step == 0, jump, apply(root, gradient) * (jump[0] != 0))
            return x + apply(root.T, white_step), x, root

        return jax.lax.fori_loop(0, _NEWTON_STEPS + 2, move, (x, x, jnp.eye(size)))[1:]

    point_bytes = 2 * surrogate.charts.coefficients[0].nbytes
    (x, root), _ = batcher.map(one, (found.x[origins], found.estimate.nearest[origins], jumps), point_bytes)
    landed = in_window(surrogate.frame, surrogate.window, x) & jnp.isfinite(root).all((1, 2))
    padding = (0, BLOCK - SCOUTS)
    return jnp.pad(jnp.where(landed[:, None], x, 0), (padding, (0, 0))), jnp.pad(landed, padding), root
