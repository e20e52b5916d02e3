"""The interface of a surrogate that learns from true values, and competes with the charts."""

import abc
from typing import Any, NamedTuple

import jax

from tangentjax._core.trees import PyTree, settings
from tangentjax._geometry.group import Group
from tangentjax._geometry.whitening import Whitening
from tangentjax._surrogate.decoder import Decoder
from tangentjax._surrogate.examples import Examples
from tangentjax._target.likelihoods.likelihood import Likelihood
from tangentjax._target.model import Model
from tangentjax._target.space.domain import Domain


class Context(NamedTuple):
    whitening: Whitening
    domain: Domain
    decoder: Decoder | None  # and the next, if the examples hold predictions
    likelihood: Likelihood | None


class Lesson(NamedTuple):
    examples: Examples
    filled: Any  # of them
    group: Group  # the posterior's known symmetries
    is_first: Any  # or else it goes on from the last training
    is_due: Any  # under `vmap` a training runs whether or not it is, so a long one should then take no steps


@settings
class Surrogate(abc.ABC):
    """It need not be right: an audit measures its error, and the model makes up for it."""

    name: str  # of its state, in a file
    least_examples: int = 0  # for a training, beyond what any surrogate needs
    training_cost: int = 3000  # the evaluations that a further training must be able to save
    is_calibrated: bool = False  # whether its errors lie where it says that it is unsure

    def suits(self, model: Model, has_budget: bool, decodes: bool) -> bool:
        """A cheap model is quicker than a surrogate, unless a budget says that calls count."""
        return has_budget or not model.is_cheap

    @abc.abstractmethod
    def init(self, size: int, scores: int) -> PyTree:
        """Its state, as arrays. The examples have so many `scores` each, or none without a decoder."""

    @abc.abstractmethod
    def train(self, key: jax.Array, state: Any, lesson: Lesson, context: Context) -> PyTree: ...

    @abc.abstractmethod
    def predict(
        self, state: Any, x: jax.Array, theta: jax.Array, context: Context
    ) -> tuple[jax.Array, jax.Array]:
        """The log fit and its uncertainty at one point, which comes both whitened and plain."""
