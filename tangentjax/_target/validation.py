"""Reads the arguments of `Target` that describe the parameters."""

import enum
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from tangentjax._core.trees import PyTree, is_traced
from tangentjax._target import quantities
from tangentjax._target.space.layout import Layout, array_module, describe, named_leaves

# On a positive range whose ends differ by less than this factor, no power law is hard to cover.
_WIDE_RATIO = 1e3

Axes = tuple[tuple[str, tuple[int, ...], tuple[int, ...]], ...]  # each leaf's path, shape and kinds of `Axis`


class Axis(enum.IntEnum):
    """What the bounds say of a parameter's working coordinate. It sets shapes, so it is never traced."""

    PLAIN = 0
    FIXED = 1
    WIDE = 2


def as_numbers(name: str, tree: PyTree, keep_integers: bool = False) -> PyTree:
    """Floating-point arrays in the precision given. NumPy's are copied, since they may later be changed."""

    def convert(leaf: Any) -> Any:
        if leaf.dtype.kind not in "biufc":
            raise TypeError(f"`{name}` must hold numbers, but holds {leaf.dtype}. Convert it to floats.")
        return array_module(leaf).array(
            leaf, leaf.dtype if leaf.dtype.kind in "fc" or keep_integers else float
        )

    return jax.tree.map(convert, tree)


def numeric(name: str, tree: PyTree) -> PyTree:
    """The same, for what can have no mask and no unit."""
    return as_numbers(name, quantities.plain(name, tree))


def read_bounds(bounds: Any) -> tuple[tuple[PyTree, PyTree] | None, Axes]:
    if bounds is None:
        return None, ()
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = bounds.lb, bounds.ub
    if isinstance(bounds, dict) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            "`bounds` must be a pair (lower, upper), each a number or shaped like the parameters. For one "
            "pair a parameter, use `prior=`."
        )

    def side(tree: PyTree, open_end: float) -> PyTree:
        filled = jax.tree.map(lambda x: open_end if x is None else x, tree, is_leaf=lambda x: x is None)
        return numeric("bounds", filled)

    lower, upper = side(bounds[0], -np.inf), side(bounds[1], np.inf)
    kinds = {path: _kinds(*ends) for path, ends in sides_of(lower, upper).items()}
    axes = tuple((path, kind.shape, tuple(kind.ravel().tolist())) for path, kind in kinds.items())
    return (lower, upper), axes if any(kind.any() for kind in kinds.values()) else ()


def _kinds(low: Any, high: Any) -> np.ndarray:
    if is_traced((low, high)):
        return np.zeros((), int)
    wide = (low > 0) & (high / _WIDE_RATIO >= low)
    return np.where(np.isfinite(high), (low == high) * Axis.FIXED + wide * Axis.WIDE, Axis.PLAIN)


def _by_path(axes: Axes) -> dict[str, np.ndarray]:
    return {path: np.reshape(kinds, shape) for path, shape, kinds in axes}


def axes_of(axes: Axes, layout: Layout) -> np.ndarray:
    """(layout.size,): each parameter's kind of `Axis`."""
    return layout.broadcast("bounds", _by_path(axes) or np.zeros(())).astype(int)


def bounds_are_ordered(bounds: tuple[PyTree, PyTree], axes: Axes) -> Any:
    kinds, ordered = _by_path(axes), True
    for path, (low, high) in sides_of(*bounds).items():
        ordered &= ((low < high) | ((low == high) & (kinds.get(path, 0) == Axis.FIXED))).all()
    return ordered


def sides_of(lower: PyTree, upper: PyTree) -> dict[str, tuple[Any, Any]]:
    """Matching leaves of the two bounds, either of which may be one number."""
    low, high = named_leaves(lower), named_leaves(upper)
    if list(low) == [""] and low[""].ndim == 0:
        low = dict.fromkeys(high, low[""])
    if list(high) == [""] and high[""].ndim == 0:
        high = dict.fromkeys(low, high[""])
    if set(low) != set(high):
        raise ValueError(
            f"In `bounds`, lower is {describe(low)} but upper is {describe(high)}. "
            "Give both the same structure."
        )
    for path in low:
        if low[path].shape != high[path].shape and low[path].size != 1 and high[path].size != 1:
            raise ValueError(
                f"In `bounds`, lower has shape {low[path].shape} but upper has shape {high[path].shape}. "
                "Give each one entry a parameter."
            )
    return {path: (low[path], high[path]) for path in low}


def read_periodic(periodic: Any) -> tuple[str | int, ...]:
    items = [periodic] if isinstance(periodic, str | int) else list(periodic)
    if isinstance(periodic, dict) or not all(isinstance(x, str | int | np.integer | np.bool_) for x in items):
        raise TypeError('`periodic` lists parameters by name or index, such as ["phase"] or [2].')
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        return tuple(map(int, np.flatnonzero(items)))
    return tuple(item if isinstance(item, str) else int(item) for item in items)


def read_names(names: Sequence[str] | None) -> tuple[str, ...] | None:
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(names)
    if len(set(names)) != len(names) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"`names` must be distinct strings, but is {names}.")
    return names
