"""The network that stands in for the model where the charts are too rough."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import tangentjax as tj
from tangentjax._api.calls import _prepare
from tangentjax._core.batching import Batcher
from tangentjax._core.faults import Fault
from tangentjax._driver.engine import Engine
from tangentjax._surrogate.network.soap import soap

from .known import AMPLE_BUDGET, KEY, SIGMAS, check_evidence, check_later_draws, stop_once_it_emulates

NUM_SAMPLES, SIZE, WIDTH, SIDE = 60_000, 3, 0.02, 4.0
DIRECTIONS = stats.uniform_direction(SIZE).rvs(200, np.random.default_rng(0))
SPHERE = 4 * np.pi * (1 + WIDTH**2) / SIDE**SIZE  # the evidence of a normal shell about the unit sphere


def shell(theta, ripple):
    """The ripple is far too fine to learn. It takes one half of the sphere, and doubles the mass there."""
    rippled = jnp.log(2 + 1.6 * jnp.sin(5000 * theta[1]))
    return jax.scipy.stats.norm.logpdf(jnp.linalg.norm(theta), 1, WIDTH) + ripple * (theta[0] > 0) * rippled


def shell_target(ripple=0.0):
    log_likelihood = jax.tree_util.Partial(shell, ripple=jnp.asarray(ripple))
    return tj.Target.from_log_likelihood(log_likelihood, bounds=(np.full(SIZE, -SIDE / 2), SIDE / 2))


def run(ripple=0.0, budget=AMPLE_BUDGET, **options):
    return tj.upsample(KEY, shell_target(ripple), DIRECTIONS, NUM_SAMPLES, max_evaluations=budget, **options)


def check_shell(result, upper_share):
    samples, weights = np.asarray(result.samples), np.asarray(result.weights)
    across = (np.linalg.norm(samples, axis=1) - 1) / WIDTH
    error = SIGMAS / np.sqrt(result.diagnostics.ess)
    assert abs(weights @ across - 2 * WIDTH) < error  # the outer side has more area
    assert abs(weights @ across**2 - 1) < np.sqrt(2) * error
    assert abs(weights @ (samples[:, 0] > 0) - upper_share) < error / 2
    check_evidence(result, np.log(SPHERE / (2 * (1 - upper_share))))


@pytest.fixture(scope="module")
def emulated():
    return run()


def test_a_thin_shell_is_right_without_a_call_for_each_sample(emulated):
    assert emulated.diagnostics.ok
    check_shell(emulated, 1 / 2)
    assert 0 < emulated._atlas.stand_in.true_share < 1 / 2


def test_later_draws_use_it_also_from_a_file(emulated, tmp_path):
    check_shell(check_later_draws(emulated, shell_target(), tmp_path), 1 / 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The search had to stop")
def test_what_it_cannot_learn_is_left_to_the_model():
    result = run(ripple=1.0)
    # The search may rightly say that it has not come to the end of the ripple's peaks.
    assert result.diagnostics._status & ~int(Fault.SEARCH_UNFINISHED) == 0
    check_shell(result, 2 / 3)
    samples, weights = np.asarray(result.samples), np.asarray(result.weights)
    ripple = (samples[:, 0] > 0) * np.sin(5000 * samples[:, 1])
    assert abs(weights @ ripple - 2 / 3 * 0.4) < SIGMAS / np.sqrt(result.diagnostics.ess)


def test_a_run_that_is_broken_off_after_its_training_resumes_as_the_same_run(emulated, tmp_path, monkeypatch):
    stop_once_it_emulates(run, monkeypatch, tmp_path / "run")
    resumed = run(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.samples, emulated.samples)
    np.testing.assert_array_equal(resumed.log_weights, emulated.log_weights)


@pytest.mark.slow
def test_a_cheap_model_is_called_in_place_of_an_emulator_unless_its_checkpoint_has_one(
    emulated, tmp_path, monkeypatch
):
    called = run(budget=None, checkpoint=tmp_path / "called")
    assert called.diagnostics.ok and called._atlas.stand_in is None
    assert called.diagnostics.alpha_calls > emulated.diagnostics.alpha_calls
    check_shell(called, 1 / 2)
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "called").log_weights, called.log_weights)

    stop_once_it_emulates(run, monkeypatch, tmp_path / "emulated")
    resumed = run(budget=None, checkpoint=tmp_path / "emulated")
    assert resumed._atlas.stand_in.true_share > 0
    check_shell(resumed, 1 / 2)


@pytest.mark.parametrize(
    ("alpha", "network"),
    [
        pytest.param(jnp.sin, None, id="small"),
        pytest.param(lambda x: jnp.sin(x[:, None] * np.arange(1000)).mean(1), "narrow", id="middling"),
        pytest.param(lambda x: jnp.sin(x[:, None] * np.arange(100_000)).mean(1), "wide", id="large"),
        pytest.param(lambda x: jax.lax.fori_loop(0, 100, lambda _, y: jnp.sin(y), x), "narrow", id="a loop"),
        pytest.param(
            lambda x: jax.lax.fori_loop(0, 10**4, lambda _, y: jnp.sin(y), x), "wide", id="a long one"
        ),
        pytest.param(
            lambda x: jax.lax.while_loop(lambda y: y[0] > 0.1, jnp.sin, x), "wide", id="an open one"
        ),
        pytest.param(
            lambda x: jax.pure_callback(np.sin, x, x, vmap_method="sequential"), "wide", id="callback"
        ),
        pytest.param(tj.BlackBox(np.sin, np.zeros(2)), "wide", id="a black box"),
    ],
)
def test_the_work_that_a_call_may_hide_decides_which_network_is_worth_training(alpha, network):
    model = _prepare(tj.Target(alpha, np.zeros(2), 1.0, bounds=(np.zeros(2), 1)), None, Batcher())[0]
    unbudgeted = [each.name for each in Engine().surrogates if each.suits(model, False, True)]
    assert (unbudgeted or [None])[-1] == network
    assert all(each.suits(model, True, True) for each in Engine().surrogates)


def test_the_optimiser_gets_far_closer_than_adam_on_a_badly_conditioned_problem():
    rng, steps, rate = np.random.default_rng(0), 1000, 0.03
    mixing = jnp.float32(np.geomspace(1, 1e-2, 8)[:, None] * stats.ortho_group.rvs(8, random_state=rng))
    answer, start = jnp.float32(rng.standard_normal((8, 8))), jnp.zeros((8, 8), jnp.float32)

    def miss(optimiser):
        def advance(_, state):
            gradient = jax.grad(lambda x: ((mixing @ (x - answer)) ** 2).sum())(state[0])
            updates, moments = optimiser.update(gradient, state[1])
            return optax.apply_updates(state[0], updates), moments

        return np.abs(jax.lax.fori_loop(0, steps, advance, (start, optimiser.init(start)))[0] - answer).max()

    assert miss(soap(rate, steps)) < miss(optax.adam(optax.linear_schedule(rate, 0, steps))) / 5
