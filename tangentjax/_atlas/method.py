"""Builds an atlas from a base, and draws the posterior from it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.factoring import invert_lower
from .._core.linalg import apply
from .._core.progress import Progress
from .._core.stages import stage
from .._core.status import Fault, flag, raise_if_fatal
from .._core.trees import repeat
from .._geometry.base import Base
from .._geometry.charts import Chart, chart_shape, keeps_outputs, make_chart
from .._geometry.frame import Frame
from .._posterior.draws import Draws
from .._target import derivatives
from .._target.model import Calls, Model, Prior
from .._target.observation import Observation
from . import adaptation, finished, refine, sampling, start
from .finished import Audit, Finished
from .options import Atlas, Sizes
from .proposal import Proposal
from .sampling import Survey
from .start import Selection
from .surrogate import Surrogate

_UNREACHED_LIMIT = 0.003  # of the posterior's mass


class _State(NamedTuple):
    surrogate: Surrogate
    proposal: Proposal
    charted: jax.Array
    probed: jax.Array
    undefined: jax.Array


def build_and_draw(
    key: jax.Array,
    model: Model,
    base: Base,
    atlas: Atlas,
    num_samples: int,
    batcher: Batcher,
    progress: Progress,
) -> tuple[Draws, Finished]:
    select_key, round_key, draw_key, audit_key = jax.random.split(key, 4)
    sizes = Sizes.of(atlas, model, len(base.points))
    progress("charting the base", base)
    selection = start.select(select_key, base, model.domain, sizes.base_charts)
    surrogate, charted = _chart_base(model, selection, sizes, batcher)
    proposal, status = _begin(surrogate, selection, sizes)
    raise_if_fatal(status)

    def one_round(index: Any, state: _State) -> _State:
        progress(f"refining the atlas, round {index + 1} of {sizes.rounds}", state)
        return _refine(jax.random.fold_in(round_key, index), index, state, model, sizes, batcher)

    state = repeat(
        one_round, sizes.rounds, _State(surrogate, proposal, charted, jnp.int32(0), jnp.array(False))
    )

    progress(f"drawing {num_samples:,} samples", state)
    last = adaptation.fit(draw_key, state.surrogate, state.proposal, num_samples, batcher, final=True)
    state, found = state._replace(proposal=last.proposal), last.found
    status |= flag(Fault.UNREACHED, last.unreached > _UNREACHED_LIMIT)
    if not model.callable_anywhere:
        checked = finished.audit_without_model(state.surrogate, found, batcher)
    elif atlas.exact:
        checked = Audit(found.log_weights, *jnp.zeros(3))
    else:
        probes = sampling.choose_probes(audit_key, found, atlas.audit_calls)
        truth, ran = sampling.true_log_fit(model, probes.theta, batcher)
        checked = finished.audit(found, probes, truth)
        undefined = state.undefined | _meets_undefined(found, probes, truth)
        state = state._replace(probed=state.probed + ran, undefined=undefined)
    exact = atlas.exact | (state.undefined & atlas.exact_if_undefined)
    log_weights, ran = finished.exact_log_weights(model, found, checked.log_weights, exact, batcher)

    calls = Calls(state.probed + ran).plus(derivatives.cost(model, sizes.order), state.charted)
    log_fixed = _log_fixed(model.observation, found.theta)
    how = derivatives.describe(model, sizes.order)
    return _conclude(state, selection, found, checked, log_weights, exact, log_fixed, status, calls, how)


_meets_undefined = stage(sampling.meets_undefined)


@stage
def _log_fixed(observation: Observation, theta: jax.Array) -> jax.Array:
    return observation.log_fixed(theta[0])


@stage(static_argnames=("order", "batcher"))
def _make_charts(
    model: Model, frame: Frame, theta: jax.Array, count: jax.Array, order: int, batcher: Batcher
) -> tuple[Chart, jax.Array]:
    point_bytes = derivatives.working_bytes(model, order) + 8 * theta.shape[1] ** 4 * (order == 2)
    charts, ran = batcher.map(partial(make_chart, model, frame, order=order), theta, point_bytes, count)
    return charts._replace(valid=charts.valid & (jnp.arange(len(theta)) < count)), jnp.int32(ran)


_with_charts = stage(Surrogate.with_charts)


def _chart_base(
    model: Model, selection: Selection, sizes: Sizes, batcher: Batcher
) -> tuple[Surrogate, jax.Array]:
    # In pieces of a round's size where that divides, so that the derivatives compile once.
    even = sizes.new_charts >= 10 and sizes.base_charts % sizes.new_charts == 0
    piece = sizes.new_charts if even else sizes.base_charts

    def add(
        index: Any, state: tuple[Surrogate, jax.Array, Selection]
    ) -> tuple[Surrogate, jax.Array, Selection]:
        surrogate, charted, _ = state
        theta = jax.lax.dynamic_slice_in_dim(selection.theta, index * piece, piece)
        count = jnp.int32(selection.distinct - index * piece).clip(0)
        charts, ran = _make_charts(model, selection.frame, theta, count, sizes.order, batcher)
        return _with_charts(surrogate, index * piece, charts), charted + ran, selection

    observation = model.observation if keeps_outputs(model) else None
    blank = _blank(model.prior, observation, selection, chart_shape(model, sizes.order), sizes)
    surrogate, charted, _ = repeat(add, sizes.base_charts // piece, (blank, jnp.int32(0), selection))
    return surrogate, charted


@stage(static_argnames=("shape", "sizes"))
def _blank(
    prior: Prior, observation: Observation | None, selection: Selection, shape: tuple[int, int], sizes: Sizes
) -> Surrogate:
    count, size = sizes.charts, selection.theta.shape[1]
    vectors, matrices = jnp.zeros((count, size)), jnp.zeros((count, size, size)) + jnp.eye(size)
    no = jnp.zeros(count, bool)
    charts = Chart(vectors, jnp.zeros((count, *shape)), jnp.zeros(count), vectors, matrices, matrices, no, no)
    return Surrogate(selection.frame, selection.window, prior, observation, charts, sizes.order)


@stage(static_argnames="sizes")
def _begin(surrogate: Surrogate, selection: Selection, sizes: Sizes) -> tuple[Proposal, jax.Array]:
    status = flag(Fault.BASE_NOT_FINITE, ~jnp.isfinite(_base_log_density(surrogate, selection)).all())
    status |= flag(Fault.NO_DERIVATIVES, ~surrogate.charts.valid.any())
    return start.first_proposal(surrogate, sizes.base_charts), status


def _base_log_density(surrogate: Surrogate, selection: Selection) -> jax.Array:
    return surrogate.charts.log_fit[: len(selection.theta)] + surrogate.log_prior(selection.theta, Batcher())


def _refine(
    key: jax.Array, index: Any, state: _State, model: Model, sizes: Sizes, batcher: Batcher
) -> _State:
    surrogate, proposal, charted, probed, undefined = state
    survey_key, probe_key = jax.random.split(key)
    proposal, found, *_ = adaptation.fit(survey_key, surrogate, proposal, sizes.draws, batcher)
    probes = truth = None
    if sizes.probes:
        probes = sampling.choose_probes(probe_key, found, sizes.probes)
        truth, ran = sampling.true_log_fit(model, probes.theta, batcher)
        probed, undefined = probed + jnp.int32(ran), undefined | _meets_undefined(found, probes, truth)
    if sizes.new_charts:
        theta, count = refine.place_charts(surrogate, found, probes, truth, sizes.new_charts)
        count = jnp.int32(count * (index < sizes.chart_rounds))
        charts, ran = _make_charts(model, surrogate.frame, theta, count, sizes.order, batcher)
        surrogate = refine.add_charts(surrogate, sizes.base_charts + index * sizes.new_charts, charts)
        charted += ran
    return _State(surrogate, proposal, charted, probed, undefined)


def _error_limit(size: int) -> float:
    """The largest trusted error. It is measured over all parameters, and so overstates that of a marginal."""
    return min(0.025 * size, 0.07)


@stage(static_argnames="how")
def _conclude(
    state: _State,
    selection: Selection,
    found: Survey,
    checked: Audit,
    log_weights: jax.Array,
    exact: jax.Array,
    log_fixed: jax.Array,
    status: jax.Array,
    calls: Calls,
    how: str,
) -> tuple[Draws, Finished]:
    surrogate, proposal = state.surrogate, state.proposal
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
        flag(Fault.LARGE_ERROR, ~(error < _error_limit(size)))
        | flag(Fault.UNDEFINED_REGION, state.undefined & ~exact)
        | flag(Fault.FOREIGN_BASE, far_below.sum() > selection.typical.sum() / 2)
        | flag(Fault.ROUNDING, cancelled * jnp.finfo(cancelled.dtype).eps > 0.03)
        | flag(Fault.IMPROPER, finished.seems_improper(surrogate, found, weights) & ~state.undefined)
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
