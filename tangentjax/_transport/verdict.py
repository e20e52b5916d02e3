"""Turns the store and the strata's masses into weighted samples, the evidence and a status."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from tangentjax._core.selecting import shares
from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, flag
from tangentjax._posterior.diagnostics import MOST_MODES
from tangentjax._posterior.draws import Draws
from tangentjax._transport.course import Course, Terms
from tangentjax._transport.store import Store
from tangentjax._transport.strata import MOST_STRATA

_TOLERANCE, _RISK = 0.1, 0.05  # in deviations, and the chance that some mean or deviation is further off
_MOST_DIVERGENCES = 0.03  # of the trajectories
_LEAST_SHARE = 1e-4  # of the mass, for a stratum to count as a mode
_WORST_EVIDENCE = 1.0  # an error beyond which it cannot itself be trusted


@stage(static=("num_samples",))
def conclude(course: Course, store: Store, terms: Terms, num_samples: int) -> Draws:
    (_, chains, size), results = store.theta.shape, course.results
    mass, total = shares(results.log_mass), jax.nn.logsumexp(results.log_mass)
    errors = jnp.where(results.log_mass > -jnp.inf, results.error, 0)

    theta, owner = store.theta.reshape(-1, size), jnp.repeat(store.owner, chains)
    if num_samples < len(theta):
        index = np.arange(num_samples) * len(theta) // num_samples
        theta, owner = theta[index], owner[index]
    rows = (owner == np.arange(MOST_STRATA)[:, None]).sum(1, dtype=theta.dtype)

    weights, precision = jnp.where(mass > _LEAST_SHARE, mass, 0) ** 2, results.precision
    # A stratum has given up rows since it was measured.
    variance = (weights * (1 / precision.ess + 1 / jnp.maximum(rows, 1) - 1 / precision.rows)).sum()
    variances = (weights[:, None, None] * precision.errors**2).sum(0)
    # The variance of a mean, in its own deviations, that the errors of the shares can give.
    between = (mass * (1 - mass) * errors**2).max()
    between = jnp.where(course.strata.number > 1, jnp.nan_to_num(between, nan=0, posinf=1), 0)
    risk = 2 * ndtr(-_TOLERANCE / jnp.sqrt(variances + between)).sum()
    error = jnp.where(jnp.isfinite(errors).all(), jnp.linalg.norm(mass * errors), jnp.inf)
    is_rough = ~(risk < _RISK) | ~(error < _WORST_EVIDENCE)
    status = (
        flag(Fault.IMPRECISE, is_rough)
        | flag(Fault.CAPPED, is_rough & (course.spent > terms.evaluations / 2))
        | flag(Fault.DIVERGED, (mass * results.diverged).sum() > _MOST_DIVERGENCES)
        | flag(Fault.NO_DENSITY, ~jnp.isfinite(course.ensemble.chains.log_density).any())
    )

    log_weights = (results.log_mass + jnp.log(num_samples / rows))[owner]
    modes = jnp.sort(jnp.where(mass > _LEAST_SHARE, mass, 0), descending=True)
    return Draws(
        theta,
        log_weights,
        jnp.zeros(()),
        status,
        course.calls,
        "gradients, by reverse-mode autodiff",
        log_evidence=total,
        log_evidence_error=error,
        search_reach=1 - 0.05 ** (1 / course.waves.settled.astype(float)),
        num_modes=(modes > 0).sum(),
        mode_shares=jnp.pad(modes, (0, MOST_MODES - MOST_STRATA)),
        ess=1 / (variance + between),
    )
