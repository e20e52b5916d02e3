"""Makes the result from what a method drew, with the checks that apply to every method."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._api.posterior import Posterior
from tangentjax._core.batching import Batcher
from tangentjax._core.gradients import frozen, without_derivative
from tangentjax._core.selecting import choice, shares
from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, flag, is_fatal
from tangentjax._core.trees import is_traced
from tangentjax._driver.finished import Finished
from tangentjax._posterior.diagnostics import MOST_MODES, Diagnostics, judge_weights
from tangentjax._posterior.draws import Draws, in_user_coordinates
from tangentjax._posterior.samples import WeightedSamples
from tangentjax._posterior.sensitivity import log_weight_change
from tangentjax._target.model import Model
from tangentjax._target.space.domain import Domain

_ROUNDING_LIMIT = 0.05  # in standard deviations, or in log density
_FEW = 1009  # samples that give a rough spread; a prime, since Projection's go round their base


def assemble(
    model: Model,
    draws: Draws,
    atlas: Finished | None,
    status: jax.Array,
    batcher: Batcher,
    is_projected: bool = False,
) -> Posterior:
    """From draws in working coordinates that were made without derivatives."""
    ess, pareto_k, status = _judge(draws.log_weights, status, draws.status)
    ess = ess if draws.ess is None else jnp.minimum(ess, draws.ess)
    if is_traced(model) and not is_projected:
        change = log_weight_change(batcher, model, draws.samples, draws.log_weights)
        gain = jax.nn.logsumexp(draws.log_weights + change) - jax.nn.logsumexp(draws.log_weights)
        draws = dataclasses.replace(
            draws, log_weights=draws.log_weights + change, log_evidence=draws.log_evidence + gain
        )
    posterior = _assemble(model, draws, ess, pareto_k, status)
    if is_projected:
        posterior = without_derivative("A posterior from Projection", posterior, model)
    else:
        checks = posterior.diagnostics, posterior.log_evidence_error
        report, error = without_derivative("A diagnostic", checks, model)
        posterior = dataclasses.replace(posterior, diagnostics=report, log_evidence_error=error)
    return dataclasses.replace(posterior, _atlas=atlas, _model=model)


@stage
def _judge(log_weights: jax.Array, before: jax.Array, during: jax.Array) -> tuple[jax.Array, ...]:
    return judge_weights(log_weights, before | during)


def _rounding(model: Model, draws: Draws, samples: jax.Array, ess: jax.Array) -> jax.Array:
    """Rounding the prediction moves the log density by about epsilon times the signal-to-noise ratio."""
    noise = model.likelihood.magnitude(draws.samples[jnp.argmax(draws.log_weights)], draws.log_evidence)
    index = choice(shares(draws.log_weights), (jnp.arange(_FEW) + 0.5) / _FEW)

    def is_coarse(few: jax.Array, domain: Domain) -> jax.Array:
        spread = WeightedSamples(few, jnp.zeros(_FEW), None, domain, None)._std()  # type: ignore[arg-type]
        return model.epsilon * jnp.abs(few).min(0) > _ROUNDING_LIMIT * spread

    box = model.coordinates.user_domain
    is_free: Any = ~np.isin(np.arange(model.layout.size), model.coordinates.derived)
    if is_free.sum() > model.size:  # some may be constant, as the corner of a correlation matrix is
        direction = jnp.sqrt(jnp.arange(1.0, model.size + 1))
        is_free = is_free & (
            jax.jvp(model.coordinates.to_free, (draws.samples[index[0]],), (direction,))[1] != 0
        )
    coarse = (
        is_coarse(draws.samples[index], model.domain).any() | (is_coarse(samples[index], box) & is_free).any()
    )
    coarse &= ess > 10
    return flag(Fault.ROUNDING, (model.epsilon * noise > _ROUNDING_LIMIT) | coarse)


@stage
def _assemble(
    model: Model, draws: Draws, ess: jax.Array, pareto_k: jax.Array, status: jax.Array
) -> Posterior:
    calls, coordinates = draws.calls, model.coordinates
    samples = in_user_coordinates(coordinates, draws.samples)
    log_fixed = model.likelihood.log_fixed(draws.samples[0])
    status |= _rounding(*frozen((model, draws, samples)), ess)
    if draws.outskirts is not None:
        status |= draws.outskirts.faults(*frozen((coordinates, samples, draws.log_weights)))
    status |= flag(Fault.NO_WEIGHT, ~jnp.isfinite(log_fixed))

    def usable(value: jax.Array) -> jax.Array:
        # Under a trace nothing can be raised, and a failed run must not look like a result.
        return jnp.where(is_fatal(status), jnp.nan, value).astype(draws.samples.dtype)

    diagnostics = Diagnostics(
        ess,
        pareto_k,
        usable(draws.error),
        usable(draws.epsilon),
        jnp.int32(calls.alpha),
        jnp.int32(calls.jacobian + calls.gradient),
        jnp.int32(calls.hessian),
        jnp.int32(calls.evaluations(model.size)),
        usable(draws.search_reach),
        jnp.int32(draws.num_modes),
        jnp.zeros(MOST_MODES) if draws.mode_shares is None else draws.mode_shares,
        status,
        draws.derivatives,
    )
    return Posterior(
        samples,
        usable(draws.log_weights),
        draws.error_ratios,
        coordinates.user_domain,
        model.layout,
        usable(draws.log_evidence + log_fixed),
        usable(draws.log_evidence_error),
        diagnostics,
        None if draws.base is None else in_user_coordinates(coordinates, draws.base),
        None,
        None,
        _computed=coordinates.derived,
    )
