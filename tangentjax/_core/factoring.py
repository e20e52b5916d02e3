"""Matrix factorisations that are safe in a batch.

On a CPU, a batched LAPACK call shares its matrices among XLA's threads and blocks one while it waits.
As many such calls at once as there are cores then hang for ever. So here LAPACK gets one matrix at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from tangentjax._core.linalg import diagonal, diagonal_matrix, identity_like, matmul, transpose

_UNTHREADED, _MOST_COLUMNS = 8000, 16  # entries that LAPACK takes on one thread, and the widest tall piece


def singly(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(matrix, ...)`, in a loop where there is a stack of matrices or a `vmap` over them."""
    single = jax.custom_batching.custom_vmap(lambda *arguments: function(*arguments))

    @single.def_vmap
    def in_a_loop(size: int, batched: list[bool], *arguments: jax.Array) -> tuple[Any, Any]:
        if batched[0]:
            rows = [
                x if mapped else jnp.broadcast_to(x, (size, *x.shape))
                for x, mapped in zip(arguments, batched, strict=True)
            ]
            results = jax.lax.map(lambda row: single(*row), rows)
        else:
            results = singly(jax.vmap(function, [0 if mapped else None for mapped in batched]))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    @jax.custom_jvp
    def call(*arguments: jax.Array) -> Any:
        if jax.default_backend() != "cpu":
            return function(*arguments)
        if arguments[0].ndim > 2:
            return jax.lax.map(lambda row: call(*row), arguments)
        return single(*arguments)

    # `custom_vmap` has no reverse mode, which a caller who fits a covariance needs.
    @call.defjvp
    def _(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[Any, Any]:
        return jax.jvp(function, primals, tangents)

    return call


def _cholesky(matrix: jax.Array) -> jax.Array:
    # Enough is added to the diagonal that rounding cannot break it.
    jitter = 2 * matrix.shape[-1] * jnp.finfo(matrix.dtype).eps
    return jax.lax.linalg.cholesky(matrix * (1 + jitter * identity_like(matrix)), symmetrize_input=False)


def _invert_lower(factor: jax.Array) -> jax.Array:
    return jax.scipy.linalg.solve_triangular(factor, identity_like(factor), lower=True)


cholesky = singly(_cholesky)
invert_lower = singly(_invert_lower)
inverse_root = singly(lambda matrix: _invert_lower(_cholesky(matrix)))  # W, with W^T W the inverse
upper_root = singly(partial(jnp.linalg.qr, mode="r"))
_qr = singly(lambda matrix: tuple(jnp.linalg.qr(matrix)))
svd = singly(lambda matrix: tuple(jnp.linalg.svd(matrix)))
eigh = singly(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
invert = singly(jnp.linalg.inv)


def add_roots(*roots: jax.Array) -> jax.Array:
    """The root of a sum of metrics. Nothing is squared, so a badly conditioned fit keeps its digits."""
    return upper_root(jnp.concatenate(roots))


def solve_root(root: jax.Array, vector: jax.Array, transposed: bool = False) -> jax.Array:
    return solve_triangular(root, vector, lower=False, transposed=transposed)


def gram_root(metric: jax.Array) -> jax.Array:
    """Upper triangular, for a metric in which some parameters may play no part."""
    unused = diagonal(metric) == 0
    return jnp.where(unused, 0, cholesky(metric + diagonal_matrix(unused)).T)


def invert_positive(matrix: jax.Array) -> jax.Array:
    root = inverse_root(matrix)
    return matmul(transpose(root), root)


def _in_pieces(rows: jax.Array, most_entries: int) -> jax.Array | None:
    """A tall matrix as a stack that is padded with zeros, for QR in pieces (Demmel et al. 2012).

    LAPACK would use threads for the whole, and can then be twenty times slower on a busy machine.
    """
    size = rows.shape[1]
    if rows.size <= most_entries or size > _MOST_COLUMNS or jax.default_backend() != "cpu":
        return None
    count = -(-len(rows) // (_UNTHREADED // size))
    return jnp.pad(rows, ((0, -len(rows) % count), (0, 0))).reshape(count, -1, size)


def shortened(rows: jax.Array) -> jax.Array:
    """Fewer rows with the same Gram matrix, if they are very many."""
    pieces = _in_pieces(rows, 2 * _UNTHREADED)
    return rows if pieces is None else upper_root(pieces).reshape(-1, rows.shape[1])


def qr(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    pieces, size = _in_pieces(rows, _UNTHREADED), rows.shape[1]
    if pieces is None:
        return _qr(rows)
    frames, roots = _qr(pieces)
    turns, root = qr(roots.reshape(-1, size))
    return matmul(frames, turns.reshape(roots.shape)).reshape(-1, size)[: len(rows)], root


def absolute_value(matrix: jax.Array) -> jax.Array:
    """The symmetric matrix with the same axes and each eigenvalue's sign dropped, whatever its units."""
    scale = jnp.sqrt(jnp.abs(diagonal(matrix)))
    scale = jnp.where(scale > 1e-6 * scale.max(), scale, jnp.where(scale.max() > 0, 1e-6 * scale.max(), 1))
    values, vectors = eigh(matrix / scale / scale[:, None])
    return matmul(vectors * jnp.abs(values), vectors.T) * scale * scale[:, None]


def solve_triangular(
    factor: jax.Array, vector: jax.Array, lower: bool, transposed: bool = False
) -> jax.Array:
    solve = partial(jax.scipy.linalg.solve_triangular, lower=lower, trans=int(transposed))
    return singly(solve)(factor, vector)


def solve_lower(factor: jax.Array, vector: jax.Array) -> jax.Array:
    """Like `solve_triangular`, with derivatives that are safe in a batch too."""
    return jax.lax.custom_linear_solve(
        partial(matmul, factor),
        vector,
        lambda _, vector: solve_triangular(factor, vector, lower=True),
        lambda _, vector: solve_triangular(factor, vector, lower=True, transposed=True),
    )


def log_abs_determinant(matrix: jax.Array) -> jax.Array:
    """By Gram-Schmidt, which is differentiable in both modes and indifferent to the rows' scales."""
    scales = jax.lax.stop_gradient(jnp.abs(matrix).max(1))

    def remove(rows: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = rows[index]
        square = (row**2).sum()
        return rows - (rows * row).sum(1, keepdims=True) * row / square, square

    _, squares = jax.lax.scan(remove, matrix / scales[:, None], jnp.arange(len(matrix)))
    return (jnp.log(scales) + jnp.log(squares) / 2).sum()
