"""Other libraries' chain objects as named arrays. They are known by their attributes, so none is imported."""

from typing import Any, NamedTuple

import numpy as np

# GetDist's and Cobaya's tables carry repeat counts under these names.
WEIGHT_COLUMNS = ("weight", "weights")


class Unpacked(NamedTuple):
    draws: Any  # an array or a pytree
    weights: Any = None
    leading_axes: int | None = None  # before the parameters' own, if the source fixes that
    is_table: bool = False  # columns in a meaningful order, each one scalar


def _comes_from(thing: Any, library: str) -> bool:
    return any(cls.__module__.partition(".")[0] == library for cls in type(thing).__mro__)


def unpack(base: Any) -> Unpacked:
    if _comes_from(base, "getdist"):
        columns = {name.name: base.samples[:, index] for index, name in enumerate(base.paramNames.names)}
        return Unpacked(columns, base.weights, 1, True)
    if _comes_from(base, "pandas"):
        frame = base if hasattr(base, "columns") else base.to_frame()
        columns = {str(name): frame[name].to_numpy() for name in frame.columns}
        return Unpacked(columns, next((columns[x] for x in WEIGHT_COLUMNS if x in columns), None), 1, True)
    if _comes_from(base, "emcee"):
        return Unpacked(base.get_chain() if hasattr(base, "get_chain") else base.coords)
    if _comes_from(base, "numpyro") and hasattr(base, "get_samples"):
        return Unpacked(base.get_samples(), leading_axes=1)
    if _comes_from(base, "arviz") or _comes_from(base, "xarray"):
        return _unpack_xarray(base)
    if _comes_from(base, "blackjax") and hasattr(base, "particles"):
        return Unpacked(base.particles, base.weights, 1)
    if _comes_from(base, "blackjax") and hasattr(base, "position"):
        return Unpacked(base.position)
    if type(base) is tuple and len(base) == 2:
        # BlackJAX's loops return (states, infos) or (last state, (states, infos)).
        last, history = base
        for part in (history[0] if type(history) is tuple else history, last):
            if _comes_from(part, "blackjax") and type(part).__name__.endswith("State"):
                return unpack(part)
    return Unpacked(base)


def _unpack_xarray(base: Any) -> Unpacked:
    group = base.posterior if hasattr(base, "posterior") else base
    variables = dict(group.data_vars) if hasattr(group, "data_vars") else {group.name: group}
    if not variables:
        raise ValueError("`base` has no posterior variables. Pass an object with a `posterior` group.")
    draws = {}
    for name, variable in variables.items():
        leading = [axis for axis in ("chain", "draw", "sample") if axis in variable.dims]
        if leading:
            values = np.asarray(variable.transpose(*leading, ...))
            draws[str(name)] = values.reshape(-1, *values.shape[len(leading) :])
    return Unpacked(draws, leading_axes=1)
