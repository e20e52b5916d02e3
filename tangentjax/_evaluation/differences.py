"""A value, a Jacobian and a Hessian by finite differences, each derivative in units of its steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import vmap_at_most
from tangentjax._core.linalg import num_terms, pair_index, pairs
from tangentjax._target.model import Model
from tangentjax._target.space.domain import Domain
from tangentjax._tracing.probe import is_precise

Flat = Callable[[jax.Array], jax.Array]

# The relative noise allowed for in a clean slope: so many roundings of a parameter, and at least this.
_ROUNDINGS, _LEAST_NOISE = 1e4, 1e-9


def _has_clean_slopes(model: Model) -> bool:
    return model.derivatives != "differences" and is_precise(model.alpha.code)


def difference_steps(model: Model, domain: Domain, theta: jax.Array, scale: jax.Array) -> jax.Array:
    """Steps towards the farther bound, so that the stencil stays inside."""
    # Far larger than rounding alone would need, since solvers and foreign code are noisy.
    size = (0.02 if model.epsilon < 1e-10 else 0.1) * scale
    if _has_clean_slopes(model):
        # Along a thin sheet the bend is what remains of much larger terms, so each must be precise.
        noise = jnp.maximum(_ROUNDINGS * model.epsilon * jnp.abs(theta) / scale, _LEAST_NOISE)
        size = jnp.minimum(size, jnp.sqrt(noise) * scale)
    size = jnp.minimum(jnp.maximum(size, 16 * model.epsilon * jnp.abs(theta)), domain.width / 4)
    step = jnp.where(domain.upper - theta >= theta - domain.lower, size, -size)
    return (theta + step) - theta


def slope_axes(model: Model) -> np.ndarray:
    """The axes to differentiate along: all of them at the centre, and then a row for a step along each.

    A Hessian is symmetric, so a step needs only its own axis and the half that follow it round a circle. But
    the errors of long steps cancel along a sheet only if the rows are whole. The centre is cut into rows of
    the same length, so that a long program compiles once.
    """
    size = model.size
    length = size // 2 + 1 if _has_clean_slopes(model) else size
    firsts = np.concatenate([np.arange(0, size, length), np.arange(size)])
    return ((firsts[:, None] + np.arange(length)) % size).astype(np.int32)


def from_slopes(
    model: Model, function: Flat, theta: jax.Array, steps: jax.Array, order: int
) -> tuple[jax.Array, ...]:
    """To second order, by differences of forward-mode derivatives."""
    size, single, axes = len(theta), jnp.diag(steps), slope_axes(model)
    (count, length), at_centre = axes.shape, len(axes) - size

    def linearise(point: jax.Array, directions: jax.Array) -> jax.Array:
        most = max(1, model.most_passes // count)
        values, slopes = vmap_at_most(lambda along: jax.jvp(function, (point,), (along,)), most, directions)
        return jnp.concatenate([values[:1], slopes])

    points = theta + jnp.pad(single, ((at_centre, 0), (0, 0)))
    rows = vmap_at_most(linearise, model.most_passes, points, single[axes])
    jacobian = jax.lax.collapse(rows[:at_centre, 1:], 0, 2)[:size]
    changes = rows[at_centre:, 1:] - jacobian[axes[at_centre:]]
    first, second = np.indices((size, size), np.int32)
    taken = (second - first) % size < length
    step, along = np.where(taken, first, second), np.where(taken, second, first)
    bends = changes[step, (along - step) % size]
    return rows[0, 0], jacobian, (bends + bends.swapaxes(0, 1)) / 2


def from_jacobians(
    model: Model, function: Flat, theta: jax.Array, steps: jax.Array, order: int
) -> tuple[jax.Array, ...]:
    """Reverse over reverse takes d passes for each of the d s entries of J. This takes s Jacobians."""
    offsets = jnp.concatenate([jnp.zeros_like(theta)[None], jnp.diag(steps)])[: 1 if order == 1 else None]
    most = max(1, model.most_passes // len(offsets))

    def linearise(point: jax.Array) -> jax.Array:
        value, pull_back = jax.vjp(function, point)
        jacobian = vmap_at_most(
            lambda row: pull_back(jax.nn.one_hot(row, len(value)))[0], most, jnp.arange(len(value))
        )
        return jnp.concatenate([value[None], (jacobian * steps).T])

    rows = vmap_at_most(linearise, model.most_passes, theta + offsets)
    bends = rows[1:, 1:] - rows[0, 1:]
    return rows[0, 0], rows[0, 1:], (bends + bends.swapaxes(0, 1)) / 2 if order == 2 else bends


def from_values(
    model: Model, function: Flat, theta: jax.Array, steps: jax.Array, order: int
) -> tuple[jax.Array, ...]:
    """The polynomial through the fewest points that fix it: theta, theta + h_a, and theta + h_a + h_b."""
    size = len(theta)
    first, second = pairs(size)
    single = jnp.diag(steps)
    offsets = jnp.concatenate([jnp.zeros_like(theta)[None], single, single[first] + single[second]])
    values = vmap_at_most(function, model.most_passes, theta + offsets[: num_terms(size, order)])
    rises = values[1 : 1 + size] - values[0]
    if order == 1:
        return values[0], rises, jnp.zeros(())
    bends = (values[1 + size :] - values[0] - rises[first] - rises[second])[pair_index(size)]
    return values[0], rises - bends[jnp.arange(size), jnp.arange(size)] / 2, bends
