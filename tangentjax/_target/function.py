"""A user's callable as a pytree whose arrays are traced and whose other parts are compiled in."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from .._core.trees import PyTree, record, static


class _ByIdentity:
    """Lets an unhashable object, such as a mutable dataclass, key the compilation cache."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc")


def _hashable(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return leaf


@record
class Function:
    arrays: tuple[jax.Array, ...]
    others: tuple[Any, ...] = static()  # None where an array belongs
    structure: Any = static()

    @classmethod
    def wrap(cls, name: str, function: Callable[..., Any]) -> "Function":
        if not callable(function):
            raise TypeError(f"`{name}` must be a function of the parameters, not {type(function).__name__}.")
        leaves, structure = jax.tree.flatten(function)
        arrays = tuple(jax.numpy.asarray(leaf) for leaf in leaves if _is_array(leaf))
        return cls(arrays, tuple(None if _is_array(leaf) else _hashable(leaf) for leaf in leaves), structure)

    def unwrap(self) -> Any:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.others]
        return self.structure.unflatten([x.value if isinstance(x, _ByIdentity) else x for x in leaves])

    # Inside its own jit the user's Python runs once, however many stages and derivatives need it.
    @partial(jax.jit, inline=True)
    def __call__(self, parameters: PyTree) -> PyTree:
        with jax.default_matmul_precision(jax.config.values["jax_default_matmul_precision"] or "highest"):
            return self.unwrap()(parameters)
