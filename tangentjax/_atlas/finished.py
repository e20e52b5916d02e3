"""A finished atlas: its samples with their audit, and its density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.factoring import eigh
from .._core.linalg import diagonal, matmul, outer
from .._core.stages import stage
from .._core.trees import is_traced, record, static
from .._posterior.draws import audited_error
from .._target.model import Model, nan_to_impossible
from .probing import Probes, true_log_fit
from .proposal import Proposal
from .sampling import Survey, shares
from .surrogate import Surrogate


@record
class Finished:
    surrogate: Surrogate
    proposal: Proposal
    log_total: jax.Array  # of the surrogate's density
    exact: jax.Array  # whether samples are weighted by the model itself
    fingerprint: jax.Array  # the log density at the first chart, by which the target is known again
    detached: bool = static(default=False)  # read from a file, and missing functions that it needs


class Audit(NamedTuple):
    log_weights: jax.Array
    error: jax.Array
    log_shift: jax.Array  # of the true evidence from the mean of these weights
    shift_error: jax.Array


def error_limit(size: int) -> float:
    """The largest trusted error. It is measured over all parameters, and so overstates that of a marginal."""
    return min(0.025 * size, 0.07)


@stage
def audit(found: Survey, probes: Probes, truth: jax.Array) -> Audit:
    """Compares surrogate and truth at the probes, and keeps the true weights there."""
    log_true = nan_to_impossible(truth + probes.points.log_ratio)
    approximate, true = (values - probes.log_inclusion for values in (probes.points.log_weights, log_true))
    log_weights = found.log_weights.at[probes.draws].set(log_true[: len(probes.draws)])
    total = jax.nn.logsumexp(log_weights)
    # Each probe stands for others that were not corrected.
    missed = (jnp.exp(true - total) - jnp.exp(approximate - total)) * -jnp.expm1(probes.log_inclusion)
    shift = jnp.log1p(jnp.maximum(missed.sum(), -0.999))
    return Audit(log_weights, audited_error(approximate, true), shift, jnp.linalg.norm(missed))


@stage(static_argnames="batcher")
def audit_without_model(surrogate: Surrogate, found: Survey, batcher: Batcher) -> Audit:
    """Predicts each chart's centre from the other charts, and allows for samples that lie further out."""
    charts = surrogate.charts
    left_out = surrogate.estimate(charts.centre, batcher, jnp.arange(len(charts.valid)))
    log_valid = jnp.where(charts.valid, 0, -jnp.inf)
    # An isolated point's neighbours can invent any height, which says little about the samples.
    miss = jnp.clip(jnp.where(charts.valid, left_out.log_fit - charts.log_fit, 0), -10, 2)
    error = audited_error(log_valid + miss, log_valid)
    usual = jnp.where(charts.valid, left_out.distance, 0).sum() / charts.valid.sum()
    further = (shares(found.log_weights) * found.estimate.distance).sum() / usual
    error = jnp.minimum(error * jnp.maximum(further, 1) ** ((surrogate.order + 1) / 2), 1)
    return Audit(found.log_weights, error, jnp.zeros(()), error)


def exact_log_weights(
    model: Model, found: Survey, fallback: jax.Array, wanted: jax.Array, batcher: Batcher
) -> tuple[jax.Array, jax.Array | int]:
    """The true weights if `wanted`, else `fallback`, and the calls that this took."""
    if not is_traced(wanted) and not wanted:
        return fallback, 0
    truth, ran = true_log_fit(model, found.theta, batcher, wanted * len(found.theta))
    return jnp.where(wanted, nan_to_impossible(truth + found.log_ratio), fallback), ran


@stage(static_argnames="batcher")
def log_density(atlas: Finished, theta: jax.Array, batcher: Batcher) -> jax.Array:
    surrogate = atlas.surrogate
    x = surrogate.frame.to_frame(surrogate.window.wrap(theta))
    log_fit = surrogate.estimate(x, batcher).log_fit
    return nan_to_impossible(log_fit + surrogate.log_prior(theta, batcher) - atlas.log_total)


def seems_improper(surrogate: Surrogate, found: Survey, weights: jax.Array) -> jax.Array:
    """Whether some unbounded direction has far less information than the samples' spread would need.

    By the Cramer-Rao bound, information times variance is at least one for a proper density.
    """
    if surrogate.prior.function is not None:
        return jnp.array(False)
    charts, frame, domain = surrogate.charts, surrogate.frame, surrogate.prior.domain
    near = jnp.zeros(len(charts.valid)).at[found.estimate.nearest].add(weights)
    each = charts.metric - jnp.eye(len(frame.centre)) + outer(charts.gradient, charts.gradient)
    # Capped, or the rounding in one chart beside a pole would swamp the smallest eigenvalue.
    information = (each * (near / jnp.maximum(diagonal(each).sum(1) / 1e4, 1))[:, None, None]).sum(0)
    has_wall = jnp.isfinite(domain.lower) | jnp.isfinite(domain.upper)
    walled = frame.basis / frame.spread[:, None] * has_wall[:, None]
    offsets = found.x - matmul(weights, found.x)
    variances, axes = eigh(matmul(offsets.T * weights, offsets))
    # Samples run away along a flat direction, and would magnify the rounding in its information.
    factor = axes * jnp.sqrt(jnp.clip(variances, 0, 1e4))
    held = matmul(matmul(factor.T, information + 1e3 * matmul(walled.T, walled)), factor)
    return (eigh(held)[0][0] < 0.02) & ~has_wall.all()
