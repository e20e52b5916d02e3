"""Programs that travel with a model, but are no part of what one call of it costs or computes."""

from typing import Any

import jax

from tangentjax._core.trees import PyTree, record, static


@record
class Aside:
    """A callable pytree in which `programs_in` finds nothing. Its arrays are still leaves."""

    leaves: tuple[Any, ...]
    structure: Any = static()

    @classmethod
    def of(cls, tree: PyTree) -> "Aside":
        leaves, structure = jax.tree.flatten(tree)
        return cls(tuple(leaves), structure)

    @property
    def held(self) -> PyTree:
        return self.structure.unflatten(self.leaves)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.held(*arguments)
