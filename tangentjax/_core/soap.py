"""SOAP (Vyas et al. 2024): Adam in the eigenvectors of each matrix's row and column gradients.

Fitting a small network closely is badly conditioned, and plain Adam leaves up to ten times the error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .factoring import eigh
from .linalg import matmul, transpose

_MOMENTUM, _MEMORY = 0.95, 0.98
_INTERVAL = 50  # steps between new eigenvectors, and of the warm-up


class _Matrix(NamedTuple):
    value: jax.Array
    momentum: jax.Array
    square: jax.Array  # of the gradient, in the eigenvectors
    rows: jax.Array
    columns: jax.Array

    @classmethod
    def start(cls, value: jax.Array) -> "_Matrix":
        rows, columns = (
            jnp.broadcast_to(1e-9 * jnp.eye(side, dtype=value.dtype), (*value.shape[:-2], side, side))
            for side in value.shape[-2:]
        )
        return cls(value, jnp.zeros_like(value), jnp.zeros_like(value), rows, columns)

    def after(self, gradient: jax.Array, left: jax.Array, right: jax.Array, rate: jax.Array) -> "_Matrix":
        def turned(matrix: jax.Array) -> jax.Array:
            return matmul(matmul(transpose(left), matrix), right)

        momentum = _MOMENTUM * self.momentum + (1 - _MOMENTUM) * gradient
        square = _MEMORY * self.square + (1 - _MEMORY) * turned(gradient) ** 2
        step = matmul(matmul(left, turned(momentum) * jax.lax.rsqrt(square + 1e-24)), transpose(right))
        return _Matrix(
            self.value - rate * step,
            momentum,
            square,
            _MEMORY * self.rows + matmul(gradient, transpose(gradient)),
            _MEMORY * self.columns + matmul(transpose(gradient), gradient),
        )


def minimise(
    loss: Callable[[list[jax.Array], jax.Array], jax.Array], start: list[jax.Array], steps: Any, rate: float
) -> list[jax.Array]:
    """Of `loss(matrices, step)`, over matrices or stacks of them. The rate falls linearly to zero."""

    def stretch(number: jax.Array, state: list[_Matrix]) -> list[_Matrix]:
        axes = [(eigh(each.rows)[1], eigh(each.columns)[1]) for each in state]

        def advance(index: jax.Array, state: list[_Matrix]) -> list[_Matrix]:
            step = number * _INTERVAL + index
            gradients = jax.grad(loss)([each.value for each in state], step)
            now = jnp.float32(rate * jnp.minimum((step + 1) / _INTERVAL, 1) * (1 - step / steps))
            return [each.after(g, *pair, now) for each, g, pair in zip(state, gradients, axes, strict=True)]

        return jax.lax.fori_loop(0, _INTERVAL, advance, state)

    last = jax.lax.fori_loop(0, steps // _INTERVAL, stretch, list(map(_Matrix.start, start)))
    return [each.value for each in last]
