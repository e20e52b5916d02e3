"""Every call of the model goes through here, where it is batched and counted."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.batching import Batcher, round_up
from tangentjax._core.stages import stage
from tangentjax._core.trees import PyTree, record, static
from tangentjax._evaluation import derivatives
from tangentjax._evaluation.calls import Calls
from tangentjax._target.model import Model, nan_to_impossible

GRAIN = 32  # points in a batch of values
PIECE = 256  # points whose predictions are held at once


class Values(NamedTuple):
    log_fit: jax.Array  # (slots,), NaN where the model is undefined
    log_density: jax.Array  # (slots,), -inf there and beyond the points asked for
    calls: Calls


class Predictions(NamedTuple):
    theta: jax.Array  # (PIECE, s)
    outputs: jax.Array  # (PIECE, d), zero where a datum is excluded
    log_fit: jax.Array  # (PIECE,)
    calls: Calls


def num_slots(size: int) -> int:
    """The most points in one round: about a thousand for each number in a linear fit, as a power of two."""
    return min(max(1024 << size.bit_length(), 4096), 16384)


def pad(points: jax.Array) -> jax.Array:
    """(n, s) points as (slots, s), so that `values` compiles once. The first is repeated."""
    missing = num_slots(points.shape[1]) - len(points)
    return jnp.concatenate([points, jnp.broadcast_to(points[:1], (missing, points.shape[1]))])


@record
class Evaluator:
    """A run plans in batches of a `grain` of points, whatever its devices.

    A mesh or an accelerator runs wider batches. What they add is counted, but as `idle`, so it decides
    nothing. Under a budget nothing may be added: the plan then allows for the mesh, and an accelerator keeps
    to it.
    """

    model: Model
    batcher: Batcher = static(default_factory=Batcher)
    has_budget: bool = static(default=False)
    widening: int = static(default=16)  # of a grain, on an accelerator
    saturating_bytes: int = static(default=2**26)  # of a batch there, beyond which padding takes time

    @property
    def size(self) -> int:
        return self.model.size

    @property
    def shards(self) -> int:
        """The grains that a plan must take at a time."""
        return self.batcher.devices if self.has_budget else 1

    @property
    def one_at_a_time(self) -> "Evaluator":
        """For a few points, which are not worth any padding."""
        return dataclasses.replace(self, batcher=self.batcher.alone, widening=1)

    def price(self, order: int) -> int:
        """Of the derivatives at one point, in evaluations."""
        return derivatives.cost(self.model, order).evaluations(self.size)

    def batch_size(self, length: int, order: int, grain: int | None, extra_bytes: int = 0) -> int:
        model = self.model
        point_bytes = extra_bytes + (derivatives.working_bytes(model, order) if order else model.call_bytes)
        if grain is not None and self.batcher.accelerated and not self.has_budget:
            grain = max(grain, min(grain * self.widening, self.saturating_bytes // point_bytes))
        if grain is not None and model.is_foreign and not order:
            grain = max(grain, 2 * model.workers - 1)  # which is rounded down to a power of two
        return self.batcher.batch_size(length, point_bytes, grain)

    def map(
        self,
        function: Callable[[Model, Any], PyTree],
        points: PyTree,
        count: Any = None,
        *,
        order: int = 0,
        grain: int | None = None,
        cost: Calls | None = None,
        extra_bytes: int = 0,
    ) -> tuple[PyTree, Calls]:
        """`function(model, point)` at each point, or at the first `count`, and the calls that this took.

        `function` takes the model's derivatives up to `order` once, unless its `cost` is given.
        """
        model, length = self.model, len(jax.tree.leaves(points)[0])
        size = self.batch_size(length, order, grain, extra_bytes)
        results = self.batcher.in_batches(partial(function, model), points, size, count, model.is_foreign)
        cost = cost or (derivatives.cost(model, order) if order else Calls(1))
        wanted = length if count is None else jnp.clip(count, 0, length)
        if model.is_foreign:  # it is sent no padding
            return results, Calls().plus(cost, wanted)
        ran = round_up(wanted, size * self.batcher.devices)
        idle = 0 if grain is None else jnp.maximum(ran - round_up(wanted, min(size, grain) * self.shards), 0)
        return results, Calls(idle=idle * cost.evaluations(self.size)).plus(cost, ran)

    def in_lockstep(self, values: jax.Array, count: Any, *, order: int, grain: int) -> Calls:
        """The calls of a loop within such a `map`, from the `values` that each point asked for.

        A batch's loop turns until its last point is done.
        """
        size = self.batch_size(len(values), order, grain)
        made = size * jnp.pad(values, (0, -len(values) % size)).reshape(-1, size).max(1).sum(dtype=jnp.int32)
        planned = jnp.where(jnp.arange(len(values)) < round_up(count, self.shards), values, 0)
        return Calls(made, idle=made - planned.sum(dtype=jnp.int32))

    @stage
    def values(self, theta: jax.Array, count: Any) -> Values:
        """At the first `count` of (slots, s) points within the bounds."""

        def at(model: Model, point: jax.Array) -> tuple[jax.Array, jax.Array]:
            return model.log_fit(point), model.prior.log_density(point)

        (log_fit, log_prior), calls = self.map(at, theta, count, grain=GRAIN)
        asked = jnp.arange(len(theta)) < count
        return Values(log_fit, jnp.where(asked, nan_to_impossible(log_fit + log_prior), -jnp.inf), calls)

    @stage
    def predictions(self, theta: jax.Array, start: Any, count: Any) -> Predictions:
        """At those of the first `count` of (slots, s) points that lie in the piece from `start` on."""

        def at(model: Model, point: jax.Array) -> tuple[jax.Array, jax.Array]:
            prediction = model.predict(point)
            log_fit = model.likelihood.log_fit(prediction, model.domain.wrap(point))
            return jnp.where(model.likelihood.counts, prediction, 0), log_fit

        piece = jax.lax.dynamic_slice_in_dim(theta, start, PIECE)
        (outputs, log_fit), calls = self.map(at, piece, count - start, grain=GRAIN)
        return Predictions(piece, outputs, log_fit, calls)

    @stage
    def log_densities(self, theta: jax.Array) -> jax.Array:
        """At (n, s) points anywhere, outside any run's count."""
        return self.map(Model.log_density, theta)[0]
