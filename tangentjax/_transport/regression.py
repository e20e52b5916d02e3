"""The law of one coordinate given a few others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.linalg import matmul
from tangentjax._core.trees import choose, settings
from tangentjax._transport.maps import Law, limited


@settings
class Regression:
    sweeps: int = 4
    outlier: float = 8.0  # root mean squares, beyond which a score counts no more

    def fit(
        self, features: jax.Array, weights: jax.Array, noise: jax.Array, x: jax.Array, score: jax.Array
    ) -> Law:
        """One coordinate's law, by turns of least squares for its place and Newton's step for its scale.

        The ridge on a coefficient follows its last value, which drives the insignificant ones to zero.
        Their noise would add up over thousands of coordinates.
        """
        count = features.shape[1]
        pairs = (features[:, :, None] * features[:, None]).reshape(len(x), -1)
        is_first = np.arange(count) == 0

        def gram(factor: jax.Array) -> jax.Array:
            return matmul(weights * factor, pairs).reshape(count, count)

        def sweep(turn: int, state: tuple[Law, jax.Array, jax.Array, jax.Array]) -> tuple[Any, ...]:
            law, place_sizes, slope_sizes, misfit = state
            scale = law.unit * jnp.exp(limited(matmul(features, law.slopes)))
            pull = scale * score
            limit = self.outlier * jnp.sqrt(matmul(weights, pull**2))
            pull = jnp.clip(pull, -limit, limit)
            aim, across = weights * (x / scale + pull), gram(1 / scale)
            normal = jnp.block([[gram(scale**-2), across], [across, gram(jnp.ones_like(x))]])
            aims = jnp.append(matmul(aim / scale, features), matmul(aim, features))
            place = _solve(normal, noise * misfit / place_sizes, aims)
            outer, inner = jnp.split(place, 2)
            v = (x - matmul(features, outer)) / scale - matmul(features, inner)

            misfit, size = matmul(weights, (v + pull) ** 2) + 1e-6, matmul(weights, v**2 + pull**2)
            ridge = jnp.where(is_first, 0, noise * misfit / slope_sizes)
            slope = matmul(weights * (v**2 - pull**2), features) - ridge * law.slopes
            step = _solve(2 * gram(v**2 + pull**2), ridge, slope)
            law = Law(outer, (law.slopes + step) * ~is_first, inner, law.unit * jnp.exp(step[0]))
            place_sizes = jnp.where(np.append(is_first, 0 * is_first), 1e3, place**2 + 1e-12)
            # The first turn has one scale, which makes the two shifts the same, so it only starts the slopes.
            sizes = choose(turn == 0, broad, (place_sizes, law.slopes**2 / size + 1e-12))
            return law, *sizes, misfit

        zeros, one = jnp.zeros(count), jnp.ones(())
        broad = jnp.append(zeros + 10, zeros + 1), zeros + 1
        return jax.lax.fori_loop(0, self.sweeps, sweep, (Law(zeros, zeros, zeros, one), *broad, one))[0]


def _solve(matrix: jax.Array, ridge: jax.Array, vector: jax.Array) -> jax.Array:
    """By Gauss-Jordan, since a stack of small systems is slow in LAPACK. The matrix is positive."""
    size, eps = len(vector), jnp.finfo(vector.dtype).eps
    table = jnp.column_stack([matrix + jnp.diag(ridge + 100 * eps * jnp.diag(matrix)), vector])

    def eliminate(index: int, table: jax.Array) -> jax.Array:
        column = table[:, index] - (jnp.arange(size) == index)
        return table - column[:, None] * table[index] / table[index, index]

    return jax.lax.fori_loop(0, size, eliminate, table)[:, -1]
