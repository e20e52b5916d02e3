"""SOAP (Vyas et al. 2024) as an optax transformation: Adam in the eigenvectors of each matrix's gradients.

Fitting a small network closely is badly conditioned. On a thin sheet, optax's Muon leaves three times the
error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from tangentjax._core.factoring import eigh
from tangentjax._core.linalg import matmul
from tangentjax._core.trees import PyTree


class _State(NamedTuple):
    step: jax.Array
    momentum: PyTree
    square: PyTree  # of the gradient, in the eigenvectors
    grams: PyTree  # of each gradient's rows, and of its columns
    axes: PyTree  # their eigenvectors


def scale_by_soap(b1: float = 0.95, b2: float = 0.98, interval: int = 50) -> optax.GradientTransformation:
    """For a pytree of matrices. The eigenvectors are found anew after each `interval` of steps."""

    def init(matrices: PyTree) -> _State:
        zeros = optax.tree.zeros_like(matrices)
        axes = jax.tree.map(lambda x: tuple(jnp.eye(side, dtype=x.dtype) for side in x.shape), matrices)
        return _State(jnp.int32(0), zeros, zeros, optax.tree.scale(1e-9, axes), axes)

    def update(gradients: PyTree, state: _State, params: Any = None) -> tuple[PyTree, _State]:
        is_due = state.step % interval == 0
        axes = jax.lax.cond(
            is_due, lambda: jax.tree.map(lambda x: eigh(x)[1], state.grams), lambda: state.axes
        )

        def turned(matrices: PyTree) -> PyTree:
            return jax.tree.map(lambda x, pair: matmul(matmul(pair[0].T, x), pair[1]), matrices, axes)

        def step(momentum: jax.Array, square: jax.Array, pair: tuple[jax.Array, jax.Array]) -> jax.Array:
            return matmul(matmul(pair[0], momentum * jax.lax.rsqrt(square + 1e-24)), pair[1].T)

        momentum = optax.tree.update_moment(gradients, state.momentum, b1, 1)
        square = optax.tree.update_moment(turned(gradients), state.square, b2, 2)
        grams = jax.tree.map(lambda x: (matmul(x, x.T), matmul(x.T, x)), gradients)
        state = _State(state.step + 1, momentum, square, optax.tree.add_scale(grams, b2, state.grams), axes)
        return jax.tree.map(step, turned(momentum), square, axes), state

    return optax.GradientTransformation(init, update)


def soap(rate: float, steps: int, warmup: int = 50) -> optax.GradientTransformation:
    """The rate rises over the warm-up, and then falls linearly to zero."""
    rise, fall = optax.linear_schedule(0, rate, warmup), optax.linear_schedule(rate, 0, steps - warmup)
    return optax.chain(
        scale_by_soap(), optax.scale_by_learning_rate(optax.join_schedules([rise, fall], [warmup]))
    )
