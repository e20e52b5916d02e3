"""A finished atlas: more samples from it, and its density."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance
from .._core.batching import Batcher
from .._core.stages import stage
from .._core.status import Fault, flag
from .._core.trees import is_traced, record, repeat_while, static, when
from .._geometry.evaluation import num_slots
from .._target.coordinates import Coordinates
from .._target.model import Model, nan_to_impossible
from . import monitoring, pool, rounds, sampling
from .audit import REMEMBERED_PROBES, Audited
from .mixture import Mixture
from .options import UNLIMITED, error_limit
from .pool import SURPLUS_DRAWS, Contribution, Reservoir, Totals
from .sampling import Batch, Sequences
from .surrogate import Surrogate
from .trained import Trained

_MOST_TRIES = 1000  # for each draw wanted, in case almost none has weight


@record
class Finished:
    surrogate: Surrogate
    mixture: Mixture
    emulator: Trained | None
    log_total: jax.Array  # the evidence less the likelihood's constant
    true_share: jax.Array  # of the draws, that the charts must leave to the model itself
    efficiency: jax.Array  # the effective share of the draws within the bounds
    fingerprint: jax.Array  # the log density at the first chart, by which the target is known again
    detached: bool = static(default=False)  # read from a file, and missing functions that it needs


class _Drawing(NamedTuple):
    reservoir: Reservoir
    totals: Totals
    sequences: Sequences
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
    surrogate, seed = atlas.surrogate, chance.split_in_three(chance.seed_of(key))[0]
    if _is_known_to_be_zero(atlas.true_share):
        model = None

    def add_batch(state: _Drawing) -> _Drawing:
        luck = rounds.luck_of(seed, state.batches)
        proposed = sampling.propose(
            luck.sequences,
            surrogate.frame,
            surrogate.window,
            atlas.mixture,
            state.sequences,
            state.tries,
            batcher,
        )
        batch = sampling.weigh(surrogate, proposed.density, proposed.x, proposed.filled, batcher)
        audited, calls = _audited_weights(atlas, model, batch, proposed.filled, luck.probes, batcher)
        new = Contribution(
            batch.theta, audited.log_weights, audited.sums, proposed.filled, state.tries, atlas.efficiency
        )
        reservoir, totals = rounds.keep(state.reservoir, state.totals, new, luck.thinning)
        tries = _next_tries(totals, atlas.efficiency, count, num_slots(len(surrogate.frame.centre)))
        return _Drawing(reservoir, totals, proposed.sequences, state.batches + 1, state.calls + calls, tries)

    last = repeat_while(
        lambda state: state.tries > 0, add_batch, _begin(atlas.mixture, count), using=(key, atlas)
    )
    return _conclude(last.reservoir, last.totals, last.calls)


def _is_known_to_be_zero(share: jax.Array) -> bool:
    """In NumPy, since inside a `jit` even a comparison of constants is traced."""
    return not is_traced(share) and not np.asarray(share)


def _audited_weights(
    atlas: Finished, model: Model | None, batch: Batch, count: Any, offset: jax.Array, batcher: Batcher
) -> tuple[Audited, Any]:
    emulator, most = atlas.emulator, np.int32(UNLIMITED * (model is not None))
    weighed: tuple[Batch, Any, Any] = batch, atlas.true_share, np.False_
    if model and model.callable_anywhere and emulator and not _is_known_to_be_zero(emulator.true_share):

        def emulated(_: Any) -> tuple[Batch, Any, Any]:
            new = emulator.stand_in(model, atlas.surrogate.frame, batch, count, batcher)
            return new, emulator.true_share, emulator.widened

        weighed = when(emulator.true_share > 0, emulated, weighed)
    batch, share, sharp = weighed
    return rounds.audited_weights(model, batch, share, most, offset, batcher, sharp)


@stage
def _conclude(reservoir: Reservoir, totals: Totals, calls: jax.Array) -> Drawn:
    error = jnp.where(totals.sums.probes >= REMEMBERED_PROBES, totals.sums.error, 0)
    status = flag(Fault.LARGE_ERROR, ~(error < error_limit(reservoir.theta.shape[1])))
    return Drawn(pool.samples_of(reservoir, totals, jnp.array(True)), calls, error, status)


@stage(static=("count",))
def _begin(mixture: Mixture, count: int) -> _Drawing:
    size, zero = mixture.centre.shape[1], jnp.int32(0)
    first = Reservoir.empty(count, size), Totals.zero(), Sequences.start(mixture)
    return _Drawing(*first, zero, zero, jnp.int32(min(count + SURPLUS_DRAWS, num_slots(size))))


@stage(work="brief")
def _next_tries(totals: Totals, efficiency: jax.Array, count: Any, slots: Any) -> jax.Array:
    tried, unfilled = totals.tries / efficiency, (count - totals.filled) * (totals.ess == 0)
    wanted = jnp.maximum(unfilled, jnp.floor(monitoring.draws_for(count, efficiency) - totals.draws))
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
        x = surrogate.frame.to_frame(surrogate.window.wrap(theta))
        return surrogate.estimate(x, batcher).log_fit + surrogate.log_prior(theta, batcher)

    if model is None or not model.callable_anywhere:
        values = by_charts()
    else:
        by_model = partial(batcher.map, model.log_density, theta, model.call_bytes)
        values = jax.lax.cond(atlas.true_share > 0, lambda: by_model()[0], by_charts)
    values -= atlas.log_total + jax.vmap(coordinates.log_jacobian)(theta)
    return jnp.where(inside, nan_to_impossible(values), -jnp.inf)
