"""One round: draw, audit, and then learn from the draws, or keep them, or both."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.stages import stage
from .._core.trees import when
from .._geometry.evaluation import Values, evaluate
from .._search.climbing import step_allowance
from .._search.region import Region
from .._target import derivatives
from .._target.model import Calls, Model
from . import audit, control, fitting, growth, pool, sampling, scouting
from .audit import Audited
from .control import Monitor, Outcome, Prices
from .mixture import Mixture
from .options import Limits, Sizes
from .pool import Contribution, Reservoir, Totals
from .sampling import Batch, Proposed, Sequences
from .scouting import Origins, Scouts
from .surrogate import Surrogate

_NO_CALLS = Calls(*np.zeros(len(Calls._fields), np.int32))


class State(NamedTuple):
    surrogate: Surrogate
    mixture: Mixture
    sequences: Sequences
    reservoir: Reservoir
    totals: Totals
    monitor: Monitor


class Setting(NamedTuple):
    """What no round changes."""

    key: jax.Array
    model: Model
    region: Region
    limits: Limits
    sizes: Sizes
    batcher: Batcher


class Chance(NamedTuple):
    """One round's random numbers."""

    sequences: jax.Array  # a key that all rounds share
    scouts: jax.Array
    probes: jax.Array
    thinning: jax.Array


@stage
def chance_of(key: jax.Array, number: Any) -> Chance:
    shared, own = jax.random.split(key)
    scouts, offsets = jax.random.split(jax.random.fold_in(own, number))
    return Chance(shared, scouts, *jax.random.uniform(offsets, (2,)))


def step(setting: Setting, state: State) -> State:
    key, model, region, limits, sizes, batcher = setting
    surrogate, mixture, sequences, reservoir, totals, monitor = state
    chance = chance_of(key, monitor.rounds)
    prices = Prices(*(derivatives.cost(model, order).evaluations(model.size) for order in (sizes.order, 1)))
    prices = prices._replace(scout_step=prices.scout_step * step_allowance(model, 1))
    plan = control.plan(monitor, totals, mixture, limits, prices, batcher)

    frame = surrogate.frame
    proposed = sampling.propose(
        chance.sequences, frame, surrogate.window, mixture, sequences, plan.tries, batcher
    )
    batch = sampling.weigh(surrogate, proposed.density, proposed.x, proposed.count, batcher)
    audited, probed = audited_weights(model, batch, plan.share, plan.most_probes, chance.probes, batcher)
    new = Contribution(batch.theta, audited.log_weights, audited.sums, proposed.count, plan.tries, plan.worth)
    reservoir, totals = when(plan.keep, lambda kept: keep(*kept, new, chance.thinning), (reservoir, totals))

    def send_scouts(_: Any) -> tuple[Scouts, Calls]:
        origins = Origins(region, mixture, proposed, batch, audited)
        return scouting.scout(chance.scouts, model, surrogate, origins, plan.scouting, batcher)

    def learn(learner: _Learner) -> _Learner:
        surrogate, mixture, _, outcome = learner
        sites, unreached = growth.choose_sites(surrogate, batch, audited, scouts, plan.tries, plan.wants)
        mixture, sequences = _refit(mixture, proposed, audited, batch)
        outcome = outcome._replace(unreached=unreached)
        if model.callable_anywhere:
            charted = growth.make_charts(
                model, frame, sites.theta, sites.count, plan.precision, sizes.order, batcher
            )
            surrogate, mixture = growth.grow(surrogate, mixture, sites, charted)
            outcome = outcome._replace(charts=charted.calls, sites=sites.count)
        return _Learner(surrogate, mixture, sequences, outcome)

    scouts, scouted = Scouts.none(batch), _NO_CALLS
    if model.callable_anywhere:
        scouts, scouted = when(plan.scout, send_scouts, (scouts, scouted))
    nothing = np.zeros((), batch.x.dtype)
    outcome = Outcome(batch, audited, proposed.count, nothing, probed, scouted, _NO_CALLS, np.int32(0))
    surrogate, mixture, sequences, outcome = when(
        plan.learn, learn, _Learner(surrogate, mixture, proposed.sequences, outcome)
    )
    monitor, totals = control.review(monitor, totals, plan, outcome, limits)
    return State(surrogate, mixture, sequences, reservoir, totals, monitor)


class _Learner(NamedTuple):
    surrogate: Surrogate
    mixture: Mixture
    sequences: Sequences
    outcome: Outcome


def audited_weights(
    model: Model | None, batch: Batch, share: Any, most: Any, offset: jax.Array, batcher: Batcher
) -> tuple[Audited, Any]:
    """The batch's weights with a `share` of true values among them, and the calls that those took."""
    probes = audit.choose_probes(batch, share, most, offset)
    if model is None or not model.callable_anywhere:
        values = Values(batch.log_ratio, batch.log_ratio, np.int32(0))  # type: ignore[arg-type]
    else:
        values = evaluate(model, probes.theta, probes.count, batcher)
    return audit.correct(batch, probes, values), values.calls


def keep(
    reservoir: Reservoir, totals: Totals, new: Contribution, offset: jax.Array
) -> tuple[Reservoir, Totals]:
    reservoir, totals, full = pool.add(reservoir, totals, new)
    return when(full, lambda kept: pool.thin(*kept, offset), (reservoir, totals))


@stage
def _refit(mixture: Mixture, proposed: Proposed, audited: Audited, batch: Batch) -> tuple[Mixture, Sequences]:
    # Histograms lose most in thin tails, so the mixture aims at a slightly flattened posterior.
    flattening = 0.4 / (batch.x.shape[1] + 1) ** 0.7
    log_weights = audited.log_weights - flattening * jnp.where(
        jnp.isfinite(audited.log_weights), audited.log_weights + batch.log_proposal - audited.log_mean, 0
    )
    log_weights -= audit.log_robust_mean(log_weights, proposed.count)
    # Capped, so that one stray draw cannot pull the whole mixture to itself.
    log_weights = jnp.minimum(log_weights, jnp.log(jnp.maximum(proposed.count, 1).astype(float)) / 2)
    places = jnp.cumsum(proposed.inside) - 1
    fitted = fitting.refit(mixture, proposed.tries, log_weights[places], proposed.inside)
    return fitted, Sequences.start(mixture, proposed.sequences.epoch + 1)
