"""The search where the model is constant over nearly all of the prior, or the mass fills little of it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tangentjax as tj
from benchmarks.generated import Problem
from benchmarks.ordinary import attempt

from . import known
from .known import DATA, SIGMAS, TIMES, decay_target, sample

LOUD = 2 * np.exp(-0.8 * TIMES) + 0.05 * known.NOISE


def in_numpy(theta):
    return theta[0] * np.exp(-theta[1] * TIMES)


@pytest.mark.parametrize("alpha", [known.decay, tj.BlackBox(in_numpy, DATA)], ids=["JAX", "BlackBox"])
@pytest.mark.parametrize("top", [1e3, 1e6, 1e10])
def test_the_only_peak_on_a_plateau(alpha, top):
    exact = known.Exact(
        lambda size, rate: stats.norm.logpdf(LOUD, size * np.exp(-rate * TIMES), 0.05).sum(1),
        ([1, 0.3], [3, 1.4]),
    )
    result = sample(tj.Target(alpha, LOUD, 0.05, bounds=(np.zeros(2), np.array([4, top]))), None)
    exact.check(result)
    known.check_evidence(result, exact.log_integral - np.log(4 * top))


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_mode_beside_a_wide_one(seed):
    centres, widths = (
        np.random.default_rng(100 + seed).uniform(0.25, 0.75, (2, 4)),
        np.array([[0.05], [0.01]]),
    )

    def log_likelihood(x):
        return jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(x, centres, widths).sum(1))

    result = sample(tj.Target.from_log_likelihood(log_likelihood, prior=[(0, 1)] * 4), None)
    known.check_evidence(result, np.log(2))


def far_bump(log_share, distance, width):
    """A standard normal, and a faint copy of it."""
    centres, widths = np.array([[0, 0], [distance, 0]]), np.array([[1, 1], [width, 1]])
    log_shares = np.array([0, log_share])

    def log_likelihood(x):
        return jax.nn.logsumexp(log_shares + jax.scipy.stats.norm.logpdf(x, centres, widths).sum(1))

    return tj.Target.from_log_likelihood(log_likelihood, bounds=([-8, -8], [2 * distance, 8]))


def test_a_trace_of_mass_that_is_far_enough_to_set_a_deviation_is_flagged():
    with pytest.warns(tj.PosteriorWarning, match="mass far out.*Narrow the prior"):
        sample(far_bump(-25.0, 1e6, 1e5), np.ones(2))
    assert sample(far_bump(-45.0, 1e6, 1e5), np.ones(2)).diagnostics.ok


def test_so_is_a_ridge_without_a_peak():
    """Along it the density falls as the square of the distance, so the variance lies at the prior's end."""

    def log_likelihood(x):
        return jnp.logaddexp(-(x[0] ** 2) / 2, -12 - jnp.log1p(x[0] ** 2)) - x[1] ** 2 / 2

    with pytest.warns(tj.PosteriorWarning, match="mass far out"):
        sample(tj.Target.from_log_likelihood(log_likelihood, bounds=([-8, -8], [1e8, 8])), np.ones(2))


def test_a_priors_own_heavy_tail_is_no_fault():
    prior = [stats.halfcauchy(), (-8, 8)]
    assert sample(tj.Target(lambda x: x[1:], prior=prior), None).diagnostics.ok


@pytest.mark.parametrize(("share", "distance", "width"), [(2e-5, 300, 30), (1e-7, 3000, 1.5)])
def test_a_faint_far_mode_gets_enough_samples_for_its_part_in_a_deviation(share, distance, width):
    result = sample(far_bump(np.log(share), distance, width), np.ones(2))
    far = np.asarray(result.weights)[result.samples[:, 0] > 20]
    count = far.sum() ** 2 / (far**2).sum()
    assert count > 100  # by its weight alone it would keep none
    variance = share * (distance**2 + width**2)
    assert abs(result.std()[0] ** 2 - 1 - variance) < SIGMAS * variance / np.sqrt(count)


def test_the_reach_shrinks_with_the_budget_and_is_printed():
    free, frugal = sample(decay_target()), sample(decay_target(), max_evaluations=2000)
    assert 0 < free.diagnostics.search_reach < 0.01 < frugal.diagnostics.search_reach < 1
    assert "search" in str(free)


def test_fewer_starts_never_turn_a_flag_into_ok():
    target = tj.Target(known.decay, LOUD, 0.05, bounds=(np.zeros(2), np.array([4, 1e6])))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.PosteriorWarning)
        results = [sample(target, None, num_starts=count) for count in (1, 4, 24, 10_000)]
    verdicts = [bool(result.diagnostics.ok) for result in results]
    assert verdicts == sorted(verdicts) and verdicts[-1] > verdicts[0]
    assert "num_starts" in " ".join(results[0].diagnostics.reasons)
    np.testing.assert_array_equal(results[-1].samples, sample(target, None).samples)


@pytest.mark.parametrize("seed", [20, 21, 30, 31, 100_173, 200_978])
def test_a_generated_problem(seed):
    """The last two have a far ridge that sets a deviation, and places that float32 rounds to one number."""
    assert attempt(seed)["verdict"] == "right and ok"


def test_a_draw_without_weight_leaves_the_moments_finite():
    """The first frame is thousands wide in a logarithm, so some draws overflow."""
    problem = Problem.of(200_438)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.PosteriorWarning)
        result = tj.sample(jax.random.key(200_438), problem.target())
    assert np.isfinite(list(result.std().values())).all()
    assert not result.diagnostics.ok or problem.answer().misses(problem.answer_of(result))[0] < 0.1


@pytest.mark.parametrize("seed", [6, 100_173])
def test_no_single_far_draw_decides_a_deviation(seed):
    problem = Problem.of(100_173)
    with problem.in_its_precision():
        result = tj.sample(jax.random.key(seed), problem.target())
    values, weights = np.asarray(result.samples["a"], float), np.asarray(result.weights, float)
    parts = weights * (values - weights @ values) ** 2
    assert parts.max() < 0.05 * parts.sum()
    assert problem.answer().misses(problem.answer_of(result))[0] < SIGMAS * 0.025
