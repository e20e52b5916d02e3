"""The draws that a run keeps, and their Monte Carlo errors.

There is a fixed number of sweeps, each with one draw of every chain. Later ones replace earlier ones at even
intervals, so a run can go on for any time, or turn to another stratum, in the same memory.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.selecting import compact
from tangentjax._core.trees import put_rows
from tangentjax._target.space.coordinates import Coordinates

# Each chain is cut into so many batches. The largest of thousands of noisy variances is too large, so each is
# lowered by the deviations that chance would give, less a slack. The longer batches only catch slow mixing.
_BATCHES, _SLACKS = (16, 4, 1), (2.5, 1.0, -1.0)
# A deviation's error is that of a law with at most this kurtosis, since a longer tail may have none.
_MOST_KURTOSIS = 50.0


class Precision(NamedTuple):
    ess: jax.Array  # of the worst mean
    errors: jax.Array  # (2, layout.size), of each mean and each deviation, in deviations
    rows: jax.Array  # from which it was measured


class Store(NamedTuple):
    theta: jax.Array  # (sweeps, chains, s)
    owner: jax.Array  # (sweeps,): the stratum, or -1 while the sweep waits to be written
    time: jax.Array  # (sweeps,), in the order of writing

    @classmethod
    def empty(cls, sweeps: int, chains: int, size: int) -> "Store":
        return cls(
            jnp.zeros((sweeps, chains, size)), jnp.full(sweeps, -1, jnp.int32), jnp.zeros(sweeps, jnp.int32)
        )

    @property
    def waiting(self) -> jax.Array:
        return (self.owner < 0).sum(dtype=jnp.int32)

    def _ranks(self, among: jax.Array) -> jax.Array:
        return jnp.argsort(jnp.argsort(jnp.where(among, self.time, self.time.max() + 1)))

    def vacated(self, among: jax.Array, share: Any) -> "Store":
        """That share of those sweeps is given up, evenly in time."""
        ranks = self._ranks(among)
        is_due = jnp.floor((ranks + 1) * share) > jnp.floor(ranks * share)
        return self._replace(owner=jnp.where(among & is_due, -1, self.owner))

    def written(self, theta: jax.Array, count: jax.Array, owner: jax.Array) -> "Store":
        """With the first `count` of these sweeps."""
        order = jnp.arange(len(theta), dtype=jnp.int32)
        slots = jnp.where(order < count, compact(self.owner < 0, len(theta))[0], len(self.owner))
        return put_rows(self, slots, Store(theta, owner + 0 * order, self.time.max() + 1 + order))

    def precision(self, owner: jax.Array, coordinates: Coordinates, is_heavy: jax.Array) -> Precision:
        """Of one stratum's draws in the user's coordinates, by batch means.

        A parameter whose prior `is_heavy` is left out if it has kept that tail.
        """
        (sweeps, chains, _), own, finest = self.theta.shape, self.owner == owner, _BATCHES[0]
        batch = jnp.int32(self._ranks(own) * finest // own.sum())
        first = jax.vmap(coordinates.to_free)(self.theta[jnp.argmax(own)])
        origin, unit = first[0], jnp.where(jnp.ptp(first, 0) > 0, jnp.ptp(first, 0), 1)

        # A sweep at a time, since a copy of the draws may not fit.
        def add(index: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            x = jnp.where(own[index], (jax.vmap(coordinates.to_free)(self.theta[index]) - origin) / unit, 0)
            low, high = jnp.stack([x, x**2]), jnp.stack([x**3, x**4]).sum(1)
            return sums[0].at[batch[index]].add(low, mode="drop"), sums[1] + high

        blank = jnp.zeros((finest, 2, *first.shape)), jnp.zeros((2, len(origin)))
        (low, high), rows = jax.lax.fori_loop(0, sweeps, add, blank), own.sum(dtype=origin.dtype) * chains
        (mean, square), (cube, fourth) = low.sum((0, 2)) / rows, high / rows
        variance = square - mean**2
        kurtosis = (fourth - 4 * mean * cube + 6 * mean**2 * square - 3 * mean**4) / variance**2

        lengths = ((batch == np.arange(finest)[:, None]) & own).sum(1)[:, None, None]
        off = low[:, 0] - lengths * mean
        # What each batch adds to the errors of the mean and of the deviation.
        parts = jnp.stack(
            [off / variance**0.5, (low[:, 1] - lengths * square - 2 * mean * off) / (2 * variance)], 1
        )
        chance, errors = math.sqrt(2 * math.log(2 * len(origin))), jnp.zeros_like(high)
        for batches, slack in zip(_BATCHES, _SLACKS, strict=True):
            freedom = batches * chains - 1
            squares = (parts.reshape(batches, -1, *parts.shape[1:]).sum(1) ** 2).sum((0, 2)) * (
                1 + 1 / freedom
            )
            errors = jnp.maximum(
                errors, squares / rows**2 / (1 + max(chance - slack, 0) * math.sqrt(2 / freedom))
            )
        errors = jnp.sqrt(errors.at[1].multiply(jnp.minimum(_MOST_KURTOSIS / kurtosis, 1)))
        # Fixed and deterministic entries do not vary, nor does the corner of a correlation matrix.
        is_free = ((variance != 0) | (variance == 0).all()) & ~(is_heavy & (kurtosis > _MOST_KURTOSIS))
        errors = jnp.where(is_free, jnp.nan_to_num(errors, nan=1), 0)
        return Precision(jnp.minimum(errors[0].max() ** -2, rows), errors, rows)
