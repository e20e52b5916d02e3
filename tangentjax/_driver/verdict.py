"""Turns the last state of a run into samples, an evidence and a status."""

from typing import Any

import jax
import jax.numpy as jnp

from tangentjax._core.linalg import apply
from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, flag
from tangentjax._driver.limits import Limits
from tangentjax._driver.rounds import State
from tangentjax._driver.stopping import UNREACHED_LIMIT
from tangentjax._estimate.errors import error_limit
from tangentjax._estimate.inspection import Findings
from tangentjax._estimate.leverage import variance_limit
from tangentjax._estimate.reservoir import TRUNCATION_LIMIT, Reservoir, Totals, final_samples
from tangentjax._posterior.diagnostics import least_ess
from tangentjax._posterior.draws import Draws
from tangentjax._posterior.outskirts import Outskirts
from tangentjax._refinement.seeding import Seeds
from tangentjax._search.state import Search
from tangentjax._surrogate.charts.interpolation import ChartSurrogate

_CURABLE = int(Fault.LARGE_ERROR | Fault.UNREACHED | Fault.SPIKE | Fault.SEARCH_UNFINISHED)
_SPENT = 0.5  # a run with less than this share of its budget left could not have made another attempt
_SHOWN_CHARTS = 200
_LEAST_PROBES = 32  # below which the final audit measures nothing
_ROUNDING_LIMIT = 0.03  # in a component's z


@stage
def samples_and_base(reservoir: Reservoir, totals: Totals, seeds: Seeds) -> tuple[Reservoir, jax.Array]:
    """The second has the log densities of the fair draws from a base, and NaN at the other seeds."""
    return final_samples(reservoir, totals), jnp.where(seeds.typical, seeds.log_density, jnp.nan)


@stage(static=("callable_anywhere", "how"))
def conclude(
    state: State, found: Search | None, findings: Findings, limits: Limits, callable_anywhere: bool, how: str
) -> tuple[Draws, tuple[dict[str, Any], jax.Array]]:
    """From a state whose reservoir holds the final samples.

    Returns the draws, without their modes or the likelihood's constant, and the numbers of a `Finished`
    atlas.
    """
    surrogate, components, totals, monitor = (
        state.surrogate,
        state.proposal.components,
        state.totals,
        state.monitor,
    )
    sums, (theta, log_weights) = totals.sums, state.reservoir
    error, bias = sums.error, jnp.sqrt(sums.missed_variance) / sums.covered * sums.weight / sums.true_weight
    if not callable_anywhere:
        error = bias = findings.error
    else:
        # With too few calls left to audit the samples, the error is what the rounds measured, if any did.
        measured = (sums.probes >= _LEAST_PROBES) | (sums.unaudited == 0)
        earlier = jnp.where(monitor.ledger.probes > 0, jnp.sqrt(monitor.curve.squared_error[0]), 1)
        error, bias = jnp.where(measured, error, earlier), jnp.where(measured, bias, earlier)
    log_total = sums.log_scale + jnp.log(sums.true_weight / totals.tries)
    # An audit seldom meets the rare draws where the surrogate is far too low, a bias of about error^2.
    variance = totals.variance + bias**2 + error**4 + monitor.missing**2

    # A component's z is a difference of terms this large.
    cancelled = apply(jnp.abs(components.root), jnp.abs(components.centre)).max(1)
    rounded = components.mass * (cancelled * jnp.finfo(cancelled.dtype).eps > _ROUNDING_LIMIT)
    status = (
        state.status
        | flag(Fault.LARGE_ERROR, ~(error < error_limit(monitor.size)))
        | flag(Fault.UNREACHED, monitor.missing > UNREACHED_LIMIT)
        | flag(Fault.UNDEFINED_REGION, (sums.undefined > 0) & (sums.unaudited > 0))
        | flag(Fault.FOREIGN_BASE, findings.foreign_base)
        | flag(Fault.ROUNDING, rounded.sum() > TRUNCATION_LIMIT)
        | flag(Fault.IMPROPER, monitor.runs_off | (findings.improper & (sums.undefined == 0)))
        | flag(Fault.SPIKE, totals.truncated >= TRUNCATION_LIMIT)
        | flag(Fault.RARE_TAIL, totals.variance_error > 2 * variance_limit(len(theta)))
    )
    capped = (monitor.left(limits) < _SPENT * limits.evaluations) | limits.are_given
    wanting = (status & _CURABLE != 0) | (totals.ess < least_ess(len(theta)))
    draws = Draws(
        theta,
        log_weights,
        error,
        status | flag(Fault.CAPPED, capped & wanting),
        monitor.ledger.calls,
        how,
        log_evidence=log_total,
        log_evidence_error=jnp.sqrt(variance),
        search_reach=jnp.nan if found is None else found.reach,
        outskirts=found and Outskirts.of(found, log_total),
        base=_chart_centres(surrogate),
    )
    may_call = callable_anywhere & (limits.most_audit > 2 * limits.least_audit)
    true_share = jnp.where(monitor.exact, 1, monitor.share_with_charts * may_call)
    emulated_share = monitor.needed_share * (may_call & monitor.emulating & ~monitor.exact)
    fingerprint = surrogate.charts.log_fit[0] + surrogate.prior.log_density(surrogate.first_point())
    numbers = dict(
        log_total=log_total, true_share=true_share, efficiency=monitor.efficiency, fingerprint=fingerprint
    )
    return draws, (numbers, emulated_share)


def _chart_centres(surrogate: ChartSurrogate) -> jax.Array:
    """What plots show as the base of a run that was given none."""
    charts, domain = surrogate.charts, surrogate.prior.domain
    index = jnp.arange(_SHOWN_CHARTS) * charts.valid.sum() // _SHOWN_CHARTS
    return domain.clip(domain.wrap(surrogate.whitening.unwhiten(charts.centre[index])))
