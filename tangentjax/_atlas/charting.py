"""Differentiates the model at many points, and holds the base's charts."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.stages import stage
from .._core.trees import repeat
from .._geometry.charts import Chart, chart_shape, keeps_outputs, make_chart
from .._geometry.frame import Frame
from .._target import derivatives
from .._target.model import Model, Prior
from .._target.observation import Observation
from .options import Sizes
from .start import Selection
from .surrogate import Surrogate


@stage(static_argnames=("order", "batcher"))
def make_charts(
    model: Model, frame: Frame, theta: jax.Array, count: jax.Array, order: int, batcher: Batcher
) -> tuple[Chart, jax.Array]:
    point_bytes = derivatives.working_bytes(model, order) + 8 * theta.shape[1] ** 4 * (order == 2)
    charts, ran = batcher.map(partial(make_chart, model, frame, order=order), theta, point_bytes, count)
    return charts._replace(valid=charts.valid & (jnp.arange(len(theta)) < count)), jnp.int32(ran)


_with_charts = stage(Surrogate.with_charts)


def chart_base(
    model: Model, selection: Selection, sizes: Sizes, batcher: Batcher
) -> tuple[Surrogate, jax.Array]:
    # In pieces of a round's size where that divides, so that the derivatives compile once.
    even = sizes.new_charts >= 10 and sizes.base_charts % sizes.new_charts == 0
    piece = sizes.new_charts if even else sizes.base_charts

    def add(
        index: Any, state: tuple[Surrogate, jax.Array, Selection]
    ) -> tuple[Surrogate, jax.Array, Selection]:
        surrogate, charted, _ = state
        theta = jax.lax.dynamic_slice_in_dim(selection.theta, index * piece, piece)
        count = jnp.int32(selection.distinct - index * piece).clip(0)
        charts, ran = make_charts(model, selection.frame, theta, count, sizes.order, batcher)
        return _with_charts(surrogate, index * piece, charts), charted + ran, selection

    observation = model.observation if keeps_outputs(model) else None
    blank = _blank(model.prior, observation, selection, chart_shape(model, sizes.order), sizes)
    surrogate, charted, _ = repeat(add, sizes.base_charts // piece, (blank, jnp.int32(0), selection))
    return surrogate, charted


@stage(static_argnames=("shape", "sizes"))
def _blank(
    prior: Prior, observation: Observation | None, selection: Selection, shape: tuple[int, int], sizes: Sizes
) -> Surrogate:
    count, size = sizes.charts, selection.theta.shape[1]
    vectors, matrices = jnp.zeros((count, size)), jnp.zeros((count, size, size)) + jnp.eye(size)
    no = jnp.zeros(count, bool)
    charts = Chart(vectors, jnp.zeros((count, *shape)), jnp.zeros(count), vectors, matrices, matrices, no, no)
    return Surrogate(selection.frame, selection.window, prior, observation, charts, sizes.order)
