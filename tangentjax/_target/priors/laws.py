"""Reads `prior=`: a pytree of distributions, ranges and fixed numbers."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.trees import PyTree, float_dtype, is_traced, record, static
from tangentjax._target import quantities
from tangentjax._target.cube.transform import PriorTransform
from tangentjax._target.priors import marginals
from tangentjax._target.priors.marginals import Marginal, Shape
from tangentjax._target.scipy import scipy_laws
from tangentjax._target.space.layout import Layout, array_module


@record
class _Fixed:
    value: Any

    def marginal(self, shape: Shape) -> Marginal:
        return marginals.fixed(self.value)


@record
class _Range:
    low: Any
    high: Any
    is_open: bool = static()

    def marginal(self, shape: Shape) -> Marginal:
        if not self.is_open:
            return marginals.uniform(self.low, self.high, shape)
        line = marginals.straight(self.low, self.high, 1.0, shape)
        log_width = jnp.log(jnp.where(jnp.isfinite(self.high - self.low), self.high - self.low, 1))
        return marginals.with_density(line, lambda x: jnp.zeros_like(x) - log_width)._replace(
            moments=lambda: (np.nan, np.nan)
        )


@record
class Laws:
    """The laws in the order of the flat vector. A list of scalar ones makes one array of parameters."""

    laws: tuple[Any, ...]
    shapes: tuple[Shape, ...] = static()  # one for each law
    structure: Any = static()
    leaf_shapes: tuple[Shape, ...] = static()
    are_proper: bool = static()

    @property
    def is_dict(self) -> bool:
        return isinstance(self.structure.unflatten(self.leaf_shapes), dict)

    def layout(self, names: Sequence[str] | None, periodic: Sequence[str | int]) -> Layout:
        blanks = [jax.ShapeDtypeStruct(shape, float_dtype()) for shape in self.leaf_shapes]
        return Layout.of(self.structure.unflatten(blanks), names, periodic)


def _is_numpyro(node: Any) -> bool:
    return any(kind.__module__ == "numpyro.distributions.distribution" for kind in type(node).__mro__)


def _is_value(node: Any) -> bool:
    return isinstance(node, numbers.Number) or hasattr(node, "dtype") or hasattr(node, "magnitude")


def _is_pair(node: Any) -> bool:
    """Each end is a number, None or an array. In a tuple it may be a list of numbers, as in `bounds`."""

    def is_end(end: Any) -> bool:
        return (
            end is None
            or _is_value(end)
            or (type(node) is tuple and type(end) is list and all(map(_is_value, end)))
        )

    return type(node) in (tuple, list) and len(node) == 2 and all(map(is_end, node))


def _is_law(node: Any) -> bool:
    return node is None or _is_pair(node) or _is_numpyro(node)


def read(prior: PyTree, may_be_improper: bool) -> Laws:
    """An improper law is allowed where a `log_prior` may make up for it."""

    def one(path: Any, node: Any) -> _Entry:
        where = jax.tree_util.keystr(path, simple=True, separator=".")
        return _read_law(f"The `prior`{where and f' of {where!r}'}", node, may_be_improper)

    entries = jax.tree.map_with_path(one, prior, is_leaf=_is_law)

    def is_array(node: Any) -> bool:
        listed = type(node) in (list, tuple) and len(node) > 0
        return listed and all(isinstance(item, _Entry) and item.shape == () for item in node)

    leaves, structure = jax.tree.flatten(entries, is_leaf=is_array)
    flat = jax.tree.leaves(entries)
    leaf_shapes = tuple(leaf.shape if isinstance(leaf, _Entry) else (len(leaf),) for leaf in leaves)
    return Laws(
        tuple(entry.law for entry in flat),
        tuple(entry.shape for entry in flat),
        structure,
        leaf_shapes,
        all(entry.is_proper for entry in flat),
    )


class _Entry:
    def __init__(self, law: Any, shape: Shape, is_proper: bool = True) -> None:
        self.law, self.shape, self.is_proper = law, tuple(shape), is_proper


def _number(name: str, value: Any) -> Any:
    value = quantities.plain("prior", value)
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but holds {value.dtype}.")
    return array_module(value).array(value, float)


def _read_law(name: str, node: Any, may_be_improper: bool) -> _Entry:
    if isinstance(node, PriorTransform):
        return _Entry(node._law, (node.size,))
    if _is_numpyro(node):
        from tangentjax._target.numpyro import numpyro_laws

        return _Entry(*numpyro_laws.read(name, node, may_be_improper), not numpyro_laws.is_improper(node))
    if scipy_laws.is_scipy(node):
        return _Entry(*scipy_laws.read(name, node))
    if _is_pair(node):
        return _read_range(name, node, may_be_improper)
    if not _is_value(node):
        raise TypeError(
            f"{name} is {node!r}. Give a NumPyro or frozen SciPy distribution, a (low, high) pair, or a "
            "number to fix it. Wrap a nested sampler's map from the unit cube as "
            "tj.PriorTransform(function, size). A log density goes in `log_prior`."
        )
    value = _number(name, node)
    if not is_traced(value) and not np.isfinite(value).all():
        raise ValueError(f"{name} fixes it at {value}. Give a finite number.")
    return _Entry(_Fixed(value), value.shape)


def _read_range(name: str, pair: Any, may_be_improper: bool) -> _Entry:
    low, high = (
        _number(name, open_end if x is None else x) for x, open_end in zip(pair, marginals.LINE, strict=True)
    )
    shape = np.broadcast_shapes(low.shape, high.shape)
    is_open = any(not is_traced(end) and np.isinf(end).any() for end in (low, high))
    if not is_traced((low, high)):
        if np.all(low == high) and not is_open:
            return _Entry(_Fixed(np.broadcast_to(low, shape)), shape)
        if not np.all(low < high):
            raise ValueError(f"{name} is the range {pair}, whose low end must be below its high end.")
        if all(type(end) is list and len(end) == 2 and end[0] < end[1] for end in pair):
            raise ValueError(
                f"{name}, {pair}, may be two ranges or the two corners of a box. Write ranges as tuples, "
                "or corners as arrays."
            )
    if is_open and not may_be_improper:
        raise ValueError(
            f"{name} is flat on the unbounded range {pair}, and so improper: it cannot be drawn from and "
            "gives no evidence. Give finite ends or a distribution, or a `log_prior` beside it."
        )
    return _Entry(_Range(low, high, is_open), shape, not is_open)
