"""The atlas's options, and the sizes and limits that follow from them."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core import checks
from .._core.linalg import num_terms
from .._core.trees import float_dtype
from .._geometry.charts import chart_shape, charts_log_fit
from .._target.model import Model
from . import mixture, nearness

# A sample costs the square of a chart's number of terms. This many allow second order up to s = 21.
_MOST_TERMS = 256
_MOST_CHART_NUMBERS = 2**24  # in all the charts that a run may add unasked
_MEMORY_SHARE = 4  # they get one part in this many of a `memory` budget, and so do the components
_LEAST_COMPONENTS = 512
_AUDIT_CALLS = 600
_MOST_ROUNDS = 400
# A run that is not accurate after this many evaluations, or so many for each sample, is taken to be hopeless.
MOST_EVALUATIONS, _MOST_FOR_A_SAMPLE = 2_000_000, 20
UNLIMITED = 2**30


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Atlas:
    """Joins Taylor charts of `alpha` into a surrogate, and importance-samples it until the checks pass.

    A budget that is left out grows as the run needs. One that is given is a cap.

    Args:
        order: Of the charts. It drops to 1 where there is no Hessian, or beyond 21 parameters. A bare log
            likelihood is always charted to second order.
        exact: Whether to evaluate `alpha` at every sample, which leaves only Monte Carlo error.
        max_base: The most base points to chart. A longer base is thinned.
        extra_charts: The most points at which refinement may differentiate `alpha`.
        extra_calls: The most calls of `alpha` that refinement may spend on finding where charts are needed.
        audit_calls: The calls of `alpha` that measure the error of the result. If they find it large, the
            run mends it, and as many calls measure it again. 600 if only `extra_calls` is given.
        rounds: The most rounds of refinement before the samples are drawn.
        exact_if_undefined: Whether to evaluate `alpha` at every sample after all, if it proves to be NaN on
            part of the posterior. Charts cannot see such a region, so without this the result is flagged.
    """

    order: int = 2
    exact: bool = False
    max_base: int = 200
    extra_charts: int | None = None
    extra_calls: int | None = None
    audit_calls: int | None = None
    rounds: int | None = None
    exact_if_undefined: bool = True

    def __post_init__(self) -> None:
        checks.one_of("order", self.order, (1, 2))
        checks.one_of("exact", self.exact, (False, True))
        least = {"max_base": 1, "extra_charts": 0, "extra_calls": 0, "audit_calls": 50, "rounds": 0}
        for name, value in least.items():
            if name == "max_base" or getattr(self, name) is not None:
                object.__setattr__(self, name, checks.count(name, getattr(self, name), value))

    @property
    def _is_capped(self) -> bool:
        return self.extra_charts is not None or self.extra_calls is not None


@dataclasses.dataclass(frozen=True)
class Sizes:
    """What is compiled in. The slots are capacities: work goes with the number that are filled."""

    order: int  # of the derivatives
    chart_order: int  # of the terms in which a chart is written
    chart_shape: tuple[int, int]
    charts: int
    components: int

    @classmethod
    def of(cls, atlas: Atlas, model: Model, base_length: int, memory: int | None = None) -> "Sizes":
        size = model.size
        order = min(atlas.order, model.highest_order, 2 if num_terms(size, 2) <= _MOST_TERMS else 1)
        order = 2 if model.observation.form == "scalar" else order
        chart_order = 1 if charts_log_fit(model) else order
        shape = chart_shape(model, chart_order)
        usual = min(256 * (size + 1), 3072, max(_MOST_CHART_NUMBERS // math.prod(shape), 512))
        asked = min(base_length, atlas.max_base) + (atlas.extra_charts or nearness.BLOCK)
        # Sheets in a dozen dimensions need the most. Beyond that a component is too dear for many to help.
        components = 4096 if 9 <= size <= 12 else 1536 if 4 <= size <= 20 else _LEAST_COMPONENTS
        if memory is not None:
            usual = min(usual, memory // (_MEMORY_SHARE * _chart_bytes(size, shape)))
            components = min(
                components, max(memory // (_MEMORY_SHARE * _component_bytes(size)), _LEAST_COMPONENTS)
            )
        return cls(
            order,
            chart_order,
            shape,
            _round_up(max(usual, asked), nearness.BLOCK),
            _round_up(components, mixture.BLOCK),
        )

    def num_bytes(self, size: int) -> int:
        return self.charts * _chart_bytes(size, self.chart_shape) + self.components * _component_bytes(size)


def _chart_bytes(size: int, shape: tuple[int, int]) -> int:
    """With its two metrics and its distance's polynomial, twice, since a step holds the old and the new."""
    return 2 * (math.prod(shape) + 2 * size * (size + 1) + num_terms(size, 2)) * float_dtype().itemsize


def _component_bytes(size: int) -> int:
    """With its root, its factor, and its rows in its own coordinates and in the frame's, twice over."""
    return 2 * 2 * size * (size + 1 + len(mixture.features_of(size, True).low)) * float_dtype().itemsize


def _round_up(number: int, block: int) -> int:
    return -(-number // block) * block


class Limits(NamedTuple):
    """What is traced, so that a change compiles nothing."""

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
    may_widen: Any  # the emulator, whose wide network trains for longer than most models take to finish

    @classmethod
    def of(cls, atlas: Atlas, model: Model, num_samples: int, max_evaluations: Any) -> "Limits":
        def cap(value: int | None, otherwise: int = UNLIMITED) -> np.int32:
            return np.int32(min(otherwise if value is None else value, UNLIMITED))

        audit = atlas.audit_calls or _AUDIT_CALLS
        fixed_audit = atlas.audit_calls is not None or atlas.extra_calls is not None
        return cls(
            cap(max(MOST_EVALUATIONS, _MOST_FOR_A_SAMPLE * num_samples))
            if max_evaluations is None
            else max_evaluations,
            cap(atlas.extra_charts) * model.callable_anywhere,
            cap(atlas.extra_calls) * model.callable_anywhere,
            cap(audit) * model.callable_anywhere,
            cap(2 * audit if fixed_audit else None) * model.callable_anywhere,
            cap(atlas.rounds, _MOST_ROUNDS),
            np.bool_(atlas.exact),
            np.bool_(atlas.exact_if_undefined),
            cap(num_samples),
            np.bool_(atlas._is_capped or fixed_audit or atlas.rounds is not None),
            np.bool_(max_evaluations is not None or model.is_dear),
        )


def error_limit(size: int) -> float:
    """The largest trusted error. It is measured over all parameters, and so overstates that of a marginal."""
    return min(0.025 * size, 0.07)
