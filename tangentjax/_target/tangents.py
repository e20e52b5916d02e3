"""A model that is known only by derivatives computed elsewhere."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from tangentjax._core.linalg import matmul
from tangentjax._core.trees import PyTree, record
from tangentjax._target.space.domain import Domain
from tangentjax._target.space.layout import array_module


@jax.tree_util.register_pytree_node_class
class Tangents:
    """A base with its derivatives already computed, for `upsample` on `Target(None, data, ...)`.

    The shapes are (n, s), (n, d), (n, d, s) and, if there are second derivatives, (n, d, s, s).
    """

    def __init__(self, theta: Any, alpha: Any, jacobian: Any, hessian: Any = None) -> None:
        given = {"theta": theta, "alpha": alpha, "jacobian": jacobian, "hessian": hessian}
        arrays = {name: _in_floats(value) for name, value in given.items() if value is not None}
        if arrays["theta"].ndim != 2 or arrays["alpha"].ndim != 2:
            raise ValueError("Tangents needs `theta` of shape (n, s) and `alpha` of shape (n, d).")
        (n, s), d = arrays["theta"].shape, arrays["alpha"].shape[1]
        for name, shape in {"alpha": (n, d), "jacobian": (n, d, s), "hessian": (n, d, s, s)}.items():
            if name in arrays and arrays[name].shape != shape:
                raise ValueError(f"`{name}` has shape {arrays[name].shape}, but must have shape {shape}.")
        self._table = Table(arrays["theta"], arrays["alpha"], arrays["jacobian"], arrays.get("hessian"))

    def tree_flatten(self) -> tuple[PyTree, None]:
        return (self._table,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: PyTree) -> "Tangents":
        self = object.__new__(cls)
        (self._table,) = leaves
        return self


def _in_floats(value: Any) -> Any:
    """NumPy's arrays stay so, with all their digits."""
    return (value if isinstance(value, jax.Array) else array_module(value).asarray(value)) * 1.0


@record
class Table:
    """An `alpha` that has the given derivatives at the given points, and is to be used nowhere else."""

    theta: jax.Array
    alpha: jax.Array
    jacobian: jax.Array
    hessian: jax.Array | None

    def within(self, domain: Domain) -> "Table":
        """With its points in the period where a model is called. Those already there keep every bit."""
        if not any(domain.periodic):
            return self
        inside = (self.theta >= domain.lower) & (self.theta < domain.upper)
        return dataclasses.replace(self, theta=jnp.where(inside, self.theta, domain.wrap(self.theta)))

    def __call__(self, theta: jax.Array) -> jax.Array:
        spread = self.theta.std(0)
        row = jnp.argmin((((theta - self.theta) / jnp.where(spread > 0, spread, 1)) ** 2).sum(1))
        step = theta - self.theta[row]
        linear = self.alpha[row] + matmul(self.jacobian[row], step)
        return linear if self.hessian is None else linear + _bend(self.hessian[row], step)


@jax.custom_jvp
def _bend(hessian: jax.Array, step: jax.Array) -> jax.Array:
    """H(step, step) / 2 at a step of zero. Plain autodiff would multiply the large array by zeros."""
    return jnp.zeros(len(hessian), hessian.dtype)


@jax.custom_jvp
def _bend_slope(hessian: jax.Array, step: jax.Array, along: jax.Array) -> jax.Array:
    return jnp.zeros(len(hessian), hessian.dtype)


def _bend_curve(across: jax.Array, _: Any, hessian: jax.Array, step: Any, along: jax.Array) -> jax.Array:
    both = jnp.outer(along, across)
    return matmul(hessian.reshape(len(hessian), -1), (both + both.T).ravel() / 2)


_bend.defjvps(None, lambda along, _, hessian, step: _bend_slope(hessian, step, along))
_bend_slope.defjvps(None, _bend_curve, None)
