"""Ways to choose some of many points, with static shapes and without sorting."""

from typing import Any

import jax
import jax.numpy as jnp

_INCLUSION_STEPS = 12  # of Newton's method on a concave, piecewise linear function


def shares(log_values: jax.Array) -> jax.Array:
    """Normalised weights, or zeros if there is no weight at all."""
    return jnp.nan_to_num(jax.nn.softmax(log_values))


def running_sum(values: jax.Array) -> jax.Array:
    """Of a vector with no negative entry. Unlike a `cumsum`, it never falls, and stands still at a zero."""
    if jax.default_backend() != "cpu":
        return jax.lax.cummax(jnp.where(values > 0, jnp.cumsum(values, dtype=values.dtype), 0))

    def add(state: tuple[jax.Array, jax.Array], value: jax.Array) -> tuple[Any, jax.Array]:
        total, owed = state[0], state[1] + value  # Kahan's compensation
        new = jnp.where(value > 0, jnp.maximum(total + owed, total), total)
        return (new, owed - (new - total)), new

    return jax.lax.scan(add, (jnp.zeros((), values.dtype),) * 2, values)[1]


def running_count(flags: jax.Array) -> jax.Array:
    return running_sum(jnp.int32(flags))


def compact(keep: jax.Array, slots: int | None = None) -> tuple[jax.Array, jax.Array]:
    """The indices at which `keep` holds, in order and then padded with zeros, and their number."""
    slots = len(keep) if slots is None else slots
    places = running_count(keep)
    index = (
        jnp.zeros(slots, jnp.int32)
        .at[jnp.where(keep, places - 1, slots)]
        .set(jnp.arange(len(keep), dtype=jnp.int32), mode="drop", wrap_negative_indices=False)
    )
    return index, jnp.minimum(places[-1], slots)


def inclusion_probabilities(sizes: jax.Array, count: Any) -> jax.Array:
    """min(1, c sizes), with c such that they sum to `count` (Fearnhead and Clifford 2003).

    The sum is less if fewer than `count` sizes are positive.
    """

    def improve(_: Any, scale: jax.Array) -> jax.Array:
        certain = scale * sizes >= 1
        rest = jnp.where(certain, 0, sizes).sum()
        return jnp.where(rest > 0, jnp.maximum((count - certain.sum()) / rest, scale), scale)

    scale = jax.lax.fori_loop(0, _INCLUSION_STEPS, improve, jnp.zeros((), sizes.dtype))
    return jnp.where(count >= (sizes > 0).sum(), sizes > 0, jnp.minimum(scale * sizes, 1))


def systematic(inclusion: jax.Array, offset: jax.Array) -> jax.Array:
    """Whether each point is in a systematic sample (Madow 1949), for an `offset` uniform on [0, 1)."""
    certain = inclusion >= 1
    marks = jnp.floor(running_sum(jnp.where(certain, 0, inclusion)) + offset)
    return certain | ((jnp.diff(marks, prepend=0) > 0) & (inclusion > 0))


def choice(weights: jax.Array, unit: jax.Array) -> jax.Array:
    """For each uniform number on [0, 1), an index drawn in proportion to the weights."""
    cumulative = running_sum(weights)
    return jnp.minimum(jnp.searchsorted(cumulative, (1 - unit) * cumulative[-1]), len(weights) - 1)
