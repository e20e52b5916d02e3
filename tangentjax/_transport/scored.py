"""Draws with the gradient of the log density at each, to which a map is fitted."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.linalg import matmul
from tangentjax._transport.maps import pulled_back

_TINY = 1e-30
_MEDIAN = 0.455  # of a squared standard normal
_OUTLIER = 12.0  # mean sizes, beyond which a score counts no more


class Scored(NamedTuple):
    x: jax.Array  # (n, s)
    score: jax.Array  # (n, s)
    weights: jax.Array  # (n,): equal where a draw counts, and summing to one

    def mean(self, values: jax.Array) -> jax.Array:
        return matmul(self.weights, values)

    def variance(self, values: jax.Array) -> jax.Array:
        return self.mean((values - self.mean(values)) ** 2) + _TINY

    @property
    def scale(self) -> jax.Array:
        """The geometric mean of each coordinate's marginal and conditional deviations."""
        return jnp.sqrt(jnp.sqrt(self.variance(self.x)) / jnp.sqrt(self.mean(self.score**2) + _TINY))

    @property
    def standard(self) -> jax.Array:
        return (self.x - self.mean(self.x)) / jnp.sqrt(self.variance(self.x))

    @property
    def noise(self) -> jax.Array:
        """The variance of a correlation, from how the even chains differ from the odd."""
        x, signs = self.standard, 1 - 2 * (jnp.arange(len(self.x)) % 2)
        first, second = (self.mean(signs[:, None] * each) ** 2 for each in (x, (x**2 - 1) / 2**0.5))
        return jnp.maximum(
            jnp.maximum(first.mean(), jnp.median(second) / _MEDIAN), 2 * (self.weights**2).sum()
        )

    @property
    def sizes(self) -> jax.Array:
        """The logarithms of the squared scores, centred. They follow each coordinate's conditional scale."""
        sizes = jnp.log(self.score**2 + 0.1 * self.mean(self.score**2) + _TINY)
        return sizes - self.mean(sizes)

    def before(self, layer: Any) -> "Scored":
        x, score, _ = jax.vmap(partial(pulled_back, layer))(self.x, self.score)
        return Scored(x, score, self.weights).tamed()

    def tamed(self) -> "Scored":
        """One draw from a stiff spot would otherwise set a coordinate's scale."""
        score = self.score
        for _ in range(2):
            limit = _OUTLIER * self.mean(jnp.abs(score))
            score = jnp.clip(score, -limit, limit)
        return self._replace(score=score)
