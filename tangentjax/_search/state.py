"""What a search has found, and what it may spend."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.trees import PyTree
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import GRAIN, Evaluator
from tangentjax._search.archive import Peaks, Ridges
from tangentjax._search.optimiser.multistart import step_price
from tangentjax._search.region import Region

UNLIMITED = 2**30


class Effort(NamedTuple):
    """The fields are traced, so that a change compiles nothing."""

    evaluations: Any  # for the search
    budget: Any  # of the whole run
    most_starts: Any
    step_price: Any  # of one step of an optimisation, in evaluations
    grain: Any  # values are taken in multiples of this
    operations: Any  # roughly those of one call
    has_budget: Any  # which says that calls count, however cheap they seem
    has_base: Any
    trust_init: Any  # whether it is a fault for the density to vanish at `init`

    @classmethod
    def of(
        cls,
        evaluator: Evaluator,
        evaluations: Any,
        budget: Any,
        most_starts: int | None,
        has_base: bool,
        trust_init: bool,
    ) -> "Effort":
        return cls(
            evaluations,
            budget,
            np.int32(min(most_starts or UNLIMITED, UNLIMITED)),
            np.int32(step_price(evaluator)),
            np.int32(GRAIN * evaluator.shards),
            np.float32(max(evaluator.model.operations, 1)),
            np.bool_(evaluator.has_budget),
            np.bool_(has_base),
            np.bool_(trust_init),
        )


class Particles(NamedTuple):
    """A cloud on its way from the region to the posterior. It shows mass that has no peak."""

    unit: jax.Array  # (n, s), in the region's cube
    log_ratio: jax.Array  # (n,), of the posterior to the region's law
    beta: jax.Array
    log_evidence: jax.Array  # at that inverse temperature
    levels: jax.Array

    @classmethod
    def none(cls, size: int) -> "Particles":
        count, zero = GRAIN * min(1 + size // 3, 4), jnp.zeros(())
        return cls(
            jnp.full((count, size), 0.5, zero.dtype), jnp.zeros(count) - jnp.inf, zero, zero, jnp.int32(0)
        )


class Search(NamedTuple):
    region: Region
    peaks: Peaks
    particles: Particles
    ridges: Ridges
    memory: dict[str, PyTree]  # of each kind of start, by its name
    steps: jax.Array
    starts: jax.Array  # that it has wanted
    trials: jax.Array  # the draws from the prior that those are worth
    calls: Calls
    status: jax.Array

    @property
    def size(self) -> int:
        return len(self.region.centre)

    @property
    def reach(self) -> jax.Array:
        """The share of the prior that a basin must fill for some start to have entered it, 19 times in 20."""
        return -jnp.expm1(np.log(0.05).item() / self.trials)

    def left(self, effort: Effort) -> jax.Array:
        """In evaluations."""
        return effort.evaluations - self.calls.planned(self.size)

    def charged(self, calls: Calls) -> "Search":
        return self._replace(calls=self.calls.plus(calls))
