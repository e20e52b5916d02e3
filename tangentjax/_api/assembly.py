"""Makes the result from what a method drew, with the checks that apply to every method."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._atlas.finished import Finished
from .._core.stages import stage
from .._core.status import Fault, flag, is_fatal
from .._geometry.base import Base, thin
from .._posterior.diagnostics import Diagnostics, judge_weights
from .._posterior.draws import Draws
from .._posterior.samples import WeightedSamples
from .._target.coordinates import Coordinates
from .._target.layout import Layout
from .._target.model import Calls, Model
from .._target.observation import Observation
from .posterior import Posterior

_BASE_KEPT = 2000
_ROUNDING_LIMIT = 0.05  # in standard deviations, or in log density


def assemble(
    key: jax.Array,
    model: Model,
    base: Base,
    draws: Draws,
    atlas: Finished | None,
    status: jax.Array,
    calls: Calls,
) -> Posterior:
    if model.observation.form == "squares":
        status |= _data_rounding(model.observation, base.points, model.epsilon)
    posterior = _assemble(key, model.coordinates, base, draws, status, calls, model.layout, model.epsilon)
    return dataclasses.replace(posterior, _atlas=atlas, _model=model)


@stage
def _data_rounding(observation: Observation, points: jax.Array, epsilon: float) -> jax.Array:
    """Rounding the prediction moves the log density by about epsilon times the signal-to-noise ratio."""
    nudge = 1e-5
    signal = jnp.linalg.norm(observation.residual(observation.data * (1 + nudge), points[0])) / nudge
    return flag(Fault.ROUNDING, epsilon * (signal + len(observation.data) / 2) > _ROUNDING_LIMIT)


@stage(static_argnames="layout")
def _assemble(
    key: jax.Array,
    coordinates: Coordinates,
    base: Base,
    draws: Draws,
    status: jax.Array,
    calls: Calls,
    layout: Layout,
    epsilon: float,
) -> Posterior:
    domain, to_user = coordinates.user_domain, jax.vmap(coordinates.to_user)
    draws = dataclasses.replace(draws, samples=to_user(draws.samples))
    base = base._replace(points=to_user(base.points))
    ess, pareto_k, status = judge_weights(draws.log_weights, status | draws.status)
    samples = WeightedSamples(draws.samples, draws.log_weights, None, domain, layout)
    grain = (epsilon * jnp.abs(base.points[0])).at[np.array(coordinates.derived, int)].set(0)
    status |= flag(Fault.ROUNDING, ((grain > _ROUNDING_LIMIT * samples._std()) & (ess > 10)).any())
    total = calls.plus(draws.calls)

    def usable(value: jax.Array) -> jax.Array:
        # Under a trace nothing can be raised, and a failed run must not look like a result.
        return jnp.where(is_fatal(status), jnp.nan, value).astype(draws.samples.dtype)

    diagnostics = Diagnostics(
        ess, pareto_k, usable(draws.error), usable(draws.epsilon), *total[:3], status, draws.derivatives
    )
    kept = thin(
        key, base, _BASE_KEPT if base.weights is None else min(_BASE_KEPT, max(len(base.points) - 1, 1))
    )
    return Posterior(
        draws.samples,
        usable(draws.log_weights),
        draws.error_ratios,
        domain,
        layout,
        usable(draws.log_evidence),
        usable(draws.log_evidence_error),
        diagnostics,
        kept.points,
        None,
        None,
    )
