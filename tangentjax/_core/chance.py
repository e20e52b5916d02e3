"""Random numbers by hashing a counter under a seed, for the search, the rounds and the samples.

They draw at many places, and each use of `jax.random` adds a fifth of a second to the first call. A seed is
two uint32, made from the user's key. Like a key, it is used once: to draw, or to make others.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .stages import stage

_GOLDEN = 0x9E3779B9  # keeps zero, which the hash leaves alone, from being a special seed


def _mix(word: jax.Array) -> jax.Array:
    """The finaliser of MurmurHash3, a bijection in which each bit changes half of the others."""
    word = (word ^ word >> 16) * np.uint32(0x85EBCA6B)
    word = (word ^ word >> 13) * np.uint32(0xC2B2AE35)
    return word ^ word >> 16


@jax.jit
def _hash(seed: jax.Array, counter: jax.Array) -> jax.Array:
    return _mix(_mix(_mix(counter + np.uint32(_GOLDEN)) ^ seed[0]) + seed[1])


@stage(work="brief")
def seed_of(key: jax.Array) -> jax.Array:
    return jax.random.bits(key, (2,), jnp.uint32)


def fold(seed: jax.Array, number: Any) -> jax.Array:
    """The seed for that number."""
    return _hash(seed, 2 * jnp.asarray(number).astype(jnp.uint32) + np.arange(2, dtype=np.uint32))


def split(seed: jax.Array, count: int) -> jax.Array:
    """(count, 2) seeds."""
    return bits(seed, (count, 2))


@stage(work="brief")
def split_in_three(seed: jax.Array) -> tuple[jax.Array, ...]:
    """For use between stages."""
    return tuple(split(seed, 3))


def bits(seed: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return _hash(seed, jax.lax.iota(jnp.uint32, math.prod(shape))).reshape(shape)


def to_unit(words: jax.Array) -> jax.Array:
    """Uniform numbers strictly between 0 and 1, from random uint32."""
    kept = min(jnp.finfo(jnp.result_type(float)).nmant, 32)
    return ((words >> (32 - kept)).astype(float) + 0.5) / 2.0**kept


def uniform(seed: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return to_unit(bits(seed, shape))


def to_normal(unit: jax.Array) -> jax.Array:
    return 2**0.5 * jax.lax.erf_inv(2 * unit - 1)


def quick_normal(seed: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """With only float32's resolution, which is much quicker. The tails end at 5.3."""
    signed_unit = (jnp.float32(bits(seed, shape) >> 9) + 0.5) / 2**22 - 1
    return (2**0.5 * jax.lax.erf_inv(signed_unit)).astype(float)
