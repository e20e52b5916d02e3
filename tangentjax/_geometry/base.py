"""The base as the methods take it, and its thinning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.stages import stage

_SHOWN = 2000  # points in a plot


class Base(NamedTuple):
    points: jax.Array  # (n, s)
    weights: jax.Array | None = None


def stratified_indices(key: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    """One draw from each of `count` equal slices of the weight.

    A fixed stride would pick one walker only from an ensemble whose size divides it.
    """
    cumulative = jnp.cumsum(weights)
    # A position is above zero and at most the total, so a point without weight is never taken.
    return jnp.searchsorted(cumulative, jnp.minimum(_strata(key, count), 1) * cumulative[-1])


def _strata(key: jax.Array, count: int) -> jax.Array:
    return (jnp.arange(count) + (1 - jax.random.uniform(key, (count,)))) / count


def thin(key: jax.Array, base: Base, count: int) -> Base:
    """The base itself if it has at most `count` points, and otherwise that many of equal weight."""
    if len(base.points) <= count:
        return base
    if base.weights is None:
        return Base(base.points[jnp.ceil(_strata(key, count) * len(base.points)).astype(int) - 1])
    return Base(base.points[stratified_indices(key, base.weights, count)])


@stage
def for_plots(key: jax.Array, base: Base) -> jax.Array:
    """Points of equal weight."""
    count = _SHOWN if base.weights is None else min(_SHOWN, max(len(base.points) - 1, 1))
    return thin(key, base, count).points
