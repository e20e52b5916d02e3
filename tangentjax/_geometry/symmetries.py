"""Guesses at symmetries: angles turned, signs changed, and labels exchanged.

A true copy has the same density as the original, so one value tests each guess.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.trees import settings
from tangentjax._geometry.exchanges import exchanges_among
from tangentjax._target.space.domain import Domain


class Symmetries(NamedTuple):
    """Maps from theta to sign * theta[source] + offset. Each field has the shape (n, s)."""

    source: jax.Array
    sign: jax.Array
    offset: jax.Array

    def of(self, theta: jax.Array) -> jax.Array:
        """The image of (n, s) points, or of one, under each map. It is not wrapped."""
        return (
            self.sign * jnp.take_along_axis(jnp.broadcast_to(theta, self.sign.shape), self.source, -1)
            + self.offset
        )

    def within(self, domain: Domain, theta: jax.Array) -> jax.Array:
        """The wrapped images of (n, s) points. One that is out of bounds is the point itself."""
        image = domain.wrap(self.of(theta))
        return jnp.where(domain.contains(image)[:, None], image, theta)

    def after(self, first: "Symmetries") -> "Symmetries":
        """Each map's product with the one of `first` that is to be applied before it."""
        source, sign, offset = (jnp.take_along_axis(part, self.source, -1) for part in first)
        return Symmetries(source, self.sign * sign, self.sign * offset + self.offset)


@settings
class SymmetryGuesses:
    exchanges: float = 0.5  # share of the guesses
    turns_alone: float = 0.35  # the same, if there are angles; the rest reflect
    quarter_turns: tuple[int, ...] = (0, 0, 0, 0, 2, 2, 1, 3)  # that an angle is given, equally often

    def at(self, unit: jax.Array, domain: Domain, theta: jax.Array) -> Symmetries:
        """One for each of the (n, s) points, from (n, 2 s + 4) uniform numbers."""
        size = theta.shape[1]
        each, turn, (kind, which, manner, crowd) = unit[:, :size], unit[:, size:-4], unit[:, -4:].T[..., None]
        axis, exchange = np.arange(size, dtype=np.int32), kind < self.exchanges * (size > 1)
        # Some parameters are negated, reflected in their range or shifted by half of it.
        chosen = (axis == jnp.floor(which * size)) | (each < crowd**2 / 2)
        chosen &= kind > self.exchanges + self.turns_alone * any(domain.periodic)
        middle = jnp.where(domain.bounded, domain.lower + domain.width / 2, 0)
        shifted, reflected = chosen & domain.bounded & (manner < 0.25), manner < 0.6
        offset = jnp.where(
            shifted, jnp.sign(middle - theta) * domain.width / 2, 2 * middle * (chosen & reflected)
        )
        quarters = jnp.array(self.quarter_turns, theta.dtype)[jnp.int32(turn * len(self.quarter_turns))]
        offset += jnp.where(domain.wraps & ~exchange, domain.width * quarters / 4, 0)
        listed = jnp.asarray(np.vstack([exchanges_among(("",) * size), axis]))
        source = jnp.where(exchange, listed[jnp.int32(which[:, 0] * (len(listed) - 1))], axis)
        return Symmetries(source, jnp.where(chosen & ~shifted, -1, 1).astype(theta.dtype), offset)
