"""The transport map from a standard normal z to the parameters y, as a chain of layers.

Each layer is invertible and has a triangular or a symmetric Jacobian, so the map's density is exact. Its cost
is linear in the number of parameters. Every method takes one point.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.linalg import matmul

_MOST_LOG_SCALE = 5.0  # by which other parameters can change a scale, so that far tails stay finite
_NEWTON_STEPS = 7


@jax.custom_vjp
def _product(vector: jax.Array, matrix: jax.Array, transposed: jax.Array) -> jax.Array:
    """`vector @ matrix`, for a constant matrix that is held both ways round.

    On a CPU, XLA would transpose it anew at each step, which is slow and fragments the heap by gigabytes.
    """
    return matmul(vector, matrix)


_product.defvjp(
    lambda vector, matrix, transposed: (matmul(vector, matrix), transposed),
    lambda transposed, change: (matmul(change, transposed), None, None),
)


def limited(log_scale: jax.Array) -> jax.Array:
    return log_scale * jax.lax.rsqrt(1 + (log_scale / _MOST_LOG_SCALE) ** 2)


class Skew(NamedTuple):
    """y = centre + unit (u + lean r^2), where the ramp r follows u on the side of the lean only.

    So one tail is exponential, as that of a scale's logarithm is where the scale may be zero.
    """

    centre: jax.Array
    unit: jax.Array
    lean: jax.Array

    @classmethod
    def identity(cls, size: int) -> "Skew":
        return cls(jnp.zeros(size), jnp.ones(size), jnp.zeros(size))

    def _bent(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        root = jnp.sqrt(1 + u**2)
        bend = self.lean * (root + jnp.sign(self.lean) * u) ** 2 / 4
        return u + bend, 1 + 2 * jnp.abs(bend) / root

    def forward(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        bent, slope = self._bent(u)
        return self.centre + self.unit * bent, jnp.log(self.unit * slope).sum()

    def inverse(self, y: jax.Array) -> jax.Array:
        """By Newton's method, which converges from the side of the lean."""
        aim = (y - self.centre) / self.unit

        def step(_: int, u: jax.Array) -> jax.Array:
            bent, slope = self._bent(u)
            return u - (bent - aim) / slope

        start = aim * jax.lax.rsqrt(jnp.maximum(self.lean * aim, 1))
        return jax.lax.fori_loop(0, _NEWTON_STEPS, step, start)


class Law(NamedTuple):
    """y = outer . f + unit exp(slopes . f) (v + inner . f), for features f of which the first is one.

    With both shifts it holds the centred and the non-centred form of a hierarchy, and all that lies between.
    """

    outer: jax.Array  # (features, s), as are the next two
    slopes: jax.Array
    inner: jax.Array
    unit: jax.Array  # (s,)

    @classmethod
    def constant(cls, centre: jax.Array, unit: jax.Array, features: int) -> "Law":
        zeros = jnp.zeros((features, len(centre)))
        return cls(zeros.at[0].set(centre), zeros, zeros, unit)

    def forward(self, v: jax.Array, terms: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        """`terms` are the three products with the features."""
        outer, log_scale, inner = terms[0], limited(terms[1]), terms[2]
        y = outer + self.unit * jnp.exp(log_scale) * (v + inner)
        return y, log_scale.sum() + jnp.log(self.unit).sum()

    def inverse(self, y: jax.Array, terms: list[jax.Array]) -> jax.Array:
        return (y - terms[0]) * jnp.exp(-limited(terms[1])) / self.unit - terms[2]


class Hubs(NamedTuple):
    """Every other parameter's place and scale follow a few hubs, as a group's follow its population's."""

    places: jax.Array  # (features - 1,): s in a slot that is not used
    skew: Skew  # of the hubs
    law: Law  # which leaves the hubs as they are
    columns: jax.Array  # (3, s, features - 1): the transposes of its coefficients

    @classmethod
    def of(cls, places: jax.Array, skew: Skew, law: Law) -> "Hubs":
        return cls(places, skew, law, jnp.stack([rows[1:].T for rows in law[:3]]))

    def _terms(self, at_hubs: jax.Array) -> list[jax.Array]:
        return [rows[0] + _product(at_hubs, rows[1:], self.columns[i]) for i, rows in enumerate(self.law[:3])]

    def forward(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        at_hubs = v.at[self.places].get(fill_value=0)
        (y, log_det), (own, more) = self.law.forward(v, self._terms(at_hubs)), self.skew.forward(at_hubs)
        return y.at[self.places].set(own, mode="drop"), log_det + more

    def inverse(self, y: jax.Array) -> jax.Array:
        at_hubs = self.skew.inverse(y.at[self.places].get(fill_value=0))
        return self.law.inverse(y, self._terms(at_hubs)).at[self.places].set(at_hubs, mode="drop")


class Pairs(NamedTuple):
    """Some parameters follow one neighbour each, which stays. A few such layers fit blocks and bands."""

    parents: jax.Array  # (s,)
    law: Law

    @classmethod
    def identity(cls, size: int) -> "Pairs":
        return cls(jnp.arange(size, dtype=jnp.int32), Law.constant(jnp.zeros(size), jnp.ones(size), 3))

    @staticmethod
    def features(parent: jax.Array) -> tuple[jax.Array, ...]:
        """The last is a hinge, since a parent often matters in one of its tails only."""
        return jnp.ones_like(parent), parent, jnp.sqrt(1 + parent**2) - 1.35

    def _terms(self, x: jax.Array) -> list[jax.Array]:
        at_parents = x.at[self.parents].get(mode="promise_in_bounds", wrap_negative_indices=False)
        _, slope, hinge = self.features(at_parents)
        return [rows[0] + rows[1] * slope + rows[2] * hinge for rows in self.law[:3]]

    def forward(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.law.forward(v, self._terms(v))

    def inverse(self, y: jax.Array) -> jax.Array:
        return self.law.inverse(y, self._terms(y))


class Local(NamedTuple):
    """Pairs, and then a skew for every coordinate. Where neither is needed, it costs nothing."""

    is_used: jax.Array
    pairs: Pairs
    skew: Skew

    @classmethod
    def identity(cls, size: int) -> "Local":
        return cls(jnp.array(False), Pairs.identity(size), Skew.identity(size))

    def forward(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        def both(v: jax.Array) -> tuple[jax.Array, jax.Array]:
            u, first = self.pairs.forward(v)
            y, second = self.skew.forward(u)
            return y, first + second

        # Without the checkpoint, the other branch would have to fill in this one's residuals.
        return jax.lax.cond(self.is_used, jax.checkpoint(both), lambda v: (v, jnp.zeros((), v.dtype)), v)

    def inverse(self, y: jax.Array) -> jax.Array:
        return jax.lax.cond(self.is_used, lambda y: self.pairs.inverse(self.skew.inverse(y)), lambda y: y, y)


class LowRank(NamedTuple):
    """A scale for each coordinate, and a stretch along each of some orthonormal axes."""

    centre: jax.Array  # (s,)
    scale: jax.Array  # (s,)
    axes: jax.Array  # (rank, s)
    stretch: jax.Array  # (rank,)
    columns: jax.Array  # the transpose of `axes`

    @classmethod
    def identity(cls, size: int, rank: int) -> "LowRank":
        return cls(jnp.zeros(size), jnp.ones(size), jnp.eye(rank, size), jnp.ones(rank), jnp.eye(size, rank))

    def _stretched(self, z: jax.Array, stretch: jax.Array) -> jax.Array:
        return z + _product((stretch - 1) * _product(z, self.columns, self.axes), self.axes, self.columns)

    def forward(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        log_det = jnp.log(self.scale).sum() + jnp.log(self.stretch).sum()
        return self.centre + self.scale * self._stretched(z, self.stretch), log_det

    def inverse(self, v: jax.Array) -> jax.Array:
        return self._stretched((v - self.centre) / self.scale, 1 / self.stretch)


class Transport(NamedTuple):
    """From z, the layers apply in this order."""

    low_rank: LowRank
    local: Local  # a stack, whose last applies first
    hubs: Hubs

    def forward(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """y, and the log determinant of the Jacobian."""
        v, first = self.low_rank.forward(z)
        v, middle = jax.lax.scan(lambda v, layer: layer.forward(v), v, self.local, reverse=True)
        y, last = self.hubs.forward(v)
        return y, first + middle.sum() + last

    def inverse(self, y: jax.Array) -> jax.Array:
        v, _ = jax.lax.scan(lambda y, layer: (layer.inverse(y), None), self.hubs.inverse(y), self.local)
        return self.low_rank.inverse(v)


def log_normal(z: jax.Array) -> jax.Array:
    return -(z**2).sum(-1) / 2 - z.shape[-1] * math.log(2 * math.pi) / 2


def pulled_back(layer: Any, y: jax.Array, score: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A point and its score in the coordinates before a layer or a whole map, and the log determinant."""
    z = layer.inverse(y)
    (_, log_det), pull = jax.vjp(layer.forward, z)
    return z, pull((score, jnp.ones_like(log_det)))[0], log_det
