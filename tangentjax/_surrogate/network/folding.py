"""Lays a posterior's symmetric copies on one another, so that a network has only one of them to learn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.linalg import matmul
from tangentjax._core.trees import take
from tangentjax._geometry.group import MOST_ELEMENTS, Group
from tangentjax._geometry.whitening import Whitening
from tangentjax._target.space.domain import Domain

_FITTING_STEPS = 6


class Fold(NamedTuple):
    """Takes each point to the one of its images that is nearest to a centre."""

    group: Group
    centre: jax.Array  # (s,), and the next, in working coordinates
    spread: jax.Array

    @classmethod
    def none(cls, size: int) -> "Fold":
        return cls(Group.none(size), jnp.zeros(size), jnp.zeros(size))

    @classmethod
    def fit(
        cls, group: Group, x: jax.Array, weights: jax.Array, whitening: Whitening, domain: Domain
    ) -> "Fold":
        """To (n, s) whitened points, by Lloyd's algorithm with the other centres at this one's images."""
        theta = whitening.unwhiten(x)

        def improve(_: int, fold: Fold) -> Fold:
            offsets = jnp.where(weights[:, None] > 0, fold._offsets(theta, domain), 0)
            mean = matmul(weights, offsets)
            return Fold(group, fold.centre + mean, jnp.sqrt(matmul(weights, (offsets - mean) ** 2)))

        first = cls(group, take(theta, jnp.argmax(weights)), whitening.spread)
        return jax.lax.fori_loop(0, _FITTING_STEPS, improve, first)

    def _offsets(self, theta: jax.Array, domain: Domain) -> jax.Array:
        def nearer(index: jax.Array, best: jax.Array) -> jax.Array:
            one = take(self.group.maps, index)
            image = domain.wrap(one.sign * theta[..., one.source] + one.offset)
            offsets = domain.offsets(self.centre, image)
            new, old = (((each / self.spread) ** 2).sum(-1) for each in (offsets, best))
            return jnp.where((domain.contains(image) & (new < old))[..., None], offsets, best)

        # The elements beyond the count are the identity.
        return jax.lax.fori_loop(0, MOST_ELEMENTS, nearer, domain.offsets(self.centre, theta))

    def of(self, x: jax.Array, whitening: Whitening, domain: Domain) -> jax.Array:
        """Inputs for whitened points. Without symmetries those are the better."""
        return jnp.where(self.group.filled > 0, self._offsets(whitening.unwhiten(x), domain), x)
