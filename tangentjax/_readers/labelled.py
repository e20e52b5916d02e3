"""ArviZ and xarray, whose axes have names and coordinates."""

import re
from typing import Any

import numpy as np

from tangentjax._core.names import NAME_ATTRIBUTE
from tangentjax._readers.source import Entry, Source, TwoReadings
from tangentjax._readers.weights import is_weight

_DRAW_AXES = ("chain", "draw")
_STACKED_AXES = ("sample", "__sample__")
_NUMBERED_AXIS = re.compile(r".*dim_?(\d+)")  # as ArviZ names the axes that it is given no name for


def read_xarray(base: Any) -> Source:
    group = getattr(base, "posterior", base)
    variables = dict(getattr(group, "data_vars", {}))
    if hasattr(type(group), "dtype"):  # one variable
        variables = {"" if group.name is None else group.name: group}
    for others in (getattr(group, "coords", {}), getattr(base, "sample_stats", {})):
        variables = {name: others[name] for name in others if is_weight(str(name))} | variables
    entries = [_entry(str(name), variable) for name, variable in variables.items() if _draw_axes(variable)]
    if not entries:
        raise ValueError(
            "`base` has no posterior variables. Pass an object with a `posterior` group, or variables with "
            "a `draw` or `sample` dimension."
        )
    return Source(entries, weights_by_name=True)


def _draw_axes(variable: Any) -> list[str]:
    found = ([axis for axis in axes if axis in variable.dims] for axes in (_DRAW_AXES, _STACKED_AXES))
    return next(filter(None, found), [])


def _entry(name: str, variable: Any) -> Entry:
    leading = _draw_axes(variable)
    own = [axis for axis in variable.dims if axis not in leading]
    numbers = {axis: int(match[1]) for axis in own if (match := _NUMBERED_AXIS.fullmatch(str(axis)))}
    if len(numbers) == len(own):
        own.sort(key=numbers.__getitem__)
    for axis in own:
        if _is_shuffled(variable[axis].values):
            if axis not in numbers:
                raise TwoReadings(
                    f"{name!r} in its stored order",
                    f"in the order of its coordinate {axis!r}, {variable[axis].values.tolist()}",
                    f"Say which, with .drop_vars({axis!r}) or .sortby({axis!r})",
                )
            variable = variable.sortby(axis)
    values = np.asarray(variable.transpose(*leading, *own))
    places = variable[own[0]].values if len(own) == 1 else np.zeros(0)
    # Attributes outlive renaming and arithmetic, after which the variable is another.
    original = variable.attrs.get(NAME_ATTRIBUTE, name)
    return Entry(
        original if name.rstrip("_") == original.replace("/", "_").rstrip("_") else name,
        values.reshape(-1, *values.shape[len(leading) :]),
        tuple(map(str, places.astype(str))) if places.dtype.kind in "OUS" else (),
    )


def _is_shuffled(places: np.ndarray) -> bool:
    """Whether a coordinate holds an array's indices, from 0 or 1, out of order."""
    if places.dtype.kind not in "iu" or (np.diff(places.astype(int)) > 0).all():
        return False
    return any(np.array_equal(np.sort(places), first + np.arange(len(places))) for first in (0, 1))
