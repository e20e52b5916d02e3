"""Draws, with the data and what each draw says of them, in ArviZ's groups."""

import dataclasses
import re
from typing import Any

import numpy as np

from tangentjax._core.names import NAME_ATTRIBUTE, substitutes
from tangentjax._core.trees import PyTree
from tangentjax._output.extras import require
from tangentjax._target.likelihoods.observations import Observation
from tangentjax._target.space.layout import ARRAY_NAME, Layout, named_leaves

DATA_NAME = "data"  # of data that are one array, and of the log likelihoods of several together


def _repair(name: str) -> str:
    """A variable that is named like a dimension is lost, and netCDF reads "/" as a group."""
    reserved = name in ("", "chain", "draw") or re.fullmatch(r".*_dim_\d+", name, re.DOTALL)
    return name.replace("/", "_") + "_" if reserved or "/" in name else name


def _variables(layout: Layout, draws: PyTree) -> dict[str, np.ndarray]:
    if layout.names != Layout.of(layout.unflatten(np.zeros(layout.size))).names:
        return dict(zip(layout.names, np.asarray(draws).reshape(-1, layout.size).T, strict=True))
    leaves = sorted(named_leaves(draws).items(), key=lambda item: item[0] in layout.large_sites)
    return {path or ARRAY_NAME: np.asarray(leaf) for path, leaf in leaves}


def _kept(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of (draws, ...) values. With any point left out, the others lie along one axis."""
    counts = counts.reshape(*values.shape[1:], -1).all(-1)
    return values.reshape(len(values), *(counts.shape or (1,))) if counts.all() else values[:, counts]


def _groups_of_data(given: list[Observation], drawn: list[Observation], merge: bool) -> dict[str, Any]:
    groups: dict[str, Any] = {"observed_data": {}, "posterior_predictive": {}, "log_likelihood": {}}
    labels = ["_".join(filter(None, [x.name or DATA_NAME, x.part])) for x in given]
    for name, own, found in zip(substitutes(labels, _repair), given, drawn, strict=True):
        if found.replica is not None and np.isnan(found.replica).all():  # a law that turned out to have none
            found = dataclasses.replace(found, replica=None)
        arrays = [own.data[None], *[found.replica] * (found.replica is not None)]
        # ArviZ draws integers as counts, and all else as a smooth density.
        dtype = (
            int
            if all((_kept(array, own.counts) % 1 == 0).all() for array in arrays) and len(arrays) > 1
            else None
        )
        if own.counts.any():
            groups["observed_data"][name] = np.asarray(_kept(arrays[0], own.counts)[0], dtype)
            if found.replica is not None:
                groups["posterior_predictive"][name] = np.asarray(_kept(found.replica, own.counts), dtype)[
                    None
                ]
            if found.log_likelihood is not None:
                groups["log_likelihood"][name] = _kept(found.log_likelihood, own.counts)[None]
    if merge and len(terms := groups["log_likelihood"]) > 1:
        whole = np.concatenate([x.reshape(*x.shape[:2], -1) for x in terms.values()], 2)
        name = DATA_NAME
        while name in groups["observed_data"]:
            name += "_"
        groups["log_likelihood"] = {name: whole}
    return {group: arrays for group, arrays in groups.items() if arrays}


def to_arviz(
    layout: Layout, draws: PyTree, given: list[Observation], drawn: list[Observation], merge: bool
) -> Any:
    """`given` holds the data, and `drawn` their log likelihoods and replicas at each draw."""
    arviz, variables = require("arviz", "arviz"), _variables(layout, draws)
    names = dict(zip(variables, substitutes(list(variables), _repair), strict=True))
    groups = {"posterior": {names[name]: values[None] for name, values in variables.items()}}
    groups |= _groups_of_data(given, drawn, merge)
    # The old line takes the new line's form without complaint, and makes nonsense of it.
    exported = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    for name, substitute in names.items():
        if substitute != name:
            exported.posterior[substitute].attrs[NAME_ATTRIBUTE] = name
    exported.attrs["model_calls"] = len(next(iter(variables.values()))) if drawn else 0
    return exported
