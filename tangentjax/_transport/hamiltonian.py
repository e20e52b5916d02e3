"""Hamiltonian Monte Carlo in a map's coordinates (Parno and Marzouk 2018), for many chains in step.

The target is q^(1 - beta) p^beta, where p is the posterior and q the map's own density. Every leg of a run,
whatever it is for, goes through `travel`, so the model is compiled once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.batching import round_up
from tangentjax._core.stages import stage
from tangentjax._core.trees import choose, settings, write_at
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._target.model import Model
from tangentjax._transport.line import Line
from tangentjax._transport.maps import Transport, log_normal, pulled_back
from tangentjax._transport.strata import Strata


class Point(NamedTuple):
    """Where a chain is. The log density is NaN until it has been evaluated."""

    y: jax.Array
    log_density: jax.Array  # of y, as is the score
    score: jax.Array


class Tuning(NamedTuple):
    step: jax.Array
    own: jax.Array  # (chains,): each one's factor on the step, which is 1 after the warm-up
    stiffness: jax.Array  # (chains, s): each chain's own curvatures, while they explore apart
    duration: jax.Array  # of the average trajectory
    most_steps: jax.Array

    @property
    def steps(self) -> jax.Array:
        return jnp.clip(self.duration / self.step, 1, self.most_steps)


class Leg(NamedTuple):
    """A stretch of the run."""

    records: jax.Array
    spacing: jax.Array  # trajectories from one record to the next, on average
    beta: jax.Array  # (chains,), at its start
    rate: jax.Array  # at which the step size adapts
    apart: jax.Array  # whether each chain tunes itself, and raises its beta to 1 on the way
    braking: jax.Array  # whether a chain that is rejected shortens its own step
    direct: jax.Array  # whether to draw from q instead


class Window(NamedTuple):
    """A leg's records, each with a row for every chain."""

    points: Point
    log_ratio: jax.Array  # log p - log q


class Travelled(NamedTuple):
    chains: Point
    tuning: Tuning
    window: Window
    calls: Calls
    trajectories: jax.Array
    divergences: jax.Array  # for each chain, on average


class _Phase(NamedTuple):
    """A point in the map's coordinates."""

    z: jax.Array
    log_ratio: jax.Array
    pull: jax.Array  # the gradient of the log ratio
    point: Point


class _Outcome(NamedTuple):
    phase: _Phase
    acceptance: jax.Array  # NaN if it says nothing of the step size
    diverged: jax.Array
    stiffness: jax.Array


class _Move(NamedTuple):
    phase: _Phase
    step: jax.Array
    stiffness: jax.Array
    beta: jax.Array
    normal: jax.Array
    unit: jax.Array  # two uniform numbers


@settings
class Hamiltonian:
    chains: int = 32
    acceptance: float = 0.85
    divergence: float = 100.0  # the energy error that counts as one
    divergence_cost: float = 10.0  # in acceptance, when the step size adapts
    short_share: float = 0.15  # of the trajectories, whose step is anything down to zero
    # Under a vague prior most draws all but overflow the model, so an exploring chain may start again.
    redraws: int = 4
    overflow: float = 1e10  # in log density
    brake: tuple[float, float] = (0.5, 1.25)  # on its own step, after a hopeless trajectory and after another
    learning: float = 0.25  # the rate for a chain's own stiffness

    def price(self, evaluator: Evaluator) -> Any:
        """Of one step of every chain, in evaluations."""
        batch = evaluator.batch_size(self.chains, 0, self.chains)
        return 2 * round_up(self.chains, batch * evaluator.shards)

    @stage(donate_argnums=7)
    def travel(
        self,
        key: jax.Array,
        evaluator: Evaluator,
        space: tuple[Line, Transport, Strata],
        start: tuple[Point, Tuning],
        leg: Leg,
        allowance: jax.Array,
        window: Window,
    ) -> Travelled:
        """It spends at most `allowance` evaluations, and stands still after that."""
        (chains, tuning), size = start, evaluator.size
        total = jnp.int32(jnp.ceil(leg.records * leg.spacing))

        def trajectory(index: jax.Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            phases, tuning, calls, divergences = state
            normal = jax.random.normal(jax.random.fold_in(key, index), (self.chains, size + 3))
            unit = jax.scipy.special.ndtr(normal[:, size:])
            steps = jnp.where(leg.direct, 1, jnp.maximum(jnp.round(tuning.steps * (0.5 + unit[0, 2])), 1))
            steps = jnp.minimum(jnp.int32(steps), (allowance - calls.planned(size)) // self.price(evaluator))
            beta = leg.beta ** jnp.where(leg.apart, 1 - (index + 1) / total, 1).astype(leg.beta.dtype)
            outcomes, spent = evaluator.map(
                lambda model, move: self._move(model, space, leg, steps, index, move),
                _Move(
                    phases, tuning.step * tuning.own, tuning.stiffness, beta, normal[:, :size], unit[:, :2]
                ),
                grain=self.chains,
                cost=Calls(gradient=steps),
            )
            tuning = choose((steps > 0) & ~leg.direct, self._adapted(tuning, outcomes, leg, index), tuning)
            phases = choose(steps > 0, outcomes.phase, phases)
            return phases, tuning, calls.plus(spent), divergences + outcomes.diverged.mean(dtype=float)

        def record(slot: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            state, window = carry
            first, last = (jnp.int32(jnp.ceil(each * leg.spacing)) for each in (slot, slot + 1))
            state = jax.lax.fori_loop(first, last, trajectory, state)
            row = jax.tree.map(lambda leaf: leaf[None], Window(state[0].point, state[0].log_ratio))
            return state, write_at(window, slot, row)

        first = (
            jax.vmap(lambda point: _phase_of(space[1], point))(chains),
            tuning,
            Calls.none(),
            jnp.zeros(()),
        )
        (phases, tuning, calls, divergences), window = jax.lax.fori_loop(
            jnp.int32(0), leg.records, record, (first, window)
        )
        return Travelled(phases.point, tuning, window, calls, total, divergences)

    def _move(
        self,
        model: Model,
        space: tuple[Line, Transport, Strata],
        leg: Leg,
        steps: jax.Array,
        index: jax.Array,
        move: _Move,
    ) -> _Outcome:
        (line, transport, strata), old, beta = space, move.phase, move.beta
        # A chain without a density only evaluates one: where it is, or at a draw of q that is pulled in.
        is_new, is_lost = jnp.isnan(old.log_ratio), ~jnp.isfinite(old.log_ratio) | leg.direct
        is_lost |= leg.apart & (index < self.redraws) & (old.log_ratio < -self.overflow)
        fresh = move.normal * jnp.where(leg.direct, 1, move.unit[0] ** 4)
        start = old._replace(
            z=jnp.where(is_lost & ~is_new, fresh, old.z), pull=jnp.where(is_lost, 0, old.pull)
        )
        # A rare short step lets a chain enter and leave a stiff region.
        step = jnp.where(
            is_lost, 0, move.step * jnp.minimum(move.unit[0] / self.short_share, 0.7 + 0.6 * move.unit[0])
        )
        step = step * jnp.where(leg.apart, jax.lax.rsqrt(move.stiffness), 1)

        def energy(phase: _Phase, momentum: jax.Array) -> jax.Array:
            return (momentum**2 + phase.z**2).sum() / 2 - beta * phase.log_ratio

        def leapfrog(_: jax.Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            phase, momentum, worst = state
            momentum += step / 2 * (beta * phase.pull - phase.z)
            phase = _evaluate(model, line, transport, phase.z + step * momentum)
            momentum += step / 2 * (beta * phase.pull - phase.z)
            error = energy(phase, momentum) - before
            return phase, momentum, jnp.maximum(worst, jnp.where(jnp.isfinite(error), error, 0))

        before = energy(old, move.normal)
        new, momentum, worst = jax.lax.fori_loop(0, steps, leapfrog, (start, move.normal, jnp.zeros(())))
        error, diverged = energy(new, momentum) - before, (worst > self.divergence) & ~is_lost
        acceptance = jnp.exp(-jnp.maximum(error, 0))
        is_valid = jnp.isfinite(new.log_ratio) & strata.contains(new.point.y)
        new = new._replace(log_ratio=jnp.where(is_valid, new.log_ratio, -jnp.inf))
        phase = choose(is_lost | (is_valid & (move.unit[1] < acceptance)), new, old)
        # A smaller step is no cure for a wall, where the density ends.
        acceptance = jnp.where(jnp.isfinite(error), acceptance, jnp.where(diverged | leg.apart, 0, jnp.nan))
        # The secant's slope, and not the force itself, which far from the mass would make every step tiny.
        moved = phase.z - old.z
        change = jnp.abs(beta * (phase.pull - old.pull) / moved - 1) / move.stiffness
        stiffness = move.stiffness * jnp.where(moved != 0, jnp.clip(change, 0.02, 50), 1) ** self.learning
        stiffness = jnp.where(is_lost, 1 + jnp.nan_to_num(jnp.abs(beta * phase.pull), posinf=0), stiffness)
        stiffness = jnp.where(leg.apart, stiffness, 1)
        return _Outcome(phase, jnp.where(is_lost, jnp.nan, acceptance), diverged, stiffness)

    def _adapted(self, tuning: Tuning, outcomes: _Outcome, leg: Leg, index: jax.Array) -> Tuning:
        """By Robbins and Monro's rule."""
        excess = outcomes.acceptance - self.acceptance
        # While chains can brake, the step is for the better half of them.
        is_pooled = tuning.own >= jnp.minimum(jnp.median(tuning.own), 0.9)
        penalised = excess - self.divergence_cost * (outcomes.diverged & ~leg.braking)
        pooled = jnp.nanmean(jnp.where(is_pooled, penalised, jnp.nan))
        pooled = jnp.maximum(jnp.nan_to_num(pooled, nan=-1), -1) / jnp.sqrt(1 + index.astype(float) / 2)
        step = jnp.minimum(tuning.step * jnp.exp(leg.rate * ~leg.apart * pooled), 1)
        braked = jnp.minimum(tuning.own * jnp.where(outcomes.acceptance < 0.05, *self.brake), 1)
        own = jnp.where(
            leg.apart, tuning.own * jnp.exp(jnp.nan_to_num(excess)), jnp.where(leg.braking, braked, 1)
        )
        return tuning._replace(step=step, own=own, stiffness=outcomes.stiffness)


def _phase_of(transport: Transport, point: Point) -> _Phase:
    """Without a call of the model."""
    z, pull, log_det = pulled_back(transport, point.y, point.score)
    return _Phase(z, point.log_density + log_det - log_normal(z), pull + z, point)


def _evaluate(model: Model, line: Line, transport: Transport, z: jax.Array) -> _Phase:
    def log_density(y: jax.Array) -> jax.Array:
        theta, log_slope = line.to_box(y)
        return model.log_density(theta) + log_slope

    (y, log_det), pull_back = jax.vjp(transport.forward, z)
    value, score = jax.value_and_grad(log_density)(y)
    value = jnp.where(jnp.isfinite(value + score.sum()), value, -jnp.inf)
    pull = pull_back((score, jnp.ones_like(log_det)))[0] + z
    return _Phase(z, value + log_det - log_normal(z), pull, Point(y, value, score))
