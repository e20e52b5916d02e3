"""The credible interval of each group, time or cell of a large site."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tangentjax._output.extras import require
from tangentjax._output.plots import MAIN_COLOUR, shown_as
from tangentjax._posterior.samples import WeightedSamples
from tangentjax._target.space.layout import ARRAY_NAME

_MOST_BARS = 150  # beyond which the intervals merge into a band
_MOST_SERIES = 6  # along a short axis, each of which gets a panel


def _series(name: str, columns: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if columns.ndim != 2 or min(columns.shape) > _MOST_SERIES:
        yield name, columns.ravel()
    elif columns.shape[1] <= columns.shape[0]:
        yield from ((f"{name}[:, {index}]", each) for index, each in enumerate(columns.T))
    else:
        yield from ((f"{name}[{index}, :]", each) for index, each in enumerate(columns))


def interval_plot(
    samples: WeightedSamples, sites: str | Sequence[str] | None, levels: Sequence[float]
) -> Any:
    pyplot, layout = require("matplotlib.pyplot", "plot"), samples._layout
    samples._require_single()
    columns = {path or ARRAY_NAME: each for path, each in layout.columns.items()}
    if sites is None:
        sites = [path or ARRAY_NAME for path in layout.large_sites] or list(columns)
    sites = [sites] if isinstance(sites, str) else list(sites)
    if not sites or not set(sites) <= set(columns):
        raise ValueError(f"`sites` is {sites}, but must name some of {list(columns)}.")
    panels = [panel for site in sites for panel in _series(site, columns[site])]
    figure, axes = pyplot.subplots(
        len(panels), figsize=(8, 0.4 + 2 * len(panels)), layout="constrained", squeeze=False
    )
    levels = sorted(levels, reverse=True)
    tails = [0.5, *(end for level in levels for end in ((1 - level) / 2, (1 + level) / 2))]
    for axis, (name, own) in zip(axes[:, 0], panels, strict=True):
        median, *ends = np.asarray(samples._only(own)._quantiles(tails))
        index, is_band = np.arange(len(own)), len(own) > _MOST_BARS
        for rank, (level, low, high) in enumerate(zip(levels, ends[::2], ends[1::2], strict=True)):
            look = {"color": MAIN_COLOUR, "label": f"{level:.0%}"}
            if is_band:
                axis.fill_between(index, low, high, alpha=0.2 + 0.15 * rank, lw=0, **look)
            else:
                axis.vlines(index, low, high, lw=0.8 + 1.8 * rank, **look)
        axis.plot(index, median, "-" if is_band else ".", color="0.1", lw=0.6, ms=4, label="median")
        axis.set_ylabel(shown_as(name))
        axis.locator_params("x", integer=True)
    axes[-1, 0].set_xlabel("index")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False)
    return figure
