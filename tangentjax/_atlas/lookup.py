"""Finds each point's nearest charts, and visits the charts in an order that suits matrix products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._core.batching import Batcher


def smallest(values: jax.Array, count: int) -> jax.Array:
    """The indices of the few least of many positive values, in order.

    Each index is written over its value's last bits, so plain minima find both. They vectorise, and
    `top_k` does not.
    """
    mask = (1 << (len(values) - 1).bit_length()) - 1
    bits = jax.lax.bitcast_convert_type(jnp.clip(values, 1e-30, 1e37).astype(jnp.float32), jnp.int32)
    keys = jax.lax.bitcast_convert_type(bits & ~mask | jax.lax.iota(jnp.int32, len(values)), jnp.float32)
    least = [keys.min()]
    while len(least) < count:
        least.append(jnp.where(keys > least[-1], keys, jnp.inf).min())
    return jax.lax.bitcast_convert_type(jnp.stack(least), jnp.int32) & mask


def can_group(charts: jax.Array, slots: int) -> bool:
    """Whether a chart and a place in `charts` fit one sort key."""
    return charts.size * (slots + 1) < 2**31


def map_grouped(
    function: Callable[[jax.Array, jax.Array], jax.Array],
    charts: jax.Array,
    slots: int,
    count: Any,
    chart_bytes: int,
    batcher: Batcher,
) -> jax.Array:
    """`function(chart, row)` for each entry in the first `count` rows of `charts`.

    Entries that name the same chart are taken together in tiles, so its coefficients are read once for all.
    """
    total, width = charts.size, charts.shape[1]
    tile = 16 if chart_bytes < 2**16 else 32
    place = jax.lax.iota(jnp.int32, total)
    keys = jnp.sort(jnp.where(place < count * width, charts.ravel(), slots) * total + place)
    edges = jnp.searchsorted(keys, jnp.arange(slots + 1, dtype=jnp.int32) * total)
    tiles_each = (jnp.diff(edges) + tile - 1) // tile
    last_tiles = jnp.cumsum(tiles_each)

    tiles = jnp.arange(-(-(total // tile + slots) // 64) * 64)
    owners = jnp.minimum((tiles[:, None] >= last_tiles).sum(1), slots - 1)
    sorted_places = (edges[owners] + (tiles - (last_tiles - tiles_each)[owners]) * tile)[:, None]
    sorted_places += jnp.arange(tile)
    places = jnp.where(sorted_places < edges[owners + 1, None], keys[sorted_places] % total, total)

    def one_tile(arguments: tuple[jax.Array, jax.Array]) -> jax.Array:
        return jax.vmap(function, (None, 0))(*arguments)

    values, _ = batcher.map(one_tile, (owners, places // width), 4 * chart_bytes, last_tiles[-1])
    return jnp.zeros(total, values.dtype).at[places].set(values, mode="drop").reshape(charts.shape)
