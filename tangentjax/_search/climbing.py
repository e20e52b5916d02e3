"""Many climbs in lockstep."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.lean import nan_to_num, quotient
from .._core.linalg import largest
from .._core.stages import stage
from .._core.trees import choose, take
from .._geometry.evaluation import work_on_derivatives
from .._geometry.local import Local
from .._target import derivatives
from .._target.model import Calls, Model
from . import stepping
from .stepping import NEGLIGIBLE_GAIN, Climber

SLOTS = 64  # climbs at a time
NEVER = 2**20  # steps between halvings, for climbs that are not to race
STEPS, USUAL_STEPS = 50, 16  # that a climb may take, and that it is expected to
_SLIGHT_GAIN = 0.3  # in log density, as is the next
_UNCONFIRMED_DEPTH = 20.0  # below the leader, where a peak is not worth a Jacobian to confirm it


class Starts(NamedTuple):
    theta: jax.Array  # (SLOTS, s)
    steps: jax.Array  # (SLOTS,), the most for each, and zero in an empty slot
    tether: jax.Array  # (SLOTS, s): directions softer than this inverse length hardly move
    tolerance: jax.Array  # (SLOTS,), in log density; zero goes on to the very top, where a spike may stand
    size: jax.Array  # (SLOTS, s): the scale on which the model is expected to change, or infinity if unknown

    @classmethod
    def untethered(cls, theta: jax.Array, steps: jax.Array, size: Any, polished: int = 0) -> "Starts":
        """The first few are `polished`."""
        tolerance = jnp.where(jnp.arange(SLOTS) < polished, 0, NEGLIGIBLE_GAIN).astype(theta.dtype)
        return cls(theta, jnp.int32(steps), jnp.zeros_like(theta), tolerance, jnp.zeros_like(theta) + size)

    @classmethod
    def tethered(cls, theta: jax.Array, steps: jax.Array, tether: jax.Array) -> "Starts":
        """These have only to reach the crest, and more steps would slide along it."""
        return cls(theta, jnp.int32(steps), tether, jnp.full(SLOTS, _SLIGHT_GAIN, theta.dtype), 1 / tether)


class Ends(NamedTuple):
    local: Local  # each (SLOTS, ...), with the tether in the metric
    converged: jax.Array  # and not merely polished, which is no new visit
    calls: Calls
    planned: jax.Array  # the evaluations that count against the allowance, which are the same on any mesh


def step_allowance(model: Model, steps: int) -> int:
    """BFGS learns one direction of the metric a step, where a Jacobian gives them all."""
    return steps * (1 + (model.observation.form == "scalar") * (1 + model.size // 6))


def step_price(model: Model) -> int:
    """In evaluations."""
    return derivatives.cost(model, 1).evaluations(model.size) * step_allowance(model, 1)


class _Race(NamedTuple):
    climbers: Climber
    steps: jax.Array
    planned: jax.Array  # evaluations
    jacobians: jax.Array  # and the next, with any padding
    values: jax.Array


@stage(work=work_on_derivatives, static=("batcher",))
def climb(model: Model, starts: Starts, halving: Any, allowance: Any, batcher: Batcher) -> Ends:
    """Climbs from each start, spending at most `allowance` evaluations.

    Every `halving` steps the less promising half is dropped (successive halving, Karnin et al. 2013), until
    an eighth of the slots are left.
    """
    cost, point_bytes = derivatives.cost(model, 1), derivatives.working_bytes(model, 1)
    price, most_values = cost.evaluations(model.size), stepping.most_secant_steps(model)
    # In a batch, all take as many secant steps as any does.
    grain = 1 if most_values else 2

    def running(race: _Race) -> jax.Array:
        quota = SLOTS >> jnp.minimum(quotient(race.steps, halving), 3)
        left = jnp.maximum(allowance - race.planned, 0)
        affordable = batcher.affordable(quotient(left, price + most_values), grain)
        return jnp.int32(jnp.minimum((race.climbers.steps_left > 0).sum(), jnp.minimum(quota, affordable)))

    def advance(race: _Race) -> _Race:
        climbers, count, slot = race.climbers, running(race), jnp.arange(SLOTS, dtype=jnp.int32)
        active = climbers.steps_left > 0
        # Heights are compared as differences, which float32 resolves.
        lead = climbers.promise - jnp.where(active, climbers.promise, -jnp.inf).max()
        order = largest(jnp.where(active, nan_to_num(lead).clip(-1e30), -jnp.inf), SLOTS)
        before = take(climbers, order)
        one = partial(stepping.advance, model, race.steps == 0)
        (after, values), jacobians = batcher.map(one, before, point_bytes, count, grain)
        after = choose(slot < count, after, before._replace(steps_left=0 * before.steps_left))
        height = after.here.log_density
        done = after.converged & (height < height.max() - _UNCONFIRMED_DEPTH)
        after, planned = after._replace(steps_left=after.steps_left * ~done), batcher.padded(count, grain)
        return _Race(
            take(after, jnp.zeros_like(order).at[order].set(slot)),
            race.steps + stepping.pace(model),
            jnp.int32(race.planned + planned * price + (values * (slot < planned)).sum()),
            race.jacobians + jnp.int32(jacobians),
            race.values + batcher.turns_in_lockstep(values, point_bytes, grain),
        )

    zero = jnp.int32(0)
    race = _Race(jax.vmap(partial(stepping.begin, model))(*starts), zero, zero, zero, zero)
    race = jax.lax.while_loop(lambda race: running(race) > 0, advance, race)
    converged = race.climbers.converged & (starts.tolerance > 0)
    return Ends(race.climbers.here, converged, Calls(race.values).plus(cost, race.jacobians), race.planned)
