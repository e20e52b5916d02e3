"""Posteriors by quadrature, with the linear parameters integrated analytically. No sampler is involved."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

DEPTH = 20.0  # nats below the best cell at which one is dropped: room for a coarse centre to miss a peak


class Answer(NamedTuple):
    draws: np.ndarray  # (n, s)
    weights: np.ndarray  # (n,), nearly equal
    log_evidence: float


def over_rows(function: Callable, batch: int = 4096) -> Callable:
    """Maps a JAX function over NumPy rows, in batches of one size so that it compiles once."""
    compiled = jax.jit(jax.vmap(function))

    def mapped(*arrays):
        count = len(arrays[0])
        rows = (np.arange(start, start + batch).clip(max=count - 1) for start in range(0, count, batch))
        parts = [jax.device_get(compiled(*(array[some] for array in arrays))) for some in rows]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)

    return mapped


def linear_fit(columns, data, sigma, prior_sigma, normals):
    """Of data = coefficients @ columns + noise, where each coefficient's prior is N(0, prior_sigma^2).

    `columns` is (k, d). Returns the log marginal likelihood, and the draw of the coefficients, (k,), that
    the standard `normals` give.
    """
    columns, data = columns * (prior_sigma / sigma), data / sigma
    size = len(columns)
    # Cholesky and both solves are written out, since LAPACK is slow on millions of tiny matrices.
    root, pulled, draw = {}, [], {}
    for i in range(size):
        for j in range(i + 1):
            rest = (i == j) + (columns[i] * columns[j]).sum() - sum(root[i, k] * root[j, k] for k in range(j))
            root[i, j] = jnp.sqrt(rest) if i == j else rest / root[j, j]
        pulled.append(
            ((columns[i] * data).sum() - sum(root[i, k] * pulled[k] for k in range(i))) / root[i, i]
        )
    for i in reversed(range(size)):
        draw[i] = (pulled[i] + normals[i] - sum(root[k, i] * draw[k] for k in range(i + 1, size))) / root[
            i, i
        ]
    gain = sum(pulled[i] ** 2 / 2 - jnp.log(root[i, i]) for i in range(size))
    log_noise = -(data**2).sum() / 2 - len(data) * jnp.log(np.sqrt(2 * np.pi) * sigma)
    return log_noise + gain, prior_sigma * jnp.stack([draw[i] for i in range(size)])


class Grid(NamedTuple):
    """The cells of a regular grid that hold a likelihood's mass, under a flat prior on a box."""

    centres: np.ndarray  # (n, s)
    step: np.ndarray  # (s,)
    log_values: np.ndarray  # (n,)
    log_evidence: float  # by the midpoint rule

    @classmethod
    def of(cls, log_likelihood: Callable, bounds, along: int, splits: tuple[int, ...]) -> "Grid":
        """Starts with `along` cells an axis, then divides those that matter by each of `splits` in turn."""
        lower, upper = (np.array(side, float) for side in bounds)
        centres, step, values = ((lower + upper) / 2)[None], upper - lower, np.zeros(1)
        for parts in (along, *splits):
            offsets = (np.indices((parts,) * len(step)).reshape(len(step), -1).T + 0.5) / parts - 0.5
            kept = centres[values > values.max() - DEPTH]
            centres, step = (kept[:, None] + offsets * step).reshape(-1, len(step)), step / parts
            values = log_likelihood(centres)
        return cls(centres, step, values, special.logsumexp(values) + np.log(step / (upper - lower)).sum())

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Cells in proportion to their mass, (count,), and a uniform point in each, (count, s)."""
        cells = rng.choice(len(self.centres), count, p=special.softmax(self.log_values))
        return cells, self.centres[cells] + self.step * rng.uniform(-0.5, 0.5, (count, len(self.step)))
