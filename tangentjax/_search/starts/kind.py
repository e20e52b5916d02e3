"""The interface of a kind of start."""

import abc
from typing import Any, ClassVar

import jax

from tangentjax._core.trees import PyTree, settings
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._search.archive import Peaks
from tangentjax._search.optimiser.multistart import Starts
from tangentjax._search.state import Effort, Search


@settings
class StartKind(abc.ABC):
    """Says when it is due, and where to optimise from. Every method may be traced."""

    name: ClassVar[str]  # of its memory, in the search and in a checkpoint

    @abc.abstractmethod
    def init(self, size: int) -> PyTree:
        """Its memory, as arrays."""

    @abc.abstractmethod
    def is_due(self, search: Search, effort: Effort) -> jax.Array:
        """Only if it can pay from `search.left(effort)` for any values that `propose` takes."""

    @abc.abstractmethod
    def propose(
        self, unit: jax.Array, search: Search, evaluator: Evaluator, effort: Effort
    ) -> tuple[Search, Starts]:
        """The starts, and the search with its memory and any calls. The optimiser keeps to what is left.

        `unit` has (slots, 2 s + 4) fresh uniform numbers.
        """

    def observe(self, search: Search, before: Peaks) -> Search:
        """Sees the archive before and after each step of any kind."""
        return search

    def faults(self, search: Search, effort: Effort) -> Any:
        """The status that the search deserves for this kind's part, if it ends now."""
        return 0

    def recall(self, search: Search) -> Any:
        return search.memory[self.name]

    def remember(self, search: Search, memory: PyTree) -> Search:
        return search._replace(memory=search.memory | {self.name: memory})
