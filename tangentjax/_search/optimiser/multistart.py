"""Many local optimisations in lockstep."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.batching import round_down
from tangentjax._core.linalg import largest
from tangentjax._core.stages import stage
from tangentjax._core.trees import choose, settings, take
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._geometry.local import Local
from tangentjax._geometry.metrics import metric_of
from tangentjax._search.optimiser.levenberg_marquardt import NEGLIGIBLE_GAIN, Iterate, LevenbergMarquardt
from tangentjax._target.model import Model

SLOTS = 64  # optimisations at a time
STEPS, USUAL_STEPS = 50, 16  # that one may take, and that it is expected to


class Starts(NamedTuple):
    theta: jax.Array  # (SLOTS, s)
    steps: jax.Array  # (SLOTS,), the most for each, and zero in an empty slot
    tether: jax.Array  # (SLOTS, s): directions softer than this inverse length hardly move
    tolerance: jax.Array  # (SLOTS,), in log density; zero goes on to the very top, where a spike may stand
    size: jax.Array  # (SLOTS, s): the scale on which the model is expected to change, or infinity if unknown

    @classmethod
    def free(cls, theta: jax.Array, steps: jax.Array, size: Any = jnp.inf, polished: int = 0) -> "Starts":
        """The first few are `polished`."""
        tolerance = jnp.where(jnp.arange(SLOTS) < polished, 0, NEGLIGIBLE_GAIN).astype(theta.dtype)
        return cls(theta, jnp.int32(steps), jnp.zeros_like(theta), tolerance, jnp.zeros_like(theta) + size)

    @classmethod
    def tethered(cls, theta: jax.Array, steps: jax.Array, tether: jax.Array, gain: float = 0.3) -> "Starts":
        """These have only to come within a `gain` of the crest, and more steps would slide along it."""
        return cls(theta, jnp.int32(steps), tether, jnp.full(SLOTS, gain, theta.dtype), 1 / tether)


class Ends(NamedTuple):
    local: Local  # each (SLOTS, ...), with the tether in the metric
    converged: jax.Array  # and not merely polished, which is no new visit
    calls: Calls


class _Batch(NamedTuple):
    iterates: Iterate
    is_first: jax.Array
    calls: Calls


def _stretch(model: Model) -> int:
    """BFGS learns one direction of the metric a step, so it gets this many for each of a Jacobian's."""
    return 1 + metric_of(model).is_learned * (1 + model.size // 6)


def step_price(evaluator: Evaluator) -> int:
    """In evaluations."""
    return evaluator.price(1) * _stretch(evaluator.model)


@settings
class Multistart:
    optimiser: LevenbergMarquardt = LevenbergMarquardt()
    unconfirmed_depth: float = 20.0  # below the highest end, where a peak is not worth a Jacobian to confirm

    @stage
    def run(self, evaluator: Evaluator, starts: Starts, allowance: Any) -> Ends:
        """Spends at most `allowance` evaluations. If that runs short, the highest go on."""
        model, size, slot = evaluator.model, evaluator.size, jnp.arange(SLOTS, dtype=jnp.int32)
        most_values = self.optimiser.secant_steps(model)
        grain = 1 if most_values else 2  # in a batch, all take as many secant steps as any does

        def running(batch: _Batch) -> jax.Array:
            affordable = (allowance - batch.calls.planned(size)) // (evaluator.price(1) + most_values)
            active = (batch.iterates.steps_left > 0).sum(dtype=jnp.int32)
            return jnp.minimum(active, round_down(affordable, grain * evaluator.shards))

        def advance(batch: _Batch) -> _Batch:
            count, active, height = (
                running(batch),
                batch.iterates.steps_left > 0,
                batch.iterates.here.log_density,
            )
            # Heights are compared as differences, which float32 resolves.
            lead = jnp.nan_to_num(height - jnp.where(active, height, -jnp.inf).max()).clip(-1e30)
            order = largest(jnp.where(active, lead, -jnp.inf), SLOTS)
            before, step = take(batch.iterates, order), partial(self.optimiser.step, batch.is_first)
            (after, values), calls = evaluator.map(step, before, count, order=1, grain=grain)
            after = choose(slot < count, after, before._replace(steps_left=0 * before.steps_left))
            height = after.here.log_density
            done = after.converged & (height < height.max() - self.unconfirmed_depth)
            after = take(
                after._replace(steps_left=after.steps_left * ~done), jnp.zeros_like(order).at[order].set(slot)
            )
            calls = calls.plus(evaluator.in_lockstep(values, count, order=1, grain=grain))
            return _Batch(after, jnp.array(False), batch.calls.plus(calls))

        iterates = jax.vmap(partial(self.optimiser.init, model))(
            *starts._replace(steps=starts.steps * _stretch(model))
        )
        first = _Batch(iterates, jnp.array(True), Calls.none())
        last = jax.lax.while_loop(lambda batch: running(batch) > 0, advance, first)
        return Ends(last.iterates.here, last.iterates.converged & (starts.tolerance > 0), last.calls)
