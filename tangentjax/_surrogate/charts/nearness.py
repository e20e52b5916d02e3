"""How far a point lies from each chart, and which charts are nearest."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core import lookup
from tangentjax._core.batching import Batcher
from tangentjax._core.linalg import diagonal, matmul, quadratic_forms, taylor_terms
from tangentjax._core.trees import settings, take
from tangentjax._geometry.charts import Chart

BLOCK = 64  # charts searched at a time; the slots are a multiple of it
FAR = 1e30  # the squared distance beyond which a slot counts as empty
POINTS = 512  # looked up at a time


@settings
class Nearness:
    """A chart is exact along directions in which the model is linear, however stiff they are. So where there
    are second derivatives, their part of the metric counts far more than the rest. At an inflection they
    vanish, and the chart would seem near to places far beyond its reach. So the usual curvature is added.
    """

    fisher_share: float = 0.005  # of the Fisher metric, that counts towards the distance
    identity_share: float = 0.1  # and of the whitened coordinates' own
    least_curvature: float = 1e-3  # that a chart counts as having, ...
    roundings: float = 1e3  # ... or so many of its metric's

    def metrics(self, charts: Chart, order: int) -> Callable[[jax.Array], jax.Array]:
        """For the charts in some slots."""
        if order == 1:
            return partial(take, charts.metric)
        common = self._usual_curvature(charts) - (1 - self.identity_share) * jnp.eye(charts.centre.shape[1])
        return lambda slots: charts.metric[slots] - (1 - self.fisher_share) * charts.fisher[slots] + common

    def _usual_curvature(self, charts: Chart) -> jax.Array:
        """The mean of what second derivatives add to a metric. A pole's is huge, so large ones count less."""
        slots, size = charts.centre.shape
        whole, straight = (diagonal(each).sum(1) for each in (charts.metric, charts.fisher))
        rounding = self.roundings * jnp.finfo(whole.dtype).eps * jnp.abs(whole)
        logs = jnp.log(jnp.abs(whole - straight - size) + rounding + self.least_curvature)
        weights = charts.valid / jnp.maximum(charts.valid.sum(dtype=whole.dtype), 1)
        weights *= jnp.exp(jnp.minimum(matmul(weights, logs) - logs, 0))
        metric, fisher = (matmul(weights, each.reshape(slots, -1)) for each in (charts.metric, charts.fisher))
        return (metric - fisher).reshape(size, size) - weights.sum() * jnp.eye(size)


class Distances(NamedTuple):
    """The squared distance from each chart as a polynomial, so that a block takes one matrix product."""

    forms: jax.Array  # (blocks, terms, BLOCK)
    blocks: jax.Array  # in use

    @classmethod
    def of(cls, charts: Chart, metrics: Callable[[jax.Array], jax.Array]) -> "Distances":
        slots = jnp.arange(len(charts.valid))
        blocks = jnp.where(charts.valid, slots, 0).max() // BLOCK + 1

        def of_block(members: jax.Array) -> jax.Array:
            centres, valid = take((charts.centre, charts.valid), members)
            return quadratic_forms(centres, metrics(members)).at[0].add(jnp.where(valid, 0, 2 * FAR))

        block_bytes = BLOCK * charts.metric[0].nbytes
        return cls(Batcher().map(of_block, slots.reshape(-1, BLOCK), block_bytes, blocks, 1), blocks)

    def least(
        self, number: int, x: jax.Array, batcher: Batcher, without: jax.Array | None, count: Any
    ) -> tuple[jax.Array, jax.Array]:
        """That `number` of the charts nearest to each point, with their squared distances."""

        def at(arguments: tuple[jax.Array, jax.Array | None]) -> tuple[jax.Array, jax.Array]:
            point, left_out = arguments
            terms = taylor_terms(jax.lax.stop_gradient(point))

            def distances(block: Any) -> jax.Array:
                # For a chart on a pole this is all rounding, and a negative one must not count as near.
                values = jnp.abs(matmul(terms, self.forms[block]))
                if left_out is None:
                    return values
                return jnp.where(block * BLOCK + jnp.arange(BLOCK) == left_out, 2 * FAR, values)

            return lookup.smallest(distances, self.blocks, len(self.forms) * BLOCK, number)

        near, distances = batcher.map(at, (x, without), 12 * BLOCK, count, POINTS)
        return near, jnp.maximum(distances, 1e-12)
