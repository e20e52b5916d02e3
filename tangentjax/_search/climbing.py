"""Many climbs in lockstep, by Levenberg-Marquardt, or by damped BFGS for a bare log likelihood."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.factoring import cholesky
from .._core.lean import nan_to_num, quotient
from .._core.linalg import diagonal_matrix, largest, matmul, outer
from .._core.stages import stage
from .._core.trees import choose, take
from .._geometry.evaluation import work_on_derivatives
from .._geometry.local import Local, add_roots, conditional_scale, linearise, room_ahead, solve_root
from .._target import derivatives
from .._target.model import Calls, Model

SLOTS = 64  # climbs at a time
NEVER = 2**20  # steps between halvings, for climbs that are not to race
GRAIN = 2  # Jacobians in a batch
_SLIGHT_GAIN, _NEGLIGIBLE_GAIN, _POLISHED_GAIN = 0.3, 0.01, 1e-12  # in log density
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-14, 1e6
_EASING = 5.0  # damping falls by this after a step that gains half of what was foretold
_WALL_SHARE = 0.9  # of the way to a bound that a step may go
_MEMORY = 2.0  # the damping's scale widens by at most this a step (after More 1978)
_FIRST_SCALE = 1e-3  # of a parameter's size, for the first finite differences
_LEAST_CURVATURE = 0.2  # of the old one along a step, in a BFGS update (Powell 1978)


class Starts(NamedTuple):
    theta: jax.Array  # (SLOTS, s)
    steps: jax.Array  # (SLOTS,), the most for each, and zero in an empty slot
    tether: jax.Array  # (SLOTS, s): directions softer than this inverse length hardly move
    tolerance: jax.Array  # (SLOTS,), in log density; zero goes on to the very top, where a spike may stand

    @classmethod
    def untethered(cls, theta: jax.Array, steps: jax.Array, polished: int = 0) -> "Starts":
        """The first few are `polished`."""
        tolerance = jnp.where(jnp.arange(SLOTS) < polished, 0, _NEGLIGIBLE_GAIN).astype(theta.dtype)
        return cls(theta, jnp.int32(steps), jnp.zeros_like(theta), tolerance)

    @classmethod
    def tethered(cls, theta: jax.Array, steps: jax.Array, tether: jax.Array) -> "Starts":
        """These have only to reach the crest, and more steps would slide along it."""
        return cls(theta, jnp.int32(steps), tether, jnp.full(SLOTS, _SLIGHT_GAIN, theta.dtype))


class Ends(NamedTuple):
    local: Local  # each (SLOTS, ...), with the tether in the metric
    converged: jax.Array  # and not merely polished, which is no new visit
    calls: Calls
    planned: jax.Array  # the evaluations that count against the allowance, which are the same on any mesh


class _Climber(NamedTuple):
    here: Local
    trial: jax.Array
    foretold: jax.Array  # the gain that the local model expects at the trial
    promise: jax.Array  # the height of the local model's peak
    scale: jax.Array
    damping: jax.Array
    tether: jax.Array
    tolerance: jax.Array
    steps_left: jax.Array
    converged: jax.Array


def step_allowance(model: Model, steps: int) -> int:
    """BFGS learns one direction of the metric a step, where a Jacobian gives them all."""
    return steps * (1 + (model.observation.form == "scalar") * (1 + model.size // 6))


def step_price(model: Model) -> int:
    """In evaluations."""
    return derivatives.cost(model, 1).evaluations(model.size) * step_allowance(model, 1)


@stage(work=work_on_derivatives, static=("batcher",))
def climb(model: Model, starts: Starts, halving: Any, allowance: Any, batcher: Batcher) -> Ends:
    """Climbs from each start, spending at most `allowance` evaluations.

    Every `halving` steps the less promising half is dropped (successive halving, Karnin et al. 2013), until
    an eighth of the slots are left.
    """
    cost = derivatives.cost(model, 1)
    price = cost.evaluations(model.size)

    # `ran` counts the Jacobians as they were planned, and as a mesh's padding made them.
    def running(climbers: _Climber, step: jax.Array, ran: jax.Array) -> jax.Array:
        quota = SLOTS >> jnp.minimum(quotient(step, halving), 3)
        affordable = batcher.affordable(quotient(jnp.maximum(allowance, 0), price) - ran[0], GRAIN)
        return jnp.int32(jnp.minimum((climbers.steps_left > 0).sum(), jnp.minimum(quota, affordable)))

    def advance(state: tuple[_Climber, Any, Any]) -> tuple[_Climber, Any, Any]:
        climbers, step, ran = state
        count = running(*state)
        active = climbers.steps_left > 0
        # Heights are compared as differences, which float32 resolves.
        lead = climbers.promise - jnp.where(active, climbers.promise, -jnp.inf).max()
        order = largest(jnp.where(active, nan_to_num(lead).clip(-1e30), -jnp.inf), SLOTS)
        before = take(climbers, order)
        one = partial(_advance, model, step == 0)
        after, more = batcher.map(one, before, derivatives.working_bytes(model, 1), count, GRAIN)
        after = choose(jnp.arange(SLOTS) < count, after, before._replace(steps_left=0 * before.steps_left))
        return (
            take(after, jnp.zeros_like(order).at[order].set(jnp.arange(SLOTS, dtype=order.dtype))),
            step + 1,
            ran + jnp.stack([batcher.padded(count, GRAIN), jnp.int32(more)]),
        )

    zero = jnp.int32(0)
    first = jax.vmap(partial(_begin, model))(starts)
    climbers, _, ran = jax.lax.while_loop(
        lambda state: running(*state) > 0, advance, (first, zero, jnp.stack([zero, zero]))
    )
    return Ends(
        climbers.here, climbers.converged & (starts.tolerance > 0), Calls().plus(cost, ran[1]), ran[0] * price
    )


def _begin(model: Model, start: Starts) -> _Climber:
    theta, zero = start.theta, jnp.zeros(())
    size = jnp.minimum(jnp.maximum(jnp.abs(theta), nan_to_num(model.prior.spread)), model.domain.width)
    size = jnp.where(size > 0, size, jnp.minimum(model.domain.width, 1))
    blank = Local(theta, zero - jnp.inf, jnp.zeros_like(theta), diagonal_matrix(1 / size))
    steps = jnp.int32(start.steps)
    tolerance = jnp.maximum(start.tolerance, max(_POLISHED_GAIN, 10 * model.epsilon))
    if model.observation.form == "scalar":  # BFGS foretells a gain badly until it has learned the metric
        tolerance = jnp.minimum(tolerance, _NEGLIGIBLE_GAIN)
    return _Climber(
        blank,
        theta,
        zero,
        zero,
        _FIRST_SCALE * size,
        zero + _FIRST_DAMPING,
        start.tether,
        tolerance,
        steps,
        steps < 0,
    )


def _advance(model: Model, first: jax.Array, climber: _Climber) -> _Climber:
    old = climber.here
    reached = linearise(model, climber.trial, climber.scale)
    gain = reached.log_density - old.log_density
    accepted = first | (reached.is_finite() & (gain > 0))
    if model.observation.form == "scalar":
        old, reached = (
            point._replace(root=_secant_root(climber, reached, first)) for point in (old, reached)
        )
    else:
        reached = reached._replace(root=add_roots(reached.root, diagonal_matrix(climber.tether)))
    here = choose(accepted, reached, old)
    scale = jnp.minimum(conditional_scale(here.root), jnp.where(first, jnp.inf, _MEMORY * climber.scale))

    # Damping equal to the metric along a failed step halves the next (Fletcher 1971).
    step = climber.trial - old.theta
    along = (matmul(old.root, step) ** 2).sum() / ((step / scale) ** 2).sum()
    eased = climber.damping / jnp.where(gain > climber.foretold / 2, _EASING, 1)
    raised = 4 * climber.damping + 2 * nan_to_num(along)
    damping = jnp.where(
        first, climber.damping, jnp.maximum(jnp.where(accepted, eased, raised), _LEAST_DAMPING)
    )

    # Coleman and Li's (1996) scaling halts a parameter at its bound, and leaves the others free.
    room = jnp.maximum(room_ahead(model.domain, here.theta, here.gradient) / scale, 1e-12)
    brake = jnp.abs(here.gradient * scale) / room

    def newton(damping: jax.Array) -> tuple[jax.Array, jax.Array]:
        root = add_roots(here.root, diagonal_matrix(jnp.sqrt(damping) / scale))
        white = solve_root(root, here.gradient, transposed=True)
        return solve_root(root, white), (white**2).sum() / 2

    steps, gains = jax.vmap(newton)(jnp.stack([damping + brake, brake, 0 * brake]))
    step = model.domain.limit(here.theta, steps[0], _WALL_SHARE)
    foretold = (here.gradient * step).sum() - (matmul(here.root, step) ** 2).sum() / 2
    usable = here.is_finite() & jnp.isfinite(step).all()
    stalled = ~first & (gains[0] < climber.tolerance / 100) & ~accepted
    converged = usable & ((gains[1] < climber.tolerance) | stalled | (damping > _MOST_DAMPING))
    return _Climber(
        here,
        jnp.where(usable, here.theta + step, here.theta),
        foretold,
        jnp.where(usable, here.log_density + gains[2], -jnp.inf),
        jnp.where(usable, scale, climber.scale),
        damping,
        climber.tether,
        climber.tolerance,
        jnp.where(usable & ~converged, climber.steps_left - 1, 0),
        converged,
    )


def _secant_root(climber: _Climber, reached: Local, first: jax.Array) -> jax.Array:
    """The root of the BFGS metric. At first a step is a small part of each parameter's size."""
    old, scale = climber.here, climber.scale
    root, step = old.root * scale, (reached.theta - old.theta) / scale
    metric = matmul(root.T, root)
    change, expected = (old.gradient - reached.gradient) * scale, matmul(metric, step)
    found, foreseen = (change * step).sum(), (expected * step).sum()
    trust = jnp.where(
        found < _LEAST_CURVATURE * foreseen, (1 - _LEAST_CURVATURE) * foreseen / (foreseen - found), 1
    )
    # A wild step meets curvature that says nothing about this place.
    trust = jnp.minimum(trust, 100 * foreseen / jnp.abs(found))
    change = trust * change + (1 - trust) * expected
    metric += outer(change, change) / (change * step).sum() - outer(expected, expected) / foreseen
    updated = cholesky(metric).T / scale
    size = scale / _FIRST_SCALE
    opening = jnp.sqrt(10 * jnp.abs(reached.gradient) / size + 1 / size**2 + climber.tether**2)
    return jnp.where(
        first,
        add_roots(reached.root, diagonal_matrix(opening)),
        jnp.where(jnp.isfinite(updated).all(), updated, old.root),
    )
