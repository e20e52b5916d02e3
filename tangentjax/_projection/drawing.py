"""Weighted samples from the seeds' mini-distributions."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.batching import Batcher
from tangentjax._core.linalg import matmul
from tangentjax._core.trees import take
from tangentjax._projection import mini as minis
from tangentjax._projection.coordinates import Coordinates
from tangentjax._projection.seeding import Seeds
from tangentjax._target.model import Model

_BLOCK = 512  # samples of one base point at a time, so that its matrices meet them in one product


class _Samples(NamedTuple):
    x: jax.Array
    theta: jax.Array
    log_weight: jax.Array
    moved: jax.Array
    rest_change: jax.Array


def draw(
    key: jax.Array,
    model: Model,
    coordinates: Coordinates,
    seeds: Seeds,
    compactness: jax.Array,
    num_samples: int,
    batcher: Batcher,
) -> list[jax.Array]:
    """Samples from each base point in turn, with their log weights, whether they moved, and error ratios."""
    count, size = seeds.x.shape
    rounds = -(-num_samples // count)
    # A noise that varies takes as much memory for each sample as the data do.
    blocks = rounds if model.likelihood.noise_varies else -(-rounds // _BLOCK)
    length = -(-rounds // blocks)

    def one_block(index: jax.Array) -> tuple[jax.Array, ...]:
        own, c = take((seeds, compactness), index % count)
        # float32 is much quicker to draw, and its tails reach far enough.
        normal = jax.random.normal(jax.random.fold_in(key, index), (size, length), jnp.float32)
        z = normal.astype(c.dtype) * jax.lax.rsqrt(c)
        samples = jax.vmap(partial(step, coordinates, own, c), 1)(z)
        ratio = jnp.where(samples.moved, jax.vmap(partial(minis.error_ratio, own.mini, c), 1)(z), 0)
        return samples.theta, samples.log_weight, samples.moved, ratio

    def in_turn(part: jax.Array) -> jax.Array:
        by_round = part.reshape(blocks, count, *part.shape[1:]).swapaxes(1, 2)
        return jax.lax.collapse(by_round, 0, 3)[:num_samples]

    sample_bytes = 128 * size + model.call_bytes * model.likelihood.noise_varies
    return list(map(in_turn, batcher.map(one_block, jnp.arange(blocks * count), length * sample_bytes)))


def step(coordinates: Coordinates, seed: Seeds, compactness: jax.Array, z: jax.Array) -> _Samples:
    """One sample. The base follows the whole density, so what the residual omits enters as a ratio."""
    x = seed.x + matmul(seed.mini.inverse_root, z)
    theta = coordinates.to_model(x)
    rest_change = coordinates.log_rest(theta) - seed.log_rest
    log_weight = minis.log_weight(seed.mini, compactness, z) + rest_change
    moved = seed.mini.usable & coordinates.contains(x, theta) & jnp.isfinite(log_weight)
    return _Samples(
        jnp.where(moved, x, seed.x),
        jnp.where(moved, theta, seed.theta),
        jnp.where(moved, log_weight, 0),
        moved,
        jnp.where(moved, rest_change, 0),
    )
