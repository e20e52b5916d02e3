"""Fits a request to the memory budget, or refuses it before any work is done."""

import dataclasses
from typing import Any

import numpy as np

from tangentjax._core import checks
from tangentjax._core.batching import Batcher
from tangentjax._core.trees import float_dtype, is_traced
from tangentjax._driver.options import Atlas
from tangentjax._driver.request import sizes_of
from tangentjax._evaluation import derivatives
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import GRAIN, Evaluator
from tangentjax._geometry.charts import chart_cost
from tangentjax._posterior.diagnostics import ATLAS
from tangentjax._projection.method import Projection, order_of
from tangentjax._search.state import UNLIMITED
from tangentjax._target.model import Model
from tangentjax._target.space.layout import array_module

_LEAST_STEPS = 20  # Jacobians that a budget must cover, of which the search gets its share


def fit_passes(model: Model, batcher: Batcher) -> Model:
    """Limits the derivative directions taken at once."""
    return dataclasses.replace(model, most_passes=max(1, batcher.memory // model.call_bytes))


def require_samples(batcher: Batcher, num_samples: int, size: int) -> None:
    # At the peak the samples are alive twice in two coordinates, with a dozen numbers beside each.
    batcher.require(
        num_samples * (4 * size + 12) * float_dtype().itemsize,
        f"Holding {num_samples:,} samples",
        "Lower `num_samples` and use posterior.stream or posterior.stream_histogram for the rest",
    )


def require_derivatives(batcher: Batcher, model: Model, order: int) -> None:
    batcher.require(
        derivatives.working_bytes(model, order),
        "Differentiating `alpha` at one point",
        'Use Atlas(order=1) or Projection(compactness="metric")' if order == 2 else "Use fewer data",
    )


def require_all(evaluator: Evaluator, method: Atlas | Projection, base_length: int, num_samples: int) -> None:
    model, batcher = evaluator.model, evaluator.batcher
    require_samples(batcher, num_samples, model.size)
    if isinstance(method, Projection):
        require_derivatives(batcher, model, order_of(method, model))
        return
    sizes = sizes_of(method, evaluator, base_length)
    require_derivatives(batcher, model, sizes.order)
    batcher.require(
        sizes.num_bytes(model.size),
        f"Holding {sizes.charts:,} charts and {sizes.components:,} components",
        "Lower the Atlas's `max_base` and `extra_charts`, or its `order`",
    )


def evaluations(cap: Any, evaluator: Evaluator, method: Atlas | Projection, spent: Calls, regime: str) -> Any:
    """What `max_evaluations` leaves after the calls already `spent`, if that is enough for any answer."""
    if cap is None or isinstance(method, Projection):
        return None
    model = evaluator.model
    cap = np.int32(min(checks.count("max_evaluations", cap), UNLIMITED))
    left = cap - array_module(spent).int32(spent.evaluations(model.size))
    if regime != ATLAS:
        return left
    chart = chart_cost(model, sizes_of(method, evaluator, 0).order).evaluations(model.size)
    least = (
        evaluator.shards * (_LEAST_STEPS * evaluator.price(1) + 2 * chart + GRAIN) * model.callable_anywhere
    )
    if not is_traced(left) and left < least:
        raise ValueError(
            f"`max_evaluations` is {cap:,}, but one optimisation, one chart and one audit of this model take "
            f"{least:,}{f', beyond the {int(cap - left):,} that are spent' * bool(left < cap)}. Raise it."
        )
    return left
