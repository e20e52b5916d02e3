"""What a run may spend and hold. A call's options are translated into these once."""

import dataclasses
import math
from typing import Any, NamedTuple

from tangentjax._core.linalg import num_terms
from tangentjax._core.trees import float_dtype
from tangentjax._evaluation.evaluator import num_slots
from tangentjax._geometry.charts import chart_shape
from tangentjax._geometry.metrics import metric_of
from tangentjax._proposal import maps
from tangentjax._surrogate.charts import nearness
from tangentjax._target.model import Model

_MOST_TERMS = 256  # of a chart, since a sample costs their square; they allow second order up to s = 21
_USUAL_BYTES = 2**28  # for the charts, and as many for the components
_MEMORY_PARTS = 4  # each gets one of so many parts of a `memory` budget
_LEAST_SLOTS = 512
_CHARTS_A_PARAMETER, _MOST_CHARTS = 256, 3072  # beyond which true values are cheaper than more
_LEAST_DRAWS = 4  # that a component needs in a round, to learn anything


class Limits(NamedTuple):
    """These are traced, so that a change compiles nothing."""

    evaluations: Any
    charts: Any  # points at which refinement may differentiate
    calls: Any  # values that it may take
    least_audit: Any
    most_audit: Any
    rounds: Any
    exact: Any
    exact_if_undefined: Any
    num_samples: Any
    are_given: Any  # whether the user set any of the atlas's own
    chart_price: Any  # in evaluations, as is the next
    step_price: Any  # of an optimisation
    shards: Any  # batches that must be taken at a time


@dataclasses.dataclass(frozen=True)
class Sizes:
    """These are compiled in. The slots are capacities: work goes with the number that are filled."""

    order: int  # of the derivatives
    chart_order: int  # of the terms in which a chart is written
    chart_shape: tuple[int, int]
    charts: int
    components: int

    @classmethod
    def of(cls, model: Model, order: int, least_charts: int, memory: int | None) -> "Sizes":
        size = model.size
        order = min(order, model.highest_order, 2 if num_terms(size, 2) <= _MOST_TERMS else 1)
        order, chart_order = metric_of(model).chart_orders(model, order)
        shape = chart_shape(model, chart_order)
        room = _USUAL_BYTES if memory is None else memory // _MEMORY_PARTS
        charts = max(room // _chart_bytes(size, shape), _LEAST_SLOTS * (memory is None))
        charts = min(charts, _CHARTS_A_PARAMETER * (size + 1), _MOST_CHARTS)
        components = min(max(room // _component_bytes(size), _LEAST_SLOTS), num_slots(size) // _LEAST_DRAWS)
        return cls(order, chart_order, shape, 0, 0).at_least(max(charts, least_charts), components)

    def at_least(self, charts: int, components: int) -> "Sizes":
        """In whole blocks."""
        return dataclasses.replace(
            self,
            charts=-(-max(charts, self.charts) // nearness.BLOCK) * nearness.BLOCK,
            components=-(-max(components, self.components) // maps.BLOCK) * maps.BLOCK,
        )

    def num_bytes(self, size: int) -> int:
        return self.charts * _chart_bytes(size, self.chart_shape) + self.components * _component_bytes(size)


def _chart_bytes(size: int, shape: tuple[int, int]) -> int:
    """With its two metrics and its distance's polynomial, twice, since a step holds the old and the new."""
    return 2 * (math.prod(shape) + 2 * size * (size + 1) + num_terms(size, 2)) * float_dtype().itemsize


def _component_bytes(size: int) -> int:
    """With its root, its factor, and its rows in its own and in whitened coordinates, twice over."""
    return 2 * 2 * size * (size + 1 + len(maps.features_of(size, True).low)) * float_dtype().itemsize
