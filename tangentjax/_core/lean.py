"""Array routines in a few primitives each, where those of `jax.numpy` take dozens.

A first call's time goes with the number of primitives in its stages, and these recur throughout.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")

_FEW_EDGES = 256  # up to which comparing with all of them beats a binary search


def nan_to_num(values: jax.Array, nan: float = 0.0) -> jax.Array:
    largest = jnp.finfo(values.dtype).max
    return lax.clamp(
        -largest, lax.select(lax.ne(values, values), lax.full_like(values, nan), values), largest
    )


def log_sum_exp(values: jax.Array) -> jax.Array:
    """Of the last axis."""
    top = nan_to_num(values.max(-1))
    return top + jnp.log(jnp.exp(values - top[..., None]).sum(-1))


def plain_loop(count: int, step: Callable[[jax.Array, T], T], state: T) -> T:
    """A `while_loop`, so without a reverse mode. `fori_loop` would make a `scan`, which is slow to lower."""

    def advance(turn: tuple[Any, T]) -> tuple[Any, T]:
        return lax.add(turn[0], np.int32(1)), step(*turn)

    return lax.while_loop(lambda turn: lax.lt(turn[0], np.int32(count)), advance, (np.int32(0), state))[1]


@jax.jit
def running_sum(values: jax.Array) -> jax.Array:
    """Of a vector with no negative entry. On a CPU it is one loop, with Kahan's (1965) compensation."""
    if jax.default_backend() != "cpu":
        return jnp.cumsum(values, dtype=values.dtype)

    def add(index: jax.Array, state: Any) -> Any:
        sums, total, owed = state
        value = rows_at(values, index)
        owed = lax.add(owed, value)
        # A zero never moves the sum, and nothing lowers it.
        new = lax.select(lax.gt(value, zero), lax.max(lax.add(total, owed), total), total)
        sums = lax.dynamic_update_index_in_dim(sums, new, index, 0, allow_negative_indices=False)
        return sums, new, lax.sub(owed, lax.sub(new, total))

    zero: Any = np.zeros((), values.dtype)
    return plain_loop(len(values), add, (lax.full_like(values, 0), zero, zero))[0]


def interp(x: Any, knots: Any, heights: Any) -> jax.Array:
    """At one point, for a few knots, which may repeat."""
    knots, heights = jnp.asarray(knots, float), jnp.asarray(heights, float)
    passed = jnp.clip(nan_to_num((x - knots[:-1]) / jnp.abs(knots[1:] - knots[:-1]), nan=1), 0, 1)
    return heights[0] + (passed * (heights[1:] - heights[:-1])).sum()


def quotient(count: Any, divisor: Any) -> jax.Array:
    """As an int32, of numbers that are not negative."""
    return lax.div(jnp.int32(count), jnp.int32(divisor))


def search_sorted(edges: jax.Array, values: jax.Array) -> jax.Array:
    """How many of the edges lie below each value."""
    if len(edges) <= _FEW_EDGES:
        return (edges < values[..., None]).sum(-1, dtype=jnp.int32)

    def halve(step: jax.Array, below: jax.Array) -> jax.Array:
        trial = lax.min(below + (np.int32(1 << steps - 1) >> step), np.int32(len(edges)))
        return lax.select(rows_at(edges, trial - 1) < values, trial, below)

    steps = len(edges).bit_length()
    return plain_loop(steps, halve, jnp.zeros(values.shape, jnp.int32))


def rows_at(array: jax.Array, index: jax.Array) -> jax.Array:
    """`array[index]`, for whole numbers that lie within it and are not negative."""
    if not index.ndim:
        return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
    axes = lax.GatherDimensionNumbers(tuple(range(index.ndim, index.ndim + array.ndim - 1)), (0,), (0,))
    return lax.gather(
        array, lax.expand_dims(index, [index.ndim]), axes, (1, *array.shape[1:]), mode="promise_in_bounds"
    )
