"""Reads a fit of some of the data, or of fewer parameters, as places for the search to try."""

import copy
from typing import Any

import numpy as np

from tangentjax._api.posterior import Posterior
from tangentjax._core.trees import is_traced
from tangentjax._posterior.footing import footing_of_data
from tangentjax._readers.entries import Entries
from tangentjax._readers.sources import sources_of
from tangentjax._readers.weights import read_weights, weights_among
from tangentjax._target.priors.marginals import NUM_DRAWS
from tangentjax._target.space.layout import Layout
from tangentjax._target.target import Target, bind, known_layout, parts_of

_GOLDEN = (5**0.5 - 1) / 2


def head_start(target: Target, base: Any, weights: Any) -> Target | None:
    """The target with the base among its search's starts, or None if the base may be draws of the whole.

    Any finished fit may lack parameters. Another sampler's chain must hold all those of one joint part.
    """
    is_fit = isinstance(base, Posterior)
    if not (is_fit or target._source == "joint") or (layout := known_layout(target)) is None:
        return None
    source = next(iter(sources_of(base, False).values()))
    entries, model = Entries(source.entries), bind(target, layout)
    free = {path for path, at in layout.columns.items() if not np.isin(at, model.coordinates.derived).all()}
    found = {path for path in free if path and path in entries}
    parts = [free & set(known_layout(part).paths) for part in parts_of(target)]  # type: ignore[union-attr]
    if not found or is_traced((source.entries, model)):
        return None
    is_of_a_part = is_fit and target._source == "joint" and not base._footing.is_like(footing_of_data(model))
    has_fixed = is_fit and any(not np.ptp(np.asarray(entries[path]), axis=0).any() for path in found)
    if found == free and not (is_of_a_part or has_fixed):
        return None
    if not is_fit and not any(part and part <= found for part in parts):
        return None
    points = _columns(layout, {path: np.asarray(entries[path]) for path in found})
    if weights is None:
        weights = source.weights
    if weights is None and source.weights_by_name:
        spare = [entry for entry in source.entries if entry.name not in layout.paths]
        weights = weights_among(spare, (len(points),))
    weights = np.ones(len(points)) if weights is None else np.asarray(read_weights(weights, len(points)))
    below = np.cumsum(weights[source.burn_in :])
    index = np.searchsorted(below, below[-1] * (np.arange(1, NUM_DRAWS + 1) * _GOLDEN % 1))
    hinted = copy.copy(target)
    hinted._hints = points[source.burn_in + index]
    return hinted


def _columns(layout: Layout, leaves: dict[str, np.ndarray]) -> np.ndarray:
    """(n, layout.size), with NaN for the parameters that are missing."""
    rows = {}
    for path, leaf in leaves.items():
        shape = layout.shape_of[path]
        if leaf.ndim <= len(shape) or leaf.shape[leaf.ndim - len(shape) :] != shape:
            raise ValueError(
                f"`base` has draws of shape {leaf.shape} for {path!r}, a parameter of shape {shape}. Rename "
                "it in one of the two if they are different parameters."
            )
        rows[path] = leaf.reshape(-1, layout.columns[path].size)
    if len(counts := {len(row) for row in rows.values()}) > 1:
        raise ValueError("The entries of `base` hold different numbers of draws. Give each as many.")
    points = np.full((counts.pop(), layout.size), np.nan)
    for path, row in rows.items():
        points[:, layout.columns[path].ravel()] = row
    return points
