"""Lets the mixture reach across the seam of a periodic parameter.

A draw that lands a little beyond one seam is moved back by a period. So a point near a seam can also be drawn
at its image on the other side, and its density is the sum over its images.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.linalg import matmul
from .._core.selecting import compact
from .._core.trees import PyTree
from .._geometry.frame import Frame
from .._target.domain import Domain

# Of a period. Images cost as much to weigh as points, which is also why a draw may cross only one seam.
_REACH = 0.25


def _in_periods(theta: jax.Array, window: Domain) -> jax.Array:
    """From the middle of the window, and zero for a parameter that is not periodic."""
    return jnp.where(window.wraps, (theta - window.lower) / window.width - 0.5, 0)


def _moved(x: jax.Array, turns: jax.Array, frame: Frame, window: Domain) -> jax.Array:
    return x - matmul(turns * jnp.where(window.wraps, window.width, 0), frame.inverse.T)


def into_window(x: jax.Array, frame: Frame, window: Domain) -> tuple[jax.Array, jax.Array]:
    """(n, s) draws in the frame with any that crossed a seam moved back, and whether each counts."""
    theta = frame.from_frame(x)
    if not any(window.periodic):
        return x, window.contains(theta)
    place = _in_periods(theta, window)
    crossed = jnp.abs(place) > 0.5
    counts = window.contains(theta) & (crossed.sum(1) <= 1) & (jnp.abs(place) < 0.5 + _REACH).all(1)
    return _moved(x, jnp.sign(place) * crossed, frame, window), counts


def at_images(
    function: Callable[[jax.Array, Any], PyTree],
    absent: PyTree,
    x: jax.Array,
    count: Any,
    frame: Frame,
    window: Domain,
) -> PyTree:
    """`function(points, count)` at the first `count` of (n, s) points, and at their images across each seam.

    Each result has the axes (1 + seams, n, ...), and holds `absent` where there is no image.
    """
    if not any(window.periodic):
        return jax.tree.map(lambda part: part[None], function(x, count))
    place, slots = _in_periods(frame.from_frame(x), window), len(x)

    def across(crossed: jax.Array) -> PyTree:
        near = ~crossed.any() | (crossed & (jnp.abs(place) > 0.5 - _REACH)).any(1)
        index, number = compact(near & (jnp.arange(slots) < count))
        found = function(_moved(x, jnp.sign(place) * crossed, frame, window)[index], number)
        index = jnp.where(jnp.arange(slots) < number, index, slots)
        return jax.tree.map(
            lambda part, fill: jnp.full_like(part, fill).at[index].set(part, mode="drop"), found, absent
        )

    seams = np.diag(window.wraps)[window.wraps]
    return jax.lax.map(across, jnp.asarray(np.vstack([np.zeros_like(seams[0]), seams])))
