"""The search for modes from many starts, and the sharing out of chains among them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from .._core.batching import Batcher
from .._core.linalg import apply, log_abs_diagonal
from .._core.stages import stage
from .._core.status import Fault, flag
from .._core.trees import choose, take
from .._target import derivatives
from .._target.domain import Domain
from .._target.model import Calls, Model
from .local import Local, add_roots, conditional_scale, linearise, room_ahead, solve_root

_STEPS_FROM_INIT, _STEPS_FROM_ELSEWHERE = 300, 50
_NEGLIGIBLE_GAIN = 1e-2  # in log density
_NEGLIGIBLE_LOG_MASS = 15.0


class Modes(NamedTuple):
    local: Local  # one for each start
    calls: Calls
    status: jax.Array


class _Climb(NamedTuple):
    here: Local
    next_theta: jax.Array
    scale: jax.Array
    damping: jax.Array
    steps: jax.Array
    trials: jax.Array
    done: jax.Array


def _scatter(key: jax.Array, domain: Domain, init: jax.Array, count: int) -> jax.Array:
    """`init`, then a Latin hypercube over the box or, where that is open, as wide as `init` is large."""
    order, jitter = jax.random.uniform(key, (2, count - 1, len(init)), minval=0.01, maxval=0.99)
    unit = (jnp.argsort(order, axis=0) + jitter) / max(count - 1, 1)
    normal = 2**0.5 * jax.lax.erf_inv(2 * unit - 1)
    wall = jnp.where(jnp.isfinite(domain.lower), domain.lower, domain.upper)
    inward = jnp.where(init != wall, init - wall, jnp.where(wall == domain.lower, 1, -1))
    free = init + 1.5 * jnp.where(init == 0, 1, init) * normal
    unbounded = jnp.where(jnp.isfinite(wall), wall + inward * jnp.exp(normal), free)
    return jnp.vstack([init, jnp.where(domain.bounded, domain.lower + domain.width * unit, unbounded)])


def _climb(model: Model, start: jax.Array, most_steps: jax.Array) -> _Climb:
    """Levenberg-Marquardt: the gradient preconditioned by the damped metric, then optax's line search."""
    search = optax.scale_by_backtracking_linesearch(8, decrease_factor=0.3)
    lower, upper = model.domain.walls
    # A density may be infinite at a bound, and a chain that starts too close takes long to leave.
    lower = jnp.where(jnp.isfinite(lower), lower + 1e-8 * (start - lower), lower)
    upper = jnp.where(jnp.isfinite(upper), upper - 1e-8 * (upper - start), upper)

    def step(state: _Climb) -> _Climb:
        reached = linearise(model, state.next_theta, state.scale)
        usable = reached.is_finite()
        here = choose(usable | (state.steps == 0), reached, state.here)
        scale = conditional_scale(here.root)
        # Coleman and Li's scaling halts a parameter at its bound, and leaves the others free.
        room = jnp.maximum(room_ahead(model, here.theta, here.gradient) / scale, 1e-12)
        brake = jnp.abs(here.gradient * scale) / room
        root = add_roots(here.root, jnp.diag(jnp.sqrt(state.damping + brake) / scale))
        direction = solve_root(root, solve_root(root, here.gradient, transposed=True))
        direction = jnp.where(usable & jnp.isfinite(direction), direction, 0)

        def inside(theta: jax.Array) -> jax.Array:
            return jnp.clip(
                theta, here.theta + 0.99 * (lower - here.theta), here.theta + 0.99 * (upper - here.theta)
            )

        direction = inside(here.theta + direction) - here.theta
        move, found = search.update(
            direction,
            search.init(here.theta),
            here.theta,
            value=-here.log_density,
            grad=jnp.zeros_like(direction),  # any decrease will do
            value_fn=lambda theta: -model.log_density(theta),
        )
        gain = -found.value - here.log_density
        full_step = found.learning_rate == 1
        damping = jnp.where(full_step, state.damping / 10, jnp.maximum(state.damping * 5, 1e-12))
        # A small gain proves nothing while damping still holds back a step along a narrow valley.
        held_back = full_step & (state.damping > 1e-12) & (gain > 0)
        retry = ~(gain >= 0) & (state.damping < 1)
        done = ~usable | (~(gain > _NEGLIGIBLE_GAIN) & ~held_back & ~retry)
        return _Climb(
            here,
            jnp.where(gain > 0, here.theta + move, here.theta),
            jnp.where(usable, scale, state.scale),
            jnp.where(retry, damping * 100, jnp.where(gain < _NEGLIGIBLE_GAIN, damping / 1000, damping)),
            state.steps + 1,
            state.trials + jnp.int32(found.info.num_linesearch_steps),
            done | (state.steps + 1 >= most_steps),
        )

    size = jnp.minimum(jnp.where(start == 0, 1, jnp.abs(start)), model.domain.width)
    blank = Local(start, jnp.zeros(()), start, jnp.diag(start))
    zero = jnp.int32(0)
    state = _Climb(blank, start, 1e-3 * size, jnp.full((), 1e-3), zero, zero, jnp.array(False))
    return jax.lax.while_loop(lambda state: ~state.done, step, state)


@stage(static_argnames=("count", "batcher"))
def find_modes(key: jax.Array, model: Model, init: jax.Array, count: int, batcher: Batcher) -> Modes:
    inside = model.domain.contains(init)
    starts = _scatter(key, model.domain, model.domain.clip(init), count)
    limits = jnp.full(count, _STEPS_FROM_ELSEWHERE).at[0].set(_STEPS_FROM_INIT)
    # One start at a time, since in a batch each would call the model until the slowest had finished.
    climbs, ran = batcher.map(lambda start: _climb(model, *start), (starts, limits), batcher.memory)
    steps, trials = (x.sum() + (ran - count) * x[0] for x in (climbs.steps, climbs.trials))
    local = climbs.here
    status = flag(Fault.INIT_OUTSIDE, ~inside) | flag(
        Fault.INIT_NOT_FINITE, ~jnp.isfinite(local.log_density[0])
    )
    status |= flag(Fault.NO_DERIVATIVES, ~jax.vmap(Local.is_finite)(local).any())
    return Modes(local, Calls(trials).plus(derivatives.cost(model, 1), steps), status)


@stage(static_argnames=("count", "keep_all"))
def share_out(local: Local, domain: Domain, count: int, keep_all: bool) -> tuple[Local, jax.Array]:
    """A mode for each of `count` chains, in proportion to Laplace mass, and a label for each one's mode.

    With `keep_all`, every mode that is not negligible gets a chain before any gets a second.
    """
    height = jnp.where(jax.vmap(Local.is_finite)(local), local.log_density, -jnp.inf)
    order = jnp.argsort(-height)
    local, height = take(local, order), height[order]
    log_volume = -log_abs_diagonal(local.root)
    # A plateau's metric vanishes, which must not make it look massive.
    log_mass = height + jnp.nan_to_num(jnp.clip(log_volume - log_volume[0], max=10.0))

    offsets = local.theta[:, None] - local.theta
    period = jnp.where(domain.wraps, domain.width, 1)
    offsets = jnp.where(domain.wraps, (offsets + period / 2) % period - period / 2, offsets)
    near = (apply(local.root, offsets) ** 2).sum(-1) < 1
    repeated = jnp.tril(near & near.T, -1).any(1)
    log_mass = jnp.where(repeated | (log_mass < log_mass.max() - _NEGLIGIBLE_LOG_MASS), -jnp.inf, log_mass)

    # Sainte-Lague's rule for seats.
    divisors = jnp.log(2 * jnp.arange(count) + 1.0).at[0].add(-100.0 * keep_all)
    mode = jnp.argsort(-(log_mass[:, None] - divisors).ravel())[:count] // count
    return take(local, mode), mode
