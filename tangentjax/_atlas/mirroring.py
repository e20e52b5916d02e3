"""Exact symmetries that scouts have met. Each new component is copied by them, at no cost in calls.

A copy is only a proposal, so a symmetry that holds by accident wastes draws and biases nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.linalg import apply, matmul
from .._core.selecting import compact
from .._core.trees import choose, take
from .._geometry.frame import Frame
from .._search.peaks import offsets_from
from .._search.symmetries import Symmetries
from .._target.domain import Domain
from .mixture import Mixture

MOST_MIRRORS = 7
_MOST_LEADING = 16  # guesses that come from the mirrors
_OWN_REACH = 8.0  # squared distance for each parameter, in a component's own coordinates
_APART = 1e-3  # in the posterior's widths, for two images to differ


class Mirrors(NamedTuple):
    maps: Symmetries  # (MOST_MIRRORS, s); those beyond the count are the identity
    filled: jax.Array

    @classmethod
    def none(cls, size: int) -> "Mirrors":
        shape = MOST_MIRRORS, size
        return cls(
            Symmetries(
                jnp.broadcast_to(jnp.arange(size, dtype=jnp.int32), shape), jnp.ones(shape), jnp.zeros(shape)
            ),
            jnp.int32(0),
        )

    def among(self, guesses: Symmetries, unit: jax.Array) -> Symmetries:
        """The n guesses, led by the mirrors themselves and by products that (2, n) uniform numbers pick.

        A mirror may have held at one point by accident, and no plain guess is a cycle of three labels.
        """
        slot = jnp.arange(unit.shape[1])
        first, second = (take(self.maps, jnp.int32(each * self.filled)) for each in unit)
        own = choose(slot < self.filled, take(self.maps, slot % MOST_MIRRORS), second.after(first))
        return choose(slot < jnp.minimum(self.filled * (1 + self.filled), _MOST_LEADING), own, guesses)

    def without(self, refuted: jax.Array) -> "Mirrors":
        """`refuted` is for each of the guesses that `among` gave."""
        slot = jnp.arange(MOST_MIRRORS)
        order, filled = compact((slot < self.filled) & ~refuted[:MOST_MIRRORS])
        identity = Mirrors.none(self.maps.sign.shape[1]).maps
        return Mirrors(choose(slot < filled, take(self.maps, order), identity), filled)

    def with_one_of(
        self, guesses: Symmetries, exact: jax.Array, point: jax.Array, frame: Frame, domain: Domain
    ) -> "Mirrors":
        """Adds the first exact guess that takes `point` somewhere new."""
        known = jnp.vstack([point, self.maps.of(point)])
        apart = jnp.abs(offsets_from(known[:, None], guesses.of(point), domain)) > _APART * frame.spread
        new = exact & apart.any(2).all(0) & domain.contains(guesses.of(point))
        first = take(guesses, jnp.argmax(new))
        maps = jax.tree.map(lambda whole, one: whole.at[self.filled].set(one), self.maps, first)
        return choose(new.any() & (self.filled < MOST_MIRRORS), Mirrors(maps, self.filled + 1), self)

    def images(self, components: Mixture, frame: Frame, window: Domain) -> tuple[Mixture, jax.Array]:
        """MOST_MIRRORS images of each of n components, and whether each exists."""

        def image(symmetry: Symmetries, used: jax.Array) -> tuple[Mixture, jax.Array]:
            theta = frame.from_frame(components.centre)
            theta = window.wrap(symmetry.sign * theta[:, symmetry.source] + symmetry.offset)
            matrix = symmetry.sign[:, None] * jax.nn.one_hot(symmetry.source, len(symmetry.sign))
            forward, backward = (
                matmul(matmul(frame.inverse, part), frame.basis) for part in (matrix, matrix.T)
            )
            moved = components._replace(
                centre=frame.to_frame(theta),
                root=matmul(components.root, backward),
                factor=matmul(forward, components.factor),
            )
            # A component that straddles the mirror is its own image.
            distance = (apply(components.root, moved.centre - components.centre) ** 2).mean(1)
            return moved, used & (distance > _OWN_REACH) & window.contains(theta)

        images = jax.vmap(image)(self.maps, jnp.arange(MOST_MIRRORS) < self.filled)
        return jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2), images)
