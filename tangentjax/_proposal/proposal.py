"""The interface of an importance proposal."""

import abc
import dataclasses
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from tangentjax._core.batching import Batcher
from tangentjax._core.linalg import largest
from tangentjax._core.selecting import running_count
from tangentjax._core.trees import PyTree, put_rows, record
from tangentjax._proposal.maps import Components


class Tries(NamedTuple):
    """Draws, some of which may lie outside the bounds."""

    x: jax.Array  # (slots, s), whitened
    component: jax.Array  # (slots,), that each came from
    number: jax.Array  # (K,), from each component
    own: PyTree  # whatever else `refit` needs of them


class Density(Protocol):
    """A pytree that is made once a round, for several uses."""

    def log_density(self, x: jax.Array, batcher: Batcher, count: Any) -> jax.Array:
        """Normalised, at the first `count` of (n, s) whitened points."""
        ...


@record
class Proposal(abc.ABC):
    """A law built on components, which the charts supply. It may be poor, but its density must be exact."""

    components: Components

    @classmethod
    def start(cls, components: Components) -> Self:
        return cls(components)

    @abc.abstractmethod
    def draw(
        self, key: jax.Array, offset: jax.Array, count: Any, slots: int, batcher: Batcher
    ) -> tuple[Self, Tries]:
        """`count` draws. `key` is the same in every round, and `offset` is a fresh uniform number."""

    @abc.abstractmethod
    def density(self, batcher: Batcher) -> Density: ...

    @abc.abstractmethod
    def refit(self, tries: Tries, log_weights: jax.Array, inside: jax.Array, batcher: Batcher) -> Self:
        """One step towards the weighted draws. The weights have a mean of about one `inside` the bounds."""

    def extend(self, born: Components) -> Self:
        """Each of those that have mass takes an empty slot, or else that of the lightest."""
        masses = self.components.mass
        lightest = largest(-masses.at[0].set(jnp.inf), len(born.mass))[running_count(born.mass > 0) - 1]
        slots = jnp.where(born.mass > masses[lightest], lightest, len(masses))
        return dataclasses.replace(self, components=put_rows(self.components, slots, born))
