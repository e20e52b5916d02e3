"""The least few of many values, and a visit to many tables in an order that suits matrix products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from tangentjax._core.batching import Batcher
from tangentjax._core.selecting import running_sum

_HUGE = 1e37  # within float32
_USUAL_SLOTS = 4096  # up to which the rounding does not depend on their number
_TILES = 64  # at a time


def smallest(
    block_values: Callable[[Any], jax.Array], blocks: Any, slots: int, count: int
) -> tuple[jax.Array, jax.Array]:
    """The indices and values of the few least of many positive values, which come in `blocks`.

    Each index is written over its value's last bits, so plain minima find both. They vectorise, and
    `top_k` does not.
    """
    mask = (1 << (max(slots, _USUAL_SLOTS) - 1).bit_length()) - 1

    def merge(block: Any, least: jax.Array) -> jax.Array:
        values = jnp.clip(block_values(block), 1e-30, _HUGE).astype(jnp.float32)
        index = jnp.int32(block) * len(values) + jax.lax.iota(jnp.int32, len(values))
        bits = jax.lax.bitcast_convert_type(values, jnp.int32) & ~mask | index
        keys = jnp.concatenate([least, jax.lax.bitcast_convert_type(bits, jnp.float32)])
        found = [keys.min()]
        while len(found) < count:
            found.append(jnp.where(keys > found[-1], keys, jnp.inf).min())
        return jnp.stack(found)

    least = jax.lax.fori_loop(0, blocks, merge, jnp.full(count, jnp.inf, jnp.float32))
    bits = jax.lax.bitcast_convert_type(least, jnp.int32)
    return bits & mask, jax.lax.bitcast_convert_type(bits & ~mask, jnp.float32).astype(float)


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
    last_tiles = running_sum(tiles_each)

    tiles = jnp.arange(-(-(total // tile + slots) // _TILES) * _TILES)
    owners = jnp.minimum(running_sum(jnp.zeros_like(tiles).at[last_tiles].add(1, mode="drop")), slots - 1)
    sorted_places = (edges[owners] + (tiles - (last_tiles - tiles_each)[owners]) * tile)[:, None]
    sorted_places += jnp.arange(tile)
    places = jnp.where(sorted_places < edges[owners + 1, None], keys[sorted_places] % total, total)

    def one_tile(arguments: tuple[jax.Array, jax.Array]) -> jax.Array:
        return jax.vmap(function, (None, 0))(*arguments)

    values = batcher.map(one_tile, (owners, places // width), 4 * chart_bytes, last_tiles[-1], _TILES)
    return jnp.zeros(total, values.dtype).at[places].set(values, mode="drop").reshape(charts.shape)
