"""Metropolis-Hastings kernels with a fixed or a local metric."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._chain import jumps
from tangentjax._chain.jumps import Modes
from tangentjax._core import checks
from tangentjax._core.factoring import add_roots, solve_root
from tangentjax._core.linalg import log_abs_diagonal, matmul
from tangentjax._core.trees import choose
from tangentjax._evaluation import derivatives
from tangentjax._evaluation.calls import Calls
from tangentjax._geometry.local import Local, conditional_scale, linearise
from tangentjax._target.model import Model

# Where the Fisher metric vanishes, this much of the adapted one keeps steps within the posterior's reach.
_ADAPTED_SHARE = 0.3
_JUMP_SHARE = 0.3  # of the steps after warm-up, if there are several modes


class Tuning(NamedTuple):
    log_step: jax.Array
    root: jax.Array  # of the adapted metric
    settled: (
        jax.Array
    )  # whether warm-up is over. Until then a chain keeps to its mode, whose metric it learns


class Outcome(NamedTuple):
    accepted: jax.Array
    jumped: jax.Array  # whether the step was a jump between modes, accepted or not
    not_finite: jax.Array


@dataclasses.dataclass(frozen=True)
class Kernel:
    metric: str = "adapted"

    _target_acceptance: ClassVar[float]
    _drifts: ClassVar[bool]

    def __post_init__(self) -> None:
        checks.one_of("metric", self.metric, ("adapted", "fisher"))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RandomWalk(Kernel):
    """Random-walk Metropolis: theta' ~ N(theta, h^2 G^-1).

    G is a constant that warm-up learns (`metric="adapted"`), or the local Fisher metric (`"fisher"`).
    """

    _target_acceptance = 0.3
    _drifts = False


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class MALA(Kernel):
    """Metropolis-adjusted Langevin: theta' ~ N(theta + h^2 G^-1 grad log p / 2, h^2 G^-1).

    G is a constant that warm-up learns (`metric="adapted"`), or the local Fisher metric (`"fisher"`).
    """

    _target_acceptance = 0.55
    _drifts = True


def _needs_jacobian(kernel: Kernel, model: Model) -> bool:
    return kernel.metric == "fisher" or (kernel._drifts and not model.can_reverse)


def step_cost(kernel: Kernel, model: Model) -> Calls:
    return (
        derivatives.cost(model, 1)
        if _needs_jacobian(kernel, model)
        else Calls(1, gradient=int(kernel._drifts))
    )


def _evaluate(kernel: Kernel, model: Model, theta: jax.Array, like: Local, tuning: Tuning) -> Local:
    if _needs_jacobian(kernel, model):
        return linearise(model, theta, conditional_scale(tuning.root))
    if kernel._drifts:
        return Local(theta, *jax.value_and_grad(model.log_density)(theta), like.root)
    return like._replace(theta=theta, log_density=model.log_density(theta))


def _proposal(kernel: Kernel, local: Local, tuning: Tuning) -> tuple[jax.Array, jax.Array]:
    """The root of the proposal's precision, and its drift in the units that the root whitens."""
    root = add_roots(local.root, _ADAPTED_SHARE * tuning.root) if kernel.metric == "fisher" else tuning.root
    root = root * jnp.exp(-tuning.log_step)
    if not kernel._drifts:
        return root, jnp.zeros_like(local.theta)
    drift = solve_root(root, local.gradient, transposed=True) / 2
    # An unlimited drift overshoots in steep tails, and the chain sticks there.
    return root, drift / jnp.maximum(1, jnp.linalg.norm(drift) / (2 * len(drift) ** 0.5))


def _hastings_term(
    step: jax.Array, forward: tuple[jax.Array, jax.Array], backward: tuple[jax.Array, jax.Array]
) -> jax.Array:
    def log_proposal(root: jax.Array, drift: jax.Array, step: jax.Array) -> jax.Array:
        return log_abs_diagonal(root) - 0.5 * ((matmul(root, step) - drift) ** 2).sum()

    return log_proposal(*backward, -step) - log_proposal(*forward, step)


def step(
    kernel: Kernel, key: jax.Array, model: Model, here: Local, tuning: Tuning, modes: Modes
) -> tuple[Local, Outcome]:
    # One call for all the random numbers, since each adds much to the time to compile.
    normal = jax.random.normal(key, (len(here.theta) + 3,))
    accept, kind, goal = jax.lax.erfc(normal[:3] / 2**0.5) / 2
    jumped = modes.several & tuning.settled & (kind < _JUMP_SHARE)
    landing, log_jump = jumps.propose(modes, model.domain, here.theta, goal)
    root, drift = forward = _proposal(kernel, here, tuning)
    theta = jnp.where(jumped, landing, here.theta + solve_root(root, drift + normal[3:]))
    inside = model.domain.contains(theta)
    there = _evaluate(kernel, model, jnp.where(inside, theta, here.theta), here, tuning)
    log_step = _hastings_term(theta - here.theta, forward, _proposal(kernel, there, tuning))
    log_ratio = there.log_density - here.log_density + jnp.where(jumped, log_jump, log_step)
    usable = inside & there.is_finite() & ~jnp.isnan(log_ratio)
    probability = jnp.where(usable, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    accepted = accept < probability
    there = there._replace(theta=model.domain.wrap(there.theta))
    return choose(accepted, there, here), Outcome(accepted, jumped, inside & ~there.is_finite())
