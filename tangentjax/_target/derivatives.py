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
    if _by_gradient(model) and (model.nests or order == 1):
        return _expand_reverse(function, theta, basis, order, model.most_passes)
    if model.nests or (model.derivatives == "forward" and order == 1):
        return expand_forward(function, theta, basis, order, model.most_passes)
    steps = _difference_steps(domain or model.domain, model.epsilon, theta, scale)
    by_route = _from_values if model.derivatives == "differences" else _from_jacobians
    value, jacobian, hessian = by_route(model, function, theta, steps, order)
    # Those are for each step, which keeps squares of tiny or huge parameters out of float32.
    basis = basis / steps[:, None]
    rows = [value[None], matmul(basis.T, jacobian)]
    if order == 2:
        first, second = pairs(len(theta))
        rows.append(einsum("ap,bp,abd->pd", basis[:, first], basis[:, second], hessian))
    return jnp.concatenate(rows)


def cost(model: Model, order: int) -> Calls:
    """What one `expand` evaluates."""
    if not model.callable_anywhere:
        return Calls()
    if model.derivatives == "differences":
        return Calls(num_terms(model.size, order))
    points = 1 if model.nests else 1 + model.size * (order == 2)
    hessians = int(model.nests and order == 2)
    return Calls(points, 0, hessians, points) if _by_gradient(model) else Calls(points, points, hessians)


def _by_gradient(model: Model) -> bool:
    return model.derivatives == "reverse" and model.observation.form == "scalar"


def working_bytes(model: Model, order: int) -> int:
    """Memory of one `expand`."""
    size, calls = model.size, cost(model, order)
    jacobians = calls.jacobian + calls.gradient
    passes = num_terms(size, order)
    if jacobians and not model.nests:
        passes = jacobians * (model.observation.ambient.size if model.derivatives == "reverse" else 1 + size)
    rows = num_terms(size, order) * model.observation.data.nbytes
    return max(min(passes, model.most_passes) * model.call_bytes, 2 * rows)


def describe(model: Model, order: int) -> str:
    routes = {
        "forward": "forward-mode autodiff",
        "reverse": "reverse-mode autodiff",
        "differences": "finite differences",
        "given": "the given arrays",
    }
    differenced = order == 2 and not model.nests and model.derivatives != "differences"
    hessian = ", with the Hessian from differences of the Jacobian" * differenced
    repair = ", repaired wherever it gives NaN at a finite value" * model.repaired
    return f"{'first' if order == 1 else 'second'} order, by {routes[model.derivatives]}{repair}{hessian}"


def _each(function: Callable[..., Any], most: int, *arguments: jax.Array) -> Any:
    """`vmap`, but at most `most` at a time."""
    if len(arguments[0]) <= most:
        return jax.vmap(function)(*arguments)
    return jax.lax.map(lambda row: function(*row), arguments, batch_size=most)


def expand_forward(
    function: Flat, theta: jax.Array, basis: jax.Array, order: int, most: int = 2**30
) -> jax.Array:
    def slope(point: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(function, (point,), (direction,))

    def bend(along: jax.Array, across: jax.Array) -> tuple[jax.Array, ...]:
        (value, rise), (_, curve) = jax.jvp(lambda point: slope(point, along), (theta,), (across,))
        return value, rise, curve

    first, second = pairs(len(theta))
    if order == 2 and len(first) <= most:
        # One pass, so that the model runs once.
        values, rises, hessian = jax.vmap(bend)(basis.T[first], basis.T[second])
        return jnp.concatenate([values[:1], rises[first == second], hessian])
    values, jacobian = _each(partial(slope, theta), most, basis.T)
    rows = [values[:1], jacobian]
    if order == 2:
        rows.append(_each(lambda *pair: bend(*pair)[2], most, basis.T[first], basis.T[second]))
    return jnp.concatenate(rows)


def _expand_reverse(function: Flat, theta: jax.Array, basis: jax.Array, order: int, most: int) -> jax.Array:
    """For few outputs: a gradient of each, and forward mode over that."""

    def gradients(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, pull_back = jax.vjp(lambda x: function(theta + matmul(basis, x)), x)
        return jax.vmap(pull_back)(jnp.eye(len(value), dtype=value.dtype))[0].T, value

    origin = jnp.zeros_like(theta)
    if order == 1:
        jacobian, value = gradients(origin)
        return jnp.concatenate([value[None], jacobian])
    (jacobians, values), (hessian, _) = _each(
        lambda direction: jax.jvp(gradients, (origin,), (direction,)), most, jnp.eye(len(theta))
    )
    return jnp.concatenate([values[:1], jacobians[0], hessian[pairs(len(theta))]])


def _difference_steps(domain: Domain, epsilon: float, theta: jax.Array, scale: jax.Array) -> jax.Array:
    """Steps towards the farther bound, so that the stencil stays inside."""
    # Far larger than rounding alone would need, since solvers and foreign code are noisy.
    size = jnp.maximum((0.02 if epsilon < 1e-10 else 0.1) * scale, 16 * epsilon * jnp.abs(theta))
    size = jnp.minimum(size, domain.width / 4)
    step = jnp.where(domain.upper - theta >= theta - domain.lower, size, -size)
    return (theta + step) - theta


def _from_jacobians(
    model: Model, function: Flat, theta: jax.Array, steps: jax.Array, order: int
) -> tuple[jax.Array, ...]:
    """Reverse over reverse takes d passes for each of the d s entries of J. This takes s Jacobians."""
    offsets = jnp.concatenate([jnp.zeros_like(theta)[None], jnp.diag(steps)])[: 1 if order == 1 else None]
    most = max(1, model.most_passes // len(offsets))

    def linearise(point: jax.Array) -> jax.Array:
        if model.derivatives == "forward":
            return expand_forward(function, point, jnp.diag(steps), 1, most)
        value, pull_back = jax.vjp(function, point)
        jacobian = _each(
            lambda row: pull_back(jax.nn.one_hot(row, len(value)))[0], most, jnp.arange(len(value))
        )
        return jnp.concatenate([value[None], (jacobian * steps).T])

    rows = _each(linearise, model.most_passes, theta + offsets)
    bends = rows[1:, 1:] - rows[0, 1:]
    return rows[0, 0], rows[0, 1:], (bends + bends.swapaxes(0, 1)) / 2 if order == 2 else bends


def _from_values(
    model: Model, function: Flat, theta: jax.Array, steps: jax.Array, order: int
) -> tuple[jax.Array, ...]:
    """The polynomial through the fewest points that fix it: theta, theta + h_a, and theta + h_a + h_b."""
    size = len(theta)
    first, second = pairs(size)
    single = jnp.diag(steps)
    offsets = jnp.concatenate([jnp.zeros_like(theta)[None], single, single[first] + single[second]])
    values = _each(function, model.most_passes, theta + offsets[: num_terms(size, order)])
    rises = values[1 : 1 + size] - values[0]
    if order == 1:
        return values[0], rises, jnp.zeros(())
    bends = (values[1 + size :] - values[0] - rises[first] - rises[second])[pair_index(size)]
    return values[0], rises - bends[jnp.arange(size), jnp.arange(size)] / 2, bends
