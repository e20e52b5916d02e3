"""Corner and diagnostic plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tangentjax._core.trees import PyTree
from tangentjax._output.extras import require
from tangentjax._posterior.diagnostics import Diagnostics
from tangentjax._posterior.samples import Parameters, WeightedSamples
from tangentjax._target.space.layout import SMALL_SITE

MAIN_COLOUR, _OTHER, _BASE, _TRUTH = "#1f5fa8", "#d95f02", "#333333", "#2a9d5c"
_LEVELS = (0.5, 0.9)
_MOST_MARGINALS = 12


def shown_as(name: str) -> str:
    """A name as a label: LaTeX that matplotlib can set is kept, and any other dollar sign is only that."""
    if "$" not in name:
        return name
    figure = require("matplotlib.figure", "plot").Figure()
    try:
        figure.text(0, 0, name).get_window_extent()
    except ValueError:
        return name.replace("$", r"\$")
    return name


def _ranges(samples: WeightedSamples, columns: list[int]) -> np.ndarray:
    """From the weights, which corner's own default ignores. A periodic parameter may run past its cut."""
    samples = samples._only(columns)
    low, high = np.asarray(samples._quantiles([5e-4, 1 - 5e-4]), float)
    margin = np.where(high > low, 0.03 * (high - low), 1)
    window = samples._window()
    lower, upper = np.where(window.width > 0, [window.lower, window.upper], [[-np.inf], [np.inf]])
    return np.stack([np.maximum(low - margin, lower), np.minimum(high + margin, upper)], 1)


def _varying(samples: WeightedSamples) -> list[int]:
    """Every parameter but those that are fixed, and those that a program only computes from the others.

    Of many parameters, the shared ones, or else the first few.
    """
    layout = samples._layout
    is_derived = np.isin(np.arange(layout.size), getattr(samples, "_computed", ()))
    varies = np.asarray(samples._domain.width > 0) & ~is_derived
    shared = np.flatnonzero(varies & layout.is_shared)
    if not layout.large_sites or (is_derived | layout.is_shared).all():
        return shared.tolist()
    return (shared if len(shared) else np.flatnonzero(varies)[:SMALL_SITE])[:_MOST_MARGINALS].tolist()


def corner_plot(
    samples: WeightedSamples,
    parameters: Parameters | None,
    base: Any,
    other: WeightedSamples | None,
    truths: PyTree,
    legend: Sequence[str],
    options: dict[str, Any],
) -> Any:
    corner, lines = require("corner", "plot"), require("matplotlib.lines", "plot")
    samples._require_single()
    columns = _varying(samples) if parameters is None else samples._columns(parameters)
    if parameters is None and other is not None:  # such as a fit of one part of a joint target
        columns = [column for column in columns if samples.names[column] in other.names] or columns
    names = [samples.names[column] for column in columns]
    window = samples._window()

    def shown(flat: Any) -> np.ndarray:
        return np.asarray(window.wrap(flat), float)[..., columns]

    layers = [(shown(samples._flat), samples.weights, MAIN_COLOUR, legend[0])]
    ranges = _ranges(samples, columns)
    if other is not None:
        theirs = other._columns(names)
        flat = np.zeros((len(other._flat), len(samples.names)))
        flat[:, columns] = np.asarray(other._flat)[:, theirs]
        layers.append((shown(flat), other.weights, _OTHER, legend[1]))
        both = np.stack([ranges, _ranges(other, theirs)])
        widest = np.stack([both[..., 0].min(0), both[..., 1].max(0)], 1)
        ranges = np.where(window.wraps[columns, None], ranges, widest)

    settings = {"bins": 40, "range": ranges, "labels": [*map(shown_as, names)], "levels": _LEVELS}
    settings |= {"smooth": 0.7, "max_n_ticks": 4}
    # corner's scatter points ignore weights, so they are left out.
    settings |= {"plot_datapoints": False, "plot_density": False, "no_fill_contours": True}
    if truths is not None:
        settings |= {"truths": shown(samples._layout.flatten("truths", truths)), "truth_color": _TRUTH}
    figure, handles = options.pop("fig", None), []
    for points, weights, colour, label in layers:
        look = {
            "color": colour,
            "fill_contours": colour == MAIN_COLOUR,
            "hist_kwargs": {"density": True, "color": colour},
        }
        figure = corner.corner(
            points, weights=np.asarray(weights, float), fig=figure, **settings | look | options
        )
        handles.append(lines.Line2D([], [], color=colour, label=label))
    axes = np.reshape(figure.axes, (len(columns),) * 2)
    if base is not None:
        handles.append(_overlay_base(axes, shown(base), lines))
    for axis in np.diag(axes):
        axis.set_ylim(0, 1.1 * max(patch.get_xy()[:, 1].max() for patch in axis.patches))
    if len(handles) > 1:
        figure.legend(handles=handles, loc="upper right", frameon=False)
    return figure


def _overlay_base(axes: np.ndarray, points: np.ndarray, lines: Any) -> Any:
    for row, column in zip(*np.tril_indices(len(axes)), strict=True):
        axis = axes[row, column]
        if row == column:
            axis.hist(
                points[:, row], 15, range=axis.get_xlim(), density=True, histtype="step", color=_BASE, lw=0.6
            )
        else:
            axis.plot(
                points[:, column],
                points[:, row],
                ".",
                ms=2,
                color=_BASE,
                scalex=False,
                scaley=False,
                zorder=5,
            )
    return lines.Line2D([], [], color=_BASE, marker=".", ls="", label="base")


def diagnostic_plot(samples: WeightedSamples, report: Diagnostics, base: Any) -> Any:
    pyplot = require("matplotlib.pyplot", "plot")
    samples._require_single()
    columns = _varying(samples)[:_MOST_MARGINALS]
    across = min(2 + len(columns), 4)
    down = -(-(2 + len(columns)) // across)
    figure, grid = pyplot.subplots(
        down, across, figsize=(3.2 * across, 2.6 * down + 0.4), layout="constrained"
    )
    spread, tail, *marginals = grid.ravel()
    weights = np.asarray(samples.weights, float)
    relative = np.sort(weights[weights > 0])[::-1] * len(weights)

    spread.hist(np.log10(np.maximum(relative, 1e-4)), 60, color=MAIN_COLOUR, log=True)
    spread.set(
        xlabel="log10 (weight / mean)",
        ylabel="samples",
        title=f"ESS {float(report.ess):,.0f} of {len(weights):,}",
    )
    tail.loglog(np.arange(1, len(relative) + 1)[:5000], relative[:5000], color=MAIN_COLOUR)
    tail.set(xlabel="rank", ylabel="weight / mean", title=f"Pareto k {float(report.pareto_k):.2f}")

    window = samples._window()
    points, half = np.asarray(window.wrap(samples._flat), float), len(weights) // 2
    for axis, column, ends in zip(marginals, columns, _ranges(samples, columns), strict=False):
        look = {"range": ends, "density": True}
        if base is not None:
            axis.hist(np.asarray(window.wrap(base))[:, column], 20, color="0.85", label="base", **look)
        for part, colour, label in (
            (slice(half), MAIN_COLOUR, "first half"),
            (slice(half, None), _OTHER, "second half"),
        ):
            axis.hist(
                points[part, column],
                50,
                weights=weights[part],
                histtype="step",
                color=colour,
                label=label,
                **look,
            )
        axis.set(xlabel=shown_as(samples.names[column]), yticks=[])
        axis.locator_params("x", nbins=4)
    marginals[0].legend(frameon=False, fontsize="small")
    for axis in marginals[len(columns) :]:
        axis.remove()
    figure.suptitle(f"{'OK' if report.ok else 'NOT OK'}, approximation error {float(report.error):.3f}")
    return figure
