"""The MCMC peers. Both start from exact posterior draws, free of charge, and keep every step."""

import time
from typing import NamedTuple

import blackjax
import emcee
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from .common import Problem, timed
from .scoring import mean_distance, pair_histograms

NUTS_WARMUP = 500


class Curve(NamedTuple):
    evaluations: list[float]
    seconds: list[float]  # warm
    distances: list[float]
    compile_seconds: float


def follow(
    case: Problem, advance, spent: tuple[float, float], compile_seconds: float, goal: float, budget: float
) -> Curve:
    """Calls `advance` for more draws until they reach the goal, or the seconds in the budget are used."""
    curve, (evaluations, seconds), counts = Curve([], [], [], compile_seconds), spent, 0
    while not curve.distances or (curve.distances[-1] > goal and seconds < spent[1] + budget):
        (draws, cost), elapsed = timed(advance)
        evaluations, seconds = evaluations + float(cost), seconds + elapsed
        counts = counts + pair_histograms(np.reshape(draws, (-1, len(case.init))), None, case.reference.box)
        for series, value in zip(
            curve[:3], (evaluations, seconds, mean_distance(counts, case.reference.histograms)), strict=True
        ):
            series.append(value)
    return curve


def nuts(case: Problem, goal: float, budget: float, chunk: int) -> Curve:
    """BlackJAX with a dense mass matrix, in unbounded coordinates, with a chain on each device."""
    (lower, upper), devices = case.bounds, jax.devices()[:2]

    def bounded(z):
        return lower + (upper - lower) * jnp.where(case.periodic, z % 1, jax.nn.sigmoid(z))

    def unbounded(theta):
        unit = (theta - lower) / (upper - lower)
        return np.where(case.periodic, (unit - unit[0] + 0.5) % 1 + unit[0] - 0.5, np.log(unit / (1 - unit)))

    # Whitened by the true covariance, so that a short warm-up loses nothing.
    pool = unbounded(case.reference.pool)
    centre, root = pool.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(pool.T)))

    def log_density(x):
        z = centre + root @ x
        log_volume = jnp.where(case.periodic, 0, jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)).sum()
        return case.target.log_density(bounded(z)) + log_volume

    def warm_up(key, position):
        adaptation = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=False)
        (state, tuning), history = adaptation.run(key, position, NUTS_WARMUP if chunk > 100 else 150)
        return (
            key,
            state,
            tuning["step_size"],
            tuning["inverse_mass_matrix"],
        ), history.info.num_integration_steps.sum()

    def draw(carry):
        key, state, *tuning = carry
        keys = jax.random.split(key, chunk + 1)

        def step(state, key):
            state, info = blackjax.nuts(log_density, *tuning).step(key, state)
            return state, (bounded(centre + root @ state.position), info.num_integration_steps)

        state, (draws, steps) = jax.lax.scan(step, state, keys[1:])
        return (keys[0], state, *tuning), draws, steps.sum()

    def on_each_device(function):
        def local(*arguments):
            return jax.tree.map(
                lambda x: jnp.asarray(x)[None], function(*jax.tree.map(lambda x: x[0], arguments))
            )

        chains = PartitionSpec("chains")
        return jax.jit(
            jax.shard_map(
                local, mesh=Mesh(devices, "chains"), in_specs=chains, out_specs=chains, check_vma=False
            )
        )

    start = (
        jax.random.split(jax.random.key(0), len(devices)),
        np.linalg.solve(root, (pool[: len(devices)] - centre).T).T,
    )
    compiled, first = timed(lambda: on_each_device(warm_up).lower(*start).compile())
    (carry, steps), seconds = timed(compiled, *start)
    compiled, second = timed(lambda: on_each_device(draw).lower(carry).compile())

    def advance():
        nonlocal carry
        carry, draws, steps = compiled(carry)
        return draws, 2 * steps.sum()

    return follow(case, advance, (2 * float(steps.sum()), seconds), first + second, goal, budget)


def ensemble(case: Problem, goal: float, budget: float, chunk: int, walkers: int) -> Curve:
    """emcee with differential-evolution moves, over a density that is jitted and split over the devices."""
    (lower, upper), mesh = case.bounds, Mesh(jax.devices()[:2], "walkers")

    def wrapped(theta):
        return np.where(case.periodic, lower + (theta - lower) % (upper - lower), theta)

    spec, start = PartitionSpec("walkers"), time.perf_counter()
    density = jax.jit(
        jax.shard_map(
            jax.vmap(case.target.log_density), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
        )
    )
    pool = case.reference.pool[:walkers]
    values = np.concatenate([density(half) for half in np.split(pool, 2)])
    compile_seconds = time.perf_counter() - start
    period = upper - lower
    pool = np.where(case.periodic, (pool - pool[0] + period / 2) % period + pool[0] - period / 2, pool)
    state = emcee.State(pool, log_prob=values, random_state=np.random.RandomState(0).get_state())
    moves = [
        (emcee.moves.DEMove(), 0.6),
        (emcee.moves.DEMove(gamma0=0.7 / np.sqrt(2 * len(lower))), 0.3),
        (emcee.moves.DEMove(gamma0=1.0), 0.1),
    ]
    sampler = emcee.EnsembleSampler(
        walkers, len(lower), lambda x: np.asarray(density(x)), moves=moves, vectorize=True
    )

    def advance():
        nonlocal state
        draws = []
        for state in sampler.sample(state, iterations=chunk, store=False, skip_initial_state_check=True):  # noqa: B020
            draws.append(state.coords.copy())
        return wrapped(np.array(draws)), chunk * walkers

    return follow(case, advance, (0, 0), compile_seconds, goal, budget)
