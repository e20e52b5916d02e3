"""Between the user's parameters (a scalar, an array or a pytree) and a flat vector."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.trees import PyTree, float_dtype, is_traced

ARRAY_NAME = "theta"
SMALL_SITE = 8  # numbers, up to which a site is taken to be shared by the groups or the times of a larger one
_FEW_ROWS, _MOST_NAMED = 32, 100


def array_module(*trees: PyTree) -> Any:
    """NumPy unless there are tracers, since each of JAX's operations outside a `jit` compiles."""
    return jnp if is_traced(trees) else np


def _is_number_list(node: Any) -> bool:
    def numeric(item: Any) -> bool:
        return isinstance(item, numbers.Number) or _is_number_list(item)

    def scalar(item: Any) -> bool:
        return numeric(item) or getattr(item, "shape", None) == ()

    if type(node) not in (list, tuple) or not node:
        return False
    return all(map(scalar, node)) or (all(map(numeric, node)) and len({np.shape(x) for x in node}) == 1)


def as_arrays(tree: PyTree) -> PyTree:
    """Makes every leaf an array. A plain list or tuple of numbers counts as one leaf.

    Values stay in NumPy where they can, so that nothing is rounded to float32 before it is checked.
    """

    def convert(node: Any) -> Any:
        if isinstance(node, jax.Array | np.ma.MaskedArray):
            return node
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(node))
        return jnp.asarray(node) if traced else np.asarray(node)

    return jax.tree.map(convert, tree, is_leaf=_is_number_list)


def named_leaves(tree: PyTree) -> dict[str, Any]:
    """Leaves by dotted path. A dict and a NamedTuple with the same fields give the same names."""
    flat, _ = jax.tree.flatten_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in flat}


def match_leaves(name: str, tree: PyTree, shapes: dict[str, tuple[int, ...]], whose: str) -> list[Any]:
    """The leaves of `tree`, matched by name to `shapes` and broadcast to them. One scalar serves for all."""
    xp = array_module(tree)
    leaves = {path: xp.asarray(leaf) for path, leaf in named_leaves(tree).items()}
    if list(leaves) == [""] and list(shapes) != [""]:
        if np.ndim(leaves[""]) == 0:
            leaves = dict.fromkeys(shapes, leaves[""])
        elif list(shapes) == [str(index) for index in range(len(leaves[""]))]:
            leaves = dict(zip(shapes, leaves[""], strict=True))
    if set(leaves) != set(shapes):
        raise ValueError(
            f"`{name}` is {describe(leaves)}, but {whose} {describe(shapes)}. Give both the same structure."
        )
    for path, shape in shapes.items():
        given = np.shape(leaves[path])
        fits = len(given) <= len(shape) and all(
            a in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
        )
        if not fits and math.prod(given) != 1:
            raise ValueError(
                f"`{name}` has shape {given}{path and f' at {path!r}'}, but {whose} of shape {shape}. "
                "Give one value for all, or one for each entry."
            )
    squeezed = (leaves[path].reshape(()) if np.size(leaves[path]) == 1 else leaves[path] for path in shapes)
    return [xp.broadcast_to(leaf, shape) for leaf, shape in zip(squeezed, shapes.values(), strict=True)]


def describe(leaves: dict[str, Any]) -> str:
    return "one array" if list(leaves) == [""] else f"a tree with entries {sorted(leaves)}"


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    paths: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]  # one for each scalar
    periodic: tuple[bool, ...]

    @classmethod
    def of(
        cls, example: PyTree, names: Sequence[str] | None = None, periodic: Sequence[str | int] = ()
    ) -> "Layout":
        shapes = {path: tuple(leaf.shape) for path, leaf in named_leaves(example).items()}
        owners = [path for path, shape in shapes.items() for _ in range(math.prod(shape))]
        if not owners:
            raise ValueError("The parameters are empty. Give at least one.")
        own_names = [
            (path or ARRAY_NAME) + (f"[{','.join(map(str, index))}]" if shape else "")
            for path, shape in shapes.items()
            for index in np.ndindex(shape)
        ]
        if names is not None and list(shapes) != [""]:
            raise ValueError("`names` is for parameters in one array; a tree has its own. Leave it out.")
        if names is not None and len(names) != len(owners):
            raise ValueError(f"`names` has {len(names)} entries for {len(owners)} parameters. Give one each.")
        names = tuple(names or own_names)
        # A tree's flat order is JAX's choice, so only an array's entries go by position.
        aliases = [
            {name, owner, index} if owner == "" else {name, owner}
            for index, (name, owner) in enumerate(zip(names, owners, strict=True))
        ]
        for item in periodic:
            if not any(item in alias for alias in aliases):
                raise ValueError(
                    f"`periodic` lists {item!r}, which is no parameter. Use one of {list(names)}."
                )
        wraps = tuple(not alias.isdisjoint(periodic) for alias in aliases)
        return cls(jax.tree.structure(example), tuple(shapes), tuple(shapes.values()), names, wraps)

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def shape_of(self) -> dict[str, tuple[int, ...]]:
        return dict(zip(self.paths, self.shapes, strict=True))

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """Each leaf's places in the flat vector, in its shape."""
        return dict(zip(self.paths, jax.tree.leaves(self.unflatten(np.arange(self.size))), strict=True))

    @property
    def large_sites(self) -> list[str]:
        """Those that are only summarised, where there are too many parameters to show each."""
        is_named = self.paths == ("",) and not self.names[0].startswith(ARRAY_NAME + "[")
        if self.size <= (_MOST_NAMED if is_named else _FEW_ROWS):
            return []
        return [path for path, shape in self.shape_of.items() if math.prod(shape) > SMALL_SITE]

    @property
    def is_shared(self) -> np.ndarray:
        """For each parameter, whether it is of none of those."""
        large = self.large_sites
        return np.repeat([path not in large for path in self.paths], [math.prod(x) for x in self.shapes])

    def broadcast(self, name: str, tree: PyTree) -> Any:
        """The flat vector of a tree that may give one value for many parameters."""
        leaves = match_leaves(name, tree, self.shape_of, "the parameters are")
        return array_module(tree).concatenate([leaf.ravel() for leaf in leaves]).astype(float_dtype())

    def flatten(self, name: str, tree: PyTree) -> jax.Array:
        """Flat vectors from a tree of parameters, whose leaves may share leading axes."""
        leaves = named_leaves(as_arrays(tree))
        if set(leaves) != set(self.paths):
            raise ValueError(
                f"`{name}` is {describe(leaves)}, but the parameters are {describe(self.shape_of)}. "
                "Give both the same structure."
            )
        columns = []
        xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves.values()) else np
        for path, shape in self.shape_of.items():
            leaf = xp.asarray(leaves[path], float_dtype())
            leading = leaf.shape[: max(leaf.ndim - len(shape), 0)]
            if leaf.shape != leading + shape:
                raise ValueError(
                    f"`{name}` has shape {leaf.shape}{path and f' at {path!r}'}, but the parameters have "
                    f"shape {shape}. Put the parameters' axes last."
                )
            columns.append(leaf.reshape(*leading, math.prod(shape)))
        return jnp.asarray(xp.concatenate(columns, -1))

    def unflatten(self, flat: Any) -> PyTree:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape((*flat.shape[:-1], *shape)))
            start = stop
        return self.structure.unflatten(leaves)

    def among(self, tree: PyTree) -> PyTree:
        """These parameters, from a tree that has more."""
        leaves = named_leaves(tree)
        return self.structure.unflatten([leaves[path] for path in self.paths])

    def in_words(self, flat: np.ndarray) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in zip(self.names, flat, strict=True))

    def index(self, parameter: str | int) -> int:
        if isinstance(parameter, numbers.Integral) and -self.size <= parameter < self.size:
            return int(parameter) % self.size
        if parameter not in self.names:
            some = [*self.names[:_MOST_NAMED], *["..."] * (self.size > _MOST_NAMED)]
            raise ValueError(f"There is no parameter {parameter!r}. Use one of {some}.")
        return self.names.index(parameter)
