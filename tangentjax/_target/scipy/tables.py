"""A log density on the line as a table of cubics, for a law that only NumPy can evaluate.

Cells are halved until each cubic fits, so a step or an empty bin ends up in a cell without mass. Beyond the
table the log density goes on straight: in these coordinates, that is a power law at the support's end.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

LogDensity = Callable[[np.ndarray], np.ndarray]  # entry by entry, of (n, *shape) points

_FITTED = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2  # Chebyshev's nodes on a cell
_CHECKED = np.array([0, 0.5, 1])
_FIT, _CHECK = np.linalg.inv(np.vander(_FITTED)), np.vander(_CHECKED, 4)
_TOLERANCE = 1e-9  # on a cell's error in the log, times its share of the mass or of the first cells
_TRUSTED_ERROR = 0.01  # beyond which a cubic may overshoot, and the cell takes its lowest value
_LOWEST = -1e30  # so that a table fits float32
_LEAST_CELLS, _MOST_CELLS = 2048, 2**17


class Table(NamedTuple):
    """The first axis counts cells. The first and the last are the straight tails, and padding follows."""

    starts: Any  # (cells, *shape), in order
    widths: Any
    cubics: Any  # (cells, *shape, 4), highest power first; NaN where there is no density

    def log_density(self, z: jax.Array) -> jax.Array:
        def of_entry(starts: jax.Array, widths: jax.Array, cubics: jax.Array, z: jax.Array) -> jax.Array:
            cell = jnp.searchsorted(*jax.lax.stop_gradient((starts[1:], z)))
            t, (a, b, c, d) = (z - starts[cell]) / widths[cell], cubics[cell]
            return ((a * t + b) * t + c) * t + d

        by_entry = (jnp.moveaxis(part, 0, self.starts.ndim - 1) for part in self)
        return jnp.vectorize(of_entry, signature="(n),(n),(n,k),()->()")(*by_entry, z)


class _Cells(NamedTuple):
    starts: np.ndarray
    widths: np.ndarray
    shares: np.ndarray  # of the first cells, so that the tails count although they hold no mass
    cubics: np.ndarray
    errors: np.ndarray
    masses: np.ndarray


def _fit(log_density: LogDensity, starts: np.ndarray, widths: np.ndarray, shares: np.ndarray) -> _Cells:
    values = np.stack([log_density(starts + t * widths) for t in (*_FITTED, *_CHECKED)], -1)
    values = np.where((values > _LOWEST) & (values < np.inf), values, np.nan)
    cubics = values[..., :4] @ _FIT.T
    errors = np.abs(cubics @ _CHECK.T - values[..., 4:]).max(-1) / (1 + np.abs(values[..., 5]) / 100)
    errors = np.where(np.isnan(values).all(-1), 0, np.minimum(np.nan_to_num(errors, nan=1), 1))
    cubics = np.where(errors[..., None] > _TRUSTED_ERROR, values.min(-1)[..., None] * np.eye(4)[3], cubics)
    masses = widths * (np.nan_to_num(np.exp(values[..., 4:])) @ np.array([1, 4, 1]) / 6)  # Simpson's rule
    return _Cells(starts, widths, shares, cubics, errors, masses)


def _take(cells: _Cells, index: np.ndarray) -> _Cells:
    return _Cells(
        *(np.take_along_axis(x, index.reshape(index.shape + (1,) * (x.ndim - index.ndim)), 0) for x in cells)
    )


def _refined(log_density: LogDensity, cells: _Cells) -> _Cells:
    """All entries split as many cells as the neediest, each its own worst."""
    while True:
        need = (
            cells.errors
            * (cells.masses + cells.shares)
            * (cells.widths > 64 * np.spacing(np.abs(cells.starts)))
        )
        count = min((need > _TOLERANCE).sum(0).max(), _MOST_CELLS - 2 - len(need))
        if count <= 0:
            return _take(cells, np.argsort(cells.starts + cells.widths / 2, 0))
        order = np.argsort(-need, 0)
        (starts, widths, shares, *_), kept = _take(cells, order[:count]), _take(cells, order[count:])
        halves = (_fit(log_density, starts + half * widths, widths / 2, shares / 2) for half in (0, 0.5))
        cells = _Cells(*map(np.concatenate, zip(kept, *halves, strict=True)))


def tabulate(log_density: LogDensity, knots: np.ndarray) -> tuple[Table, np.ndarray]:
    """From the first cells' (n, *shape) knots, in any order. Also gives each cell's mass."""
    knots = np.sort(knots, 0)
    widths = np.diff(knots, axis=0)
    cells = _refined(
        log_density, _fit(log_density, knots[:-1], widths, np.full_like(widths, 1 / len(widths)))
    )
    ends, outward = knots[[0, -1]], np.reshape([-1.0, 1.0], (2,) + (1,) * (knots.ndim - 1))
    heights = log_density(ends)
    fall = log_density(ends - outward) - heights
    fall = np.where((fall > 0) & (heights > _LOWEST) & np.isfinite(fall), fall, np.nan)
    lines = np.stack([0 * fall, 0 * fall, -outward * fall, heights + 0 * fall], -1)
    tails = ends, np.ones_like(ends), lines, np.nan_to_num(np.exp(heights) / fall)
    inner = cells.starts, np.where(cells.widths > 0, cells.widths, 1), cells.cubics, cells.masses
    starts, widths, cubics, masses = (
        np.concatenate([tail[:1], part, tail[1:]]) for tail, part in zip(tails, inner, strict=True)
    )
    # Tables of one length share compiled code.
    index = np.minimum(np.arange(max(_LEAST_CELLS, 1 << (len(starts) - 1).bit_length())), len(starts) - 1)
    return Table(starts[index], widths[index], cubics[index]), masses


def quantiles(table: Table, masses: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(len(levels), *shape), to within a cell."""
    middles = np.reshape((table.starts + table.widths / 2)[: len(masses)], (len(masses), -1))
    below = np.cumsum(masses, 0).reshape(len(masses), -1)
    columns = [x[np.searchsorted(p, levels * p[-1])] for x, p in zip(middles.T, below.T, strict=True)]
    return np.stack(columns, 1).reshape(len(levels), *masses.shape[1:])
