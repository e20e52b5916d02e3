import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tangentjax as tj
from tangentjax._core import stages
from tangentjax._core.batching import Batcher
from tangentjax._core.sobol import uniforms
from tangentjax._posterior.diagnostics import pareto_tail_index
from tangentjax._tracing.program import Program, is_reentrant

from . import known
from .known import KEY, SIGMAS, Exact, check_evidence, decay_exact, decay_target, sample, upsample

RING_BOX = np.array([-3.0, -3.0]), np.array([3.0, 3.0])


def test_moments_and_evidence(posterior):
    decay_exact().check(posterior)
    check_evidence(posterior, decay_exact().log_evidence)
    assert posterior.diagnostics.ess > 0.7 * known.NUM_SAMPLES
    assert ((posterior.samples >= known.BOUNDS[0]) & (posterior.samples <= known.BOUNDS[1])).all()


@pytest.mark.parametrize("method", [tj.Atlas(order=1), tj.Atlas(exact=True)], ids=["first order", "exact"])
def test_other_settings(method):
    result = upsample(decay_target(), method=method, max_evaluations=100_000)  # which keeps the search short
    decay_exact().check(result)
    assert (result.diagnostics.hessian_calls == 0) == (method.order == 1)
    assert (result.diagnostics.alpha_calls > known.NUM_SAMPLES) == method.exact
    assert (
        result.draw(KEY, known.NUM_SAMPLES).diagnostics.alpha_calls > result.diagnostics.alpha_calls
    ) == method.exact


def two_modes(theta):
    return jnp.array([theta[0] ** 2, 0.05 * theta[0], theta[1] - theta[0] / 2])


TWO_MODES = tj.Target(two_modes, [4, 0.05, 0], 0.1, bounds=RING_BOX)


def two_modes_exact():
    return Exact(
        lambda a, b: stats.norm.logpdf(np.hstack([a**2, 0.05 * a, b - a / 2]), [4, 0.05, 0], 0.1).sum(1),
        RING_BOX,
        800,
    )


def test_sample_finds_and_weighs_separate_modes():
    exact, result = two_modes_exact(), sample(TWO_MODES, [-2.0, -1.0])
    exact.check(result)
    check_evidence(result, exact.log_evidence)
    share = exact.probability[exact.points[:, 0] > 0].sum()
    assert result.diagnostics.num_modes == 2
    error = np.sqrt(share * (1 - share) / 4096)  # the shares are counted over that many samples
    np.testing.assert_allclose(result.diagnostics.mode_shares, [share, 1 - share], atol=SIGMAS * error)
    assert "2 separate modes" in str(result)


def test_upsample_finds_a_mode_that_the_base_lacks():
    draws = two_modes_exact().draws(3000)
    two_modes_exact().check(upsample(TWO_MODES, draws[draws[:, 0] < 0][:200]))


def test_a_base_with_the_wrong_share_in_each_mode():
    draws = two_modes_exact().draws(3000)
    two_modes_exact().check(
        upsample(TWO_MODES, np.vstack([draws[draws[:, 0] < 0][:190], draws[draws[:, 0] > 0][:10]]))
    )


def test_a_mode_with_few_points_in_a_long_base_survives_thinning():
    draws = two_modes_exact().draws(5000)
    two_modes_exact().check(
        upsample(TWO_MODES, np.vstack([draws[draws[:, 0] > 0][:3998], draws[draws[:, 0] < 0][:2]]))
    )


@pytest.mark.parametrize("distinct", [1, 40])
def test_a_base_full_of_repeats_is_charted_once(distinct):
    result = upsample(decay_target(), np.repeat(decay_exact().draws(distinct), 200 // distinct, 0))
    decay_exact().check(result)
    assert result.diagnostics.hessian_calls < 200


def test_a_thin_curved_ridge():
    def ridge(theta):
        return jnp.array([theta[0], 1000 * (theta[1] - jnp.exp(theta[0] / 2))])

    result = sample(tj.Target(ridge, bounds=([-6, -1], [6, 23])), [0.5, 0.5])
    Exact(lambda a, b: -0.5 * (a**2 + b**2)[:, 0], ([-6, -6], [6, 6])).check(
        result, jax.vmap(ridge)(result.samples)
    )
    check_evidence(result, -np.log(288 * 1000))


def winding(theta):
    return jnp.array([theta[0], 1000 * (theta[1] - jnp.sin(2 * theta[0]))])


WINDING = tj.Target(winding, bounds=([-6, -2], [6, 2]))


def test_the_tails_of_a_thin_winding_ridge_are_reached():
    result = sample(WINDING, [0.5, 0.5])
    expected, found = 2 * stats.norm.sf(3), result.weights @ (np.abs(result.samples[:, 0]) > 3)
    assert result.diagnostics.ok
    assert result.diagnostics.num_modes == 1
    assert abs(found - expected) < SIGMAS * np.sqrt(expected / result.diagnostics.ess)


@pytest.mark.slow
def test_a_faint_far_branch_is_better_resolved_than_by_exact_draws():
    share, centre, width, edge = 0.02, 7.0, 1.5, 4.5

    def log_prior(theta):
        normal = jax.scipy.stats.norm.logpdf
        return jnp.logaddexp(
            np.log1p(-share) + normal(theta[0]), np.log(share) + normal(theta[0], centre, width)
        )

    target = tj.Target(lambda theta: known.warp(theta)[1:], bounds=(-15, 15), log_prior=log_prior)
    result = sample(target, np.zeros(4))
    far = np.asarray(result.weights)[result.samples[:, 0] > edge]
    expected = share * stats.norm.sf(edge, centre, width) + (1 - share) * stats.norm.sf(edge)
    assert result.diagnostics.ok
    assert abs(far.sum() - expected) < SIGMAS * np.linalg.norm(far)
    assert far.sum() ** 2 / (far**2).sum() > 3 * expected * known.NUM_SAMPLES


@pytest.mark.slow
def test_eight_parameters():
    result = upsample(*known.eight_parameters())
    normal = Exact(lambda a, b: -0.5 * (a**2 + b**2)[:, 0], ([-7, -7], [7, 7]))
    for pair in np.split(jax.vmap(known.warp)(result.samples), 4, axis=1):
        normal.check(result, pair)
    check_evidence(result, -8 * np.log(16))


def rough(theta):
    return jnp.array([theta[0], theta[1], 1.5 * jnp.sin(60 * theta[0]) * jnp.sin(60 * theta[1])])


ROUGH = tj.Target(rough, bounds=RING_BOX)
ROUGH_BASE = np.random.default_rng(0).uniform(-2, 2, (200, 2))


@pytest.mark.slow
def test_budgets_that_are_given_are_caps():
    method = tj.Atlas(extra_charts=100, extra_calls=1000, audit_calls=300)
    with pytest.warns(tj.PosteriorWarning, match="extra_charts"):
        report = upsample(ROUGH, ROUGH_BASE, method=method).diagnostics
    assert 200 < report.hessian_calls <= report.jacobian_calls <= 200 + 100
    assert report.alpha_calls <= 200 + 100 + 1000 + 2 * 300


def test_where_charts_fail_the_model_weighs_the_samples_and_gives_the_density():
    def log_density(a, b):
        return stats.norm.logpdf(np.hstack([a, b, 1.5 * np.sin(60 * a) * np.sin(60 * b)])).sum(1)

    exact, result = Exact(log_density, RING_BOX, 1000), upsample(ROUGH, ROUGH_BASE)
    for drawn in (result, result.draw(KEY, known.NUM_SAMPLES)):
        exact.check(drawn)
    check_evidence(result, exact.log_evidence)
    miss = result.log_density(ROUGH_BASE) - log_density(*ROUGH_BASE.T[..., None]) + exact.log_integral
    assert np.abs(miss).max() < SIGMAS * result.log_evidence_error


@pytest.mark.parametrize("count", [12, 200], ids=["outputs kept", "outputs compressed"])
def test_an_unknown_noise_level_with_a_prior(count):
    times = np.linspace(0, 3, count)
    data = np.exp(-times) + 0.2 * np.random.default_rng(1).standard_normal(count)
    bounds = np.array([0.2, 0.05]), np.array([3.0, 0.8])
    exact = Exact(
        lambda k, s: stats.norm.logpdf(data, np.exp(-k * times), s).sum(1) - np.log(s[:, 0]), bounds, 300
    )
    target = tj.Target(
        lambda x: jnp.exp(-x[0] * times),
        data,
        lambda x: x[1],
        bounds=bounds,
        log_prior=lambda x: -jnp.log(x[1]),
    )
    result = upsample(target, exact.draws())
    exact.check(result)
    check_evidence(result, exact.log_integral)
    exact.check(upsample(target, exact.draws(), method=tj.Projection()))


def test_log_density_is_normalised_and_bounded(posterior):
    points = decay_exact().draws(50, seed=5)
    expected = known.decay_log_likelihood(*points.T[..., None]) - decay_exact().log_integral
    miss = posterior.log_density(points) - expected
    # A Hellinger distance H is a root-mean-square error of sqrt(8) H in log density.
    assert (
        np.sqrt((miss**2).mean())
        < 8**0.5 * posterior.diagnostics.error + SIGMAS * posterior.log_evidence_error
    )
    assert posterior.log_density([10.0, 1.0]) == -np.inf
    assert np.isfinite(jax.grad(posterior.log_density)(points[0])).all()


def test_more_samples_cost_no_calls(posterior):
    more = posterior.draw(jax.random.key(1), 30_001)
    decay_exact().check(more)
    assert more.samples.shape == (30_001, 2)
    assert not np.array_equal(more.samples[:10], posterior.samples[:10])
    assert more.diagnostics.alpha_calls == posterior.diagnostics.alpha_calls


def test_streamed_histograms(posterior):
    exact, ends, count = decay_exact(), np.transpose(known.BOUNDS), 5 * known.NUM_SAMPLES
    found, _ = posterior.stream_histogram(KEY, count, [0, 1], 20, ends, batch_size=known.NUM_SAMPLES)
    expected = np.histogramdd(exact.points, 20, ends, weights=exact.probability)[0]
    error = np.sqrt((expected + 1 / count) / (5 * posterior.diagnostics.ess))
    assert (np.abs(found - expected) < SIGMAS * error).all()
    assert posterior.stream_histogram(KEY, known.NUM_SAMPLES, 1, 7)[0].shape == (7,)


def test_the_call_counts_are_true():
    points = []

    def note(theta):
        points.append(theta.size // 2)
        return np.zeros_like(theta)

    def alpha(theta):
        return known.decay(
            theta + jax.pure_callback(note, theta, jax.lax.stop_gradient(theta), vmap_method="expand_dims")
        )

    report = sample(decay_target(alpha), method=tj.Atlas(order=1)).diagnostics
    assert report.alpha_calls == sum(points)
    assert report.evaluations == report.alpha_calls + 2 * report.jacobian_calls


def test_a_starved_atlas_says_so_and_its_error_is_honest():
    def wavy(theta):
        return jnp.array([theta[0], 4 * jnp.sin(2 * theta[0] * theta[1]), theta[1]])

    exact = Exact(lambda a, b: -0.5 * (a**2 + b**2 + 16 * np.sin(2 * a * b) ** 2)[:, 0], RING_BOX, 200)
    starved = tj.Atlas(order=1, extra_charts=0, extra_calls=0)
    with pytest.warns(tj.PosteriorWarning, match="extra_charts"):
        result = upsample(tj.Target(wavy, bounds=RING_BOX), exact.draws(20), method=starved)
    assert not result.diagnostics.ok
    assert result.diagnostics.jacobian_calls == 20
    true_error = tj.hellinger(np.exp(result.log_density(exact.points)), exact.probability)
    assert true_error / 1.5 < result.diagnostics.error < 1.5 * true_error


def test_a_ridge_that_the_samples_do_not_reach_is_flagged():
    with pytest.warns(tj.PosteriorWarning, match="A cap ended the run.*rounds"):
        sample(WINDING, [0.0, 0.0], method=tj.Atlas(rounds=0), num_starts=1)


def test_an_improper_posterior_is_flagged():
    with pytest.warns(tj.PosteriorWarning, match="improper"):
        sample(tj.Target(lambda theta: theta[0] + theta[1], 1.0))


@known.METHODS
def test_a_base_from_another_target_is_flagged(method):
    with pytest.warns(tj.PosteriorWarning, match="swapped columns"):
        upsample(decay_target(bounds=([0, 0], [5, 5])), decay_exact().draws()[:, ::-1], method=method)


@pytest.mark.parametrize("shape", [-0.5, 0.3, 0.9])
def test_the_tail_index_of_pareto_weights(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    assert abs(pareto_tail_index(jnp.asarray(weights)) - shape) < SIGMAS * (1 + abs(shape)) / np.sqrt(948)


@pytest.mark.parametrize("size", [2, 14])
def test_the_quasi_random_points_are_sobols(size):
    ours = np.asarray(jax.vmap(uniforms, (None, 0))(jnp.zeros(size, jnp.uint32), jnp.arange(1024)))
    theirs = stats.qmc.Sobol(size, scramble=False).random(1024)
    np.testing.assert_allclose(ours[np.argsort(ours[:, 0])], theirs[np.argsort(theirs[:, 0])], atol=1e-9)


@known.needs_shared
@pytest.mark.parametrize("name", ["BoxBOD"])
def test_real_regressions_from_a_guess(name):
    score = known.shared_module("score")
    problem, reference = score.PROBLEMS[name], score.Reference.load(known.SHARED / f"reference/{name}.npz")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = tj.sample(KEY, score.target_of(problem), problem.init)
    assert reference.distance(result.samples, result.log_weights) < 1.8 * reference.floor
    assert (np.abs(result.mean() - reference.pool.mean(0)) < 0.3 * reference.pool.std(0)).all()


def test_a_chart_whose_metric_is_all_rounding_is_near_to_nothing(posterior):
    """As on a pole of the model, where its values are rounding too."""
    surrogate = posterior._atlas.surrogate
    charts, x = surrogate.charts, surrogate.charts.centre[1:20]
    spoilt = charts._replace(
        metric=charts.metric.at[0].set(-1e12 * np.eye(2)), coefficients=charts.coefficients.at[0].mul(-1e12)
    )
    estimate = dataclasses.replace(surrogate, charts=spoilt).estimate(x, Batcher())
    np.testing.assert_allclose(estimate.log_fit, charts.log_fit[1:20], atol=1e-3)


def test_charts_at_an_inflection_leave_no_hole_in_a_thin_ridge():
    """They have no bend, and once seemed nearer than the charts that stood right there."""
    width = 1e-3
    along = np.r_[np.linspace(-1, 1, 80), np.linspace(-1e-3, 1e-3, 4)]
    target = tj.Target(lambda x: jnp.array([x[0], (x[1] - jnp.sin(2 * x[0])) / width]), bounds=RING_BOX)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.PosteriorWarning)  # the base covers only a part
        result = upsample(target, np.c_[along, np.sin(2 * along)], method=tj.Atlas(extra_charts=0))
    surrogate, along = result._atlas.surrogate, np.linspace(-1, 1, 1000)
    estimate = surrogate.estimate(surrogate.whitening.whiten(np.c_[along, np.sin(2 * along)]), Batcher())
    # Within two spacings of a chart, the third derivative moves the ridge by under 0.2 of its width.
    np.testing.assert_allclose(estimate.log_fit, -(along**2) / 2, atol=0.2**2 / 2)


@pytest.mark.slow
def test_draws_weigh_the_same_on_any_number_of_cores(monkeypatch):
    target, base = known.eight_parameters()
    results = []
    for cores in (1, 2):
        monkeypatch.setattr(stages, "num_cores", lambda cores=cores: cores)
        results.append(upsample(target, base))
    np.testing.assert_allclose(results[0].samples, results[1].samples, atol=1e-8)
    np.testing.assert_allclose(results[0].log_weights, results[1].log_weights, atol=1e-8)


@pytest.mark.parametrize(
    ("log_prior", "shared"),
    [
        (lambda x: jax.scipy.stats.t.logpdf(x, 3).sum(), True),
        (lambda x: jnp.linalg.cholesky(jnp.outer(x, x) + jnp.eye(4))[3, 3], False),
        (lambda x: jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x), False),
    ],
    ids=["plain", "LAPACK", "callback"],
)
def test_only_code_that_is_safe_on_two_threads_is_given_to_them(log_prior, shared):
    assert is_reentrant(Program.trace(lambda _, x: log_prior(x), None, np.ones(4))) == shared
