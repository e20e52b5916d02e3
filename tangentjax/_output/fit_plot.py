"""The data with the model's credible band, above their residuals."""

import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tangentjax._core import checks
from tangentjax._core.trees import PyTree
from tangentjax._output.extras import require
from tangentjax._output.plots import MAIN_COLOUR, shown_as
from tangentjax._posterior.prediction import Series
from tangentjax._target.space.layout import as_arrays, describe, named_leaves

_MOST_ROWS = 6  # an array with more rows than this, such as an image, shares one panel
_MOST_ACROSS = 3
_LABEL_WIDTH = 16  # characters that fit beside a panel of residuals
_MOST_ERROR_BARS = 300  # more would merge, and hide the band
_DATA_COLOUR, _LEFT_OUT_COLOUR = "#222222", "#999999"


class _Panel(NamedTuple):
    title: str
    x: np.ndarray  # (n,), ascending
    fit: Series  # of n points, in that order


def fit_plot(fits: list[Series], x: PyTree, probabilities: Sequence[float]) -> Any:
    pyplot = require("matplotlib.pyplot", "plot")
    positions = _positions(x, fits)
    panels = [panel for fit in fits if fit.data.size for panel in _panels(fit, positions[fit.path])]
    down = -(-len(panels) // _MOST_ACROSS)
    across = -(-len(panels) // down)
    figure = pyplot.figure(figsize=(2 + 4 * across, 0.4 + 4 * down), layout="constrained")
    grid = figure.add_gridspec(2 * down, across, height_ratios=[3, 1] * down)
    is_mixed = len({panel.fit.residual_kind for panel in panels}) > 1
    for index, panel in enumerate(panels):
        row, column = divmod(index, across)
        above = figure.add_subplot(grid[2 * row, column], title=shown_as(panel.title))
        below = figure.add_subplot(grid[2 * row + 1, column], sharex=above)
        _draw_model(above, panel, probabilities)
        _draw_data(above, below, panel)
        above.tick_params(labelbottom=False)
        label = textwrap.fill(panel.fit.residual_kind, _LABEL_WIDTH) if is_mixed or not column else ""
        below.set(xlabel="index" if x is None else "", ylabel=label)
    entries = {
        label: handle
        for axis in figure.axes
        for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    columns = min(len(entries), 3 * across + (max(map(len, entries)) < 16))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False)
    return figure


def read_probabilities(probabilities: Any) -> list[float]:
    """Widest first, as the bands are drawn."""
    listed = sorted(map(float, np.ravel(probabilities)), reverse=True)
    for probability in listed:
        checks.probability("probabilities", probability)
    return listed


def _positions(x: PyTree, fits: list[Series]) -> dict[str, Any]:
    """Each leaf's `x`. One array serves for all, and a joint part's for all its leaves."""
    paths = dict.fromkeys(fit.path for fit in fits)
    given = {"": None} if x is None else named_leaves(as_arrays(x))
    if list(given) == [""]:
        return dict.fromkeys(paths, given[""])
    owners = {path: [name for name in given if f"{path}.".startswith(f"{name}.")] for path in paths}
    if not all(owners.values()) or set(given) != {name for names in owners.values() for name in names}:
        raise ValueError(
            f"`x` is {describe(given)}, but the data are {describe(paths)}. Give one array for all, or one "
            "for each entry."
        )
    return {path: given[max(names, key=len)] for path, names in owners.items()}


def _panels(fit: Series, x: Any) -> Iterator[_Panel]:
    """One for each series: the points along the axis that `x` follows."""
    shape: tuple[int, ...] = fit.data.shape or (1,)
    if x is None:
        x = np.arange(max(shape) if fit.data.size <= _MOST_ROWS * max(shape) else fit.data.size)
    x, index = np.asarray(x), np.arange(fit.data.size).reshape(shape)
    if x.shape == shape or x.shape == (max(shape),):
        axis = int(np.argmax(shape))
    elif x.size == index.size:
        axis, index = 0, index.ravel()
        x = x.ravel()
    elif x.size in shape and x.size == max(x.shape, default=1):
        axis, x = shape.index(x.size), x.ravel()
    else:
        raise ValueError(
            f"`x` has shape {x.shape}, but the data have shape {shape}{fit.path and f' at {fit.path!r}'}. "
            "Give one value for each point, or for each place along one axis."
        )
    index = np.moveaxis(index, axis, -1)
    x = np.moveaxis(x, axis, -1) if x.ndim > 1 else np.broadcast_to(x, index.shape)
    if math.prod(index.shape[:-1]) > _MOST_ROWS:
        x, index = x.ravel(), index.ravel()
    for row in np.ndindex(index.shape[:-1]):
        place = (
            f"[{', '.join(map(str, (*row[:axis], ':', *row[axis:])))}]" if index.size > len(x[row]) else ""
        )
        # Labels have no order but the one that they came in.
        order = np.arange(len(x[row])) if x.dtype.kind in "OUS" else np.argsort(x[row], kind="stable")
        picked = index[row][order]
        series = fit._replace(
            data=fit.data.ravel()[picked],
            sigma=fit.sigma.ravel()[picked],
            limit=fit.limit.ravel()[picked],
            residual=fit.residual.ravel()[picked],
            draws=fit.draws.reshape(len(fit.draws), -1)[:, picked],
            trend=None if fit.trend is None else fit.trend.ravel()[picked],
        )
        title = ", ".join(filter(None, [fit.path + place, fit.part and f"{fit.part} part"]))
        yield _Panel(title, x[row][order], series)


def _draw_model(axis: Any, panel: _Panel, probabilities: Sequence[float]) -> None:
    x, draws, trend = panel.x, panel.fit.draws, panel.fit.trend
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # NaN where a point is left out
        median = np.median(draws, 0)
        bands = [np.quantile(draws, [(1 - p) / 2, (1 + p) / 2], 0) for p in probabilities]
    # A band needs a function of x. Otherwise each point gets its own interval.
    repeated = x[1:] == x[:-1]
    curve = median if trend is None else trend
    is_curve = not (repeated.all() or x.dtype.kind in "OUS") and np.allclose(
        curve[1:][repeated], curve[:-1][repeated], atol=0, equal_nan=True
    )
    for rank, (probability, band) in enumerate(zip(probabilities, bands, strict=True)):
        look = {"color": MAIN_COLOUR, "alpha": 0.2 + 0.25 * rank / len(bands), "zorder": 3}
        look["label"] = f"{100 * probability:g}% " + (
            "credible" if trend is None else "given the other points"
        )
        if is_curve:
            axis.fill_between(x, *band, lw=0, **look)
        else:
            axis.vlines(x, *band, lw=7, **look)
    axis.plot(x, median, "-" if is_curve else "_", color=MAIN_COLOUR, lw=1.2, zorder=4, label="median")
    if trend is not None:
        axis.plot(x, trend, "--" if is_curve else "_", color=_LEFT_OUT_COLOUR, lw=1.2, label="mean function")


def _draw_data(above: Any, below: Any, panel: _Panel) -> None:
    x, fit = panel.x, panel.fit
    few = len(x) <= _MOST_ERROR_BARS
    look = {"color": _DATA_COLOUR, "ms": 3.5 if few else 1, "alpha": 1 if few else 0.4, "rasterized": not few}
    errors = fit.sigma if few and np.isfinite(fit.sigma).any() else None
    measured = np.where(fit.limit == 0, fit.data, np.nan)
    above.errorbar(x, measured, errors, fmt="o", lw=0.8, zorder=5 if few else 2, label="data", **look)
    for side, marker, label in ((1, "v", "upper limit"), (-1, "^", "lower limit")):
        if (chosen := fit.limit == side).any():
            above.plot(x[chosen], fit.data[chosen], marker, mfc="none", label=label, **look | {"ms": 6})
    below.axhline(0, color=MAIN_COLOUR, lw=1)
    below.plot(x, fit.residual, "o", **look)
    reach = max(np.abs(below.get_ylim()))
    below.set_ylim(-1.1 * reach, 1.1 * reach)
    if (left_out := x[np.isnan(fit.data)]).size:
        foot = {"transform": above.get_xaxis_transform(), "color": _LEFT_OUT_COLOUR, "label": "left out"}
        above.plot(left_out, np.full(len(left_out), 0.03), "x", **foot)
