"""A prediction of any structure as one real vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from tangentjax._core.factoring import upper_root
from tangentjax._core.trees import PyTree, float_dtype
from tangentjax._target.space.layout import array_module, as_arrays, describe, match_leaves, named_leaves


@dataclasses.dataclass(frozen=True)
class Ambient:
    """The shape of a prediction. Flat, a complex leaf is its real part followed by its imaginary part."""

    structure: Any
    paths: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]

    @classmethod
    def of(cls, prediction: PyTree, data: PyTree = None) -> "Ambient":
        """From what `alpha` returns, checked against the data."""
        if data is not None:
            prediction = _stack_like(prediction, list(named_leaves(data)))
        leaves = named_leaves(prediction)
        if not sum(leaf.size for leaf in leaves.values()):
            raise ValueError("`alpha` returned nothing. It must return the prediction of the data.")
        if data is not None:
            _check_data(named_leaves(data), leaves)
        kinds = tuple(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves.values())
        shapes = tuple(leaf.shape for leaf in leaves.values())
        return cls(jax.tree.structure(prediction), tuple(leaves), shapes, kinds)

    @property
    def size(self) -> int:
        return sum(
            math.prod(shape) * (1 + two) for shape, two in zip(self.shapes, self.is_complex, strict=True)
        )

    def blank(self) -> PyTree:
        """Stands for a prediction."""
        return jax.eval_shape(self.unflatten, jax.ShapeDtypeStruct((self.size,), float_dtype()))

    def flatten(self, tree: PyTree) -> Any:
        xp, leaves = array_module(tree), named_leaves(_stack_like(tree, list(self.paths)))
        parts = []
        for path, is_complex in zip(self.paths, self.is_complex, strict=True):
            leaf = xp.asarray(leaves[path]).ravel()
            parts += [leaf.real, leaf.imag] if is_complex else [leaf]
        return xp.concatenate(parts).astype(float_dtype())

    def unflatten(self, flat: Any) -> PyTree:
        """The inverse of `flatten`, on the last axis."""
        leaves, start = [], 0
        for shape, is_complex in zip(self.shapes, self.is_complex, strict=True):
            size = math.prod(shape)
            leaf = flat[..., start : start + size]
            if is_complex:
                leaf = leaf + 1j * flat[..., start + size : start + 2 * size]
            leaves.append(leaf.reshape((*flat.shape[:-1], *shape)))
            start += size * (1 + is_complex)
        return self.structure.unflatten(leaves)

    def spread(self, name: str, tree: PyTree) -> Any:
        """One value for each real number, from one for each point or one for all."""
        shapes, xp = dict(zip(self.paths, self.shapes, strict=True)), array_module(tree)
        leaves = match_leaves(name, _stack_like(as_arrays(tree), list(self.paths)), shapes, "`alpha` returns")
        if any(jnp.iscomplexobj(leaf) for leaf in leaves):
            raise ValueError(f"`{name}` must be real. It applies to real and imaginary parts alike.")
        parts = [xp.tile(leaf.ravel(), 1 + two) for leaf, two in zip(leaves, self.is_complex, strict=True)]
        return xp.concatenate(parts)

    def check_cov(self, cov: Any) -> None:
        points = sum(map(math.prod, self.shapes))
        if cov.shape != (points, points):
            raise ValueError(
                f"`cov` has shape {cov.shape}, but `alpha` returns {points} points. "
                f"Give it shape {(points, points)}, or use `sigma`."
            )
        if len(self.paths) > 1:
            raise ValueError(
                "`cov` needs `alpha` to return one array, so that its rows have an order. For independent "
                "data sets, use tj.Target.joint."
            )
        if jnp.iscomplexobj(cov) and not self.is_complex[0]:
            raise ValueError("`cov` is complex, but `alpha` is real. Give a real `cov`.")

    def real_matrix(self, matrix: Any) -> Any:
        """How a matrix over the points acts on the flat vector."""
        self.check_cov(matrix)
        if not self.is_complex[0]:
            return matrix
        return array_module(matrix).block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])

    def real_factor(self, factor: Any) -> Any:
        """A lower factor of the flat vector's covariance, from that of the points' covariance."""
        root = self.real_matrix(factor)
        return upper_root(root.T).T if self.is_complex[0] else root


def _stack_like(tree: PyTree, paths: list[str]) -> PyTree:
    """A list of like arrays stands for one array, and the reverse, where the other side calls for it."""
    if paths == [""] and type(tree) in (list, tuple) and len({jnp.shape(item) for item in tree}) == 1:
        xp = array_module(tree)
        return xp.stack([xp.asarray(item) for item in tree])
    if hasattr(tree, "shape") and tree.shape[:1] == (len(paths),) and paths == [*map(str, range(len(paths)))]:
        return list(tree)
    return tree


def _check_data(data: dict[str, Any], prediction: dict[str, Any]) -> None:
    # What a BlackBox seems to return if `like` is left out, or is given a shape.
    is_tiny = sum(leaf.size for leaf in prediction.values()) <= max(
        (x.ndim for x in data.values()), default=0
    )
    hint = is_tiny * " A `BlackBox` returns the shapes of its `like`, so write BlackBox(function, like=data)."
    if set(data) != set(prediction):
        raise ValueError(
            f"`data` is {describe(data)}, but `alpha` returns {describe(prediction)}. "
            f"Give both the same structure.{hint}"
        )
    for path, leaf in prediction.items():
        if data[path].shape != leaf.shape and not data[path].size == leaf.size == 1:
            raise ValueError(
                f"`data` has shape {data[path].shape}{path and f' at {path!r}'}, but `alpha` returns shape "
                f"{leaf.shape}. Reshape one of them so that they agree.{hint}"
            )
        if jnp.iscomplexobj(data[path]) and not jnp.iscomplexobj(leaf):
            raise ValueError("`data` is complex, but `alpha` is real. Make `alpha` return complex values.")
