"""Cholesky factors and triangular solves whose derivatives, of any order, are safe in a batch.

A batched LAPACK call can hang a small CPU, and JAX's own derivative rules make such calls.
"""

from typing import Any

import jax
import jax.numpy as jnp

from tangentjax._core.factoring import singly, solve_triangular
from tangentjax._core.linalg import identity_like, matmul, transpose


def _solve(factor: jax.Array, columns: jax.Array, lower: bool) -> jax.Array:
    factor = jnp.tril(factor) if lower else jnp.triu(factor)
    return jax.lax.custom_linear_solve(
        lambda columns: matmul(factor, columns),
        columns,
        lambda _, columns: solve_triangular(factor, columns, lower),
        lambda _, columns: solve_triangular(factor, columns, lower, transposed=True),
    )


@jax.custom_jvp
def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor of a real matrix, NaN if it has none."""
    return singly(jnp.linalg.cholesky)(matrix)


@cholesky.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Murray (2016), Differentiation of the Cholesky decomposition."""
    factor, change = cholesky(*primals), (tangents[0] + transpose(tangents[0])) / 2
    whitened = _solve(factor, transpose(_solve(factor, change, True)), True)
    return factor, matmul(factor, jnp.tril(whitened) * (1 - identity_like(factor) / 2))


def applies_to(equation: Any) -> bool:
    """Whether `safely` can take the place of this equation of a user's program."""
    if equation.primitive.name not in ("cholesky", "triangular_solve") or jax.default_backend() != "cpu":
        return False
    return equation.outvars[0].aval.dtype.kind == "f" and not equation.params.get("unit_diagonal")


def safely(equation: Any, operands: list[Any]) -> list[jax.Array]:
    options = equation.params
    if equation.primitive.name == "cholesky":
        lower = jnp.tril(operands[0])  # all that the operation reads
        return [cholesky(lower + transpose(jnp.tril(lower, -1)))]
    # x A = b is A^T x^T = b^T.
    is_turned, side = (
        options["transpose_a"] == options["left_side"],
        (lambda x: x) if options["left_side"] else transpose,
    )
    factor = transpose(operands[0]) if is_turned else operands[0]
    return [side(_solve(factor, side(operands[1]), options["lower"] != is_turned))]
