"""One climber's steps, by Levenberg-Marquardt, or by damped BFGS for a bare log likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.lean import nan_to_num
from .._core.linalg import diagonal_matrix, matmul
from .._core.trees import choose
from .._geometry.local import (
    Local,
    add_roots,
    conditional_scale,
    first_rows,
    local_from,
    room_ahead,
    solve_root,
)
from .._target.model import Model
from .secants import bfgs_root, broyden, opening_root

NEGLIGIBLE_GAIN, _POLISHED_GAIN = 0.01, 1e-12  # in log density
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-14, 1e6
_EASING = 5.0  # damping falls by this after a step that gains half of what was foretold
_WALL_SHARE = 0.9  # of the way to a bound that a step may go
_MEMORY = 2.0  # the damping's scale widens by at most this a step (after More 1978)
_FIRST_SCALE = 1e-3  # of a parameter's size, for the first finite differences
_MOST_OVER_OWN = 100.0  # that size, over the scale of the place where the climb starts
_FEW_PARAMETERS = 2  # whose Jacobian costs too little to be worth saving


class Climber(NamedTuple):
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
    confirming: jax.Array  # whether the trial is `here`, which secant steps have reached


class _Coasting(NamedTuple):
    climber: Climber
    reached: Local  # at its trial
    rows: jax.Array  # at the highest place so far
    damping: jax.Array  # there
    calls: jax.Array
    failed: jax.Array
    going: jax.Array


def most_secant_steps(model: Model) -> int:
    """After each Jacobian. Finite differences have none, since single calls would leave a pool idle."""
    wanted = model.observation.form != "scalar" and model.derivatives != "differences"
    return model.size if wanted and model.size > _FEW_PARAMETERS else 0


def pace(model: Model) -> int:
    """The steps that one `advance` counts as."""
    return 2 if most_secant_steps(model) else 1


def begin(
    model: Model,
    theta: jax.Array,
    steps: jax.Array,
    tether: jax.Array,
    tolerance: jax.Array,
    own_size: jax.Array,
) -> Climber:
    zero = jnp.zeros(())
    size = jnp.minimum(jnp.maximum(jnp.abs(theta), nan_to_num(model.prior.spread)), model.domain.width)
    size = jnp.where(size > 0, size, jnp.minimum(model.domain.width, 1))
    size = jnp.where(own_size > 0, jnp.minimum(size, _MOST_OVER_OWN * own_size), size)
    blank = Local(theta, zero - jnp.inf, jnp.zeros_like(theta), diagonal_matrix(1 / size))
    tolerance = jnp.maximum(tolerance, max(_POLISHED_GAIN, 10 * model.epsilon))
    if model.observation.form == "scalar":  # BFGS foretells a gain badly until it has learned the metric
        tolerance = jnp.minimum(tolerance, NEGLIGIBLE_GAIN)
    scale, damping = _FIRST_SCALE * size, zero + _FIRST_DAMPING
    no = jnp.array(False)
    return Climber(blank, theta, zero, zero, scale, damping, tether, tolerance, jnp.int32(steps), no, no)


def advance(model: Model, first: jax.Array, climber: Climber) -> tuple[Climber, jax.Array]:
    """Takes the derivatives at the trial, and any secant steps from there. Also returns their number."""
    rows = first_rows(model, climber.trial, climber.scale)
    reached, calls = local_from(model, rows, climber.trial, climber.scale), jnp.int32(0)
    if model.observation.form == "scalar":
        opening = opening_root(reached, climber.scale / _FIRST_SCALE, climber.tether)
        root = jnp.where(first, opening, bfgs_root(climber.here, reached, climber.scale))
        climber = climber._replace(here=climber.here._replace(root=root))
        reached = reached._replace(root=root)
    else:
        reached = reached._replace(root=add_roots(reached.root, diagonal_matrix(climber.tether)))
    if most_secant_steps(model):
        climber, calls = _coast(model, first, climber, reached, rows)
    else:
        climber = _step(model, first, climber, reached)
    return climber._replace(steps_left=jnp.maximum(climber.steps_left - pace(model), 0)), calls


def _takes(climber: Climber, reached: Local) -> jax.Array:
    return reached.is_finite() & (climber.confirming | (reached.log_density > climber.here.log_density))


def _is_as_foretold(climber: Climber, reached: Local) -> jax.Array:
    return reached.log_density - climber.here.log_density > climber.foretold / 2


def _coast(
    model: Model, first: jax.Array, start: Climber, reached: Local, rows: jax.Array
) -> tuple[Climber, jax.Array]:
    """Steps on from a Jacobian by values alone, until the updated one fails."""
    has_rows = _takes(start, reached)

    def has_moved(climber: Climber) -> jax.Array:
        return has_rows & (climber.here.log_density > reached.log_density)

    def call_model(turn: tuple[jax.Array, _Coasting]) -> tuple[jax.Array, _Coasting]:
        wanted, state = turn
        # If the point were the same each turn, XLA would lift the call out of its loop and always make it.
        theta = jnp.where(wanted, state.climber.trial, state.climber.here.theta)
        found, rows = broyden(model, state.climber.here, state.rows, start.scale, theta)
        # A step that gains by luck may have jumped off a narrow ridge, so it must gain much as foretold.
        taken = _takes(state.climber, found) & _is_as_foretold(state.climber, found)
        return jnp.array(False), state._replace(
            reached=found._replace(log_density=jnp.where(taken, found.log_density, -jnp.inf)),
            rows=jnp.where(taken, rows, state.rows),
            calls=state.calls + 1,
            failed=~taken,
        )

    def step(state: _Coasting) -> _Coasting:
        climber = _step(model, first & (state.calls == 0), state.climber, state.reached)
        worn = state.failed & has_moved(climber)
        going = state.going & (climber.steps_left > 1) & (state.calls < most_secant_steps(model)) & ~worn
        damping = jnp.where(state.failed, state.damping, climber.damping)
        state = state._replace(climber=climber, damping=damping, going=going & has_rows)
        # A loop of at most one turn: under `vmap` a `cond` would call the model whether or not it is wanted.
        return jax.lax.while_loop(lambda turn: turn[0], call_model, (state.going, state))[1]

    state = _Coasting(start, reached, rows, start.damping, jnp.int32(0), jnp.array(False), jnp.array(True))
    state = jax.lax.while_loop(lambda state: state.going, step, state)

    # A true Jacobian is to confirm a peak, but a tethered climber has only to stand high.
    end = state.climber
    unconfirmed = has_moved(end) & ~(end.converged & start.tether.any())
    again = end._replace(
        trial=end.here.theta, damping=state.damping, steps_left=start.steps_left, confirming=unconfirmed
    )
    return choose(unconfirmed, again, end), state.calls


def _step(model: Model, first: jax.Array, climber: Climber, reached: Local) -> Climber:
    """Takes the trial or refuses it, and chooses the next."""
    old, accepted = climber.here, first | _takes(climber, reached)
    here = choose(accepted, reached, old)
    scale = jnp.minimum(conditional_scale(here.root), jnp.where(first, jnp.inf, _MEMORY * climber.scale))

    # Damping equal to the metric along a failed step halves the next (Fletcher 1971).
    step = climber.trial - old.theta
    along = (matmul(old.root, step) ** 2).sum() / ((step / scale) ** 2).sum()
    eased = climber.damping / jnp.where(_is_as_foretold(climber, reached) & ~climber.confirming, _EASING, 1)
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
    return climber._replace(
        here=here,
        trial=jnp.where(usable, here.theta + step, here.theta),
        foretold=foretold,
        promise=jnp.where(usable, here.log_density + gains[2], -jnp.inf),
        scale=jnp.where(usable, scale, climber.scale),
        damping=damping,
        steps_left=jnp.where(usable & ~converged, climber.steps_left, 0),
        converged=converged,
        confirming=jnp.array(False),
    )
