"""The base as the methods take it, and its thinning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Base(NamedTuple):
    points: jax.Array  # (n, s)
    weights: jax.Array | None = None


def stratified_indices(key: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    """One draw from each of `count` equal slices of the weight.

    A fixed stride would pick one walker only from an ensemble whose size divides it.
    """
    cumulative = jnp.cumsum(weights)
    positions = (jnp.arange(count) + jax.random.uniform(key, (count,))) / count * cumulative[-1]
    last = len(weights) - 1 - jnp.argmax(weights[::-1] > 0)
    return jnp.minimum(jnp.searchsorted(cumulative, positions, side="right"), last)


def thin(key: jax.Array, base: Base, count: int) -> Base:
    """The base itself if it has at most `count` points, and otherwise that many of equal weight."""
    if len(base.points) <= count:
        return base
    weights = jnp.ones(len(base.points)) if base.weights is None else base.weights
    return Base(base.points[stratified_indices(key, weights, count)])
