"""An example with the paper's settings, and its answer by quadrature."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._posterior.samples import hellinger
from tangentjax._projection.method import Projection
from tangentjax._target.target import Target

_CELLS = {1: 200_000, 2: 250_000, 3: 1_800_000}


@dataclasses.dataclass(frozen=True, eq=False)
class Example:
    """A target, with the base length, sample count, method and bins that the paper used for it."""

    target: Target
    bounds: tuple[np.ndarray, np.ndarray]
    init: np.ndarray
    num_base: int
    num_samples: int
    method: Projection
    bins: int  # along each parameter

    @functools.cached_property
    def _grid(self) -> np.ndarray:
        """The probability of each cell of a fine grid, whose cells nest in the bins."""
        size = len(self.init)
        along = self.bins * round(_CELLS[size] ** (1 / size) / self.bins)
        points = self._place(np.indices((along,) * size).reshape(size, -1).T + 0.5, along)
        log_density = jax.lax.map(self.target.log_density, jnp.asarray(points), batch_size=along)
        density = np.exp(np.asarray(log_density - log_density.max(), float))
        return (density / density.sum()).reshape((along,) * size)

    def _place(self, cells: np.ndarray, along: int) -> np.ndarray:
        lower, upper = self.bounds
        return lower + (upper - lower) * cells / along

    def exact_histogram(self) -> np.ndarray:
        """The probability of each bin."""
        size = len(self.init)
        return self._grid.reshape((self.bins, len(self._grid) // self.bins) * size).sum(
            tuple(range(1, 2 * size, 2))
        )

    def exact_draws(self, seed: int, count: int | None = None) -> np.ndarray:
        """Independent draws from the grid: `num_base` of them unless told otherwise."""
        rng = np.random.default_rng(seed)
        cells = rng.choice(self._grid.size, count or self.num_base, p=self._grid.ravel())
        corners = np.stack(np.unravel_index(cells, self._grid.shape), 1)
        return self._place(corners + rng.uniform(0.01, 0.99, corners.shape), len(self._grid))

    def distance(self, samples: Any, weights: Any = None) -> float:
        """The Hellinger distance of the samples' histogram from the exact one."""
        ranges = list(zip(*self.bounds, strict=True))
        counts, _ = np.histogramdd(
            np.reshape(samples, (len(samples), -1)), self.bins, ranges, weights=weights
        )
        return float(hellinger(counts, self.exact_histogram()))
