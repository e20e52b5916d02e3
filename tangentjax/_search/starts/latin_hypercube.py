"""The first starts: the guess, and a Latin hypercube over the region. They find peaks with wide basins."""

import jax
import jax.numpy as jnp

from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, flag
from tangentjax._core.trees import settings
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._search.optimiser.multistart import SLOTS, STEPS, USUAL_STEPS, Starts
from tangentjax._search.starts.kind import StartKind
from tangentjax._search.state import Effort, Search


@settings
class LatinHypercube(StartKind):
    """Its memory is the number of starts so far."""

    starts: int = 24  # or half as many beside a base
    steps_from_guess: int = 300
    least_hits: int = 3  # at the leading peak, if a budget left fewer starts

    name = "latin_hypercube"

    def init(self, size: int) -> jax.Array:
        return jnp.int32(0)

    def _missing(self, search: Search, effort: Effort) -> jax.Array:
        return jnp.where(effort.has_base, self.starts // 2, self.starts) - self.recall(search)

    def is_due(self, search: Search, effort: Effort) -> jax.Array:
        """A small budget goes to fewer starts."""
        affordable = (self.recall(search) == 0) | (search.left(effort) > 4 * USUAL_STEPS * effort.step_price)
        return (self._missing(search, effort) > 0) & affordable

    def propose(
        self, unit: jax.Array, search: Search, evaluator: Evaluator, effort: Effort
    ) -> tuple[Search, Starts]:
        return self._scatter(unit, search, effort)

    @stage
    def _scatter(self, unit: jax.Array, search: Search, effort: Effort) -> tuple[Search, Starts]:
        made, slot = self.recall(search), jnp.arange(SLOTS)
        affordable = jnp.clip(search.left(effort) // (USUAL_STEPS * effort.step_price), 1, SLOTS)
        count = jnp.minimum(self._missing(search, effort), affordable)
        order, jitter = unit[: 2 * SLOTS, : search.size].reshape(2, SLOTS, -1)
        order = jnp.where(slot[:, None] < count, order, 1)
        unit = ((order[:, None] > order).sum(1) + jitter) / count
        is_guess = (slot == 0) & (made == 0)
        theta = jnp.where(is_guess[:, None], search.peaks.local.theta[0], search.region.at(unit))
        steps = jnp.where(is_guess, self.steps_from_guess, STEPS * (slot < count))
        # A guess of 1 in a range of a million says that the model changes on the scale of 1.
        lower, upper = search.region.domain.walls
        room = jnp.minimum(theta - lower, upper - theta)
        starts = Starts.free(theta, steps, jnp.where(is_guess[:, None] & (room > 0), room, jnp.inf))
        allowed = jnp.int32(jnp.minimum(count, effort.most_starts - search.starts))
        search = search._replace(trials=search.trials + (allowed - is_guess[0]))
        return self.remember(search, made + allowed), starts

    def faults(self, search: Search, effort: Effort) -> jax.Array:
        """The agreement of one or two starts shows nothing."""
        too_few = (self._missing(search, effort) > 0) & (search.peaks.hits[0] < self.least_hits)
        return flag(Fault.SEARCH_UNFINISHED, too_few)
