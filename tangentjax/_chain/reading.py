"""Matches a chain from anywhere to the target's parameters."""

import math
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.trees import PyTree, float_dtype, is_traced
from .._target import probe
from .._target.function import Function
from .._target.layout import Layout, as_arrays, named_leaves
from .._target.target import Target, bind, layout_of
from .foreign import WEIGHT_COLUMNS, Unpacked, unpack
from .run import Chain

# What a model may raise when it is given parameters of the wrong structure.
_MISFITS = (TypeError, ValueError, KeyError, IndexError, AttributeError)
_INDEXED = re.compile(r"(.+?)(?:\[([\d, ]+)\]|((?:\.\d+)+))")


def read_base(target: Target, base: Any, weights: Any) -> tuple[Layout, jax.Array, jax.Array | None]:
    """The layout of the parameters, the base as an (n, s) array, and its weights if it has any."""
    found = Unpacked(base.samples, leading_axes=1) if isinstance(base, Chain) else unpack(base)
    draws = found.draws
    if type(draws) is list and draws and all(isinstance(x, jax.Array | np.ndarray) for x in draws):
        draws = jnp.stack(draws) if len({x.shape for x in draws}) == 1 and _takes_one_array(target) else draws
    # A table's own dict, since flattening would sort its columns.
    columns = dict(draws) if found.is_table else named_leaves(as_arrays(draws))
    if not any(np.size(column) for column in columns.values()):
        raise ValueError("`base` is empty. Give it draws from the posterior, or let `sample` make them.")
    columns = _join_indexed(columns)

    failures: list[Exception] = []
    for example in _possible_parameters(target, found._replace(draws=draws), columns):
        try:
            layout = layout_of(target, example)
            points = _gather(layout, columns, found.is_table)
            bind(target, layout)
            break
        except _MISFITS as failure:
            failures.append(failure)
    else:
        cause = _in_words(failures[0])
        shapes = {name: np.shape(column) for name, column in columns.items()}
        raise ValueError(
            f"`base`, of shape {shapes.get('', shapes)}, does not fit the target: {cause} "
            "It needs the draws along its first axes. `bounds` can show the parameters' structure."
        ) from failures[0]

    own_weights = None if found.is_table and set(WEIGHT_COLUMNS) & set(layout.names) else found.weights
    weights = own_weights if weights is None else weights
    return layout, points, None if weights is None else read_weights(weights, len(points))


def _in_words(failure: Exception) -> str:
    return str(failure) if type(failure) is ValueError else f"`alpha` raised {failure!r}."


def read_weights(weights: Any, count: int) -> jax.Array:
    weights = (jnp if is_traced(weights) else np).ravel(weights)
    if len(weights) != count:
        raise ValueError(f"`weights` has {len(weights)} entries for {count} base points. Give one each.")
    if not is_traced(weights) and not (np.all(np.isfinite(weights) & (weights >= 0)) and weights.any()):
        raise ValueError("`weights` must be finite, not negative and not all zero. Exponentiate log weights.")
    return jnp.asarray(weights / weights.max(), float)


def _bounds_example(target: Target) -> PyTree:
    """The parameters as the bounds show them, or None if the bounds are single numbers."""
    sides = [side for side in target._bounds or () if not (hasattr(side, "ndim") and side.ndim == 0)]
    return max(sides, key=lambda side: sum(x.size for x in jax.tree.leaves(side)), default=None)


def _takes_one_array(target: Target) -> bool:
    return list(named_leaves(_bounds_example(target))) in ([], [""])


def _blank(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, float_dtype())


def _possible_parameters(target: Target, found: Unpacked, columns: dict[str, Any]) -> Iterator[PyTree]:
    """Guesses at one set of parameters, likeliest first. The first that the model accepts is taken."""
    example = _bounds_example(target)
    leading_axes = (1, 2) if found.leading_axes is None else (found.leading_axes,)
    if target._names is not None:
        yield _blank((len(target._names),))
    elif example is not None:
        bounds = named_leaves(example)
        if list(bounds) != [""] and set(bounds) <= set(columns):
            # One bound may serve a whole array, whose shape then comes from the chain.
            fewest = min(np.ndim(columns[path]) - leaf.ndim for path, leaf in bounds.items())
            for leading in sorted(leading_axes, key=lambda leading: leading != fewest):
                shapes = [leaf.shape or np.shape(columns[path])[leading:] for path, leaf in bounds.items()]
                yield jax.tree.unflatten(jax.tree.structure(example), map(_blank, shapes))
        else:
            yield example
    else:
        yield from _possible_without_bounds(target, found, columns, leading_axes)


def _possible_without_bounds(
    target: Target, found: Unpacked, columns: dict[str, Any], leading_axes: tuple[int, ...]
) -> Iterator[PyTree]:
    numeric = {name: column for name, column in columns.items() if column.dtype.kind in "fiu"}
    tree = numeric if found.is_table else as_arrays(found.draws)
    if list(columns) == [""] and found.leading_axes is None and columns[""].ndim == 3:
        leading_axes = (2, 1)
    for leading in leading_axes:
        example = jax.tree.map(lambda leaf, leading=leading: _blank(leaf.shape[leading:]), tree)
        if all(leaf.ndim >= leading for leaf in jax.tree.leaves(tree)):
            yield _without_unused(target, example)
    if list(columns) == [""] and columns[""].ndim == 1:
        yield _blank((1,))
    if found.is_table:
        yield from (_blank(column.shape[1:]) for column in numeric.values() if column.ndim > 1)
        yield _blank((len(_scalar_columns(numeric)),))
    if list(columns) != [""] and len(columns) == 1:
        for leading in leading_axes:
            yield _blank(next(iter(columns.values())).shape[leading:])


def _scalar_columns(columns: dict[str, Any]) -> list[Any]:
    return [column for name, column in columns.items() if name not in WEIGHT_COLUMNS and np.ndim(column) == 1]


def _without_unused(target: Target, example: PyTree) -> PyTree:
    """Drops the entries of a dict that no function of the target reads: a sampler's extra columns."""
    functions = [
        f.unwrap() for f in (target._alpha, target._sigma, target._log_prior) if isinstance(f, Function)
    ]
    if not isinstance(example, dict):
        return example
    try:
        unused = probe.unused_leaves(lambda theta: [function(theta) for function in functions], example)
    except _MISFITS:
        return example  # binding will report it
    flags = jax.tree.unflatten(jax.tree.structure(example), unused)
    return {name: part for name, part in example.items() if not all(jax.tree.leaves(flags[name]))}


def _join_indexed(columns: dict[str, Any]) -> dict[str, Any]:
    """Adds an array `b` for each family of columns b[0], b[1] or b[1], b[2] or, as Stan has it, b.1, b.2."""
    families: dict[str, dict[tuple[int, ...], Any]] = {}
    for name, column in columns.items():
        if match := _INDEXED.fullmatch(name):
            index = tuple(map(int, re.findall(r"\d+", match[2] or match[3])))
            families.setdefault(match[1], {})[index] = column
    joined = dict(columns)
    for name, members in families.items():
        shape = tuple(len(set(axis)) for axis in zip(*members, strict=False))
        alike = len({np.shape(member) for member in members.values()}) == 1
        if name not in columns and alike and math.prod(shape) == len(members):
            stacked = jnp.stack([members[index] for index in sorted(members)], -1)
            joined[name] = stacked.reshape(*stacked.shape[:-1], *shape)
    return joined


def _gather(layout: Layout, columns: dict[str, Any], is_table: bool) -> jax.Array:
    """The (n, s) array of the parameters, found by name."""
    if set(layout.paths) <= set(columns):
        leaves = [columns[path] for path in layout.paths]
    elif layout.paths != ("",):
        given = (
            "one array, whose columns have no names" if list(columns) == [""] else f"entries {list(columns)}"
        )
        raise ValueError(
            f"it has {given}, but the parameters are {list(layout.paths)}. Pass a dict of those."
        )
    else:
        leaves = [_one_array(layout, columns, is_table)]
    flat = []
    for leaf, shape in zip(leaves, layout.shapes, strict=True):
        leaf = jnp.asarray(leaf, float)
        if math.prod(shape) > 1 and (
            leaf.ndim <= len(shape) or leaf.shape[leaf.ndim - len(shape) :] != shape
        ):
            raise ValueError(f"the parameters have shape {shape}.")
        if shape == (1,) and leaf.ndim > 1 and leaf.shape[-1] != 1:
            raise ValueError(f"the parameters have shape {shape}.")
        flat.append(leaf.reshape(-1, math.prod(shape)))
    if len({len(part) for part in flat}) != 1:
        raise ValueError("its entries hold different numbers of draws.")
    return jnp.concatenate(flat, 1)


def _one_array(layout: Layout, columns: dict[str, Any], is_table: bool) -> Any:
    """Parameters in one array, from a chain whose entries have names."""
    (shape,) = layout.shapes
    if set(layout.names) <= set(columns):
        picked = [columns[name] for name in layout.names]
    else:
        unnamed = layout.names == Layout.of(_blank(shape)).names
        fitting = [
            x for x in columns.values() if np.ndim(x) > len(shape) and x.shape[x.ndim - len(shape) :] == shape
        ]
        if len(fitting) == 1:
            return fitting[0]
        picked = _scalar_columns(columns)
        if not (unnamed and is_table and len(picked) == layout.size):
            raise ValueError(
                f"it has entries {list(columns)}, but the parameters are {list(layout.names)}. Give Target "
                "the `names` of the entries to use, in the order that `alpha` takes them."
            )
    stacked = jnp.stack([jnp.asarray(column, float) for column in picked], -1)
    return stacked.reshape(-1, *shape)
