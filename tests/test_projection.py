import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tangentjax as tj
from tangentjax import examples
from tangentjax._core import stages
from tangentjax._core.stages import side_by_side
from tangentjax._evaluation.derivatives import expand_forward
from tangentjax._geometry.tangent import reduce_to_tangent
from tangentjax._projection import mini as minis
from tangentjax._projection import seeding

from . import known, literal
from .known import BOUNDS, KEY, SIGMAS, Exact, decay_log_likelihood, decay_target, upsample


def whitened(theta):
    return known.decay(theta) / known.SIGMA


def literal_at(theta, epsilon, normals, compactness="curvature", bounds=BOUNDS):
    parts = [np.asarray(f(theta)) for f in (whitened, jax.jacfwd(whitened), jax.hessian(whitened))]
    data, half_widths = known.DATA / known.SIGMA, (bounds[1] - bounds[0]) / 2
    samples, weights, c = literal.six_steps(theta, *parts, data, half_widths, epsilon, normals, compactness)
    return samples, weights, literal.error_weights(samples - theta, weights, parts[0] - data, *parts[1:], c)


@pytest.mark.parametrize("compactness", ["curvature", "metric", "constant"])
def test_the_same_ambient_draws_give_the_literal_six_steps(compactness):
    theta, normals = np.array([1.7, 0.9]), np.random.default_rng(0).standard_normal((50, 8))
    samples, weights, errors = literal_at(theta, 0.05, normals, compactness)

    order = 2 if compactness == "curvature" else 1
    rows = expand_forward(lambda x: whitened(x) - known.DATA / known.SIGMA, theta, jnp.eye(2), order)
    mini = minis.whiten(reduce_to_tangent(rows, 2, None), (BOUNDS[1] - BOUNDS[0]) / 2)
    c = minis.compactness_scale(mini, compactness) / 0.05
    z = normals @ (rows[1:3].T @ mini.inverse_root) / np.sqrt(c)
    np.testing.assert_allclose(theta + z @ mini.inverse_root.T, samples, rtol=1e-10)
    np.testing.assert_allclose(np.exp(minis.log_weight(mini, c, z)), weights, rtol=1e-10)
    if order == 2:
        np.testing.assert_allclose(minis.error_ratio(mini, c, z) * weights, errors, rtol=1e-8)


def test_the_public_call_gives_the_literal_weights_and_unit_weight_copies():
    base = known.decay_exact().draws()
    tight = base.min(0) - 1e-3, base.max(0) + 1e-3
    result = upsample(decay_target(bounds=tight), method=tj.Projection(0.01))
    samples, log_weights = (
        np.reshape(result.samples, (100, 200, 2)),
        np.reshape(result.log_weights, (100, 200)),
    )
    copies = (samples == base).all(-1)
    assert copies.any()
    assert (log_weights[copies] == 0).all()
    assert ((samples >= tight[0]) & (samples <= tight[1])).all()

    theta, moved = base[0], ~copies[:, 0]
    directions = (samples[moved, 0] - theta) @ np.asarray(jax.jacfwd(whitened)(theta)).T
    unit_steps = literal_at(theta, 0.01, directions, bounds=tight)[0] - theta
    normals = directions * ((samples[moved, 0] - theta) / unit_steps)[:, :1]
    _, weights, errors = literal_at(theta, 0.01, normals, bounds=tight)
    np.testing.assert_allclose(np.exp(log_weights[moved, 0]), weights, rtol=1e-8)
    ratios = np.reshape(result.error_weights / result.weights, (100, 200))[moved, 0]
    np.testing.assert_allclose(ratios, errors / weights, rtol=1e-6)
    np.testing.assert_allclose(
        result.expectation(lambda x: x).systematic_error, result.error_weights @ result.samples
    )


@pytest.mark.parametrize("method", [tj.Projection(), tj.Projection(1.0), tj.Atlas()], ids=str)
def test_an_affine_map_without_bounds_gives_the_exact_gaussian(method):
    design = np.stack([np.ones(8), known.TIMES], 1)
    covariance = np.linalg.inv(design.T @ design)
    mean = covariance @ design.T @ known.DATA
    wide = mean - 8 * np.sqrt(np.diag(covariance)), mean + 8 * np.sqrt(np.diag(covariance))
    exact = Exact(lambda a, b: stats.norm.logpdf(known.DATA, a + b * known.TIMES).sum(-1), wide)
    target = tj.Target(jax.tree_util.Partial(jnp.matmul, design), known.DATA)
    result = upsample(target, exact.draws(10_000), method=method)
    exact.check(result, num_base=10_000)
    assert result.diagnostics.error < 1e-6


def test_the_weights_undo_a_wide_spread():
    exact = Exact(lambda x: -0.5 * x[:, 0] ** 2, ([-8], [8]))
    result = upsample(tj.Target(lambda x: x), exact.draws(10_000), method=tj.Projection(1.0, "constant"))
    exact.check(result, num_base=10_000)
    assert exact.misfit(result.samples, None, 10_000) > SIGMAS


def test_a_sample_count_that_the_base_does_not_divide_favours_no_base_point():
    base = np.sort(known.decay_exact().draws(), axis=0)
    result = tj.upsample(KEY, decay_target(), base, 299, method=tj.Projection(1e-12))
    assert result.samples.shape == (299, 2)
    np.testing.assert_allclose(result.mean(), base.mean(0), atol=1e-5)


def test_a_parameter_that_the_model_ignores_keeps_a_singular_metric_finite():
    exact = Exact(lambda a, b: decay_log_likelihood(a, 0.8 + 0 * b))
    target = decay_target(lambda theta: theta[0] * jnp.exp(-0.8 * known.TIMES))
    result = upsample(target, exact.draws(), method=tj.Projection())
    exact.check(result)
    assert len(np.unique(result.samples[:, 1])) > 10_000


def test_the_tuned_epsilon_keeps_the_error_small_and_a_large_one_is_flagged():
    tuned = upsample(decay_target(), method=tj.Projection())
    known.decay_exact().check(tuned)
    assert 0 < tuned.diagnostics.error < 0.1
    with pytest.warns(tj.PosteriorWarning, match="Lower `epsilon`"):
        coarse = upsample(decay_target(), method=tj.Projection(float(100 * tuned.diagnostics.epsilon)))
    assert coarse.diagnostics.error > 2 * tuned.diagnostics.error
    assert np.isnan(tuned.log_evidence)


PRIOR_MEAN, PRIOR_SIGMA = np.array([1.6, 0.9]), np.array([0.25, 0.15])
PRIORS = {
    "augmented": (tj.GaussianPrior(PRIOR_MEAN, PRIOR_SIGMA), tj.Projection()),
    "augmented, normal box": (
        tj.GaussianPrior(PRIOR_MEAN, cov=np.diag(PRIOR_SIGMA**2)),
        tj.Projection(boundary="normal"),
    ),
    "quantiles": (
        tj.QuantilePrior(lambda u: PRIOR_MEAN + PRIOR_SIGMA * jax.scipy.special.ndtri(u)),
        tj.Projection(),
    ),
    "reweighted": (lambda x: jax.scipy.stats.norm.logpdf(x, PRIOR_MEAN, PRIOR_SIGMA).sum(), tj.Projection()),
}


def with_prior(size, rate):
    return decay_log_likelihood(size, rate) + stats.norm.logpdf(
        np.hstack([size, rate]), PRIOR_MEAN, PRIOR_SIGMA
    ).sum(1)


@pytest.mark.parametrize("name", PRIORS)
def test_each_treatment_of_a_prior(name):
    (prior, method), exact = PRIORS[name], Exact(with_prior)
    target = decay_target(log_prior=prior)
    exact.check(upsample(target, exact.draws(10_000), method=method), num_base=10_000)
    np.testing.assert_allclose(
        target.log_density(known.INIT), with_prior(*known.INIT[:, None, None]), rtol=1e-9
    )


def test_a_prior_applied_after_the_fact(posterior):
    exact = Exact(with_prior)
    result = posterior.reweight(PRIORS["reweighted"][0])
    exact.check(result)
    known.check_evidence(result, exact.log_evidence)


def test_quantiles_that_couple_the_parameters_need_their_inverse():
    def quantile(u):
        return jnp.array([u[0], u[0] * u[1]])

    with pytest.raises(ValueError, match="`cdf`"):
        tj.QuantilePrior(quantile)(jnp.array([0.5, 0.2]))
    mixing = tj.QuantilePrior(jax.tree_util.Partial(jnp.matmul, jnp.array([[1, 0], [0.5, 1]])))
    assert jax.jit(lambda prior: prior(jnp.array([0.5, 0.6])))(mixing) == -np.inf
    prior = tj.QuantilePrior(quantile, lambda x: jnp.array([x[0], x[1] / x[0]]))
    assert prior(jnp.array([0.5, 0.2])) == pytest.approx(np.log(2))
    assert prior(jnp.array([0.5, 0.6])) == -np.inf


def distance(example, base, method=None):
    with warnings.catch_warnings():
        # Some of the paper's own settings are coarse enough to be flagged.
        warnings.simplefilter("ignore", tj.PosteriorWarning)
        result = tj.upsample(KEY, example.target, base, example.num_samples, method=method or example.method)
    return example.distance(result.samples, result.weights)


@known.needs_shared
@pytest.mark.parametrize(
    ("example", "epsilon", "expected"),
    [
        ("parabola", 0.007, 0.069),
        ("parabola", 0.07, 0.036),
        ("parabola", 0.7, 0.102),
        ("parabola_redux", 0.005, 0.04),
    ],
)
def test_the_parabolas_on_the_papers_own_chain(example, epsilon, expected):
    base = np.loadtxt(known.SHARED / "data/parabola-base-chain.txt")
    assert distance(getattr(examples, example)(), base, tj.Projection(epsilon)) == pytest.approx(
        expected, abs=0.01
    )


@pytest.mark.parametrize(
    ("name", "arguments", "limit"),
    [("klein", (), 0.41), ("klein", (True,), 0.33), ("beta", (), 0.06), ("beta", (2, 4), 0.06)],
)
def test_klein_and_beta(name, arguments, limit):
    example = getattr(examples, name)(*arguments)
    assert distance(example, example.exact_draws(0)) <= limit


def test_the_beta_example_is_the_beta_distribution():
    np.testing.assert_allclose(
        examples.beta(2, 4).exact_histogram(),
        np.diff(stats.beta(2, 4).cdf(np.linspace(0, 1, 101))),
        atol=1e-8,
    )


@pytest.mark.slow
def test_gravitational_waves_halve_the_distance_of_the_base():
    example = examples.gravitational_wave()
    base = example.exact_draws(0)
    assert distance(example, base) <= example.distance(base) / 2


def test_the_cores_share_the_base_without_a_change_in_the_result(monkeypatch):
    times, base = np.linspace(0, 3, 9000), [2, 1] + 0.03 * np.random.default_rng(0).standard_normal((64, 2))
    target = tj.Target(lambda x: x[0] * jnp.exp(-x[1] * times), 2 * np.exp(-times), 1.0, bounds=BOUNDS)
    results, shards = [], []

    def counted(staged, tasks, *shared):
        shards.append(len(tasks))
        return side_by_side(staged, tasks, *shared)

    monkeypatch.setattr(seeding, "side_by_side", counted)
    for cores in (1, 2):
        monkeypatch.setattr(stages, "num_cores", lambda cores=cores: cores)
        results.append(tj.upsample(KEY, target, base, 1000, method=tj.Projection(0.1)))
    alone, shared = results
    assert (shards[0], shards[-1]) == (1, 2)
    assert alone.diagnostics.hessian_calls == shared.diagnostics.hessian_calls == 64
    np.testing.assert_allclose(shared.samples, alone.samples, rtol=1e-10)
    np.testing.assert_allclose(shared.log_weights, alone.log_weights, atol=1e-9)
