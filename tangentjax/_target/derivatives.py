"""Taylor coefficients of a function of the model, by whichever route the model allows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._core.linalg import einsum, matmul, num_terms, pair_index, pairs
from .domain import Domain
from .model import Calls, Model

Flat = Callable[[jax.Array], jax.Array]


def expand(
    model: Model,
    function: Flat,
    theta: jax.Array,
    basis: jax.Array,
    scale: jax.Array,
    order: int,
    domain: Domain | None = None,
) -> jax.Array:
    """Rows [f, J, packed H] of `function(theta + basis @ x)` at x = 0, with shape (terms, outputs).

    `scale` is roughly the posterior's width in each parameter with the others held, and sets the steps of
    finite differences. They stay within `domain`, which is the model's unless given.
    """
    if model.derivatives in ("forward", "given"):
        return expand_forward(function, theta, basis, order, model.most_passes)
    steps = _difference_steps(domain or model.domain, model.epsilon, theta, scale)
    by_route = _expand_reverse if model.derivatives == "reverse" else _expand_differences
    value, jacobian, hessian = by_route(function, theta, steps, order, model.most_passes)
    rows = [value[None], matmul(basis.T, jacobian)]
    if order == 2:
        first, second = pairs(len(theta))
        rows.append(einsum("ap,bp,abd->pd", basis[:, first], basis[:, second], hessian))
    return jnp.concatenate(rows)


def cost(model: Model, order: int) -> Calls:
    """What one `expand` evaluates."""
    size = model.layout.size
    if model.derivatives == "differences":
        return Calls(num_terms(size, order))
    if model.derivatives == "reverse":
        points = 1 + size * (order == 2)
        return Calls(points, points)
    return Calls(1, 1, int(order == 2)) if model.callable_anywhere else Calls()


def working_bytes(model: Model, order: int) -> int:
    """Memory of one `expand`."""
    passes = num_terms(model.layout.size, order)
    if model.derivatives == "reverse":
        passes = cost(model, order).jacobian * model.observation.ambient.size
    rows = num_terms(model.layout.size, order) * model.observation.data.nbytes
    return max(min(passes, model.most_passes) * model.call_bytes, 2 * rows)


def describe(model: Model, order: int) -> str:
    routes = {
        "forward": "forward-mode autodiff",
        "reverse": "reverse-mode autodiff" + ", with the Hessian from differences of the Jacobian" * (order == 2),
        "differences": "finite differences",
        "given": "the given arrays",
    }
    return f"{'first' if order == 1 else 'second'} order, by {routes[model.derivatives]}"


def _each(function: Callable[..., Any], most: int, *arguments: jax.Array) -> Any:
    """`vmap`, but at most `most` at a time."""
    if len(arguments[0]) <= most:
        return jax.vmap(function)(*arguments)
    return jax.lax.map(lambda row: function(*row), arguments, batch_size=most)


def expand_forward(function: Flat, theta: jax.Array, basis: jax.Array, order: int, most: int = 2**30) -> jax.Array:
    def slope(point: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(function, (point,), (direction,))

    def bend(along: jax.Array, across: jax.Array) -> jax.Array:
        return jax.jvp(lambda point: slope(point, along)[1], (theta,), (across,))[1]

    values, jacobian = _each(partial(slope, theta), most, basis.T)
    rows = [values[:1], jacobian]
    if order == 2:
        first, second = pairs(len(theta))
        rows.append(_each(bend, most, basis.T[first], basis.T[second]))
    return jnp.concatenate(rows)


def _difference_steps(domain: Domain, epsilon: float, theta: jax.Array, scale: jax.Array) -> jax.Array:
    """Steps towards the farther bound, so that the stencil stays inside."""
    # Far larger than rounding alone would need, since solvers and foreign code are noisy.
    size = jnp.maximum((0.02 if epsilon < 1e-10 else 0.1) * scale, 16 * epsilon * jnp.abs(theta))
    size = jnp.minimum(size, domain.width / 4)
    step = jnp.where(domain.upper - theta >= theta - domain.lower, size, -size)
    return (theta + step) - theta


def _expand_reverse(function: Flat, theta: jax.Array, steps: jax.Array, order: int, most: int) -> tuple[jax.Array, ...]:
    # Reverse over reverse takes d passes for each of the d s entries of J; differences take s Jacobians.
    def linearise(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, pull_back = jax.vjp(function, point)
        return value, _each(pull_back, max(1, most // len(offsets)), jnp.eye(len(value), dtype=value.dtype))[0].T

    offsets = jnp.concatenate([jnp.zeros_like(theta)[None], jnp.diag(steps)])[: 1 if order == 1 else None]
    values, jacobians = jax.vmap(linearise)(theta + offsets)
    if order == 1:
        return values[0], jacobians[0], jnp.zeros(())
    hessian = (jacobians[1:] - jacobians[0]) / steps[:, None, None]
    return values[0], jacobians[0], (hessian + hessian.swapaxes(0, 1)) / 2


def _expand_differences(function: Flat, theta: jax.Array, steps: jax.Array, order: int, most: int) -> tuple[jax.Array, ...]:
    """The polynomial through the fewest points that fix it: theta, theta + h_a, and theta + h_a + h_b."""
    size = len(theta)
    first, second = pairs(size)
    single = jnp.diag(steps)
    offsets = jnp.concatenate([jnp.zeros_like(theta)[None], single, single[first] + single[second]])
    values = _each(function, most, theta + offsets[: num_terms(size, order)])
    rises = values[1 : 1 + size] - values[0]
    if order == 1:
        return values[0], rises / steps[:, None], jnp.zeros(())
    bends = (values[1 + size :] - values[0] - rises[first] - rises[second])[pair_index(size)]
    rises -= bends[jnp.arange(size), jnp.arange(size)] / 2
    return values[0], rises / steps[:, None], bends / (steps[:, None] * steps)[..., None]
