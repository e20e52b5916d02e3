"""Arranges a chain's entries as the target's parameters.

The target says as much of their structure as it knows. The rest comes from the chain: a reading counts
if the model accepts it, and two that count are refused.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax

from .._core.trees import PyTree, float_dtype
from .._target import probe
from .._target.function import Function
from .._target.layout import ARRAY_NAME, Layout, named_leaves
from .._target.target import Target, bind, layout_of
from .entries import Entries, indices_ascend, is_bookkeeping, stack
from .source import Source, TwoReadings, arrays_for

# What a model may raise when it is given parameters of the wrong structure.
MISFITS = (TypeError, ValueError, LookupError, AttributeError)
# Under these names one array among several is the parameters.
_ARRAY_NAMES = ("", ARRAY_NAME, "samples", "points")

Shape = tuple[int, ...]


class Reading(NamedTuple):
    layout: Layout
    points: Any  # (n, s)
    draw_shape: Shape  # of the axes that held the n draws


def template_of(target: Target) -> PyTree:
    """The parameters as far as the target shows them, or None. A scalar leaf may stand for an array."""
    sides = [side for side in target._bounds or () if not (hasattr(side, "ndim") and side.ndim == 0)]
    shown = max(sides, key=lambda side: sum(x.size for x in jax.tree.leaves(side)), default=None)
    if target._names is not None and getattr(shown, "size", None) != len(target._names):
        return _blank((len(target._names),))
    return shown


def is_one_array(template: PyTree) -> bool:
    return list(named_leaves(template)) in ([], [""])


def match(target: Target, source: Source) -> Reading:
    """The one reading that fits. If none does, raises what the likeliest one raised."""
    entries, template = Entries(source.entries), template_of(target)
    arrangements: list[Callable[[], PyTree]] = [partial(_as_array, target, source, entries, template)]
    if not is_one_array(template):
        arrangements = [partial(_as_template, entries, template)]
    elif template is None and "" not in entries:
        arrangements = [partial(_as_found, target, tree) for tree in _trees(source, entries)] + arrangements
    failures: list[Exception] = []
    for arrange in arrangements:
        try:
            return _settle_axes(target, source, arrange(), template)
        except TwoReadings:
            raise
        except MISFITS as failure:
            failures.append(failure)
    raise failures[0]


def _blank(shape: Shape) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, float_dtype())


def _as_template(entries: Entries, template: PyTree) -> PyTree:
    paths = list(named_leaves(template))
    if missing := [path for path in paths if path not in entries]:
        raise ValueError(
            f"it has {entries.describe()}, and lacks the parameters {missing}. Pass a dict of them."
        )
    return jax.tree.unflatten(jax.tree.structure(template), [entries[path] for path in paths])


def _as_array(target: Target, source: Source, entries: Entries, template: PyTree) -> Any:
    """By name, else as the chain's one array, else by the order of a table's columns. Never by shape."""
    names = target._names or ()
    if names and all(name in entries for name in names):
        return stack([entries[name] for name in names])
    others = [entry for entry in entries.joined if not is_bookkeeping(entry.name)] or entries.joined
    arrays = [entry for entry in others if entry.name in _ARRAY_NAMES or len(others) == 1]
    if len(arrays) > 1:
        raise TwoReadings(
            f"with {arrays[0].name!r} as the parameters", f"with {arrays[1].name!r}", "Pass one"
        )
    # Where the chain has names for its columns, and the target has others, they disagree.
    disagree = names and arrays and (arrays[0].labels or (arrays[0].name and arrays[0].values.ndim == 1))
    if arrays and not disagree and not any(name in entries for name in names):
        return arrays[0].values
    if names:
        missing = [name for name in names if name not in entries]
        raise ValueError(
            f"it has {entries.describe()}, and lacks the target's `names` {missing}. Rename them."
        )
    columns = [entry.values for entry in source.in_order]
    fits = template is None or template.size in (1, len(columns))
    # An indexed family has an order of its own, which need not be the table's.
    if (
        fits
        and {column.ndim for column in columns} == {source.leading_axes}
        and indices_ascend(source.in_order)
    ):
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
    functions = [
        f.unwrap() for f in (target._alpha, target._sigma, target._log_prior) if isinstance(f, Function)
    ]
    for leading in (1, 2):
        example = jax.tree.map(lambda leaf, leading=leading: _blank(leaf.shape[leading:]), tree)
        try:
            unused = probe.unused_leaves(lambda theta: [function(theta) for function in functions], example)
        except MISFITS:
            continue  # binding will report it
        flags = jax.tree.unflatten(jax.tree.structure(example), unused)
        return _only(tree, [name for name in tree if not all(jax.tree.leaves(flags[name]))])
    return tree


def _holds_draws(leaf: Any) -> bool:
    return leaf.ndim > 0 and leaf.dtype.kind in "fiu"


def _settle_axes(target: Target, source: Source, tree: PyTree, template: PyTree) -> Reading:
    """Decides which axes of the leaves hold the draws, and which the parameters."""
    leaves = jax.tree.leaves(tree)
    if not leaves or not all(map(_holds_draws, leaves)):
        raise ValueError("it must hold arrays of real numbers.")
    shown = [()] * len(leaves) if template is None else [leaf.shape for leaf in jax.tree.leaves(template)]
    readings, failures = [], []
    for leading in _leading_axes(source, leaves, shown):
        try:
            readings.append(_read(target, tree, shown, leading))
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
            "Give `bounds` in the parameters' full shape, or merge the chain axes into one",
        )
    return first


def _in_words(reading: Reading) -> str:
    shapes = reading.layout.shape_of
    return f"as {' x '.join(map(str, reading.draw_shape))} draws of shape {shapes.get('', shapes)}"


def _leading_axes(source: Source, leaves: list[Any], shown: list[Shape]) -> list[int]:
    if source.leading_axes is not None:
        return [source.leading_axes]
    pinned = [
        leaf.ndim - len(shape)
        for leaf, shape in zip(leaves, shown, strict=True)
        if 0 < len(shape) < leaf.ndim and leaf.shape[-len(shape) :] == shape
    ]
    if pinned:
        return [min(pinned)]
    # Chain axes are shared by every entry, the parameters' or not.
    shared = {
        entry.values.shape[1:2] for entry in source.entries if entry.values.shape[:1] == leaves[0].shape[:1]
    }
    return [1, 2] if len(shared) == 1 and shared != {()} else [1]


def _read(target: Target, tree: PyTree, shown: list[Shape], leading: int) -> Reading:
    leaves, structure = jax.tree.flatten(tree)
    if len({leaf.shape[:leading] for leaf in leaves}) != 1:
        raise ValueError("its entries hold different numbers of draws.")
    shapes = [_shape(leaf.shape[leading:], shape) for leaf, shape in zip(leaves, shown, strict=True)]
    try:
        layout = _accepted(target, jax.tree.unflatten(structure, map(_blank, shapes)))
    except MISFITS:
        if shapes not in ([()], [(1,)]) or shown != [()]:
            raise
        layout = _accepted(target, jax.tree.unflatten(structure, [_blank(() if shapes[0] else (1,))]))
    draw_shape = leaves[0].shape[:leading]
    columns = [leaf.reshape(math.prod(draw_shape), -1) for leaf in leaves]
    return Reading(layout, arrays_for(columns).concatenate(columns, 1), draw_shape)


def _shape(found: Shape, shown: Shape) -> Shape:
    """The target's shape where the chain has the same numbers in a row, and otherwise the chain's."""
    in_a_row = sum(length != 1 for length in found) <= 1
    return shown if shown and in_a_row and math.prod(found) == math.prod(shown) else found


def _accepted(target: Target, example: PyTree) -> Layout:
    layout = layout_of(target, example)
    bind(target, layout)
    return layout
