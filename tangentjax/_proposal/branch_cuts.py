"""Lets the mixture reach across the branch cut of a periodic parameter.

A draw that lands a little beyond one cut is moved back by a period. So a point near a cut can also be drawn
at its image on the other side, and its density is the sum over its images.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.linalg import matmul
from tangentjax._core.selecting import compact
from tangentjax._core.trees import PyTree
from tangentjax._geometry.whitening import Whitening
from tangentjax._target.space.domain import Domain

# Of a period. Images cost as much to weigh as points, which is also why a draw may cross only one cut.
_REACH = 0.25


def _in_periods(theta: jax.Array, window: Domain) -> jax.Array:
    """From the middle of the window, and zero for a parameter that is not periodic."""
    return jnp.where(window.wraps, (theta - window.lower) / window.width - 0.5, 0)


def _moved(x: jax.Array, turns: jax.Array, whitening: Whitening, window: Domain) -> jax.Array:
    return x - matmul(turns * jnp.where(window.wraps, window.width, 0), whitening.inverse.T)


def into_window(x: jax.Array, whitening: Whitening, window: Domain) -> tuple[jax.Array, jax.Array]:
    """(n, s) whitened draws with any that crossed a cut moved back, and whether each counts."""
    theta = whitening.unwhiten(x)
    if not any(window.periodic):
        return x, window.contains(theta)
    place = _in_periods(theta, window)
    crossed = jnp.abs(place) > 0.5
    counts = window.contains(theta) & (crossed.sum(1) <= 1) & (jnp.abs(place) < 0.5 + _REACH).all(1)
    return _moved(x, jnp.sign(place) * crossed, whitening, window), counts


def at_images(
    function: Callable[[jax.Array, Any], PyTree],
    absent: PyTree,
    x: jax.Array,
    count: Any,
    whitening: Whitening,
    window: Domain,
) -> PyTree:
    """`function(points, count)` at the first `count` of (n, s) points, and at their images across each cut.

    Each result has the axes (1 + cuts, n, ...), and holds `absent` where there is no image.
    """
    if not any(window.periodic):
        return jax.tree.map(lambda part: part[None], function(x, count))
    place, slots = _in_periods(whitening.unwhiten(x), window), len(x)

    def across(crossed: jax.Array) -> PyTree:
        near = ~crossed.any() | (crossed & (jnp.abs(place) > 0.5 - _REACH)).any(1)
        index, number = compact(near & (jnp.arange(slots) < count))
        found = function(_moved(x, jnp.sign(place) * crossed, whitening, window)[index], number)
        index = jnp.where(jnp.arange(slots) < number, index, slots)
        return jax.tree.map(
            lambda part, fill: jnp.full_like(part, fill).at[index].set(part, mode="drop"), found, absent
        )

    cuts = np.diag(window.wraps)[window.wraps]
    return jax.lax.map(across, jnp.asarray(np.vstack([np.zeros_like(cuts[0]), cuts])))
