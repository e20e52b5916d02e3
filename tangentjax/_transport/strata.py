"""Divides the space among the modes in which chains have settled.

Each stratum is sampled and weighed by itself. Together they cover the space once, so a needless division
costs time and no accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.linalg import matmul

MOST_STRATA = 8
_NEIGHBOUR = 3  # by rank, since the nearest may be copies
_SEPARATION = 3.5  # deviations of the difference between two chains' draws, in some coordinate


class Strata(NamedTuple):
    """A point belongs to the nearest centre."""

    centres: jax.Array  # (MOST_STRATA, s), in units of `metric` from `origin`
    origin: jax.Array  # (s,)
    metric: jax.Array  # (s,): zero where the modes do not differ
    number: jax.Array
    current: jax.Array

    @classmethod
    def whole(cls, size: int) -> "Strata":
        return cls(
            jnp.zeros((MOST_STRATA, size)), jnp.zeros(size), jnp.zeros(size), jnp.int32(1), jnp.int32(0)
        )

    @classmethod
    def of(cls, means: jax.Array, variances: jax.Array) -> tuple["Strata", jax.Array]:
        """From the chains' moments, largest first. Also says if there are too many, which stay as one."""
        # Chains that mix slowly differ by more than their own variances, and neighbours show by how much.
        standard = (means - means.mean(0)) / jnp.sqrt(variances.mean(0))
        distances = (standard**2).sum(1) - 2 * matmul(standard, standard.T) + (standard**2).sum(1)[:, None]
        neighbours = means[jnp.argsort(distances, 1)[:, _NEIGHBOUR]]
        variances = jnp.maximum(variances, jnp.median(variances + (means - neighbours) ** 2, 0))
        gaps = jax.lax.map(
            lambda own: ((own[0] - means) ** 2 / (own[1] + variances)).max(1), (means, variances)
        )
        linked = (~(gaps > _SEPARATION**2)).astype(means.dtype)
        for _ in range(len(means).bit_length()):
            linked = jnp.minimum(matmul(linked, linked), 1)
        leads = jnp.argmax(linked, 1) == jnp.arange(len(means))
        members = linked[jax.lax.top_k(leads * linked.sum(1), MOST_STRATA)[1]]
        number = jnp.where(leads.sum() > MOST_STRATA, 1, jnp.maximum(leads.sum(), 1)).astype(jnp.int32)
        centres = matmul(members, means) / members.sum(1, keepdims=True)
        offsets = jnp.where(np.arange(MOST_STRATA)[:, None] < number, centres - centres[0], 0)
        deviations = jnp.sqrt(variances.mean(0))
        metric = jnp.where(jnp.abs(offsets).max(0) > _SEPARATION * deviations / 2, 1 / deviations, 0)
        return cls(offsets * metric, centres[0], metric, number, jnp.int32(0)), leads.sum() > MOST_STRATA

    def place(self, y: jax.Array) -> jax.Array:
        nearness = 2 * matmul(self.centres, (y - self.origin) * self.metric) - (self.centres**2).sum(1)
        return jnp.argmax(jnp.where(np.arange(MOST_STRATA) < self.number, nearness, -jnp.inf))

    def contains(self, y: jax.Array) -> jax.Array:
        return self.place(y) == self.current
