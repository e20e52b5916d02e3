"""Arrays that carry a mask, a unit or labels: those of NumPy, astropy, pint, pandas and xarray.

They are known by their attributes, so none of those libraries is imported unless a unit is given as text.
"""

import importlib
from typing import Any, NamedTuple

import jax
import numpy as np

from tangentjax._core.trees import PyTree, is_traced
from tangentjax._target.space.layout import as_arrays, named_leaves


class Reading(NamedTuple):
    values: PyTree  # plain arrays
    masks: PyTree  # in the same structure; None if nothing is masked
    units: list[Any]  # one for each leaf; None where it has none
    labels: list[Any]  # one for each leaf: its axes' names and labels, or None


class _Leaf(NamedTuple):
    values: Any
    mask: Any = None
    unit: Any = None
    labels: Any = None


def _library(value: Any) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def _is_dressed(value: Any) -> bool:
    if type(value) in (float, int, np.ndarray):
        return False
    if type(value) in (list, tuple):
        return any(map(_is_dressed, value))
    return isinstance(value, np.ma.MaskedArray) or bool(
        _library(value) & {"astropy", "pint", "pandas", "xarray"}
    )


def _is_dressed_list(node: Any) -> bool:
    """A list of numbers is one array, also if they have units or some are missing."""
    return type(node) in (list, tuple) and _is_dressed(node) and all(np.ndim(item) == 0 for item in node)


def _undress(name: str, value: Any) -> _Leaf:
    library = _library(value)
    if _is_dressed_list(value):
        items = [_undress(name, item) for item in value]
        unit = next((item.unit for item in items if item.unit is not None), None)
        values = [item.values * factor(name, item.unit, unit) for item in items]
        return _Leaf(np.array(values), np.array([bool(item.mask) for item in items]), unit)
    if "xarray" in library:
        if not hasattr(value, "variable"):
            raise TypeError(f"`{name}` is a whole xarray Dataset. Pass one variable, or a dict of them.")
        inner = _undress(name, value.data)
        axes = [(axis, value.indexes.get(axis)) for axis in value.dims]
        unit = value.attrs.get("units") if inner.unit is None else inner.unit
        return _Leaf(inner.values, value.isnull().values | _or_false(inner.mask), unit, axes)
    if "pandas" in library:
        return _from_pandas(name, value)
    if "pint" in library:
        return _undress(name, value.magnitude)._replace(unit=value.units)
    if "astropy" in library:
        mask, unit = getattr(value, "mask", None), getattr(value, "unit", None)
        plain = getattr(value, "unmasked", value)
        plain = plain if isinstance(plain, np.ndarray) else getattr(plain, "data", plain)  # as of a CCDData
        return _Leaf(np.array(plain), None if mask is None else np.array(mask), unit)
    if isinstance(value, np.ma.MaskedArray):
        return _undress(name, value.data)._replace(mask=np.ma.getmaskarray(value))
    return _Leaf(value)


def _from_pandas(name: str, value: Any) -> _Leaf:
    if not hasattr(value, "to_numpy"):  # pandas.NA
        return _Leaf(np.nan, True)
    axes = [(None, axis) for axis in value.axes] if hasattr(value, "axes") else None
    if hasattr(getattr(value, "array", None), "quantity"):  # a column of pint-pandas
        return _undress(name, value.array.quantity)._replace(mask=np.asarray(value.isna()), labels=axes)
    mask, values = np.asarray(value.isna()), value.to_numpy()
    if values.dtype == object:
        values = np.array(np.where(mask, np.nan, values).tolist())
    return _Leaf(values, mask, None, axes)


def _or_false(mask: Any) -> Any:
    return False if mask is None else mask


def read(name: str, tree: PyTree) -> Reading:
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_dressed_list)
    if not any(map(_is_dressed, leaves)):
        values = as_arrays(tree)
        count = len(jax.tree.leaves(values))
        return Reading(values, None, [None] * count, [None] * count)
    # A plain list beside them is one array too.
    marked = as_arrays(jax.tree.unflatten(structure, [_Held(x) if _is_dressed(x) else x for x in leaves]))
    leaves, structure = jax.tree.flatten(marked)
    parts = [_undress(name, x.item().value) if x.dtype == object else _Leaf(x) for x in leaves]
    values = [part.values if is_traced(part.values) else np.asarray(part.values) for part in parts]
    masks = [np.broadcast_to(_or_false(p.mask), x.shape) for p, x in zip(parts, values, strict=True)]
    return Reading(
        jax.tree.unflatten(structure, values),
        jax.tree.unflatten(structure, masks) if any(mask.any() for mask in masks) else None,
        [part.unit for part in parts],
        [part.labels for part in parts],
    )


class _Held:
    """Keeps NumPy from looking into an array."""

    def __init__(self, value: Any) -> None:
        self.value = value


def factor(name: str, unit: Any, goal: Any, power: int = 1) -> float:
    """What turns a difference in `unit` into one in `goal` to that power. No `goal` means a pure number."""
    if unit is None or (power == 1 and str(unit) == str(goal) and type(unit) is type(goal)):
        return 1.0
    try:
        source, target = _in_one_library(unit, "" if goal is None else goal)
        if "pint" in _library(source):
            # By subtraction, so that degrees Celsius convert as differences do.
            make = source._REGISTRY.Quantity
            step, goal_step = (make(1.0, str(u)) - make(0.0, str(u)) for u in (source, target))
            return float((step / goal_step**power).to("").magnitude)
        if power == 1 and source.physical_type == target.physical_type == "temperature":
            scales = importlib.import_module("astropy.units").temperature()
            return float(source.to(target, 1.0, scales) - source.to(target, 0.0, scales))
        # The error of a logarithmic quantity is in the plain unit: magnitudes, not AB magnitudes.
        source, target = (getattr(u, "function_unit", u) for u in (source, target))
        return float(source.to(target**power))
    except (ValueError, TypeError, AttributeError, ImportError) as error:
        wanted = (
            "a pure number" if goal is None else f"the unit of `data`, {goal}{', squared' * (power == 2)}"
        )
        raise ValueError(
            f"`{name}` has the unit {unit}, which cannot be converted to {wanted}. Give `{name}` and `data` "
            "units of one kind, or pass both as plain numbers in the unit of `alpha`."
        ) from error


def _in_one_library(*units: Any) -> list[Any]:
    """Text, as in xarray's attributes, is read by the other unit's library, or by one that is installed."""
    registry = next((unit._REGISTRY for unit in units if "pint" in _library(unit)), None)
    if registry is not None:
        return [registry.Unit(str(unit)) for unit in units]
    try:
        parse = importlib.import_module("astropy.units").Unit
        return [parse(unit) for unit in units]
    except (ImportError, ValueError):
        return [importlib.import_module("pint").Unit(str(unit)) for unit in units]


def like_data(name: str, reading: Reading, data: Reading, power: int = 1) -> Reading:
    """In the unit of the data to that power, and with labelled axes in the data's order."""
    paths, (leaves, structure) = list(named_leaves(data.values)), jax.tree.flatten(reading.values)
    own = list(named_leaves(reading.values))
    masks = jax.tree.leaves(reading.masks) or [np.zeros(leaf.shape, bool) for leaf in leaves]
    if own == [""] and len(paths) > 1 and leaves[0].ndim == 0 and reading.units[0] is not None:
        # One value for leaves whose units may differ.
        values = [leaves[0] * factor(name, reading.units[0], unit, power) for unit in data.units]
        return reading._replace(values=jax.tree.unflatten(jax.tree.structure(data.values), values))
    for index, path in enumerate(own):
        match = paths.index(path) if path in paths else 0
        unit, labels = (data.units[match], data.labels[match]) if paths else (None, None)
        if reading.units[index] is not None:
            leaves[index] = leaves[index] * factor(name, reading.units[index], unit, power)
        if labels is not None and reading.labels[index] is not None:
            own_axes = reading.labels[index]
            if power == 2:  # a covariance, whose rows and columns are both the data's points
                own_axes, labels = [(None, x) for _, x in own_axes], [(None, x) for _, x in labels] * 2
            leaves[index], masks[index] = (
                _align(name, x, own_axes, labels) for x in (leaves[index], masks[index])
            )
    return reading._replace(
        values=jax.tree.unflatten(structure, leaves),
        masks=None if reading.masks is None else jax.tree.unflatten(structure, masks),
    )


def _align(name: str, array: np.ndarray, axes: list[Any], goal: list[Any]) -> np.ndarray:
    names, goal_names = [axis for axis, _ in axes], [axis for axis, _ in goal]
    if None not in names and set(names) <= set(goal_names):
        order = [names.index(axis) for axis in goal_names if axis in names]
        absent = [index for index, axis in enumerate(goal_names) if axis not in names]
        array, axes = (
            np.expand_dims(array.transpose(order), tuple(absent)),
            [(n, dict(axes).get(n)) for n in goal_names],
        )
    for axis, ((_, own), (_, wanted)) in enumerate(zip(axes[::-1], goal[::-1], strict=False)):
        if own is None or wanted is None or own.equals(wanted):
            continue
        if own.is_unique and set(own) == set(wanted):
            array = array.take(own.get_indexer(wanted), -1 - axis)
        elif not any(labels.equals(type(labels)(range(len(labels)))) for labels in (own, wanted)):
            raise ValueError(
                f"`{name}` and `data` have different labels. Give both the same, or plain arrays."
            )
    return array


def plain(name: str, tree: PyTree) -> PyTree:
    """Values of the parameters, which `alpha` takes as bare numbers, and so can have no unit and no gaps."""
    reading = read(name, tree)
    if reading.masks is not None:
        raise ValueError(f"`{name}` has masked or missing entries. Give a value for every parameter.")
    for unit in reading.units:
        if unit is not None and str(unit) not in ("", "dimensionless"):
            raise ValueError(
                f"`{name}` has the unit {unit}, but `alpha` gets bare numbers. Convert it to the unit that "
                "`alpha` assumes, and pass the numbers alone."
            )
    return reading.values


def as_prediction(value: Any, unit: Any) -> np.ndarray:
    """What foreign code returned, in the unit of `like` if both have one, and NaN where it is masked."""
    if not _is_dressed(value):
        return np.asarray(value)
    leaf = _undress("alpha", value)
    values = np.asarray(leaf.values)
    if leaf.unit is not None and str(leaf.unit) != str(unit):
        factor("alpha", leaf.unit, unit)  # refuses what cannot be converted
        source, target = _in_one_library(leaf.unit, "" if unit is None else unit)
        is_pint = "pint" in _library(source)
        values = (
            source._REGISTRY.Quantity(values, source).m_as(target) if is_pint else source.to(target, values)
        )
    return np.where(_or_false(leaf.mask), np.nan, values)
