"""The exact symmetries that a run has met. Each new component is copied by them, at no cost in calls.

A copy is only a proposal, so a symmetry that holds by accident wastes draws and biases nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.selecting import compact
from tangentjax._core.trees import choose, take
from tangentjax._geometry.symmetries import Symmetries
from tangentjax._geometry.whitening import Whitening
from tangentjax._target.space.domain import Domain

MOST_ELEMENTS = 7  # beside the identity
_MOST_LEADING = 16  # guesses that come from the known elements
_APART = 1e-3  # in the posterior's widths, for two images to differ


class Group(NamedTuple):
    maps: Symmetries  # (MOST_ELEMENTS, s); those beyond the count are the identity
    filled: jax.Array

    @classmethod
    def none(cls, size: int) -> "Group":
        shape = MOST_ELEMENTS, size
        return cls(
            Symmetries(
                jnp.broadcast_to(jnp.arange(size, dtype=jnp.int32), shape), jnp.ones(shape), jnp.zeros(shape)
            ),
            jnp.int32(0),
        )

    def among(self, guesses: Symmetries, unit: jax.Array) -> Symmetries:
        """The n guesses, led by the known elements and by products that (2, n) uniform numbers pick.

        An element may have held at one point by accident, and no plain guess is a cycle of three labels.
        """
        slot = jnp.arange(unit.shape[1])
        first, second = (take(self.maps, jnp.int32(each * self.filled)) for each in unit)
        own = choose(slot < self.filled, take(self.maps, slot % MOST_ELEMENTS), second.after(first))
        return choose(slot < jnp.minimum(self.filled * (1 + self.filled), _MOST_LEADING), own, guesses)

    def without(self, refuted: jax.Array) -> "Group":
        """`refuted` is for each of the guesses that `among` gave."""
        slot = jnp.arange(MOST_ELEMENTS)
        order, filled = compact((slot < self.filled) & ~refuted[:MOST_ELEMENTS])
        identity = Group.none(self.maps.sign.shape[1]).maps
        return Group(choose(slot < filled, take(self.maps, order), identity), filled)

    def with_one_of(
        self, guesses: Symmetries, exact: jax.Array, point: jax.Array, whitening: Whitening, domain: Domain
    ) -> "Group":
        """Adds the first exact guess that takes `point` somewhere new."""
        known = jnp.vstack([point, self.maps.of(point)])
        apart = jnp.abs(domain.offsets(known[:, None], guesses.of(point))) > _APART * whitening.spread
        new = exact & apart.any(2).all(0) & domain.contains(guesses.of(point))
        first = take(guesses, jnp.argmax(new))
        maps = jax.tree.map(lambda whole, one: whole.at[self.filled].set(one), self.maps, first)
        return choose(new.any() & (self.filled < MOST_ELEMENTS), Group(maps, self.filled + 1), self)
