"""A posterior as GetDist's samples."""

import re
from typing import Any

import numpy as np

from tangentjax._core.names import note_for, substitutes
from tangentjax._output.extras import require
from tangentjax._posterior.samples import WeightedSamples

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


def to_getdist(
    samples: WeightedSamples, derived: tuple[int, ...], loglikes: np.ndarray | None, options: dict[str, Any]
) -> Any:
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
    is_derived = np.isin(np.arange(len(names)), derived)
    # Shared parameters go first and derived ones last, unless the caller's own lists rely on the usual order.
    ranks = 2 * is_derived + ~samples._layout.is_shared
    order = np.argsort(ranks * options.keys().isdisjoint(("names", "labels")), kind="stable")
    defaults = {
        "samples": np.asarray(samples._flat, float)[np.ix_(weights > 0, order)],
        "weights": weights[weights > 0] * len(weights),
        "loglikes": None if loglikes is None else loglikes[weights > 0],
        "names": [names[index] + "*" * int(is_derived[index]) for index in order],
        "labels": [_getdist_label(samples.names[index]) for index in order],
        "ranges": ranges | options.pop("ranges", {}),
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
