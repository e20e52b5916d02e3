"""Reduces each base point to its mini-distribution, which takes all the derivatives of a run."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.stages import num_hands, side_by_side, stage
from .._geometry.base import Base, thin
from .._geometry.frame import Frame, fit_frame
from .._geometry.tangent import Tangent, reduce_to_tangent
from .._target import derivatives
from .._target.model import Model
from .._target.program import is_reentrant
from . import mini as minis
from .coordinates import Coordinates
from .mini import Mini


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
    frame: Frame


def seed(
    key: jax.Array, model: Model, base: Base, most: int, normal_box: bool, order: int, batcher: Batcher
) -> tuple[Seeds, jax.Array, jax.Array]:
    """The seeds of at `most` so many base points, their weights, and how many were differentiated."""
    sites = _locate(key, model, base, most, normal_box)
    count, point_bytes = len(sites.x), derivatives.working_bytes(model, order)
    several_batches = batcher.batch_size(count, point_bytes) < count
    shared = several_batches and batcher.mesh is None and batcher.budget is None and is_reentrant(model)
    hands = num_hands(sites) if shared else 1
    # Equal hands share their code with no padding, and together they keep within one batch's memory.
    hands = math.gcd(hands, count) if hands * point_bytes <= batcher.memory else 1
    tasks = list(np.arange(hands, dtype=np.int32))
    seeds, ran = _collect(side_by_side(_reduce, tasks, model, sites, hands, normal_box, order, batcher))
    return seeds, sites.weights, ran


@stage(work="brief", static=("most", "normal_box"))
def _locate(key: jax.Array, model: Model, base: Base, most: int, normal_box: bool) -> _Sites:
    theta, weights = thin(key, base, most)
    coordinates, count = Coordinates(model, normal_box), len(theta)
    x, domain = jax.vmap(coordinates.from_model)(theta), coordinates.domain
    frame = fit_frame(domain.around(x).wrap(x), jnp.ones(count, bool), domain)
    return _Sites(x, theta, jnp.ones(count) if weights is None else weights / weights.mean(), frame)


@stage(work="model", static=("hands", "normal_box", "order", "batcher"))
def _reduce(
    hand: Any, model: Model, sites: _Sites, hands: int, normal_box: bool, order: int, batcher: Batcher
) -> tuple[Seeds, jax.Array]:
    coordinates, frame, size = Coordinates(model, normal_box), sites.frame, model.size
    x, theta = (points.reshape(hands, -1, size)[hand] for points in (sites.x, sites.theta))
    domain = coordinates.domain

    def reduce(x: jax.Array) -> Tangent:
        # F_II depends on the axes, so they may be scaled but not turned.
        basis = jnp.diag(frame.spread)
        rows = derivatives.expand(model, coordinates.residual, x, basis, frame.scale, order, domain)
        return reduce_to_tangent(rows, size, model.observation.signature)

    tangents, ran = batcher.map(reduce, x, derivatives.working_bytes(model, order))
    mini = jax.vmap(minis.whiten, (0, None))(tangents, domain.width / 2 / frame.spread)
    mini = mini._replace(inverse_root=frame.spread[:, None] * mini.inverse_root)
    log_rest, _ = batcher.map(coordinates.log_rest, theta, model.call_bytes)
    return Seeds(x, theta, tangents.log_fit, log_rest, mini), jnp.int32(ran)


@stage(work="brief")
def _collect(hands: list[tuple[Seeds, jax.Array]]) -> tuple[Seeds, jax.Array]:
    seeds, ran = zip(*hands, strict=True)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *seeds), jnp.stack(ran).sum(dtype=jnp.int32)
