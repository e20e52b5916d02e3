"""Models that JAX cannot differentiate: foreign code, and derivatives computed elsewhere."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.linalg import matmul
from .._core.trees import PyTree, record
from .layout import as_arrays


class BlackBox:
    """Makes an `alpha` from a function that is not JAX: NumPy, SciPy or compiled code.

    `function` gets NumPy arrays, one point at a time, and returns something with the structure and shapes
    of `like` (the data will do). Its derivatives are taken by finite differences, within the bounds.
    """

    def __init__(self, function: Callable[[Any], Any], like: PyTree) -> None:
        if not callable(function):
            raise TypeError(f"BlackBox wraps a function, not {type(function).__name__}.")
        self._function, self._like = function, as_arrays(like)

    def __call__(self, parameters: PyTree) -> PyTree:
        def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(
                leaf.shape, jnp.result_type(complex if np.iscomplexobj(leaf) else float)
            )

        shapes = jax.tree.map(shape_of, self._like)

        def conform(shape: jax.ShapeDtypeStruct, value: Any) -> np.ndarray:
            if np.shape(value) != shape.shape:
                raise ValueError(
                    f"The BlackBox function returned shape {np.shape(value)}, but `like` has shape "
                    f"{shape.shape}. Make them agree."
                )
            return np.asarray(value, shape.dtype)

        def call(parameters: PyTree) -> PyTree:
            return jax.tree.map(conform, shapes, self._function(jax.tree.map(np.array, parameters)))

        return jax.pure_callback(call, shapes, parameters, vmap_method="sequential")


@jax.tree_util.register_pytree_node_class
class Tangents:
    """A base with its derivatives already computed, for `upsample` on `Target(None, data, ...)`.

    The shapes are (n, s), (n, d), (n, d, s) and, if there are second derivatives, (n, d, s, s).
    """

    def __init__(self, theta: Any, alpha: Any, jacobian: Any, hessian: Any = None) -> None:
        given = {"theta": theta, "alpha": alpha, "jacobian": jacobian, "hessian": hessian}
        arrays = {name: jnp.asarray(value) * 1.0 for name, value in given.items() if value is not None}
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


@record
class Table:
    """An `alpha` that has the given derivatives at the given points, and is to be used nowhere else."""

    theta: jax.Array
    alpha: jax.Array
    jacobian: jax.Array
    hessian: jax.Array | None

    def __call__(self, theta: jax.Array) -> jax.Array:
        spread = self.theta.std(0)
        row = jnp.argmin((((theta - self.theta) / jnp.where(spread > 0, spread, 1)) ** 2).sum(1))
        step = theta - self.theta[row]
        slope = self.jacobian[row]
        if self.hessian is not None:
            slope = slope + matmul(self.hessian[row], step) / 2
        return self.alpha[row] + matmul(slope, step)
