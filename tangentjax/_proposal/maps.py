"""The proposal's components: triangular (Knothe-Rosenblatt) maps, as in Parno and Marzouk (2018).

In a component's own coordinates y, each

    z_i = a_i y_i + (a quadratic in y_1 ... y_(i-1))

is standard normal. The Jacobian is constant, and the inverse is found one coordinate after another.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.linalg import apply, einsum, matmul

BLOCK = 16  # components weighed at a time; the slots are a multiple of it
_MOST_CURVED = 16  # parameters, beyond which maps are linear: a quadratic one costs s^3 / 2 products a sample
_ROUNDING_LIMIT = 0.003  # in z, beyond which a quadratic term is dropped


class Components(NamedTuple):
    """One, or K slots whose first few are in use. The first is defensive (Hesterberg 1995), and stays."""

    mass: jax.Array  # (K,)
    centre: jax.Array  # (K, s), whitened
    root: jax.Array  # (K, s, s): y = root (x - centre)
    factor: jax.Array  # (K, s, s), its inverse
    log_det: jax.Array  # (K,), of root
    rows: jax.Array  # (K, s, features): z = rows features(y)
    experience: jax.Array  # (K,): the effective draws that each has been fitted to

    @classmethod
    def defensive(cls, slots: int, size: int) -> "Components":
        """One Gaussian that covers the whitened posterior."""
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

    def is_finite(self) -> jax.Array:
        """Of one."""
        return jnp.stack([jnp.isfinite(part).all() for part in self]).all()

    def without_rounding(self) -> "Components":
        """Of one. If it is narrow and far from the origin, its quadratic terms are all cancellation."""
        features = features_of(len(self.centre))
        sizes = features.at(apply(jnp.abs(self.root), jnp.abs(self.centre)))
        error = jnp.abs(self.rows) * sizes * jnp.finfo(sizes.dtype).eps
        return self._replace(rows=jnp.where((features.low > 0) & (error > _ROUNDING_LIMIT), 0, self.rows))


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
    if size > _MOST_CURVED or size == 1:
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
