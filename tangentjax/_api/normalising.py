"""Normalises a `prior` times a `log_prior`, by a run in which the latter is the likelihood."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._api import regimes
from tangentjax._api.assembly import assemble
from tangentjax._api.posterior import Posterior
from tangentjax._core.batching import Batcher
from tangentjax._core.gradients import frozen
from tangentjax._core.progress import Progress
from tangentjax._core.selecting import choice, shares
from tangentjax._core.stages import stage
from tangentjax._core.status import FATAL, Fault, flag
from tangentjax._driver.options import Atlas
from tangentjax._driver.request import Request
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._posterior.diagnostics import ATLAS
from tangentjax._target.model import Model
from tangentjax._target.priors.marginals import NUM_DRAWS
from tangentjax._target.target import factor_as_likelihood

_LEAST_SAMPLES = 20_000
_GOLDEN = (5**0.5 - 1) / 2


class Mass(NamedTuple):
    """Of the product, before it is normalised."""

    log: Any
    error: Any
    status: Any


def weigh_prior(
    model: Model, start: jax.Array, num_samples: int, batcher: Batcher
) -> tuple[Model, Mass | None]:
    """The model, with draws of the product for its search, and the product's mass. It calls no `alpha`."""
    if model.prior.factors is None:
        return model, None
    alone = factor_as_likelihood(model)
    # One key for all, so that like priors cancel in a Bayes factor. As many samples share the run's stages.
    regime, _ = regimes.choose(Evaluator(alone, batcher), start, Atlas())
    method, count = Atlas(exact=True), max(num_samples, _LEAST_SAMPLES * (regime.name == ATLAS))
    request = frozen(Request(jax.random.key(0), Evaluator(alone, batcher), start, None, None, method, count))
    draws, atlas = regimes.solve(regime, request, Progress(False))
    result = assemble(alone, draws, atlas, jnp.int32(0), batcher)
    prior = dataclasses.replace(model.prior, factors=None, draws=_resampled(draws.samples, draws.log_weights))
    mass = Mass(result.log_evidence, result.log_evidence_error, result.diagnostics._status)
    return dataclasses.replace(model, prior=prior), mass


@stage
def _resampled(theta: jax.Array, log_weights: jax.Array) -> jax.Array:
    return theta[choice(shares(log_weights), jnp.arange(1, NUM_DRAWS + 1) * _GOLDEN % 1)]


def normalised(posterior: Posterior, mass: Mass | None) -> Posterior:
    if mass is None:
        return posterior
    passed_on = FATAL | int(Fault.ROUNDING)
    status = mass.status & passed_on | flag(Fault.PRIOR_MASS, mass.status & ~passed_on != 0)
    return dataclasses.replace(
        posterior,
        log_evidence=posterior.log_evidence - mass.log,
        log_evidence_error=jnp.hypot(posterior.log_evidence_error, mass.error),
        diagnostics=dataclasses.replace(
            posterior.diagnostics, _status=posterior.diagnostics._status | status
        ),
        _log_prior_mass=mass.log,
    )
