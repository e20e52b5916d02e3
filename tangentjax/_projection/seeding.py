"""Reduces each base point to its mini-distribution, which takes all the derivatives of a run."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.stages import num_shards, side_by_side, stage
from tangentjax._core.trees import join
from tangentjax._evaluation import derivatives
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._geometry.base import Base, thin
from tangentjax._geometry.tangent import Tangent, reduce_to_tangent
from tangentjax._geometry.whitening import Whitening, fit_whitening
from tangentjax._projection import mini as minis
from tangentjax._projection.coordinates import Coordinates
from tangentjax._projection.mini import Mini
from tangentjax._target.model import Model
from tangentjax._tracing.program import is_reentrant


class Seeds(NamedTuple):
    """The base points, each with its mini-distribution."""

    x: jax.Array
    theta: jax.Array
    log_fit: jax.Array
    log_rest: jax.Array
    mini: Mini


class _Sites(NamedTuple):
    x: jax.Array
    theta: jax.Array
    weights: jax.Array  # with a mean of one
    whitening: Whitening


def seed(
    key: jax.Array, evaluator: Evaluator, base: Base, most: int, normal_box: bool, order: int
) -> tuple[Seeds, jax.Array, Calls]:
    """The seeds of at `most` so many base points, their weights, and the calls."""
    model, batcher = evaluator.model, evaluator.batcher
    sites = _locate(key, model, base, most, normal_box)
    count, point_bytes = len(sites.x), derivatives.working_bytes(model, order)
    several_batches = batcher.batch_size(count, point_bytes) < count
    shared = several_batches and batcher.mesh is None and batcher.budget is None and is_reentrant(model)
    shards = num_shards(sites) if shared else 1
    # Equal shards share their code with no padding, and together they keep within one batch's memory.
    shards = math.gcd(shards, count) if shards * point_bytes <= batcher.memory else 1
    tasks = list(np.arange(shards, dtype=np.int32))
    seeds, calls = _collect(side_by_side(_reduce, tasks, evaluator, sites, shards, normal_box, order))
    return seeds, sites.weights, calls


@stage(static=("most", "normal_box"))
def _locate(key: jax.Array, model: Model, base: Base, most: int, normal_box: bool) -> _Sites:
    theta, weights = thin(key, base, most)
    coordinates, count = Coordinates(model, normal_box), len(theta)
    x, domain = jax.vmap(coordinates.from_model)(theta), coordinates.domain
    whitening = fit_whitening(domain.around(x).wrap(x), jnp.ones(count, bool), domain)
    return _Sites(x, theta, jnp.ones(count) if weights is None else weights / weights.mean(), whitening)


@stage(static=("shards", "normal_box", "order"))
def _reduce(
    shard: Any, evaluator: Evaluator, sites: _Sites, shards: int, normal_box: bool, order: int
) -> tuple[Seeds, Calls]:
    model = evaluator.model
    coordinates, whitening, size = Coordinates(model, normal_box), sites.whitening, model.size
    x, theta = (points.reshape(shards, -1, size)[shard] for points in (sites.x, sites.theta))
    domain = coordinates.domain

    def reduce(model: Model, x: jax.Array) -> Tangent:
        # F_II depends on the axes, so they may be scaled but not turned.
        basis = jnp.diag(whitening.spread)
        rows = derivatives.expand(model, coordinates.residual, x, basis, whitening.scale, order, domain)
        return reduce_to_tangent(rows, size, model.likelihood.signature)

    tangents, calls = evaluator.map(reduce, x, order=order)
    mini = jax.vmap(minis.whiten, (0, None))(tangents, domain.width / 2 / whitening.spread)
    mini = mini._replace(inverse_root=whitening.spread[:, None] * mini.inverse_root)
    log_rest = evaluator.batcher.map(coordinates.log_rest, theta, model.call_bytes)
    return Seeds(x, theta, tangents.log_fit, log_rest, mini), calls


@stage
def _collect(shards: list[tuple[Seeds, Calls]]) -> tuple[Seeds, Calls]:
    seeds, calls = zip(*shards, strict=True)
    return join(*seeds), functools.reduce(Calls.plus, calls)
