"""One round: draw, audit, and then keep the draws, or refine the atlas by them, or both."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import Batcher
from tangentjax._core.selecting import running_count
from tangentjax._core.stages import stage
from tangentjax._core.trees import either, on_host, when
from tangentjax._driver import teaching
from tangentjax._driver.engine import Engine
from tangentjax._driver.ledger import Spending
from tangentjax._driver.limits import Limits
from tangentjax._driver.monitor import Monitor, Outcome
from tangentjax._driver.planning import Plan
from tangentjax._estimate.audit import Audited, log_robust_mean
from tangentjax._estimate.leverage import Leverage
from tangentjax._estimate.reservoir import Contribution, Reservoir, Totals, keep
from tangentjax._estimate.weighing import Batch, Proposed, propose, reweigh, weigh
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._geometry.group import Group
from tangentjax._proposal.proposal import Proposal
from tangentjax._refinement.mode_jumps import Finds, Origins
from tangentjax._refinement.seeding import Seeds
from tangentjax._search.region import Region
from tangentjax._surrogate.charts.interpolation import ChartSurrogate
from tangentjax._surrogate.emulator import Emulator
from tangentjax._surrogate.examples import Examples
from tangentjax._surrogate.surrogate import Lesson


class State(NamedTuple):
    """All that a run knows of its atlas."""

    surrogate: ChartSurrogate
    proposal: Proposal
    group: Group
    emulator: Emulator | None
    examples: Examples | None
    reservoir: Reservoir
    totals: Totals
    monitor: Monitor
    seeds: Seeds
    status: jax.Array  # from before the rounds


class Keys(NamedTuple):
    """One round's randomness."""

    proposal: jax.Array  # the same in every round
    training: jax.Array
    jumps: jax.Array  # uniform numbers, as are the rest
    shares: jax.Array
    probes: jax.Array
    thinning: jax.Array


@stage(static=("for_jumps",))
def keys_of(key: jax.Array, number: Any, for_jumps: tuple[int, int]) -> Keys:
    shared, training, own = jax.vmap(jax.random.fold_in, (None, 0))(
        key, jnp.array([0, 2 * number + 1, 2 * number + 2])
    )
    unit = jax.random.uniform(own, (3 + math.prod(for_jumps),))
    return Keys(shared, training, unit[3:].reshape(for_jumps), unit[0], unit[1], unit[2])


class Rounds(NamedTuple):
    """What no round changes."""

    key: jax.Array
    engine: Engine
    evaluator: Evaluator
    region: Region
    limits: Limits
    order: int  # of the derivatives

    def plan(self, state: State) -> Plan:
        masses, engine = state.proposal.components.mass, self.engine
        plan = engine.planner.plan(
            state.monitor, state.totals, masses, state.group.filled, engine.jumps, self.limits
        )
        return plan._replace(tasks=on_host(plan.tasks))

    def step(self, state: State, plan: Plan) -> State:
        for_jumps, tasks = self.engine.jumps.unit_shape(self.evaluator.size), plan.tasks
        keys = keys_of(self.key, state.monitor.rounds, for_jumps)
        state, proposed, batch = self.draw(keys, state, plan)
        state, batch = self.emulate(keys, state, plan, proposed, batch)
        state, audited, probes = self.audit(keys, state, plan, proposed, batch)
        state = when(tasks.keep, lambda state: self.keep(keys, state, plan, proposed, batch, audited), state)

        origins = Origins(self.region, state.proposal.components, proposed, batch, audited, state.group)
        finds = self.jump(keys, state, plan, origins)
        nothing = np.zeros((), batch.x.dtype), Calls.none(), np.int32(0)
        state, unreached, charts, sites = either(
            tasks.refine, lambda: self.refine(state, plan, origins, finds), lambda: (state, *nothing)
        )

        spent = Spending(probes, finds.calls, charts, sites)
        outcome = Outcome(
            batch.x, audited, plan.tries, proposed.filled, tasks.jump, unreached, tasks.emulation, spent
        )
        masses = state.proposal.components.mass
        monitor, totals = self.engine.stopping.review(
            state.monitor, state.totals, outcome, masses, self.limits
        )
        return state._replace(group=finds.group, totals=totals, monitor=monitor)

    def draw(self, keys: Keys, state: State, plan: Plan) -> tuple[State, Proposed, Batch]:
        """From the proposal, weighed on the charts."""
        surrogate, batcher = state.surrogate, self.evaluator.batcher
        proposal, proposed = propose(
            keys.proposal,
            keys.shares,
            state.proposal,
            surrogate.whitening,
            surrogate.window,
            plan.tries,
            batcher,
        )
        batch = weigh(surrogate, proposed.density, proposed.x, proposed.filled, batcher)
        return state._replace(proposal=proposal), proposed, batch

    def emulate(
        self, keys: Keys, state: State, plan: Plan, proposed: Proposed, batch: Batch
    ) -> tuple[State, Batch]:
        """Trains a surrogate if that is due, and weighs the draws on it. It has seen none of them."""
        if state.emulator is None or state.examples is None:
            return state, batch
        part, place = plan.tasks.emulation, (self.evaluator.model, state.surrogate.whitening)
        lesson = Lesson(state.examples, state.monitor.training.examples, state.group, part.afresh, part.train)
        emulator = when(
            part.train, lambda old: old.train(keys.training, part.level, lesson, *place), state.emulator
        )

        def emulated(batch: Batch) -> Batch:
            points = batch.x, batch.theta
            return reweigh(
                batch, *emulator.predict(part.level, points, proposed.filled, *place, self.evaluator.batcher)
            )

        return state._replace(emulator=emulator), when(part.emulate, emulated, batch)

    def audit(
        self, keys: Keys, state: State, plan: Plan, proposed: Proposed, batch: Batch
    ) -> tuple[State, Audited, Calls]:
        """Calls the model at some of the draws, and keeps the values as examples if they are wanted."""
        audit, evaluator, part = self.engine.audit, self.evaluator, plan.tasks.emulation
        emulator, examples, count = state.emulator, state.examples, state.monitor.training.examples
        sharp = np.False_ if emulator is None else emulator.is_calibrated(part.level)
        probes = audit.choose(batch, proposed.untried, plan.share, plan.most_probes, keys.probes, sharp)

        def by_values() -> tuple[State, Any, Calls]:
            if not evaluator.model.callable_anywhere:
                return state, batch.log_ratio, Calls.none()
            values = evaluator.values(probes.theta, probes.filled)
            return state, values.log_fit, values.calls

        def by_predictions() -> tuple[State, Any, Calls]:
            assert emulator and emulator.decoder and examples and examples.codes
            unchanged = emulator.decoder, Calls.none()
            scores = len(emulator.decoder.basis)
            decoder, calls = when(part.pilot, lambda _: teaching.pilot(evaluator, batch, scores), unchanged)
            codes, log_fit, calls = teaching.encode(evaluator, decoder, examples.codes, count, probes, calls)
            decoded = dataclasses.replace(emulator, decoder=decoder)
            return state._replace(emulator=decoded, examples=examples._replace(codes=codes)), log_fit, calls

        decodes = emulator is not None and emulator.decoder is not None
        state, log_fit, calls = either(part.remember, by_predictions, by_values) if decodes else by_values()
        audited = audit.correct(batch, probes, log_fit)
        if state.examples is not None:
            taught = when(
                part.remember, lambda old: teaching.remember(old, count, batch, audited), state.examples
            )
            state = state._replace(examples=taught)
        return state, audited, calls

    def keep(
        self, keys: Keys, state: State, plan: Plan, proposed: Proposed, batch: Batch, audited: Audited
    ) -> State:
        new = Contribution(
            batch.theta, audited.log_weights, audited.sums, proposed.filled, plan.tries, plan.worth
        )
        reservoir, totals = keep(state.reservoir, state.totals, new, keys.thinning, state.surrogate.window)
        return state._replace(reservoir=reservoir, totals=totals)

    def jump(self, keys: Keys, state: State, plan: Plan, origins: Origins) -> Finds:
        """Looks for mass where the proposal does not go."""
        engine, nothing = self.engine, Finds.none(origins.batch, state.group)
        if not self.evaluator.model.callable_anywhere:
            return nothing
        means = state.surrogate, self.evaluator, engine.searcher.multistart, plan.jumping
        return when(plan.tasks.jump, lambda _: engine.jumps.run(keys.jumps, origins, *means), nothing)

    def refine(
        self, state: State, plan: Plan, origins: Origins, finds: Finds
    ) -> tuple[State, Any, Calls, Any]:
        """Refits the proposal and grows the atlas. Also returns the unreached mass and the cost."""
        growth, surrogate, (_, _, proposed, batch, audited, _) = self.engine.growth, state.surrogate, origins
        leverage, batcher = self.engine.audit.leverage, self.evaluator.batcher.alone
        proposal, log_aim = _refit(state.proposal, proposed, batch, audited, leverage, batcher)
        sites, unreached = growth.choose_sites(surrogate, batch, audited, log_aim, finds, plan.wants)
        if not self.evaluator.model.callable_anywhere:
            return state._replace(proposal=proposal), unreached, Calls.none(), np.int32(0)
        charted = growth.chart(self.evaluator, surrogate.whitening, sites, plan.precision, self.order)
        surrogate, proposal, born = growth.add(surrogate, proposal, sites, charted)
        place = finds.group, surrogate.whitening, surrogate.window
        proposal = when(plan.tasks.copy, lambda old: growth.add_copies(old, born, *place), proposal)
        return state._replace(surrogate=surrogate, proposal=proposal), unreached, charted.calls, sites.filled


@stage(static=("batcher",))
def _refit(
    proposal: Proposal,
    proposed: Proposed,
    batch: Batch,
    audited: Audited,
    leverage: Leverage,
    batcher: Batcher,
) -> tuple[Proposal, jax.Array]:
    """Towards the posterior times the factor by which it is to aim higher, whose log is returned too."""
    log_aim = leverage.log_aim(batch.theta, audited.log_weights - audited.log_mean)
    log_weights = audited.log_weights + log_aim
    log_weights -= log_robust_mean(log_weights, proposed.filled)
    # Capped, so that one stray draw cannot pull the whole proposal to itself.
    log_weights = jnp.minimum(log_weights, jnp.log(jnp.maximum(proposed.filled, 1).astype(float)) / 2)
    places = running_count(proposed.inside) - 1
    return proposal.refit(proposed.tries, log_weights[places], proposed.inside, batcher), log_aim
