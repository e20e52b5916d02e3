"""The importance proposal: a mixture of bent Gaussians.

Each component is a triangular transport map (Parno and Marzouk 2018). In its own coordinates y, each

    z_i = a_i y_i + (a quadratic in y_1 ... y_(i-1))

is standard normal. The Jacobian is constant, and the inverse is found one coordinate after another.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.chance import to_normal
from .._core.lean import running_sum
from .._core.linalg import apply, einsum, matmul, short_sum
from .._core.selecting import running_count
from .sobol import uniforms

BLOCK = 16  # components weighed at a time
_MOST_BENT = 16  # parameters: a bent component costs s^3 / 2 products a sample
_WIDE_SHARE = 0.15  # of each component's draws, which come from a wider copy, for tails
# Shares that the fit cannot take away: evenly spread, by the root of the mass, and to the first component.
_EVEN_SHARE, _ROOT_SHARE, _DEFENSIVE_SHARE = 0.04, 0.08, 0.02
_POINTS = 512  # weighed or drawn at a time


class Mixture(NamedTuple):
    """The first few of K slots are in use. The first of all is defensive (Hesterberg 1995), and stays."""

    mass: jax.Array  # (K,)
    centre: jax.Array  # (K, s), in the frame
    root: jax.Array  # (K, s, s): y = root (x - centre)
    factor: jax.Array  # (K, s, s), its inverse
    log_det: jax.Array  # (K,), of root
    rows: jax.Array  # (K, s, features): z = rows features(y)
    experience: jax.Array  # (K,): the effective draws that each has been fitted to

    @classmethod
    def defensive(cls, slots: int, size: int) -> "Mixture":
        """One Gaussian that covers the frame."""
        spread = (1 + 2 / size**0.5) ** 0.5
        eye, zero = jnp.tile(jnp.eye(size), (slots, 1, 1)), jnp.zeros(slots)
        rows = jnp.tile(jnp.asarray(features_of(size).linear, float), (slots, 1, 1))
        log_det = zero - size * np.log(spread).item()
        return cls(
            zero.at[0].set(1e-6), jnp.zeros((slots, size)), eye / spread, eye * spread, log_det, rows, zero
        )

    @property
    def used(self) -> jax.Array:
        return (self.mass > 0).sum(dtype=jnp.int32)

    @property
    def log_height(self) -> jax.Array:
        """The log Jacobian of each map from x to z."""
        slopes = self.rows[..., *np.nonzero(features_of(self.centre.shape[-1]).linear)]
        return self.log_det + jnp.log(slopes).sum(-1)

    @property
    def shares(self) -> jax.Array:
        """Of the draws."""
        parts = jnp.stack([self.mass, jnp.sqrt(self.mass), self.mass > 0])
        given = np.array([1 - _ROOT_SHARE - _EVEN_SHARE - _DEFENSIVE_SHARE, _ROOT_SHARE, _EVEN_SHARE])
        return (
            (parts * (jnp.asarray(given, float) / parts.sum(1))[:, None]).sum(0).at[0].add(_DEFENSIVE_SHARE)
        )


class Features(NamedTuple):
    """Feature f is e[low[f]] e[high[f]], for e = (1, y). Those that z_i may use come before y_i itself."""

    low: np.ndarray
    high: np.ndarray

    @property
    def linear(self) -> np.ndarray:
        """(s, features): where each y_i is."""
        return (self.low == 0) & (self.high == np.arange(1, self.high[-1] + 1)[:, None])

    @property
    def earlier(self) -> np.ndarray:
        """(s, features): those made of the coordinates before each y_i."""
        return self.high <= np.arange(self.high[-1])[:, None]

    def at(self, y: jax.Array) -> jax.Array:
        extended = jnp.concatenate([jnp.ones_like(y[..., :1]), y], -1)
        return extended[..., self.low] * extended[..., self.high] if self.low.any() else extended


@functools.cache
def features_of(size: int, whole: bool = False) -> Features:
    """Unless `whole`, without the products of the last coordinate, which no z depends on."""
    if size > _MOST_BENT or size == 1:
        return Features(np.zeros(size + 1, np.int32), np.arange(size + 1, dtype=np.int32))
    # In int32, since JAX remembers a NumPy array in the precision in which it first meets it.
    high, low = np.array(np.tril_indices(size + 1), np.int32)
    kept = whole | (high < size) | (low == 0)
    return Features(low[kept], high[kept])


def substitute(rows: jax.Array, linear: jax.Array, offset: jax.Array, whole: bool = False) -> jax.Array:
    """The same polynomials, (s, features), in the variable v of y = linear v + offset."""
    size = len(offset)
    old, new = features_of(size), features_of(size, whole)
    change = jnp.block([[jnp.ones((1, 1)), jnp.zeros((1, size))], [offset[:, None], linear]])
    if not old.low.any():
        return matmul(rows, change)
    forms = einsum("ifa,fb->iab", rows[:, :, None] * change[old.low], change[old.high])
    return forms[:, new.low, new.high] + forms[:, new.high, new.low] * (new.low != new.high)


def widening(size: int) -> float:
    """The wide copies' factor in variance, less as dimensions are added and it reaches further out."""
    return (1 + 1.6 / size**0.4) ** 2


class Density(NamedTuple):
    """The mixture as polynomials in the frame's own coordinates, so that weighing is one matrix product."""

    forms: jax.Array  # (blocks, features, s * BLOCK)
    log_peaks: jax.Array  # (blocks, BLOCK), with the shares
    blocks: jax.Array  # in use

    @classmethod
    def of(cls, mixture: Mixture, batcher: Batcher) -> "Density":
        size = mixture.centre.shape[1]

        def in_frame(component: Mixture) -> jax.Array:
            return substitute(component.rows, component.root, -apply(component.root, component.centre), True)

        def of_block(components: Mixture) -> jax.Array:
            return jax.lax.collapse(jax.vmap(in_frame)(components).T, 1)

        blocks = -(-mixture.used // BLOCK)
        grouped = jax.tree.map(lambda part: part.reshape(-1, BLOCK, *part.shape[1:]), mixture)
        forms, _ = batcher.map(of_block, grouped, 1, blocks, 1)
        log_peaks = jnp.log(mixture.shares) + mixture.log_height - size / 2 * np.log(2 * np.pi).item()
        return cls(forms, log_peaks.reshape(-1, BLOCK), blocks)

    def log_terms(self, features: jax.Array, block: Any, size: int) -> tuple[jax.Array, jax.Array]:
        """The log densities of a block's components and of their wide copies, each (BLOCK,)."""
        halves = short_sum(matmul(features, self.forms[block]).reshape(size, BLOCK) ** 2, 0) / 2
        wide = np.log(_WIDE_SHARE).item() - size / 2 * np.log(widening(size)).item()
        log_peaks = self.log_peaks[block]
        return log_peaks + np.log1p(-_WIDE_SHARE).item() - halves, log_peaks + wide - halves / widening(size)

    def log_density(self, x: jax.Array, batcher: Batcher, count: Any) -> jax.Array:
        """At the first `count` of (n, s) points."""
        size = x.shape[1]

        def at(point: jax.Array) -> jax.Array:
            features = features_of(size, True).at(point)

            def add(block: Any, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
                narrow, wide = self.log_terms(features, block, size)
                top = jnp.maximum(sums[0], jnp.maximum(narrow, wide).max())
                return top, sums[1] * jnp.exp(sums[0] - top) + (
                    jnp.exp(narrow - top) + jnp.exp(wide - top)
                ).sum()

            top, total = jax.lax.fori_loop(0, self.blocks, add, (jnp.full((), -1e30, x.dtype), jnp.ones(())))
            return top + jnp.log(total)

        return batcher.map(at, x, 16 * size * BLOCK, count, _POINTS)[0]


class Tries(NamedTuple):
    """Draws from a mixture, one component after another. Some may lie outside the bounds."""

    x: jax.Array  # (slots, s)
    y: jax.Array  # (slots, s)
    z: jax.Array  # (slots, s)
    component: jax.Array  # (slots,)
    wide: jax.Array  # (slots,)
    number: jax.Array  # (K,), from each component


def draw(
    shifts: jax.Array,
    offset: jax.Array,
    mixture: Mixture,
    drawn: jax.Array,
    count: Any,
    slots: int,
    batcher: Batcher,
) -> Tries:
    """`count` draws. Each component goes on along its own Sobol sequence from the number already `drawn`.

    `shifts`, (K, 1 + s) random bits, randomise the sequences, and `offset` the rounding of the shares.
    """
    size, features = mixture.centre.shape[1], features_of(mixture.centre.shape[1])
    cumulative = running_sum(mixture.shares)
    ends = jnp.minimum(jnp.int32(cumulative / cumulative[-1] * count + offset), count)
    number = jnp.diff(ends, prepend=0)
    component = jnp.minimum(
        running_count(jnp.zeros(slots, jnp.int32).at[ends].add(1, mode="drop")), mixture.used - 1
    )
    place = jnp.arange(slots, dtype=jnp.int32) + (drawn + number - ends)[component]
    own = np.nonzero(features.linear)[1]

    def one(arguments: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        component, place = arguments
        unit = uniforms(shifts[component], place)
        wide = unit[-1] < _WIDE_SHARE
        z = jnp.where(wide, widening(size) ** 0.5, 1) * to_normal(unit[:-1])

        def solve(index: Any, y: jax.Array) -> jax.Array:
            row = mixture.rows[component, index]
            value = (z[index] - short_sum(row * features.at(y))) / row[jnp.asarray(own)[index]]
            return jnp.where(jnp.arange(size) == index, value, y)

        y = jax.lax.fori_loop(0, size, solve, jnp.zeros_like(z))
        return mixture.centre[component] + apply(mixture.factor[component], y), y, z, wide

    (x, y, z, wide), _ = batcher.map(one, (component, place), 8 * size * (size + 22), count, _POINTS)
    return Tries(x, y, z, component, wide, number)
