"""One round: draw, audit, and then learn from the draws, or keep them, or both."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance
from .._core.batching import Batcher
from .._core.lean import nan_to_num
from .._core.selecting import running_count
from .._core.stages import stage
from .._core.trees import when
from .._geometry.charts import chart_cost
from .._geometry.evaluation import Values, evaluate, work_on_draws
from .._search.climbing import step_price
from .._search.region import Region
from .._target.model import Calls, Model
from . import audit, emulating, fitting, growth, planning, pool, sampling, scouting, stopping
from .appraisal import Camps, Origins
from .audit import Audited
from .emphasis import log_emphasis
from .emulator import Emulator
from .mirroring import Mirrors
from .mixture import Mixture
from .monitoring import Monitor, Outcome, Prices
from .options import Limits, Sizes
from .pool import Contribution, Reservoir, Totals
from .sampling import Batch, Proposed, Sequences
from .scouting import Report, Scouts
from .surrogate import Surrogate

_FLATTENING, _FLATTENED = 0.4, (-7.0, 2.0)  # its strength, and its range in log density about a usual draw's
_NO_CALLS = Calls(*np.zeros(len(Calls._fields), np.int32))


class State(NamedTuple):
    surrogate: Surrogate
    mixture: Mixture
    sequences: Sequences
    camps: Camps
    mirrors: Mirrors
    reservoir: Reservoir
    totals: Totals
    monitor: Monitor
    emulator: Emulator | None


class Setting(NamedTuple):
    """What no round changes."""

    seed: jax.Array
    model: Model
    region: Region
    limits: Limits
    sizes: Sizes
    batcher: Batcher


class Luck(NamedTuple):
    """One round's random numbers."""

    sequences: jax.Array  # a seed that all rounds share
    scouts: jax.Array
    training: jax.Array
    probes: jax.Array
    thinning: jax.Array


@stage(work="brief")
def luck_of(seed: jax.Array, number: Any) -> Luck:
    shared, own = chance.split(seed, 2)
    scouts, offsets, training = chance.split(chance.fold(own, number), 3)
    return Luck(shared, scouts, training, *chance.uniform(offsets, (2,)))


def step(setting: Setting, state: State) -> State:
    seed, model, region, limits, sizes, batcher = setting
    surrogate, mixture, sequences, camps, mirrors, reservoir, totals, monitor, emulator = state
    luck = luck_of(seed, monitor.rounds)
    prices = Prices(chart_cost(model, sizes.order).evaluations(model.size), step_price(model))
    plan = planning.plan(monitor, totals, mixture, limits, prices, batcher)

    frame = surrogate.frame
    proposed = sampling.propose(
        luck.sequences, frame, surrogate.window, mixture, sequences, plan.tries, batcher
    )
    batch = sampling.weigh(surrogate, proposed.density, proposed.x, proposed.filled, batcher)
    if emulator is None or not model.callable_anywhere:
        audited, probed = audited_weights(model, batch, plan.share, plan.most_probes, luck.probes, batcher)
    else:
        this = emulating.Round(
            plan, monitor.tuition, batch, proposed.filled, luck.training, luck.probes, frame, mirrors
        )
        emulator, batch, audited, probed = emulating.audited_weights(model, emulator, this, batcher)
    new = Contribution(
        batch.theta, audited.log_weights, audited.sums, proposed.filled, plan.tries, plan.worth
    )
    reservoir, totals = when(plan.keep, lambda kept: keep(*kept, new, luck.thinning), (reservoir, totals))

    def send_scouts(_: Report) -> Report:
        origins = Origins(region, mixture, proposed, batch, audited, camps, mirrors)
        return scouting.scout(luck.scouts, model, surrogate, origins, plan.scouting, batcher)

    def learn(learner: _Learner) -> _Learner:
        surrogate, mixture, _, outcome = learner
        sites, unreached = growth.choose_sites(surrogate, batch, audited, report.scouts, plan.wants)
        mixture, sequences = _refit(mixture, proposed, audited, batch)
        outcome = outcome._replace(unreached=unreached)
        if model.callable_anywhere:
            charted = growth.make_charts(
                model, frame, sites.theta, sites.filled, plan.precision, sizes.order, batcher
            )
            surrogate, mixture = growth.grow(surrogate, mixture, sites, charted, report.mirrors)
            outcome = outcome._replace(charts=charted.calls, sites=sites.filled)
        return _Learner(surrogate, mixture, sequences, outcome)

    report = Report(Scouts.none(batch), camps, mirrors, _NO_CALLS)
    if model.callable_anywhere:
        report = when(plan.scout, send_scouts, report)
    nothing = np.zeros((), batch.x.dtype)
    outcome = Outcome(
        batch,
        audited,
        plan.tries,
        proposed.filled,
        plan.scout,
        nothing,
        plan.duties,
        probed,
        report.calls,
        _NO_CALLS,
        np.int32(0),
    )
    surrogate, mixture, sequences, outcome = when(
        plan.learn, learn, _Learner(surrogate, mixture, proposed.sequences, outcome)
    )
    monitor, totals = stopping.review(monitor, totals, outcome, mixture.mass, limits, prices)
    return State(
        surrogate, mixture, sequences, report.camps, report.mirrors, reservoir, totals, monitor, emulator
    )


class _Learner(NamedTuple):
    surrogate: Surrogate
    mixture: Mixture
    sequences: Sequences
    outcome: Outcome


def audited_weights(
    model: Model | None,
    batch: Batch,
    share: Any,
    most: Any,
    offset: jax.Array,
    batcher: Batcher,
    sharp: Any = np.False_,
) -> tuple[Audited, Any]:
    """The batch's weights with a `share` of true values among them, and the calls that those took."""
    probes = audit.choose_probes(batch, share, most, offset, sharp)
    if model is None or not model.callable_anywhere:
        values = Values(batch.log_ratio, batch.log_ratio, np.int32(0))  # type: ignore[arg-type]
    else:
        values = evaluate(model, probes.theta, probes.filled, batcher)
    return audit.correct(batch, probes, values), values.calls


def keep(
    reservoir: Reservoir, totals: Totals, new: Contribution, offset: jax.Array
) -> tuple[Reservoir, Totals]:
    reservoir, totals, full = pool.add(reservoir, totals, new)
    return when(full, lambda kept: pool.thin(*kept, offset), (reservoir, totals))


@stage(work=lambda mixture, *_: work_on_draws(mixture.centre))
def _refit(mixture: Mixture, proposed: Proposed, audited: Audited, batch: Batch) -> tuple[Mixture, Sequences]:
    # Histograms lose most in thin tails, so the mixture aims at a slightly flattened posterior. The limits
    # keep a narrow mode or a funnel's neck, which stand far above the rest, from losing their share.
    size = batch.x.shape[1]
    height = nan_to_num(audited.log_weights + batch.log_proposal - audited.usual)
    log_weights = audited.log_weights - _FLATTENING / (size + 1) ** 0.7 * jnp.clip(height, *_FLATTENED)
    log_weights += log_emphasis(batch, audited)
    log_weights -= audit.log_robust_mean(log_weights, proposed.filled)
    # Capped, so that one stray draw cannot pull the whole mixture to itself.
    log_weights = jnp.minimum(log_weights, jnp.log(jnp.maximum(proposed.filled, 1).astype(float)) / 2)
    places = running_count(proposed.inside) - 1
    fitted = fitting.refit(mixture, proposed.tries, log_weights[places], proposed.inside)
    return fitted, Sequences.start(mixture, proposed.sequences.epoch + 1)
