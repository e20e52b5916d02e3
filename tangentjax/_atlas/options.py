"""The atlas's options, and the sizes that follow from them."""

import dataclasses

import jax

from .._core import checks
from .._core.linalg import num_terms
from .._target.model import Model
from .sampling import BLOCK

# A sample costs the square of a chart's number of terms. This many allow second order up to s = 21.
_MOST_TERMS = 256


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Atlas:
    """Joins Taylor charts of `alpha` into one surrogate, refines it, and importance-samples it.

    Args:
        order: Of the charts. It drops to 1 where there is no Hessian, or beyond 21 parameters.
        exact: Whether to evaluate `alpha` at every sample, which leaves only Monte Carlo error.
        max_base: The most base points to chart. A longer base is thinned.
        extra_charts: The most charts that refinement may add.
        extra_calls: The most calls of `alpha` that refinement may spend on finding where charts are needed.
        audit_calls: The calls of `alpha` that measure the error of the result. If they find it large, the
            last rounds mend it, and as many calls measure it again.
        rounds: The most rounds of refinement and of fitting the proposal. They end once nothing changes.
        exact_if_undefined: Whether to evaluate `alpha` at every sample after all, if it proves to be NaN on
            part of the posterior. Charts cannot see such a region, so without this the result is flagged.
    """

    order: int = 2
    exact: bool = False
    max_base: int = 200
    extra_charts: int = 400
    extra_calls: int = 3200
    audit_calls: int = 600
    rounds: int = 16
    exact_if_undefined: bool = True

    def __post_init__(self) -> None:
        checks.one_of("order", self.order, (1, 2))
        checks.one_of("exact", self.exact, (False, True))
        least = {"max_base": 1, "extra_charts": 0, "extra_calls": 0, "audit_calls": 50, "rounds": 0}
        for name, value in least.items():
            object.__setattr__(self, name, checks.count(name, getattr(self, name), value))


@dataclasses.dataclass(frozen=True)
class Sizes:
    order: int
    base_charts: int
    chart_rounds: int
    new_charts: int  # in each of those rounds
    rounds: int
    draws: int  # in a round
    probes: int  # in a round

    @classmethod
    def of(cls, atlas: Atlas, model: Model, base_length: int) -> "Sizes":
        size = model.size
        order = min(atlas.order, model.highest_order, 2 if num_terms(size, 2) <= _MOST_TERMS else 1)
        chart_rounds = min(atlas.rounds, atlas.extra_charts) * model.callable_anywhere
        new_charts = atlas.extra_charts // chart_rounds if chart_rounds else 0
        probes = atlas.extra_calls // max(atlas.rounds, 1) * model.callable_anywhere
        draws = -(-max(400 * size, 2 * probes, 4 * new_charts) // BLOCK) * BLOCK
        return cls(
            order, min(base_length, atlas.max_base), chart_rounds, new_charts, atlas.rounds, draws, probes
        )

    @property
    def charts(self) -> int:
        # The blend needs a few slots to choose from, even if they stay empty.
        return max(self.base_charts + self.chart_rounds * self.new_charts, 8)
