"""Turns the last state of a run into samples, an evidence and a status."""

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.factoring import eigh
from .._core.linalg import apply, diagonal, matmul, outer
from .._core.selecting import choice, shares
from .._core.stages import stage
from .._core.status import Fault, flag
from .._posterior.diagnostics import least_ess
from .._posterior.draws import Draws, audited_error
from . import pool
from .options import Limits, error_limit
from .rounds import State
from .seeding import Seeds
from .stopping import TRUNCATION_LIMIT, UNREACHED_LIMIT
from .surrogate import Estimate, Surrogate

_CURABLE = int(Fault.LARGE_ERROR | Fault.UNREACHED | Fault.SPIKE | Fault.SEARCH_UNFINISHED)
_SPENT = 0.5  # a run with less than this share of its budget left could not have made another attempt
_SHOWN_CHARTS = 200
_POINTS = 512  # samples at which the checks look
_LEAST_PROBES = 32  # below which the final audit measures nothing
_ROUNDING_LIMIT = 0.03  # in a component's z
_LEAST_INFORMATION = 0.02  # times the variance, where a proper density has at least 1


@stage(work="brief", static=("callable_anywhere", "how"))
def conclude(
    state: State, seeds: Seeds, limits: Limits, status: jax.Array, callable_anywhere: bool, how: str
) -> tuple[Draws, tuple[jax.Array, ...]]:
    """The draws, without their modes or the likelihood's constant, and the numbers of a `Finished` atlas."""
    surrogate, mixture, *_, reservoir, totals, monitor, _ = state
    sums, size = totals.sums, monitor.size
    theta, log_weights = pool.samples_of(reservoir, totals, totals.truncated < TRUNCATION_LIMIT)
    weights = shares(log_weights)
    some = choice(weights, (jnp.arange(_POINTS) + 0.5) / _POINTS)
    x = surrogate.frame.to_frame(surrogate.window.wrap(theta[some]))
    estimate = surrogate.estimate(x, Batcher())

    error, bias = sums.error, jnp.sqrt(sums.missed_variance) / sums.covered * sums.weight / sums.true_weight
    if not callable_anywhere:
        error = bias = _error_without_model(surrogate, estimate)
    else:
        # With too few calls left to audit the samples, the error is what the rounds measured, if any did.
        measured = (sums.probes >= _LEAST_PROBES) | (sums.unaudited == 0)
        earlier = jnp.where(monitor.ledger.probes > 0, jnp.sqrt(monitor.curve.squared_error[0]), 1)
        error, bias = jnp.where(measured, error, earlier), jnp.where(measured, bias, earlier)
    log_total = sums.log_scale + jnp.log(sums.true_weight / totals.tries)
    # An audit seldom meets the rare draws where the surrogate is far too low, a bias of about error^2.
    variance = totals.variance + bias**2 + error**4 + monitor.missing**2

    log_density = estimate.log_fit + surrogate.log_prior(theta[some], Batcher())
    log_density = jnp.where(jnp.isfinite(log_density), log_density, log_density.max())
    far_below = seeds.typical & (seeds.log_density < log_density.mean() - 3 * log_density.std() - 4)
    # A component's z is a difference of terms this large.
    cancelled = apply(jnp.abs(mixture.root), jnp.abs(mixture.centre)).max(1)
    rounded = mixture.mass * (cancelled * jnp.finfo(cancelled.dtype).eps > _ROUNDING_LIMIT)
    undefined = (sums.undefined > 0) & (sums.unaudited > 0)
    improper = monitor.runs_off | (_seems_improper(surrogate, x, estimate) & (sums.undefined == 0))
    status |= (
        flag(Fault.LARGE_ERROR, ~(error < error_limit(size)))
        | flag(Fault.UNREACHED, monitor.missing > UNREACHED_LIMIT)
        | flag(Fault.UNDEFINED_REGION, undefined)
        | flag(Fault.FOREIGN_BASE, far_below.sum() > seeds.typical.sum() / 2)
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
    true_share = monitor.share_with_charts * callable_anywhere * (limits.most_audit > 2 * limits.least_audit)
    fingerprint = surrogate.charts.log_fit[0] + surrogate.prior.log_density(surrogate.first_point())
    return draws, (log_total, jnp.where(monitor.exact, 1, true_share), monitor.efficiency, fingerprint)


def _chart_centres(surrogate: Surrogate) -> jax.Array:
    """What plots show as the base of a run that was given none."""
    charts, domain = surrogate.charts, surrogate.prior.domain
    index = jnp.arange(_SHOWN_CHARTS) * charts.valid.sum() // _SHOWN_CHARTS
    return domain.clip(domain.wrap(surrogate.frame.from_frame(charts.centre[index])))


def _error_without_model(surrogate: Surrogate, at_samples: Estimate) -> jax.Array:
    """Predicts each chart's centre from the other charts, and allows for samples that lie further out."""
    charts = surrogate.charts
    left_out = surrogate.estimate(charts.centre, Batcher(), jnp.arange(len(charts.valid)))
    log_valid = jnp.where(charts.valid, 0, -jnp.inf)
    # An isolated point's neighbours can invent any height, which says little about the samples.
    miss = jnp.clip(jnp.where(charts.valid, left_out.log_fit - charts.log_fit, 0), -10, 2)
    error = audited_error(log_valid + miss, log_valid)
    usual = jnp.where(charts.valid, left_out.distance, 0).sum() / charts.valid.sum()
    further = at_samples.distance.mean() / usual
    return jnp.minimum(error * jnp.maximum(further, 1) ** ((surrogate.order + 1) / 2), 1)


def _seems_improper(surrogate: Surrogate, x: jax.Array, estimate: Estimate) -> jax.Array:
    """Whether some unbounded direction has far less information than the samples' spread would need.

    By the Cramer-Rao bound, information times variance is at least one for a proper density.
    """
    if surrogate.prior.function is not None:
        return jnp.array(False)
    charts, frame, domain = surrogate.charts, surrogate.frame, surrogate.prior.domain
    gradient = charts.gradient[estimate.nearest]
    each = charts.metric[estimate.nearest] - jnp.eye(x.shape[1]) + outer(gradient, gradient)
    # Capped, or the rounding in one chart beside a pole would swamp the smallest eigenvalue.
    information = (each / jnp.maximum(diagonal(each).sum(1) / 1e4, 1)[:, None, None]).mean(0)
    has_wall = jnp.isfinite(domain.lower) | jnp.isfinite(domain.upper)
    walled = frame.basis / frame.spread[:, None] * has_wall[:, None]
    offsets = x - x.mean(0)
    variances, axes = eigh(matmul(offsets.T, offsets) / len(x))
    # Samples run away along a flat direction, and would magnify the rounding in its information.
    factor = axes * jnp.sqrt(jnp.clip(variances, 0, 1e4))
    held = matmul(matmul(factor.T, information + 1e3 * matmul(walled.T, walled)), factor)
    return (eigh(held)[0][0] < _LEAST_INFORMATION) & ~has_wall.all()
