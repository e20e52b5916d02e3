"""Builds an atlas from a base, and draws the posterior from it."""

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.factoring import invert_lower
from .._core.linalg import apply
from .._core.progress import Progress
from .._core.stages import stage
from .._core.status import Fault, flag, raise_if_fatal
from .._geometry.base import Base
from .._posterior.draws import Draws
from .._target import derivatives
from .._target.model import Calls, Model
from .._target.observation import Observation
from . import finished, rounds, sampling, start
from .attempts import Outcome, draw_audited
from .charting import chart_base
from .finished import Finished
from .options import Atlas, Sizes
from .proposal import Proposal
from .rounds import Building
from .start import Selection
from .surrogate import Surrogate

_UNREACHED_LIMIT = 0.003  # of the posterior's mass


def build_and_draw(
    key: jax.Array,
    model: Model,
    base: Base,
    atlas: Atlas,
    num_samples: int,
    batcher: Batcher,
    progress: Progress,
) -> tuple[Draws, Finished]:
    select_key, draw_key = jax.random.split(key)
    sizes = Sizes.of(atlas, model, len(base.points))
    progress("charting the base", base)
    selection = start.select(select_key, base, model.domain, sizes.base_charts)
    surrogate, charted = chart_base(model, selection, sizes, batcher)
    proposal, status = _begin(surrogate, selection, sizes)
    raise_if_fatal(status)

    first = rounds.begin(surrogate, proposal, charted)
    built, outcome = draw_audited(draw_key, model, first, atlas, sizes, num_samples, batcher, progress)
    found, tally = outcome.found, built.tally
    exact = atlas.exact | (tally.undefined & atlas.exact_if_undefined)
    log_weights, ran = finished.exact_log_weights(model, found, outcome.checked.log_weights, exact, batcher)

    calls = Calls(tally.probed + ran).plus(derivatives.cost(model, sizes.order), tally.charted)
    log_fixed = _log_fixed(model.observation, found.theta)
    how = derivatives.describe(model, sizes.order)
    return _conclude(built, outcome, selection, log_weights, exact, log_fixed, status, calls, how)


@stage
def _log_fixed(observation: Observation, theta: jax.Array) -> jax.Array:
    return observation.log_fixed(theta[0])


@stage(static_argnames="sizes")
def _begin(surrogate: Surrogate, selection: Selection, sizes: Sizes) -> tuple[Proposal, jax.Array]:
    status = flag(Fault.BASE_NOT_FINITE, ~jnp.isfinite(_base_log_density(surrogate, selection)).all())
    status |= flag(Fault.NO_DERIVATIVES, ~surrogate.charts.valid.any())
    return start.first_proposal(surrogate, sizes.base_charts), status


def _base_log_density(surrogate: Surrogate, selection: Selection) -> jax.Array:
    return surrogate.charts.log_fit[: len(selection.theta)] + surrogate.log_prior(selection.theta, Batcher())


@stage(static_argnames="how")
def _conclude(
    built: Building,
    outcome: Outcome,
    selection: Selection,
    log_weights: jax.Array,
    exact: jax.Array,
    log_fixed: jax.Array,
    status: jax.Array,
    calls: Calls,
    how: str,
) -> tuple[Draws, Finished]:
    (surrogate, proposal, tally), (found, checked, unreached) = built, outcome
    count, size = found.x.shape
    weights = sampling.shares(log_weights)
    error, log_shift, shift_error = (jnp.where(exact, 0, value) for value in checked[1:])
    log_total = jax.nn.logsumexp(log_weights) - jnp.log(count)
    # As if the draws were independent, which overstates the error of quasi-random ones.
    variance = jnp.maximum((weights**2).sum() - jnp.reciprocal(jnp.asarray(found.tried, float)), 0)

    log_density = jnp.where(
        weights > 0, found.estimate.log_fit + surrogate.log_prior(found.theta, Batcher()), 0
    )
    usual = (weights * log_density).sum()
    spread = jnp.sqrt((weights * (log_density - usual) ** 2).sum())
    base_log_density = _base_log_density(surrogate, selection)
    far_below = selection.typical & (base_log_density < usual - 3 * spread - 4)

    # The proposal's exponent is a difference of terms this large.
    offsets = apply(invert_lower(proposal.factor), proposal.mean)
    cancelled = (proposal.shares * (offsets**2).sum(1)).sum()

    status |= (
        flag(Fault.LARGE_ERROR, ~(error < finished.error_limit(size)))
        | flag(Fault.UNREACHED, unreached > _UNREACHED_LIMIT)
        | flag(Fault.UNDEFINED_REGION, tally.undefined & ~exact)
        | flag(Fault.FOREIGN_BASE, far_below.sum() > selection.typical.sum() / 2)
        | flag(Fault.ROUNDING, cancelled * jnp.finfo(cancelled.dtype).eps > 0.03)
        | flag(Fault.IMPROPER, finished.seems_improper(surrogate, found, weights) & ~tally.undefined)
    )
    draws = Draws(
        found.theta,
        log_weights,
        error,
        status,
        calls,
        how,
        log_evidence=log_total + log_shift + log_fixed,
        log_evidence_error=jnp.sqrt(variance + shift_error**2),
    )
    fingerprint = base_log_density[jnp.argmax(surrogate.charts.valid)]
    return draws, Finished(surrogate, proposal, log_total, exact, fingerprint)
