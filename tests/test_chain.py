import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import tangentjax as tj
from tangentjax._chain import kernels
from tangentjax._chain.convergence import autocorrelation_time, split_r_hat
from tangentjax._chain.jumps import Modes
from tangentjax._geometry.local import linearise
from tangentjax._target.target import bind, layout_of

from . import known
from .known import KEY, SIGMAS, Exact

KERNELS = [tj.RandomWalk(), tj.MALA(), tj.RandomWalk("fisher"), tj.MALA("fisher")]


def misfit_after_steps(kernel):
    """Independent chains that start from exact draws must stay exact."""
    exact, count = known.decay_exact(), 20_000
    target = known.decay_target()
    model = bind(target, layout_of(target, known.INIT))
    middle = linearise(model, jnp.asarray(exact.mean), jnp.ones(2))
    tuning = kernels.Tuning(jnp.log(1.2), middle.root, jnp.array(True))
    modes = Modes(jax.tree.map(lambda part: part[None], middle), jnp.ones(1))

    def chain(key, theta):
        def step(here, key):
            here, outcome = kernels.step(kernel, key, model, here, tuning, modes)
            return here, outcome.accepted

        last, accepted = jax.lax.scan(step, linearise(model, theta, jnp.ones(2)), jax.random.split(key, 15))
        return last.theta, accepted.mean()

    draws, accepted = jax.jit(jax.vmap(chain))(jax.random.split(KEY, count), exact.draws(count))
    assert accepted.mean() > 0.2
    return exact.misfit(draws, None, count)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_each_kernel_keeps_the_target_and_needs_its_hastings_term(kernel, monkeypatch):
    assert misfit_after_steps(kernel) < SIGMAS
    # The plain random walk is symmetric and has no such term, so it is given a wrong one.
    wrong = (lambda step, *_: step[0]) if kernel == tj.RandomWalk() else (lambda *_: 0.0)
    monkeypatch.setattr(kernels, "_hastings_term", wrong)
    assert misfit_after_steps(kernel) > SIGMAS


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_run_chain_tunes_itself_on_a_badly_scaled_fit(kernel):
    chain = tj.run_chain(KEY, SCALED, known.INIT * SCALE, 2001, kernel=kernel)
    assert chain.samples.shape == (2001, 2)
    assert chain.ok
    assert chain.r_hat.max() < 1.05
    assert chain.ess.min() > 700
    assert 0.15 < chain.acceptance_rate < 0.8
    assert known.decay_exact().misfit(chain.samples / SCALE, None, float(chain.ess.min())) < SIGMAS


SCALE = np.array([1e9, 1e-9])
SCALED = known.decay_target(lambda theta: known.decay(theta / SCALE), bounds=(known.BOUNDS[0] * SCALE, None))


def test_proposals_where_the_model_is_nan_are_rejected_and_counted():
    target = known.decay_target(lambda theta: jnp.where(theta[1] < 0.8, known.decay(theta), jnp.nan))
    chain = tj.run_chain(KEY, target, [1.5, 0.5], 2001)
    exact = Exact(known.decay_log_likelihood, (known.BOUNDS[0], [4, 0.8]))
    assert chain.num_not_finite > 0
    assert chain.samples[:, 1].max() < 0.8
    assert exact.misfit(chain.samples, None, float(chain.ess.min())) < SIGMAS


def unequal_modes(theta):
    return jnp.array([theta[0] ** 2, 0.1 * theta[0], theta[1] * (1.5 + theta[0] / 2)])


@pytest.mark.slow
def test_each_mode_gets_its_share_of_a_chain():
    data, box = np.array([4, 0.1, 0]), ([-3, -3], [3, 3])
    exact = Exact(
        lambda a, b: -50 * ((np.hstack([a**2, 0.1 * a, b * (1.5 + a / 2)]) - data) ** 2).sum(1), box, 1200
    )
    share = exact.probability[exact.points[:, 0] < 0].sum()
    chain = tj.run_chain(KEY, tj.Target(unequal_modes, data, 0.1, bounds=box), [1, 1], 2001)
    assert 0.02 < share < 0.15
    assert chain.ok
    assert abs((chain.samples[:, 0] < 0).mean() - share) < SIGMAS * np.sqrt(share / chain.ess[0])


def test_chains_that_jump_freely_between_modes_are_not_thinned_as_if_stuck():
    target = tj.Target(lambda x: jnp.array([x[0] ** 2, x[1]]), np.array([4.0, 0]), 0.1, bounds=(-3, 3))
    chain = tj.run_chain(KEY, target, [1, 1], 2000)
    # Three steps in ten choose a mode afresh, which is an autocorrelation time of under six.
    assert chain.ok
    assert chain.thin < 50
    sides = np.sign(chain.samples[:, 0]).reshape(-1, 8)
    assert abs(sides.mean()) < SIGMAS / np.sqrt(sides.size)
    assert abs((sides[1:] * sides[:-1]).mean()) < SIGMAS / np.sqrt(sides[1:].size)


def test_a_mode_that_the_chains_seldom_visit_is_noticed():
    modes = Modes(None, jnp.array([0.95, 0.05]))
    assert modes.are_missed(jnp.array([1000, 2]))
    assert not modes.are_missed(jnp.array([1000, 30]))


def test_convergence_measures_on_an_autoregression():
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((8, 20_000, 1)), axis=1)
    # Sokal's error for a window of five times: tau sqrt(2 (10 tau + 1) / n).
    assert abs(autocorrelation_time(draws)[0] - 9) < SIGMAS * 9 * np.sqrt(2 * 91 / draws.size)
    assert split_r_hat(draws)[0] < 1.01
    assert split_r_hat(draws + np.linspace(0, 6, 20_000)[:, None])[0] > 1.1


def test_a_chain_is_a_base_and_its_calls_are_counted():
    chain = tj.run_chain(KEY, known.decay_target(), known.INIT)
    with_chain, plain = (known.upsample(known.decay_target(), base) for base in (chain, chain.samples))
    np.testing.assert_array_equal(with_chain.samples, plain.samples)
    assert with_chain.diagnostics.alpha_calls == plain.diagnostics.alpha_calls + chain.alpha_calls
