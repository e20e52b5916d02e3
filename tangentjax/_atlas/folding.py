"""Lays a posterior's symmetric copies on one another, so that a network has only one of them to learn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.linalg import matmul
from .._core.trees import take
from .._geometry.frame import Frame
from .._search.peaks import offsets_from
from .._target.domain import Domain
from .mirroring import MOST_MIRRORS, Mirrors

_FITTING_STEPS = 6


class Fold(NamedTuple):
    """Takes each point to the one of its images that is nearest to a centre."""

    mirrors: Mirrors
    centre: jax.Array  # (s,), and the next, in working coordinates
    spread: jax.Array

    @classmethod
    def none(cls, size: int) -> "Fold":
        return cls(Mirrors.none(size), jnp.zeros(size), jnp.zeros(size))

    @classmethod
    def fit(cls, mirrors: Mirrors, x: jax.Array, weights: jax.Array, frame: Frame, domain: Domain) -> "Fold":
        """To (n, s) points in the frame, by Lloyd's algorithm with the other centres at this one's images."""
        theta = frame.from_frame(x)

        def improve(_: int, fold: Fold) -> Fold:
            offsets = jnp.where(weights[:, None] > 0, fold._offsets(theta, domain), 0)
            mean = matmul(weights, offsets)
            return Fold(mirrors, fold.centre + mean, jnp.sqrt(matmul(weights, (offsets - mean) ** 2)))

        first = cls(mirrors, take(theta, jnp.argmax(weights)), frame.spread)
        return jax.lax.fori_loop(0, _FITTING_STEPS, improve, first)

    def _offsets(self, theta: jax.Array, domain: Domain) -> jax.Array:
        def nearer(index: jax.Array, best: jax.Array) -> jax.Array:
            one = take(self.mirrors.maps, index)
            image = domain.wrap(one.sign * theta[:, one.source] + one.offset)
            offsets = offsets_from(self.centre, image, domain)
            new, old = (((each / self.spread) ** 2).sum(1) for each in (offsets, best))
            return jnp.where((domain.contains(image) & (new < old))[:, None], offsets, best)

        # The mirrors beyond their count are the identity.
        return jax.lax.fori_loop(0, MOST_MIRRORS, nearer, offsets_from(self.centre, theta, domain))

    def of(self, x: jax.Array, frame: Frame, domain: Domain) -> jax.Array:
        """Coordinates for (n, s) points in the frame. Without mirrors the frame's own are the better."""
        return jnp.where(self.mirrors.filled > 0, self._offsets(frame.from_frame(x), domain), x)
