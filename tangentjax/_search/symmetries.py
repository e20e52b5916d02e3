"""Guesses at symmetries: angles turned, signs changed, and labels exchanged.

A true copy has the same density as the original, so one value tests each guess.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core import chance
from .._core.lean import quotient
from .._target.domain import Domain

_LONGEST_BLOCK, _MOST_STRIDE = 6, 6
_QUARTER_TURNS = (0, 0, 0, 0, 2, 2, 1, 3)  # that an angle is given, equally often
_EXCHANGES = 0.5  # share of the guesses
_TURNS_ALONE = 0.35  # the same, if there are angles; the rest reflect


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


def guess_maps(seed: jax.Array, domain: Domain, theta: jax.Array) -> Symmetries:
    """One for each of the (n, s) points."""
    count, size = theta.shape
    unit = chance.uniform(seed, (count, size + 7))
    each, (kind, first, second, length, stride, manner, crowd) = unit[:, :size], unit[:, size:].T[..., None]
    axis, exchange = jnp.arange(size, dtype=jnp.int32), kind < _EXCHANGES

    # Some parameters are negated, reflected in their range or shifted by half of it, and any angle may turn.
    chosen = (axis == jnp.floor(first * size)) | (each < crowd**2 / 2)
    chosen &= kind > _EXCHANGES + _TURNS_ALONE * any(domain.periodic)
    middle = jnp.where(domain.bounded, domain.lower + domain.width / 2, 0)
    shifted, reflected = chosen & domain.bounded & (manner < 0.25), manner < 0.6
    offset = jnp.where(
        shifted, jnp.sign(middle - theta) * domain.width / 2, 2 * middle * (chosen & reflected)
    )
    quarters = jnp.array(_QUARTER_TURNS, theta.dtype)[jnp.int32(each * 64) & 7]
    offset += jnp.where(domain.wraps & ~exchange, domain.width * quarters / 4, 0)

    # Labels lie in blocks, as in (a1, b1, a2, b2), or in strides, as in (a1, a2, b1, b2).
    def below(unit: jax.Array, limit: jax.Array | int) -> jax.Array:
        return jnp.int32(unit * limit)

    strided = manner < 0.5
    step = jnp.where(strided, 2 + below(stride, max(min(_MOST_STRIDE, size // 2) - 1, 1)), 1)
    longest = jnp.where(strided, quotient(size, step), min(_LONGEST_BLOCK, size // 2))
    members = jnp.where(crowd < 0.4, longest - below(length, 2), 1 + below(length, longest)).clip(1)
    gap = jnp.where(
        strided, 1 + below(second, step - 1), members * (1 + below(second, quotient(size, members) - 1))
    )
    start = below(first, size - gap - (members - 1) * step)

    def in_block(start: jax.Array) -> jax.Array:
        return (
            exchange
            & (axis >= start)
            & (jax.lax.rem(axis - start, step) == 0)
            & (axis - start < members * step)
        )

    source = (axis + gap * in_block(start) - gap * in_block(start + gap)).clip(0, size - 1)
    sign = jnp.where(chosen & ~shifted, -1, 1).astype(theta.dtype)
    return Symmetries(jnp.int32(source), sign, offset)
