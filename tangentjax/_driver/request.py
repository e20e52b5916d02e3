"""A call of the atlas, and all that follows from it before any work is done."""

from typing import Any

import jax
import numpy as np

from tangentjax._core.trees import record, static
from tangentjax._driver.engine import Engine
from tangentjax._driver.limits import Limits, Sizes
from tangentjax._driver.options import Atlas
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._geometry.base import Base
from tangentjax._geometry.charts import chart_cost
from tangentjax._search.optimiser.multistart import step_price
from tangentjax._search.state import UNLIMITED, Effort
from tangentjax._surrogate.charts import nearness
from tangentjax._surrogate.decoder import num_scores
from tangentjax._surrogate.surrogate import Surrogate
from tangentjax._target.model import Model
from tangentjax._target.space.layout import array_module

_AUDIT_CALLS, _MOST_ROUNDS = 600, 400
# A run that is not accurate after this many evaluations, or so many for each sample, is taken to be hopeless.
MOST_EVALUATIONS, _MOST_FOR_A_SAMPLE = 2_000_000, 20


def sizes_of(atlas: Atlas, evaluator: Evaluator, base_length: int) -> Sizes:
    asked = min(base_length, atlas.max_base) + (atlas.extra_charts or nearness.BLOCK)
    return Sizes.of(evaluator.model, atlas.order, asked, evaluator.batcher.budget)


def _cap(value: int | None, otherwise: int = UNLIMITED) -> np.int32:
    return np.int32(min(otherwise if value is None else value, UNLIMITED))


@record
class Request:
    key: jax.Array
    evaluator: Evaluator
    init: jax.Array  # (s,), in working coordinates, as is the base
    base: Base | None
    max_evaluations: Any
    atlas: Atlas = static()
    num_samples: int = static()
    num_starts: int | None = static(default=None)
    trust_init: bool = static(default=False)  # whether the user gave it

    @property
    def model(self) -> Model:
        return self.evaluator.model

    @property
    def engine(self) -> Engine:
        return self.atlas.engine

    @property
    def sizes(self) -> Sizes:
        return sizes_of(self.atlas, self.evaluator, 0 if self.base is None else len(self.base.points))

    @property
    def budget(self) -> Any:
        usual = _cap(max(MOST_EVALUATIONS, _MOST_FOR_A_SAMPLE * self.num_samples))
        return usual if self.max_evaluations is None else self.max_evaluations

    @property
    def limits(self) -> Limits:
        atlas, model = self.atlas, self.model
        audit = atlas.audit_calls or _AUDIT_CALLS
        fixed_audit = atlas.audit_calls is not None or atlas.extra_calls is not None
        return Limits(
            evaluations=self.budget,
            charts=_cap(atlas.extra_charts) * model.callable_anywhere,
            calls=_cap(atlas.extra_calls) * model.callable_anywhere,
            least_audit=_cap(audit) * model.callable_anywhere,
            most_audit=_cap(2 * audit if fixed_audit else None) * model.callable_anywhere,
            rounds=_cap(atlas.rounds, _MOST_ROUNDS),
            exact=np.bool_(atlas.exact),
            exact_if_undefined=np.bool_(atlas.exact_if_undefined),
            num_samples=_cap(self.num_samples),
            are_given=np.bool_(atlas._is_capped or fixed_audit or atlas.rounds is not None),
            chart_price=_cap(max(chart_cost(model, self.sizes.order).evaluations(model.size), 1)),
            step_price=_cap(max(step_price(self.evaluator), 1)),
            shards=_cap(self.evaluator.shards),
        )

    @property
    def effort(self) -> Effort | None:
        """None for no search: there is no function, or what may be added to a base is capped."""
        if self.base is not None and (self.atlas._is_capped or not self.model.callable_anywhere):
            return None
        engine, limits = self.engine, self.limits
        xp, usual = (
            array_module(limits.evaluations),
            engine.usual_charts * limits.chart_price + engine.usual_values,
        )
        left = limits.evaluations - xp.minimum(xp.int32(engine.atlas_share * limits.evaluations), usual)
        return Effort.of(
            self.evaluator,
            xp.int32(left),
            limits.evaluations,
            self.num_starts,
            self.base is not None,
            self.trust_init,
        )

    @property
    def scores(self) -> int:
        """In which a surrogate learns the prediction; zero if it must learn the log likelihood itself."""
        return num_scores(self.model, self.evaluator.batcher.memory)

    @property
    def surrogates(self) -> tuple[Surrogate, ...]:
        if self.num_samples < self.engine.least_emulated or not self.model.callable_anywhere:
            return ()
        facts = self.model, self.evaluator.has_budget, self.scores > 0
        return tuple(each for each in self.engine.surrogates if each.suits(*facts))
