"""Looks at the surrogate where the samples lie, for the faults that a base or an unbounded prior can have."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import Batcher
from tangentjax._core.factoring import eigh
from tangentjax._core.linalg import diagonal, matmul, outer
from tangentjax._core.selecting import choice, shares
from tangentjax._core.stages import stage
from tangentjax._core.trees import is_traced
from tangentjax._estimate.reservoir import Reservoir
from tangentjax._posterior.draws import audited_error
from tangentjax._surrogate.charts.interpolation import ChartSurrogate, Estimate
from tangentjax._target.model import Prior

_POINTS = 512  # samples at which the checks look
_LEAST_INFORMATION = 0.02  # times the variance, where a proper density has at least 1


class Findings(NamedTuple):
    foreign_base: Any
    improper: Any
    error: Any  # of the surrogate, where there is no model to audit it with


def inspect(
    surrogate: ChartSurrogate, samples: Reservoir, base: jax.Array | None, callable_anywhere: bool
) -> Findings:
    """`base` has the log densities of fair draws from a base, and NaN in its other slots.

    A call that can have neither fault is spared the compiling.
    """
    if base is not None or _may_be_improper(surrogate.prior):
        return _inspect(surrogate, samples, base, callable_anywhere)
    return Findings(np.False_, np.False_, None)


def _may_be_improper(prior: Prior) -> bool:
    if prior.function is not None:
        return False
    if is_traced(prior.domain):
        return True
    return not np.isfinite(np.array([prior.domain.lower, prior.domain.upper])).any(0).all()


@stage(static=("callable_anywhere",))
def _inspect(
    surrogate: ChartSurrogate, samples: Reservoir, base: jax.Array | None, callable_anywhere: bool
) -> Findings:
    theta, log_weights = samples
    theta = theta[choice(shares(log_weights), (jnp.arange(_POINTS) + 0.5) / _POINTS)]
    x = surrogate.whitening.whiten(surrogate.window.wrap(theta))
    estimate = surrogate.estimate(x, Batcher())

    log_density = estimate.log_fit + surrogate.log_prior(theta, Batcher())
    log_density = jnp.where(jnp.isfinite(log_density), log_density, log_density.max())
    far_below = log_density.mean() - 3 * log_density.std() - 4
    return Findings(
        False if base is None else (base < far_below).sum() > (~jnp.isnan(base)).sum() / 2,
        _seems_improper(surrogate, x, estimate),
        None if callable_anywhere else _error_without_model(surrogate, estimate),
    )


def _error_without_model(surrogate: ChartSurrogate, at_samples: Estimate) -> jax.Array:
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


def _seems_improper(surrogate: ChartSurrogate, x: jax.Array, estimate: Estimate) -> jax.Array:
    """Whether some unbounded direction has far less information than the samples' spread would need.

    By the Cramer-Rao bound, information times variance is at least one for a proper density.
    """
    if surrogate.prior.function is not None:
        return jnp.array(False)
    charts, whitening, domain = surrogate.charts, surrogate.whitening, surrogate.prior.domain
    gradient = charts.gradient[estimate.nearest]
    each = charts.metric[estimate.nearest] - jnp.eye(x.shape[1]) + outer(gradient, gradient)
    # Capped, or the rounding in one chart beside a pole would swamp the smallest eigenvalue.
    information = (each / jnp.maximum(diagonal(each).sum(1) / 1e4, 1)[:, None, None]).mean(0)
    has_wall = jnp.isfinite(domain.lower) | jnp.isfinite(domain.upper)
    walled = whitening.basis / whitening.spread[:, None] * has_wall[:, None]
    offsets = x - x.mean(0)
    variances, axes = eigh(matmul(offsets.T, offsets) / len(x))
    # Samples run away along a flat direction, and would magnify the rounding in its information.
    factor = axes * jnp.sqrt(jnp.clip(variances, 0, 1e4))
    held = matmul(matmul(factor.T, information + 1e3 * matmul(walled.T, walled)), factor)
    return (eigh(held)[0][0] < _LEAST_INFORMATION) & ~has_wall.all()
