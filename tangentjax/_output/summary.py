"""A posterior as a table and a verdict, for a terminal or a notebook."""

import html
import math
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tangentjax._core import checks
from tangentjax._core.stages import stage
from tangentjax._posterior.diagnostics import Diagnostics
from tangentjax._posterior.quality import Quality
from tangentjax._posterior.samples import WeightedSamples
from tangentjax._target.space.layout import ARRAY_NAME

_MODES_LISTED = 8


class Summary(NamedTuple):
    rows: list[list[str]]  # the first is the header
    sites: list[list[str]]  # likewise, for those that are only summarised
    facts: list[str]
    verdict: str
    reasons: tuple[str, ...]


def _to_precision(value: float, spread: float) -> str:
    """Enough digits to resolve a hundredth of the spread, however large the value."""
    if not (math.isfinite(value) and 0 < spread < math.inf):
        return f"{value:.6g}"
    last = math.floor(math.log10(spread)) - 2
    if -9 <= last <= 4:
        return f"{value:.{max(-last, 0)}f}"
    return f"{value:.{min(math.floor(math.log10(max(abs(value), spread))) - last, 16)}e}"


_unwrapped = stage(WeightedSamples._unwrapped)


def _statistics(samples: WeightedSamples, columns: np.ndarray, tails: list[float]) -> Iterator[list[float]]:
    """Those parameters' mean, deviation and quantiles. In NumPy, so that printing waits for no compiler."""
    samples._require_single()
    fields = samples._flat, samples.log_weights, None, samples._domain, samples._layout
    flat = _unwrapped(WeightedSamples(*fields)) if any(samples._domain.periodic) else samples._flat
    log_weights = np.asarray(samples.log_weights, float)
    weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
    for index in columns:
        column = np.asarray(flat)[:, index].astype(float)
        origin, order = column[np.argmax(log_weights)], np.argsort(column) if tails else [0]
        mean = origin + (weights * (column - origin)).sum()
        middles = np.cumsum(weights[order]) - weights[order] / 2
        spread = np.hypot.reduce(np.sqrt(weights) * (column - mean))
        yield [
            mean,
            spread * (not spread < 2 * np.spacing(abs(mean))),  # a computed constant differs in its last bit
            *np.interp(tails, middles, column[order]),
        ]


def _site_rows(samples: WeightedSamples, paths: list[str]) -> Iterator[list[str]]:
    yield ["name", "entries", "lowest mean", "highest mean", "median sd"]
    for path in paths:
        columns = samples._layout.columns[path]
        means, deviations = np.array(list(_statistics(samples, columns.ravel(), []))).T
        spread, shape = np.median(deviations), " x ".join(map(str, columns.shape))
        yield [
            path or ARRAY_NAME,
            shape,
            *(_to_precision(x, spread) for x in (means.min(), means.max(), spread)),
        ]


def summarise(
    samples: WeightedSamples,
    report: Diagnostics,
    evidence: tuple[Any, Any],
    quality: Quality | None,
    probability: float,
    everything: bool,
) -> Summary:
    checks.probability("probability", probability)
    tails, (log_evidence, evidence_error) = [(1 - probability) / 2, (1 + probability) / 2], evidence
    shown, large = np.flatnonzero(samples._layout.is_shared | everything), samples._layout.large_sites
    with np.errstate(all="ignore"):  # a failed run has NaN weights
        table = list(_statistics(samples, shown, tails))
        sites = [] if everything or not large else list(_site_rows(samples, large))
    rows = [["name", "mean", "sd", *(f"{100 * tail:g}%" for tail in tails)]] * bool(table)
    rows += [
        [samples.names[index], *(_to_precision(x, row[1]) for x in row)]
        for index, row in zip(shown, table, strict=True)
    ]
    facts = [
        f"{len(samples.log_weights):,} samples, effective size {float(report.ess):,.0f}, "
        f"approximation error {float(report.error):.3f} (Hellinger)",
        f"{int(report.evaluations):,} evaluations: {int(report.alpha_calls):,} calls of alpha, "
        f"{int(report.jacobian_calls):,} Jacobians, "
        f"{int(report.hessian_calls):,} Hessians ({report.derivatives})",
    ]
    if report._is_from_chains:
        facts = [
            f"{len(samples.log_weights):,} samples from chains, effective size {float(report.ess):,.0f} "
            "for the worst parameter",
            f"{int(report.evaluations):,} evaluations: {int(report.jacobian_calls):,} {report.derivatives}",
        ]
    if int(report.num_modes) > 1:
        shares = [f"{share:.1%}" for share in report.mode_shares.tolist()]
        listed = ", ".join(shares[:_MODES_LISTED] + ["..."] * (len(shares) > _MODES_LISTED))
        facts.append(f"{int(report.num_modes)} separate modes, with {listed} of the mass")
    if np.isfinite(log_evidence):
        facts.append(f"log evidence {float(log_evidence):.3f} +/- {float(evidence_error):.3f}")
    if np.isfinite(reach := float(report.search_reach)):
        share = f"{reach:.0%}" if reach > 0.01 else f"1 part in {float(f'{1 / reach:.2g}'):,.0f}"
        facts.append(f"the search enters any basin that fills {share} of the prior, 19 times in 20")
    facts += [] if quality is None else quality.lines()
    if int(report._status):
        verdict = "NOT OK: do not trust this result."
    elif quality is not None and quality.is_poor:
        verdict = (
            "OK: the samples are right for this model, but it is a POOR FIT to the data. See `plot_fit`."
        )
    else:
        verdict = "OK: every check passed."
    return Summary(rows, sites, facts, verdict, report.reasons)


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in rows]


def as_text(summary: Summary) -> str:
    lines = [line for rows in (summary.rows, summary.sites) if rows for line in (*_aligned(rows), "")]
    reasons = [textwrap.fill(x, 100, initial_indent="- ", subsequent_indent="  ") for x in summary.reasons]
    return "\n".join([*lines, *summary.facts, summary.verdict, *reasons])


def as_html(summary: Summary) -> str:
    def tagged(tag: str, items: Any) -> str:
        return "".join(f"<{tag}>{html.escape(item)}</{tag}>" for item in items)

    def table(header: list[str], *rows: list[str]) -> str:
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
        return f"<table><thead><tr>{tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"

    return (
        "".join(table(*rows) for rows in (summary.rows, summary.sites) if rows)
        + f"{tagged('div', summary.facts)}<p>{tagged('b', [summary.verdict])}</p>"
        + (f"<ul>{tagged('li', summary.reasons)}</ul>" if summary.reasons else "")
    )
