"""A posterior as other libraries' objects."""

import re
from typing import Any

import jax
import numpy as np

from tangentjax._core.names import NAME_ATTRIBUTE, note_for, substitutes
from tangentjax._output.extras import require
from tangentjax._posterior.samples import WeightedSamples
from tangentjax._target.space.layout import ARRAY_NAME, Layout, named_leaves

# GetDist's files cut a label at "#" and turn "!" into a backslash, so those two become their lookalikes.
_IN_MATH = {"\\#": r"\sharp{}", "#": r"\sharp{}", "\\!": "", "!": "\N{LATIN LETTER RETROFLEX CLICK}"}
_IN_TEXT = {" ": r"\ ", "\\": r"\backslash{}", "^": r"\wedge{}", "~": r"\sim{}", '"': "''"}
_IN_TEXT |= {mark: "\\" + mark for mark in "_%${}"} | {mark: _IN_MATH[mark] for mark in "#!"}


def _getdist_name(name: str) -> str:
    return "".join("_" if mark in " *?" or not mark.isprintable() else mark for mark in name) or "_"


def _getdist_label(name: str) -> str:
    """One line of LaTeX without dollars. What stands between a pair of them is LaTeX already."""
    parts = re.split(r"\$([^$]+)\$", "".join(mark if mark.isprintable() else " " for mark in name))
    for index, part in enumerate(parts):
        if index % 2:
            parts[index] = re.sub(r"\\?[#!]", lambda match: _IN_MATH[match[0]], part)
        elif part:
            parts[index] = r"\mathrm{" + "".join(_IN_TEXT.get(mark, mark) for mark in part) + "}"
    return "".join(parts)


def to_getdist(samples: WeightedSamples, options: dict[str, Any]) -> Any:
    getdist = require("getdist", "getdist")
    samples._require_single()
    domain = samples._domain
    names = options.get("names") or substitutes(samples.names, _getdist_name)
    ranges = {
        name: [
            *(end if np.isfinite(end) else None for end in map(float, ends)),
            *([True] if periodic else []),
        ]
        for name, periodic, *ends in zip(names, domain.periodic, domain.lower, domain.upper, strict=True)
    }
    weights = np.asarray(samples.weights, float)
    # The shared parameters go first, unless the caller's own lists rely on the usual order.
    order = np.argsort(
        ~samples._layout.is_shared & options.keys().isdisjoint(("names", "labels")), kind="stable"
    )
    defaults = {
        "samples": np.asarray(samples._flat, float)[np.ix_(weights > 0, order)],
        "weights": weights[weights > 0] * len(weights),
        "names": [names[index] for index in order],
        "labels": [_getdist_label(samples.names[index]) for index in order],
        "ranges": ranges,
        # Not a Markov chain: there is no burn-in, and no autocorrelation to widen the kernels for.
        "sampler": "uncorrelated",
        "ignore_rows": 0,
    }
    exported = getdist.MCSamples(**defaults | options)
    exported.precision = "%.16e"  # of its text files, whose usual nine digits cannot hold a GPS time
    originals = {} if "names" in options else dict(zip(names, samples.names, strict=True))
    for info in exported.paramNames.names:
        if originals.get(info.name, info.name) != info.name:
            info.comment = note_for(originals[info.name])
    return exported


def to_arviz(samples: WeightedSamples, key: jax.Array, count: int) -> Any:
    arviz = require("arviz", "arviz")
    layout, draws = samples._layout, samples.resample(key, count)
    leaves = sorted(named_leaves(draws).items(), key=lambda item: item[0] in layout.large_sites)
    variables = {path or ARRAY_NAME: leaf for path, leaf in leaves}
    if layout.names != Layout.of(layout.unflatten(np.zeros(layout.size))).names:
        variables = dict(zip(layout.names, draws.reshape(count, -1).T, strict=True))

    def repair(name: str) -> str:
        """A variable that is named like a dimension is lost, and netCDF reads "/" as a group."""
        reserved = name in ("", "chain", "draw") or re.fullmatch(r".*_dim_\d+", name, re.DOTALL)
        return name.replace("/", "_") + "_" if reserved or "/" in name else name

    names = dict(zip(variables, substitutes(list(variables), repair), strict=True))
    posterior = {names[name]: np.asarray(values)[None] for name, values in variables.items()}
    # The old line takes the new line's form without complaint, and makes nonsense of it.
    if arviz.__version__.startswith("0."):
        exported = arviz.from_dict(posterior=posterior)
    else:
        exported = arviz.from_dict({"posterior": posterior})
    for name, substitute in names.items():
        if substitute != name:
            exported.posterior[substitute].attrs[NAME_ATTRIBUTE] = name
    return exported
