"""The peers for large NumPyro programs, each with one chain and its own warm-up."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.flatten_util import ravel_pytree

WARMUP, DRAWS = 1000, 4000
_MICROCANONICAL_STEPS = 8  # on average, of two gradients each


class Chain(NamedTuple):
    draws: np.ndarray  # (n, s), unconstrained
    gradients: int  # with the warm-up's
    seconds: float  # for the draws alone


class Program(NamedTuple):
    log_density: Callable
    start: jax.Array
    sites: Callable  # of one flat point
    latent: tuple[str, ...]

    @classmethod
    def of(cls, model: Callable, data: dict, seed: int) -> "Program":
        """From the prior's median, since from NumPyro's default start a chain can stay in a false mode."""
        found = numpyro.infer.util.initialize_model(
            jax.random.key(seed), lambda: model(data), init_strategy=numpyro.infer.init_to_median
        )
        start, unravel = ravel_pytree(found.param_info.z)
        return cls(
            lambda x: -found.potential_fn(unravel(x)),
            start,
            lambda x: found.postprocess_fn(unravel(x)),
            tuple(found.param_info.z),
        )


def _scanned(step: Callable, state, count: int):
    """The last state, the outputs, and the time without compiling."""
    run = jax.jit(lambda state: jax.lax.scan(step, state, jnp.arange(count))).lower(state).compile()
    start = time.perf_counter()
    return *jax.block_until_ready(run(state)), time.perf_counter() - start


def nuts(program: Program, seed: int) -> Chain:
    init, kernel = numpyro.infer.hmc.hmc(lambda x: -program.log_density(x), algo="NUTS")
    step = jax.jit(lambda state, _: (new := kernel(state), (new.z, new.num_steps)))
    state = init(program.start, WARMUP, rng_key=jax.random.key(seed))
    state, (_, early), _ = _scanned(step, state, WARMUP)
    _, (draws, late), seconds = _scanned(step, state, DRAWS)
    return Chain(np.asarray(draws), int(early.sum() + late.sum()), seconds)


def nutpie(program: Program, seed: int) -> Chain:
    """With its low-rank mass matrix."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    both, size, times = jax.jit(jax.value_and_grad(program.log_density)), len(program.start), []

    def log_density(x, **_):
        value, gradient = both(x)
        return float(value), np.array(gradient)

    def expand(x, **_):
        times.append(time.perf_counter())
        return {"x": np.array(x)}

    model = from_pyfunc(
        size,
        lambda: log_density,
        lambda *_: expand,
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=lambda _: np.array(program.start),
    )
    options = {"chains": 1, "seed": seed, "adaptation": "low_rank", "progress_bar": False}
    trace = nutpie.sample(model, draws=DRAWS, tune=WARMUP, **options)
    steps = sum(int(trace[group]["n_steps"].sum()) for group in ("sample_stats", "warmup_sample_stats"))
    return Chain(np.asarray(trace["posterior"]["x"][0]), steps, times[-1] - times[-DRAWS])


def microcanonical(program: Program, seed: int) -> Chain:
    """BlackJAX's adjusted one. Its own tuning needs a start in the bulk, which NUTS's warm-up gives it."""
    import blackjax
    from blackjax.mcmc import adjusted_mclmc_dynamic as sampler

    keys, density = jax.random.split(jax.random.key(seed), 4), program.log_density
    (warm, found), log = blackjax.window_adaptation(blackjax.nuts, density).run(keys[0], program.start, 300)
    kernel = sampler.build_kernel(sampler.make_random_trajectory_length_fn(True))
    state, tuned, tuning_steps = blackjax.adjusted_mclmc_find_L_and_step_size(
        kernel,
        density,
        2 * DRAWS,
        sampler.init(warm.position, density, keys[1]),
        keys[2],
        target=0.9,
        target_num_integration_steps=_MICROCANONICAL_STEPS,
        diagonal_preconditioning=False,
        params=blackjax.adaptation.mclmc_adaptation.MCLMCAdaptationState(
            1.0, found["step_size"] * len(program.start) ** 0.5, found["inverse_mass_matrix"]
        ),
    )

    def step(state, index):
        state, info = kernel(
            jax.random.fold_in(keys[3], index),
            state,
            density,
            tuned.step_size,
            inverse_mass_matrix=tuned.inverse_mass_matrix,
            integration_steps_params=(tuned.L / tuned.step_size,),
        )
        return state, (state.position, info.num_integration_steps)

    _, (draws, steps), seconds = _scanned(step, state, 2 * DRAWS)
    gradients = log.info.num_integration_steps.sum() + 2 * (tuning_steps + steps.sum())
    return Chain(np.asarray(draws), int(gradients), seconds)


PEERS = {"nuts": nuts, "nutpie": nutpie, "microcanonical": microcanonical}
