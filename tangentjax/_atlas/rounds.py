"""The rounds in which proposal and charts improve in turn."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.progress import Progress
from .._core.stages import stage
from .._core.trees import is_traced, repeat_while
from .._target.model import Model
from . import adaptation, probing, refine
from .charting import make_charts
from .options import Sizes
from .proposal import Proposal
from .surrogate import Surrogate

# The rounds end early after this many in a row that needed no chart and left the proposal settled.
_QUIET_ROUNDS = 4
_LEAST_ROUNDS = 8  # which the proposal needs to come near its best


class Tally(NamedTuple):
    charted: jax.Array
    probed: jax.Array
    undefined: jax.Array  # whether the model was NaN where the surrogate has mass
    rounds: jax.Array
    quiet: jax.Array


class Building(NamedTuple):
    surrogate: Surrogate
    proposal: Proposal
    tally: Tally


def begin(surrogate: Surrogate, proposal: Proposal, charted: jax.Array) -> Building:
    zero, no = jnp.int32(0), jnp.array(False)
    return Building(surrogate, proposal, Tally(charted, zero, no, zero, zero))


def improve(
    key: jax.Array,
    model: Model,
    state: Building,
    limit: Any,
    sizes: Sizes,
    batcher: Batcher,
    progress: Progress,
) -> Building:
    """Goes on until `limit` rounds have run in all, or they have long been quiet."""

    def one_round(state: Building) -> Building:
        surrogate, proposal, tally = state
        if not is_traced(tally):
            progress(f"refining the atlas, round {int(tally.rounds) + 1} of at most {sizes.rounds}", state)
        survey_key, probe_key = jax.random.split(jax.random.fold_in(key, tally.rounds))
        proposal, last = adaptation.fit(survey_key, surrogate, proposal, sizes.draws, batcher)
        probes = truth = None
        probed = charted = 0
        undefined = False
        if sizes.probes:
            probes = probing.choose_probes(probe_key, last.found, last.scouts, sizes.probes)
            truth, probed = probing.true_log_fit(model, probes.points.theta, batcher)
            undefined = probing.meets_undefined(last.found, probes, truth)
        if sizes.new_charts:
            theta, count = refine.place_charts(surrogate, last.found, probes, truth, tally.rounds, sizes)
            charts, charted = make_charts(model, surrogate.frame, theta, count, sizes.order, batcher)
            surrogate = refine.add_charts(surrogate, charts, tally.rounds, sizes)
        return Building(surrogate, proposal, _count(tally, charted, probed, undefined, last.settled))

    def unfinished(state: Building) -> jax.Array:
        return _unfinished(state.tally, limit)

    return repeat_while(unfinished, one_round, state, using=(key, model, limit)) if sizes.rounds else state


@stage
def _unfinished(tally: Tally, limit: Any) -> jax.Array:
    return (tally.rounds < limit) & ((tally.quiet < _QUIET_ROUNDS) | (tally.rounds < _LEAST_ROUNDS))


@stage
def _count(tally: Tally, charted: Any, probed: Any, undefined: Any, settled: jax.Array) -> Tally:
    return Tally(
        tally.charted + jnp.int32(charted),
        tally.probed + jnp.int32(probed),
        tally.undefined | undefined,
        tally.rounds + 1,
        jnp.where((charted == 0) & settled, tally.quiet + 1, 0),
    )
