"""All that the paper's method needs of one base point, in s x s matrices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.factoring import eigh, qr
from tangentjax._core.linalg import diagonal, matmul, pair_index


class Tangent(NamedTuple):
    """A step delta moves the residual's tangent part from `offset` to `offset + root @ delta`."""

    log_fit: jax.Array  # -|r|^2 / 2
    root: jax.Array  # R of J = QR, so that the paper's F_I is R^T diag(signs) R
    offset: jax.Array  # Q^T r
    signs: jax.Array  # of the tangent directions, all +1 unless the ambient metric is indefinite
    second_form: jax.Array  # F_II
    residual_bend: jax.Array  # r . H
    tangent_bend: jax.Array  # (Q Q^T r) . H


def extend_signature(signature: jax.Array | None, length: int) -> jax.Array:
    """The ambient metric's diagonal. Rows that a prior adds to the map count as positive."""
    if signature is None:
        return jnp.ones(length)
    return jnp.pad(signature, (0, length - len(signature)), constant_values=1)


def reduce_to_tangent(rows: jax.Array, size: int, signature: jax.Array | None) -> Tangent:
    """From the rows [r, J, packed H] of the whitened map. Without H the second-order parts are zero."""
    missing = max(size - rows.shape[1], 0)
    rows = jnp.pad(rows, ((0, 0), (0, missing)))
    residual, hessian = rows[0], rows[1 + size :]
    frame, root = qr(rows[1 : 1 + size].T)
    # QR's signs are arbitrary. Fixed, they make the samples independent of the ambient axes.
    flips = jnp.where(diagonal(root) < 0, -1, 1)
    frame, root, signs = frame * flips, root * flips[:, None], jnp.ones(size)
    metric = extend_signature(signature, len(residual))
    dual = frame
    if signature is not None:
        # Orthonormalise again, now in the indefinite metric.
        values, vectors = eigh(matmul(frame.T * metric, frame))
        signs, lengths = jnp.where(values < 0, -1.0, 1.0), jnp.sqrt(jnp.abs(values))
        root = lengths[:, None] * matmul(vectors.T, root)
        dual = matmul(frame, vectors) / lengths * metric[:, None] * signs
    offset = matmul(residual, dual)
    bends = [jnp.zeros((size, size))] * 3
    if len(hessian):
        along = matmul(hessian, dual)
        # By Pythagoras, to save a pass over the data. A remainder that is all rounding counts as none.
        tangential = (along**2 * signs).sum(1)
        normal = jnp.abs((hessian**2 * metric).sum(1) - tangential)
        lengths = jnp.sqrt(
            jnp.where(normal < 64 * jnp.finfo(normal.dtype).eps * jnp.abs(tangential), 0, normal)
        )
        packed = lengths, matmul(hessian, residual * metric), matmul(along, offset * signs)
        bends = [part[pair_index(size)] for part in packed]
    return Tangent(-0.5 * (residual**2 * metric).sum(), root, offset, signs, *bends)
