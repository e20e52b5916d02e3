"""A finished atlas: more samples from it, and its density."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import Batcher
from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, flag
from tangentjax._core.trees import is_traced, on_host, record, repeat_while, static, when
from tangentjax._driver.monitor import draws_for
from tangentjax._driver.rounds import keys_of
from tangentjax._estimate.audit import Audit, Audited
from tangentjax._estimate.errors import REMEMBERED_PROBES, error_limit
from tangentjax._estimate.reservoir import SURPLUS_DRAWS, Contribution, Reservoir, Totals, keep, samples_of
from tangentjax._estimate.weighing import Batch, Proposed, propose, reweigh, weigh
from tangentjax._evaluation.evaluator import Evaluator, num_slots
from tangentjax._proposal.maps import Components
from tangentjax._proposal.mixture import Mixture
from tangentjax._proposal.proposal import Proposal
from tangentjax._search.state import UNLIMITED
from tangentjax._surrogate.charts.interpolation import ChartSurrogate
from tangentjax._surrogate.emulator import Emulator
from tangentjax._target.model import Model, nan_to_impossible
from tangentjax._target.space.coordinates import Coordinates

_MOST_TRIES = 1000  # for each draw wanted, in case almost none has weight


class StandIn(NamedTuple):
    """A run gives all its surrogates, used or not, so that like calls give like pytrees. A file holds one."""

    emulator: Emulator
    level: jax.Array
    true_share: jax.Array  # of the draws, to audit; zero if the run ended on its charts

    @classmethod
    def of(cls, emulator: Emulator, level: Any, true_share: Any) -> "StandIn":
        """It learns no more, and so need not encode."""
        decoder = emulator.decoder and emulator.decoder._replace(dual=None)  # type: ignore[arg-type]
        return cls(dataclasses.replace(emulator, decoder=decoder), level, true_share)


@record
class Finished:
    surrogate: ChartSurrogate
    components: Components
    stand_in: StandIn | None
    log_total: jax.Array  # the evidence less the likelihood's constant
    true_share: jax.Array  # of the draws, that the charts must leave to the model itself
    efficiency: jax.Array  # the effective share of the draws within the bounds
    fingerprint: jax.Array  # the log density at the first chart, by which the target is known again
    detached: bool = static(default=False)  # read from a file, and missing functions that it needs
    proposal: Callable[[Components], Proposal] = static(default=Mixture.start)
    audit: Audit = static(default=Audit())


class _Drawing(NamedTuple):
    proposal: Proposal
    reservoir: Reservoir
    totals: Totals
    batches: jax.Array
    calls: jax.Array
    tries: jax.Array  # for the next batch, or zero when there are enough


class Drawn(NamedTuple):
    samples: Reservoir
    calls: jax.Array
    error: jax.Array  # that their own audit found, or zero if it was too small to tell
    status: jax.Array


def draw(key: jax.Array, atlas: Finished, model: Model | None, count: int, batcher: Batcher) -> Drawn:
    """`count` new samples in working coordinates."""
    surrogate, place = atlas.surrogate, (atlas.surrogate.whitening, atlas.surrogate.window)
    needs_model = model is not None and model.callable_anywhere and not _is_known_to_be_zero(atlas.true_share)
    evaluator = Evaluator(model, batcher) if model and needs_model else None

    def add_batch(state: _Drawing) -> _Drawing:
        keys = keys_of(key, state.batches, (0, 0))
        proposal, proposed = propose(keys.proposal, keys.shares, state.proposal, *place, state.tries, batcher)
        batch = weigh(surrogate, proposed.density, proposed.x, proposed.filled, batcher)
        audited, calls = _audited(atlas, evaluator, batch, proposed, keys.probes)
        new = Contribution(
            batch.theta, audited.log_weights, audited.sums, proposed.filled, state.tries, atlas.efficiency
        )
        reservoir, totals = keep(state.reservoir, state.totals, new, keys.thinning, surrogate.window)
        tries = _next_tries(totals, atlas.efficiency, count, num_slots(len(surrogate.whitening.centre)))
        return _Drawing(proposal, reservoir, totals, state.batches + 1, state.calls + calls, tries)

    first = _begin(atlas.proposal, atlas.components, count)
    last = repeat_while(lambda state: state.tries > 0, add_batch, first, using=(key, atlas))
    return _conclude(last.reservoir, last.totals, last.calls)


def _is_known_to_be_zero(share: jax.Array) -> bool:
    """In NumPy, since inside a `jit` even a comparison of constants is traced."""
    return not is_traced(share) and not np.asarray(share)


def _audited(
    atlas: Finished, evaluator: Evaluator | None, batch: Batch, proposed: Proposed, offset: jax.Array
) -> tuple[Audited, Any]:
    """The batch's weights, and the calls that they took."""
    audit, stand_in = atlas.audit, atlas.stand_in
    if evaluator is None:
        probes = audit.choose(batch, proposed.untried, atlas.true_share, np.int32(0), offset, np.False_)
        return audit.correct(batch, probes, batch.log_ratio), np.int32(0)
    weighed: tuple[Batch, Any, Any] = batch, atlas.true_share, np.False_
    if stand_in is not None and not _is_known_to_be_zero(stand_in.true_share):
        emulator, level = stand_in.emulator, on_host(stand_in.level)

        def emulated(_: Any) -> tuple[Batch, Any, Any]:
            place = evaluator.model, atlas.surrogate.whitening, evaluator.batcher
            estimates = emulator.predict(level, (batch.x, batch.theta), proposed.filled, *place)
            return reweigh(batch, *estimates), stand_in.true_share, emulator.is_calibrated(level)

        weighed = when(stand_in.true_share > 0, emulated, weighed)
    batch, share, sharp = weighed
    probes = audit.choose(batch, proposed.untried, share, np.int32(UNLIMITED), offset, sharp)
    values = evaluator.values(probes.theta, probes.filled)
    return audit.correct(batch, probes, values.log_fit), values.calls.alpha


@stage
def _conclude(reservoir: Reservoir, totals: Totals, calls: jax.Array) -> Drawn:
    error = jnp.where(totals.sums.probes >= REMEMBERED_PROBES, totals.sums.error, 0)
    status = flag(Fault.LARGE_ERROR, ~(error < error_limit(reservoir.theta.shape[1])))
    return Drawn(samples_of(reservoir, totals, jnp.array(True)), calls, error, status)


@stage(static=("start", "count"))
def _begin(start: Callable[[Components], Proposal], components: Components, count: int) -> _Drawing:
    size, zero = components.centre.shape[1], jnp.int32(0)
    first = start(components), Reservoir.empty(count, size), Totals.zero()
    return _Drawing(*first, zero, zero, jnp.int32(min(count + SURPLUS_DRAWS, num_slots(size))))


@stage
def _next_tries(totals: Totals, efficiency: jax.Array, count: Any, slots: Any) -> jax.Array:
    tried, unfilled = totals.tries / efficiency, (count - totals.filled) * (totals.ess == 0)
    wanted = jnp.maximum(unfilled, jnp.floor(draws_for(count, efficiency) - totals.draws))
    tries = jnp.minimum((wanted + SURPLUS_DRAWS) * tried / jnp.maximum(totals.draws, 1), slots)
    return jnp.int32(tries * ((wanted > 0) & (tried < _MOST_TRIES * (1.0 * count + SURPLUS_DRAWS))))


@stage
def log_density(
    atlas: Finished, model: Model | None, coordinates: Coordinates, points: jax.Array
) -> jax.Array:
    """At (n, layout.size) points of the user's. It is the model's own if the samples needed the model."""
    surrogate, batcher = atlas.surrogate, Batcher()
    theta = jax.vmap(coordinates.from_user)(points)
    inside = coordinates.user_domain.contains(points) & surrogate.prior.domain.contains(theta)
    theta = jnp.where(inside[:, None], surrogate.prior.domain.wrap(theta), surrogate.first_point())

    def by_charts() -> jax.Array:
        x = surrogate.whitening.whiten(surrogate.window.wrap(theta))
        return surrogate.estimate(x, batcher).log_fit + surrogate.log_prior(theta, batcher)

    if model is None or not model.callable_anywhere:
        values = by_charts()
    else:
        values = jax.lax.cond(atlas.true_share > 0, lambda: Evaluator(model).log_densities(theta), by_charts)
    values -= atlas.log_total + jax.vmap(coordinates.log_jacobian)(theta)
    return jnp.where(inside, nan_to_impossible(values), -jnp.inf)
