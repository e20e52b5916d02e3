"""A user's callable as a pytree, before the structure of its argument is known."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tangentjax._core.trees import PyTree, record, static
from tangentjax._tracing.fingerprint import ByIdentity, hashable, state_of


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc")


@record
class Function:
    arrays: tuple[Any, ...]
    others: tuple[Any, ...] = static()  # None where an array belongs
    structure: Any = static()
    state: bytes = static()  # so that the user's own `jit` of a target sees a changed global

    @classmethod
    def wrap(cls, name: str, function: Any) -> "Function":
        if not callable(function):
            raise TypeError(f"`{name}` must be a function of the parameters, not {type(function).__name__}.")
        return cls.hold(function)

    @classmethod
    def hold(cls, tree: PyTree) -> "Function":
        """Any pytree, callable or not, with its arrays apart from the rest."""
        leaves, structure = jax.tree.flatten(tree)
        arrays = tuple(x.copy() if isinstance(x, np.ndarray) else x for x in leaves if _is_array(x))
        others = [None if _is_array(leaf) else leaf for leaf in leaves]
        state = state_of([others, _node_data(structure)])
        return cls(arrays, tuple(map(hashable, others)), structure, state)

    def unwrap(self) -> Callable[..., Any]:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.others]
        return self.structure.unflatten([x.value if isinstance(x, ByIdentity) else x for x in leaves])

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.unwrap()(*arguments)


def _node_data(structure: Any) -> list[Any]:
    """What the nodes hold beside their leaves, such as the function of a `Partial`."""
    return [structure.node_data(), *map(_node_data, structure.children())]
