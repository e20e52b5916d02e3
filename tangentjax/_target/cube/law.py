"""The law that a map gives to the unit cube, in working coordinates where that map is tame.

An axis keeps its unit range if the map is smooth at both ends. Otherwise it is standard normal, which makes a
normal prior's map straight.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from tangentjax._core.factoring import invert, log_abs_determinant
from tangentjax._core.linalg import matmul
from tangentjax._core.trees import choose, float_dtype, record, static
from tangentjax._target.priors.marginals import Marginal, Shape, kept_within
from tangentjax._tracing.function import Function

REACH = 7.0  # of a table along a normal axis; further out, float64 cannot tell the cube's points apart
_STEP = 1e-5  # of finite differences
_MOST_STEPS, _LEAST_DAMPING, _LOOSEST = 200, 1e-4, 1e-3  # of Newton's method


@record
class Splines:
    """A map whose outputs each follow one axis, as cubics on equal cells. Beyond them it goes on straight."""

    cubics: Any  # (cells, size, 4), highest power first
    axes: tuple[int, ...] = static()  # that each output follows

    def __call__(self, share: jax.Array) -> jax.Array:
        """`share` is the place along each axis, from 0 to 1."""
        place, cells = share[np.array(self.axes)] * len(self.cubics), len(self.cubics)
        cell = jnp.clip(jnp.floor(place), 0, cells - 1)
        a, b, c, d = jnp.asarray(self.cubics, share.dtype)[cell.astype(int), np.arange(len(self.axes))].T
        t = jnp.where(place < 0, 0, jnp.where(place > cells, 1, place - cell))
        return ((a * t + b) * t + c) * t + d + ((3 * a * t + 2 * b) * t + c) * (place - cell - t)


class _Newton(NamedTuple):
    z: jax.Array
    inverse: jax.Array  # of the Jacobian there
    step: jax.Array


@record
class CubeLaw:
    map: Function | Splines
    support: tuple[Any, Any]
    is_normal: tuple[bool, ...] = static()
    is_foreign: bool = static(default=False)

    @property
    def _box(self) -> tuple[np.ndarray, np.ndarray]:
        return np.where(self.is_normal, -np.inf, 0), np.where(self.is_normal, np.inf, 1)

    def _unbounded(self, z: jax.Array) -> jax.Array:
        is_normal, limits = np.array(self.is_normal), jnp.finfo(z.dtype)
        if isinstance(self.map, Splines):
            return self.map(jnp.where(is_normal, (z / REACH + 1) / 2, z))
        unit = jnp.where(is_normal, jnp.clip(ndtr(z), limits.tiny, 1 - limits.epsneg), z)
        return jnp.asarray(self.map(unit), z.dtype).reshape(z.shape)

    def _jacobian(self, z: jax.Array) -> jax.Array:
        if not self.is_foreign:
            return jax.jacfwd(self._unbounded)(z)
        ahead, behind = (jnp.clip(z + side * jnp.eye(len(z)), *self._box) for side in (_STEP, -_STEP))
        rises = jnp.subtract(*jnp.split(jax.vmap(self._unbounded)(jnp.concatenate([ahead, behind])), 2))
        return rises.T / (ahead - behind).sum(1)

    def _inverse(self, x: jax.Array) -> jax.Array:
        """By Newton's method, damped until a step shortens the next (Deuflhard 1974). NaN if it fails."""
        goal = jax.lax.stop_gradient(x)

        def at(z: jax.Array) -> _Newton:
            inverse = invert(self._jacobian(z))
            return _Newton(z, inverse, matmul(inverse, goal - self._unbounded(z)))

        def goes_on(state: tuple[_Newton, jax.Array, jax.Array]) -> jax.Array:
            is_far = jnp.abs(state[0].step).max() > 10 * jnp.finfo(x.dtype).eps
            return is_far & (state[1] > _LEAST_DAMPING) & (state[2] < _MOST_STEPS)

        def advance(state: tuple[_Newton, jax.Array, jax.Array]) -> tuple[_Newton, jax.Array, jax.Array]:
            here, damping, count = state
            there = at(
                jnp.clip(here.z + damping * here.step / jnp.maximum(jnp.abs(here.step).max(), 1), *self._box)
            )
            # Far out in a steep map, a step's gain is lost in rounding.
            left = jnp.abs(matmul(here.inverse, goal - self._unbounded(there.z))).max()
            gains = (left < jnp.abs(here.step).max()) | (
                jnp.abs(there.step).max() < jnp.abs(here.step).max() / 2
            )
            gains &= jnp.isfinite(there.step).all()
            return (
                choose(gains, there, here),
                jnp.where(gains, jnp.minimum(2 * damping, 1), damping / 4),
                count + 1,
            )

        # Off the diagonal, where a map that sorts has a crease.
        start = jnp.asarray(np.where(self.is_normal, 0, 0.5) + np.linspace(-0.05, 0.05, len(x)), x.dtype)
        first = at(start), jnp.ones((), x.dtype), jnp.int32(0)
        z, _, step = jax.lax.stop_gradient(jax.lax.while_loop(goes_on, advance, first)[0])
        if not self.is_foreign:  # two more steps carry the first and second derivatives
            for _ in range(2):
                z = kept_within(z + matmul(invert(self._jacobian(z)), x - self._unbounded(z)), *self._box)
        return jnp.where(jnp.abs(step).max() < _LOOSEST, z, jnp.nan)

    def marginal(self, shape: Shape) -> Marginal:
        is_normal = np.array(self.is_normal)
        support = tuple(jnp.asarray(end, float_dtype()) for end in self.support)

        def log_density(z: jax.Array) -> jax.Array:
            return jax.scipy.stats.norm.logpdf(z[is_normal]).sum()

        return Marginal(
            shape,
            lambda z: kept_within(self._unbounded(z), *support),
            self._inverse,
            lambda z: log_abs_determinant(self._jacobian(z)),
            log_density if is_normal.any() else None,
            lambda: (np.where(is_normal, 0, 0.5), np.where(is_normal, 1, 12**-0.5)),
            self._box,
            (support[0], support[1]),
            is_linear=True,  # a period of a parameter is one of its axis, so it needs no straightening
            is_implicit=True,
        )
