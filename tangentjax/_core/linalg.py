"""Small dense linear algebra. Products ask for full precision, which a GPU does not give by default."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

matmul = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")

_PIECE = 4096
_SHORT = 64  # terms, beyond which a library's sum is quicker, and rounds less


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _fused_sum(terms: jax.Array, axis: int) -> jax.Array:
    return jax.lax.reduce(
        terms, np.zeros((), terms.dtype), lambda a, b: jax.lax.sub(a, jax.lax.neg(b)), (axis,)
    )


@_fused_sum.defjvp
def _(axis: int, primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return primals[0].sum(axis), tangents[0].sum(axis)


def short_sum(terms: jax.Array, axis: int = -1) -> jax.Array:
    """`terms.sum(axis)`, for a sum of a few products that is taken at many points.

    On a CPU XLA hands a plain sum to a library, which takes several times as long over a short axis and does
    not fuse with a gather. It does not know this one for a sum.
    """
    if terms.shape[axis] > _SHORT or jax.default_backend() != "cpu":
        return terms.sum(axis)
    return _fused_sum(terms, axis % terms.ndim)


def gram_matrix(rows: jax.Array, signs: jax.Array | None = None) -> jax.Array:
    """rows diag(signs) rows^T. On a CPU, long rows are taken in pieces that fit the cache."""

    def product(start: Any, length: int) -> jax.Array:
        piece = jax.lax.dynamic_slice_in_dim(rows, start, length, 1)
        signed = piece if signs is None else piece * jax.lax.dynamic_slice_in_dim(signs, start, length)
        return einsum("pd,qd->pq", signed, piece)

    pieces, rest = divmod(rows.shape[1], _PIECE)
    if pieces < 4 or jax.default_backend() != "cpu":
        return product(0, rows.shape[1])
    last = product(pieces * _PIECE, rest)
    return jax.lax.fori_loop(0, pieces, lambda index, total: total + product(index * _PIECE, _PIECE), last)


def transpose(matrix: jax.Array) -> jax.Array:
    return jnp.swapaxes(matrix, -1, -2)


def outer(a: jax.Array, b: jax.Array) -> jax.Array:
    return a[..., :, None] * b[..., None, :]


def apply(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Batched matrix times vector, written so that it fuses with a gather of the matrices."""
    return short_sum(matrix * vector[..., None, :])


def diagonal(matrix: jax.Array) -> jax.Array:
    """Of square matrices, by a strided slice, which compiles faster than a gather."""
    flat = matrix.reshape(*matrix.shape[:-2], -1)
    return jax.lax.slice_in_dim(flat, 0, None, matrix.shape[-1] + 1, flat.ndim - 1)


def diagonal_matrix(vector: jax.Array) -> jax.Array:
    return jnp.where(np.eye(len(vector), dtype=bool), vector, 0)


def identity_like(matrix: jax.Array) -> jax.Array:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


def log_abs_diagonal(factor: jax.Array) -> jax.Array:
    """Log of the absolute determinant of a triangular matrix."""
    return jnp.log(jnp.abs(diagonal(factor))).sum(-1)


def pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct index pairs of a symmetric matrix, in the order in which Hessians are packed."""
    first, second = np.triu_indices(size)
    return first, second


def pair_index(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix lies in its packed form."""
    first, second = pairs(size)
    index = np.zeros((size, size), int)
    index[first, second] = index[second, first] = np.arange(len(first))
    return index


def num_terms(size: int, order: int) -> int:
    """Number of Taylor terms up to an order of 0, 1 or 2."""
    return 1 + size * (order >= 1) + size * (size + 1) // 2 * (order >= 2)


def taylor_terms(step: jax.Array, order: int = 2) -> jax.Array:
    """The monomials that multiply [f, J, packed H] in a Taylor polynomial."""
    extended = jnp.concatenate([jnp.ones_like(step[..., :1]), step], -1)
    if order != 2:
        return extended
    # All as products, since on a CPU joining the squares to the rest takes ten times as long as making them.
    first, second = np.array(pairs(extended.shape[-1]), np.int32)
    halves = np.where((first == second) & (first > 0), 0.5, 1).astype("f4")
    return extended[..., first] * extended[..., second] * halves


def slope_and_curvature(function: Callable[[jax.Array], jax.Array], size: int) -> tuple[jax.Array, jax.Array]:
    """The gradient and minus the Hessian at zero of a cheap function."""
    slope = jax.jacfwd(function)
    hessian, gradient = jax.jacfwd(lambda x: (slope(x),) * 2, has_aux=True)(jnp.zeros(size))
    return gradient, -hessian


def quadratic_forms(centres: jax.Array, matrices: jax.Array) -> jax.Array:
    """Coefficients C such that `taylor_terms(x) @ C` holds (x - centre)^T matrix (x - centre) for each."""
    pulled = apply(matrices, centres)
    first, second = pairs(centres.shape[-1])
    constant = (pulled * centres).sum(-1, keepdims=True)
    return jnp.concatenate([constant, -2 * pulled, 2 * matrices[:, first, second]], -1).T


def largest(values: jax.Array, count: int) -> jax.Array:
    """The indices of the largest along the last axis, in order.

    On a CPU `top_k` is fast only in float32, and only if XLA cannot merge it with a later slice.
    """
    return jax.lax.optimization_barrier(jax.lax.top_k(values.astype(jnp.float32), count)[1])
