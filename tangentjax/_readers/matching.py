"""Arranges a chain's entries as the target's parameters.

The target says as much of their structure as it knows. The rest comes from the chain: a reading counts
if the model accepts it, and two that count are refused.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from tangentjax._core.trees import PyTree
from tangentjax._readers.entries import Entries, indices_ascend, is_bookkeeping, stack
from tangentjax._readers.source import Source, TwoReadings
from tangentjax._readers.template import Implied, Shape, Template, blank
from tangentjax._target.space.layout import ARRAY_NAME, Layout, array_module, named_leaves
from tangentjax._target.target import Target, bind, layout_of
from tangentjax._tracing import probe
from tangentjax._tracing.function import Function

# What a model may raise when it is given parameters of the wrong structure.
MISFITS = (TypeError, ValueError, LookupError, AttributeError)
# Under these names one array among several is the parameters.
_ARRAY_NAMES = ("", ARRAY_NAME, "samples", "points")
_ABSENT = object()  # a leaf that the chain need not hold
_ROUNDING = 1e-5  # relative, of a number written with six digits


class Reading(NamedTuple):
    layout: Layout
    points: Any  # (n, s)
    draw_shape: Shape  # of the axes that held the n draws


def match(target: Target, template: Template, source: Source) -> Reading:
    """The one reading that fits. If none does, raises what the likeliest one raised."""
    entries = Entries(source.entries)
    arrangements: list[Callable[[], PyTree]] = [partial(_as_array, target, source, entries, template)]
    if not template.may_be_one_array:
        arrangements = [partial(_as_template, entries, template)]
    elif template.tree is None and "" not in entries:
        arrangements = [partial(_as_found, target, tree) for tree in _trees(source, entries)] + arrangements
    failures: list[Exception] = []
    for arrange in arrangements:
        try:
            return _settle_axes(target, template, source, arrange())
        except TwoReadings:
            raise
        except MISFITS as failure:
            failures.append(failure)
    raise failures[0]


def _as_template(entries: Entries, template: Template) -> PyTree:
    paths = list(named_leaves(template.tree))
    optional = {path for path, implied in template.implied.items() if implied.where.all()}
    absent = [path for path in paths if path not in entries]
    if missing := [path for path in absent if path not in optional]:
        raise ValueError(
            f"it has {entries.describe()}, and lacks the parameters {missing}. Pass a dict of them."
        )
    leaves = [_ABSENT if path in absent else entries[path] for path in paths]
    return jax.tree.unflatten(jax.tree.structure(template.tree), leaves)


def _as_array(target: Target, source: Source, entries: Entries, template: Template) -> Any:
    """With the fixed columns put in, if the chain has only the others."""
    fixed = template.implied.get("", Implied(np.array(False), 0))
    is_free = ~np.broadcast_to(fixed.where, np.shape(template.tree)).ravel()
    names = list(target._names or ())
    if not all(name in entries for name in names):
        names = list(itertools.compress(names, is_free))
    array = _find_array(source, entries, names, () if is_free.size == 1 else (is_free.size, is_free.sum()))
    if is_free.all() or array.ndim < 2 or array.shape[-1] != is_free.sum():
        return array
    return array_module(array, fixed).where(is_free, array[..., is_free.cumsum() - 1], fixed.values.ravel())


def _find_array(source: Source, entries: Entries, names: list[str], widths: Shape) -> Any:
    """By name, else as the chain's one array, else by the order of a table's columns. Never by shape."""
    missing = [name for name in names if name not in entries]
    if names and not missing:
        return stack([entries[name] for name in names])
    others = [entry for entry in entries.joined if not is_bookkeeping(entry.name)] or entries.joined
    arrays = [entry for entry in others if entry.name in _ARRAY_NAMES or len(others) == 1]
    if len(arrays) > 1:
        one, other = arrays[:2]
        raise TwoReadings(f"with {one.name!r} as the parameters", f"with {other.name!r}", "Pass one")
    for name, values, labels in arrays:
        # Where the chain has names for its columns, and the target has others, they disagree.
        disagree = names and (labels or (name and values.ndim == 1))
        if missing == names and not disagree:
            return values
    if names:
        raise ValueError(
            f"it has {entries.describe()}, and lacks the target's `names` {missing}. Rename them."
        )
    columns = [entry.values for entry in source.in_order]
    are_scalars = {column.ndim for column in columns} == {source.leading_axes}
    # An indexed family has an order of its own, which need not be the table's.
    if are_scalars and (not widths or len(columns) in widths) and indices_ascend(source.in_order):
        return stack(columns)
    raise ValueError(
        f"it has {entries.describe()}, but the parameters are one array. Pass that array alone, or give "
        "Target the `names` of the entries to use, in the order that `alpha` takes them."
    )


def _trees(source: Source, entries: Entries) -> Iterator[PyTree]:
    """The chain as the parameters: first without a sampler's own records, in case the model takes any."""
    if source.tree is not None and not isinstance(source.tree, dict):
        yield source.tree
        return
    whole = [
        {entry.name: entries[entry.name] for entry in group} for group in (entries.joined, entries.stored)
    ]
    if source.tree is not None:
        whole = [source.tree, whole[0]]
    for tree in whole:
        yield _only(tree, [name for name in tree if not is_bookkeeping(str(name))])
        yield tree


def _only(tree: dict[Any, Any], names: Sequence[Any]) -> dict[Any, Any]:
    kept = tree.copy()
    for name in set(tree) - set(names):
        del kept[name]
    return kept


def _as_found(target: Target, tree: PyTree) -> PyTree:
    """Drops the entries of a dict that no function of the target reads, such as derived quantities."""
    if not isinstance(tree, dict):
        return tree
    drawn = [name for name, part in tree.items() if all(map(_holds_draws, jax.tree.leaves(part)))]
    tree = _only(tree, drawn)
    for leading in (1, 2):
        example = jax.tree.map(lambda leaf, leading=leading: blank(leaf.shape[leading:]), tree)
        try:
            unused = probe.unused_leaves(partial(_call_all, target), example)
        except MISFITS:
            continue  # binding will report it
        flags = jax.tree.unflatten(jax.tree.structure(example), unused)
        return _only(tree, [name for name in tree if not all(jax.tree.leaves(flags[name]))])
    return tree


def _call_all(target: Target, parameters: PyTree) -> list[Any]:
    functions = (target._alpha, target._sigma, target._cov_factor, target._log_prior)
    outputs = [function(parameters) for function in functions if isinstance(function, Function)]
    if isinstance(target._likelihood, Function):
        outputs.append(target._likelihood(outputs[0], target._data, parameters))
    return outputs


def _holds_draws(leaf: Any) -> bool:
    return leaf.ndim > 0 and leaf.dtype.kind in "fiu"


def _settle_axes(target: Target, template: Template, source: Source, tree: PyTree) -> Reading:
    """Decides which axes of the leaves hold the draws, and which the parameters."""
    leaves = jax.tree.leaves(tree)
    shown = [leaf.shape for leaf in jax.tree.leaves(template.tree)] or [()] * len(leaves)
    drawn = [pair for pair in zip(leaves, shown, strict=True) if pair[0] is not _ABSENT]
    if not drawn or not all(_holds_draws(leaf) for leaf, _ in drawn):
        raise ValueError("it must hold arrays of real numbers.")
    readings, failures = [], []
    for leading in _leading_axes(source, drawn, template.is_exact):
        try:
            readings.append(_read(target, template, tree, shown, drawn[0][0].shape[:leading]))
        except MISFITS as failure:
            failures.append(failure)
    if not readings:
        raise failures[0]
    first, *others = readings
    # A bare matrix is (n, s) by convention.
    is_matrix = first.layout.paths == ("",) and leaves[0].ndim == 2
    if others and others[0].layout.size != first.layout.size and not is_matrix:
        raise TwoReadings(
            _in_words(first),
            _in_words(others[0]),
            "Give `prior` or `bounds` in the parameters' full shape, or merge the chain axes into one",
        )
    return first


def _in_words(reading: Reading) -> str:
    shapes = reading.layout.shape_of
    return f"as {' x '.join(map(str, reading.draw_shape))} draws of shape {shapes.get('', shapes)}"


def _leading_axes(source: Source, drawn: list[tuple[Any, Shape]], is_exact: bool) -> list[int]:
    if source.leading_axes is not None:
        return [source.leading_axes]
    pinned = [
        leaf.ndim - len(shape)
        for leaf, shape in drawn
        if 0 < len(shape) < leaf.ndim and leaf.shape[-len(shape) :] == shape
    ]
    if pinned:
        return [min(pinned)]
    # Chain axes are shared by every entry, the parameters' or not.
    shapes = [entry.values.shape for entry in source.entries]
    second_axes = {shape[1:2] for shape in shapes if shape[:1] == drawn[0][0].shape[:1]}
    return [1, 2] if is_exact or (len(second_axes) == 1 and second_axes != {()}) else [1]


def _read(target: Target, template: Template, tree: PyTree, shown: list[Shape], draw_shape: Shape) -> Reading:
    leaves, structure = jax.tree.flatten(tree)
    leading, count = len(draw_shape), math.prod(draw_shape)
    if any(leaf is not _ABSENT and leaf.shape[:leading] != draw_shape for leaf in leaves):
        raise ValueError("its entries hold different numbers of draws.")
    shapes = [
        shape if leaf is _ABSENT else _shape(leaf.shape[leading:], shape, template.is_exact)
        for leaf, shape in zip(leaves, shown, strict=True)
    ]
    try:
        layout = _accepted(target, jax.tree.unflatten(structure, map(blank, shapes)))
    except MISFITS:
        if shapes not in ([()], [(1,)]) or shown != [()]:
            raise
        layout = _accepted(target, jax.tree.unflatten(structure, [blank(() if shapes[0] else (1,))]))
    columns = [
        _completed(
            leaf if leaf is _ABSENT else leaf.reshape(count, *shape),
            (count, *shape),
            template.implied.get(path),
        )
        for leaf, (path, shape) in zip(leaves, layout.shape_of.items(), strict=True)
    ]
    return Reading(layout, array_module(columns).concatenate(columns, 1), draw_shape)


def _shape(found: Shape, shown: Shape, is_exact: bool) -> Shape:
    """The target's shape where the chain has the same numbers in a row, and otherwise the chain's."""
    in_a_row = sum(length != 1 for length in found) <= 1
    if (shown or is_exact) and in_a_row and math.prod(found) == math.prod(shown):
        return shown
    if is_exact and found != shown:
        raise ValueError(f"it has draws of shape {found} for a parameter of shape {shown}.")
    return found


def _accepted(target: Target, example: PyTree) -> Layout:
    return bind(target, layout_of(target, example)).layout


def _completed(leaf: Any, shape: Shape, implied: Implied | None) -> Any:
    """One leaf's draws as a matrix, with its fixed values exact, even after a text file or float32."""
    if implied is not None and implied.where.any():
        arrays = array_module(implied.values, leaf)
        leaf = arrays.broadcast_to(implied.values, shape) if leaf is _ABSENT else leaf
        is_rounded = implied.where & arrays.isclose(leaf, implied.values, rtol=_ROUNDING, atol=0)
        leaf = arrays.where(is_rounded, implied.values, leaf)
    return leaf.reshape(shape[0], -1)
