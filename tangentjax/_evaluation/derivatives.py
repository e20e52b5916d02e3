"""Taylor coefficients of a function of the model, by whichever route the model allows."""

from functools import partial

import jax
import jax.numpy as jnp

from tangentjax._core.batching import vmap_at_most
from tangentjax._core.linalg import einsum, matmul, num_terms, pairs
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.differences import (
    Flat,
    difference_steps,
    from_jacobians,
    from_slopes,
    from_values,
    slope_axes,
)
from tangentjax._target.model import Model
from tangentjax._target.space.domain import Domain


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
    steps = difference_steps(model, domain or model.domain, theta, scale)
    by_route = {"differences": from_values, "forward": from_slopes}.get(model.derivatives, from_jacobians)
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
    if model.derivatives == "forward" and order == 2 and not model.nests:
        axes = slope_axes(model)
        jacobians, odd_slopes = divmod(axes.size, model.size)
        return Calls(len(axes) + odd_slopes, jacobians)
    points = 1 if model.nests else 1 + model.size * (order == 2)
    hessians = int(model.nests and order == 2)
    return Calls(points, 0, hessians, points) if _by_gradient(model) else Calls(points, points, hessians)


def _by_gradient(model: Model) -> bool:
    return model.derivatives == "reverse" and not model.likelihood.has_prediction


def working_bytes(model: Model, order: int) -> int:
    """Memory of one `expand`."""
    size, calls = model.size, cost(model, order)
    jacobians = calls.jacobian + calls.gradient
    passes = num_terms(size, order)
    if jacobians and not model.nests:
        in_reverse = model.derivatives == "reverse"
        passes = jacobians * model.likelihood.ambient.size if in_reverse else calls.evaluations(size)
    rows = num_terms(size, order) * model.likelihood.data.nbytes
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
    values, jacobian = vmap_at_most(partial(slope, theta), most, basis.T)
    rows = [values[:1], jacobian]
    if order == 2:
        rows.append(vmap_at_most(lambda *pair: bend(*pair)[2], most, basis.T[first], basis.T[second]))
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
    (jacobians, values), (hessian, _) = vmap_at_most(
        lambda direction: jax.jvp(gradients, (origin,), (direction,)), most, jnp.eye(len(theta))
    )
    return jnp.concatenate([values[:1], jacobians[0], hessian[pairs(len(theta))]])
