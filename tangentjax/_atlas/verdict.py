"""Turns the last state of a run into samples, an evidence and a status."""

import jax
import jax.numpy as jnp

from .._core.linalg import apply
from .._core.stages import stage
from .._core.status import Fault, flag
from .._posterior.diagnostics import least_ess
from .._posterior.draws import Draws
from .inspection import Findings
from .options import Limits, error_limit
from .rounds import State
from .stopping import TRUNCATION_LIMIT, UNREACHED_LIMIT, final_samples
from .surrogate import Surrogate

_CURABLE = int(Fault.LARGE_ERROR | Fault.UNREACHED | Fault.SPIKE | Fault.SEARCH_UNFINISHED)
_SPENT = 0.5  # a run with less than this share of its budget left could not have made another attempt
_SHOWN_CHARTS = 200
_LEAST_PROBES = 32  # below which the final audit measures nothing
_ROUNDING_LIMIT = 0.03  # in a component's z


@stage(work="brief", static=("callable_anywhere", "how"))
def conclude(
    state: State, findings: Findings, limits: Limits, status: jax.Array, callable_anywhere: bool, how: str
) -> tuple[Draws, tuple[jax.Array, ...]]:
    """The draws, without their modes or the likelihood's constant, and the numbers of a `Finished` atlas."""
    surrogate, mixture, *_, reservoir, totals, monitor, _ = state
    sums, size = totals.sums, monitor.size
    theta, log_weights = final_samples(reservoir, totals)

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
    cancelled = apply(jnp.abs(mixture.root), jnp.abs(mixture.centre)).max(1)
    rounded = mixture.mass * (cancelled * jnp.finfo(cancelled.dtype).eps > _ROUNDING_LIMIT)
    undefined = (sums.undefined > 0) & (sums.unaudited > 0)
    improper = monitor.runs_off | (findings.improper & (sums.undefined == 0))
    status |= (
        flag(Fault.LARGE_ERROR, ~(error < error_limit(size)))
        | flag(Fault.UNREACHED, monitor.missing > UNREACHED_LIMIT)
        | flag(Fault.UNDEFINED_REGION, undefined)
        | flag(Fault.FOREIGN_BASE, findings.foreign_base)
        | flag(Fault.ROUNDING, rounded.sum() > TRUNCATION_LIMIT)
        | flag(Fault.IMPROPER, improper)
        | flag(Fault.SPIKE, totals.truncated >= TRUNCATION_LIMIT)
    )
    capped = (limits.evaluations - monitor.evaluations < _SPENT * limits.evaluations) | limits.are_given
    wanting = (status & _CURABLE != 0) | (totals.ess < least_ess(len(theta)))
    status |= flag(Fault.CAPPED, capped & wanting)
    draws = Draws(
        theta,
        log_weights,
        error,
        status,
        monitor.ledger.calls,
        how,
        log_evidence=log_total,
        log_evidence_error=jnp.sqrt(variance),
        base=_chart_centres(surrogate),
    )
    may_call = callable_anywhere & (limits.most_audit > 2 * limits.least_audit)
    true_share = jnp.where(monitor.exact, 1, monitor.share_with_charts * may_call)
    emulated_share = monitor.needed_share * (may_call & monitor.emulating & ~monitor.exact)
    fingerprint = surrogate.charts.log_fit[0] + surrogate.prior.log_density(surrogate.first_point())
    return draws, (log_total, true_share, monitor.efficiency, fingerprint, emulated_share)


def _chart_centres(surrogate: Surrogate) -> jax.Array:
    """What plots show as the base of a run that was given none."""
    charts, domain = surrogate.charts, surrogate.prior.domain
    index = jnp.arange(_SHOWN_CHARTS) * charts.valid.sum() // _SHOWN_CHARTS
    return domain.clip(domain.wrap(surrogate.frame.from_frame(charts.centre[index])))
