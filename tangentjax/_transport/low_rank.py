"""Fits the map's linear part: a scale for each coordinate, and the axes along which that is most wrong."""

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.factoring import eigh, singly
from tangentjax._core.linalg import matmul
from tangentjax._transport.maps import LowRank
from tangentjax._transport.scored import Scored

_RIDGE = 1e-6  # on the covariances


def fit(draws: Scored, rank: int) -> tuple[LowRank, jax.Array]:
    """Also returns the largest deviation that it leaves."""
    centre, scale = draws.mean(draws.x), draws.scale
    root = jnp.sqrt(draws.weights)[:, None]
    x, score = root * (draws.x - centre) / scale, root * draws.score * scale
    axes, ridge = jnp.eye(len(centre)), jnp.asarray(_RIDGE)
    if rank < len(centre):
        # Axes that some chains' noise picked out would look extreme to those chains.
        halves = [[2**0.5 * part[side::2] for part in (x, score)] for side in (0, 1)]
        axes, (x, score) = _leading_axes(halves[0][0], halves[0][1], rank), halves[1]
        ridge += (rank * (draws.weights**2).sum()) ** 2  # few draws show few axes
    along = [matmul(part, axes.T) for part in (x, score)]
    spread, stiffness = (matmul(part.T, part) + ridge * jnp.eye(rank) for part in along)
    # The covariance that solves C stiffness C = spread.
    half, inverse_half = _power(stiffness, 0.5), _power(stiffness, -0.5)
    middle = _power(matmul(matmul(half, spread), half), 0.5)
    variances, turn = eigh(matmul(matmul(inverse_half, middle), inverse_half))
    stretch = jnp.sqrt(jnp.maximum(variances, _RIDGE**2))
    axes = matmul(turn.T, axes)
    layer = LowRank(centre, scale, axes, stretch, axes.T)
    z = x + matmul(matmul(along[0], turn) * (1 / stretch - 1), layer.axes)
    # What the fit leaves has the eigenvalues of `middle`.
    return layer, jnp.sqrt(jnp.maximum((z**2).sum(0).max(), eigh(middle)[0][-1]).clip(1))


def _power(matrix: jax.Array, exponent: float) -> jax.Array:
    values, vectors = eigh(matrix)
    return matmul(
        vectors * jnp.maximum(values, jnp.finfo(values.dtype).eps * values[-1]) ** exponent, vectors.T
    )


def _leading_axes(x: jax.Array, score: jax.Array, rank: int) -> jax.Array:
    """(rank, s), by subspace iteration on the covariances' difference, which is zero where all is well."""

    def turn(_: int, axes: jax.Array) -> jax.Array:
        moved = matmul(x.T, matmul(x, axes)) - matmul(score.T, matmul(score, axes))
        return singly(jnp.linalg.qr)(moved + 1e-3 * axes)[0]

    start = np.random.default_rng(0).standard_normal((x.shape[1], rank), np.float32).astype(x.dtype)
    return jax.lax.fori_loop(0, 3, turn, jnp.asarray(start)).T
