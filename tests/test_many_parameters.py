"""Whole fits of more than 32 parameters. Most are of one size, so that they share compiled code."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import tangentjax as tj
from tangentjax._output.checkpoints import Checkpoint
from tangentjax._transport.course import Task

from . import large
from .known import KEY, SIGMAS
from .large import SEEN, Answer, hierarchy, hierarchy_answer

SITES, SIZE = ("spread", "level", "own"), large.GROUPS + 2


@functools.cache
def target():
    return tj.Target.from_numpyro(hierarchy, SEEN)


@pytest.fixture(scope="module")
def fit():
    return tj.sample(KEY, target())


def test_a_hierarchy(fit):
    hierarchy_answer().check(fit, *SITES)
    assert fit.diagnostics.ess >= 10_000 and fit.diagnostics.num_modes == 1


@pytest.mark.parametrize("noise", [0.02, 1.5], ids=["where centring suits", "where it does not"])
def test_either_end_of_the_funnel(noise):
    result = tj.sample(KEY, tj.Target.from_numpyro(hierarchy, SEEN, np.array(noise)))
    hierarchy_answer(noise).check(result, *SITES)


def test_the_reported_errors_are_the_scatter_of_runs():
    runs, answer = [tj.sample(jax.random.key(seed), target()) for seed in range(1, 17)], hierarchy_answer()
    spreads = [
        (run.mean()["spread"] - answer.mean[0]) / answer.sd[0] * run.diagnostics.ess**0.5 for run in runs
    ]
    evidences = [(run.log_evidence - answer.log_evidence) / run.log_evidence_error for run in runs]
    for errors in (spreads, evidences):
        assert stats.chi2.sf(np.square(errors).sum(), len(runs)) > 1e-4


def test_a_budget_holds_and_a_small_one_is_flagged():
    ample = tj.sample(KEY, target(), max_evaluations=120_000)
    hierarchy_answer().check(ample, *SITES)
    assert ample.diagnostics.evaluations <= 120_000
    with pytest.warns(tj.PosteriorWarning, match="Raise `max_evaluations`"):
        poor = tj.sample(KEY, mixture(0.3, 0.8), max_evaluations=40_000)
    assert poor.diagnostics.evaluations <= 40_000


def test_a_killed_run_resumes_to_the_same_result(fit, tmp_path, monkeypatch):
    path, save = tmp_path / "run.npz", Checkpoint.save
    for task in (Task.ADAPT, Task.DRAW, Task.DIRECT):

        def save_and_stop(self, run, task=task):
            save(self, run)
            if hasattr(run, "course") and run.course.task == task and run.course.turn == 1:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Checkpoint, "save", save_and_stop)
            tj.sample(KEY, target(), checkpoint=path)
    resumed = tj.sample(KEY, target(), checkpoint=path)
    np.testing.assert_array_equal(resumed.samples["own"], fit.samples["own"])
    assert resumed.log_evidence == fit.log_evidence
    with pytest.raises(ValueError, match="another"):
        tj.sample(KEY, tj.Target.from_numpyro(hierarchy, SEEN + 1), checkpoint=path)


@pytest.mark.filterwarnings("ignore::tangentjax.PosteriorWarning")
def test_a_larger_budget_carries_a_run_on(tmp_path):
    first, then = (
        tj.sample(KEY, target(), max_evaluations=cap, checkpoint=tmp_path / "run.npz")
        for cap in (40_000, 500_000)
    )
    hierarchy_answer().check(then, *SITES)
    assert first.diagnostics.ess < 5000 < then.diagnostics.ess


def mixture(share, narrow):
    """Two modes of one flat array: a standard normal about -3, and one of another width about 3."""
    log_shares, centres, widths = np.log([1 - share, share]), np.zeros((2, SIZE)), np.ones((2, SIZE))
    centres[:, :2], widths[1, :4] = [[-3], [3]], narrow

    def log_likelihood(x):
        return jax.nn.logsumexp(log_shares + jax.scipy.stats.norm.logpdf(x, centres, widths).sum(1))

    return tj.Target.from_log_likelihood(
        lambda p: log_likelihood(p["x"]), prior={"x": dist.Uniform(-9, 9).expand([SIZE])}
    )


@pytest.mark.parametrize(("share", "narrow"), [(0.3, 0.8), (0.95, 0.6)])
def test_two_modes_get_their_shares(share, narrow):
    result, variances = tj.sample(KEY, mixture(share, narrow)), np.ones((2, SIZE))
    variances[1, :4], means = narrow**2, np.outer([-3, 3], np.arange(SIZE) < 2)
    Answer.on_grid(np.log([1 - share, share]) - SIZE * np.log(18), means, variances).check(result, "x")
    expected, tolerance = sorted([share, 1 - share], reverse=True), SIGMAS / np.sqrt(result.diagnostics.ess)
    np.testing.assert_allclose(result.diagnostics.mode_shares, expected, atol=tolerance)


def test_more_modes_than_can_be_weighed_are_flagged():
    signs = tj.Target(lambda x: x**2, np.full(SIZE, 9.0), 1.0, prior=dist.Normal(0, 3).expand([SIZE]))
    with pytest.warns(tj.PosteriorWarning, match="many modes"):
        tj.sample(KEY, signs)


def test_linear_terms_are_integrated_out_and_every_alias_is_found():
    result = tj.sample(KEY, tj.Target.from_numpyro(large.wave, large.WAVE))
    large.wave_answer().check(result, "frequency", "terms")
    assert result.diagnostics.num_modes == 2 and "38 linear parameters" in str(result)


def test_a_marginal_keeps_to_a_budget_and_to_its_checkpoint(tmp_path):
    wave, options = tj.Target.from_numpyro(large.wave, large.WAVE), {"checkpoint": tmp_path / "run.npz"}
    first, again = (tj.sample(KEY, wave, max_evaluations=2_000_000, **options) for _ in range(2))
    assert "integrated out" in str(first) and first.diagnostics.evaluations <= 2_000_000
    large.wave_answer().check(first, "frequency", "terms")
    np.testing.assert_array_equal(again.samples["terms"], first.samples["terms"])


@pytest.mark.slow
def test_a_latent_walk_of_a_thousand_steps():
    steps, rng = 1000, np.random.default_rng(0)
    seen, sums = np.cumsum(rng.normal(0, 0.1, steps)) + rng.normal(0, 1, steps), 0.1 * np.tri(steps)

    def walk():
        path = numpyro.sample("path", dist.GaussianRandomWalk(0.1, steps))
        numpyro.sample("seen", dist.Normal(path, 1.0), obs=seen)

    log_evidence, mean, covariance = large.normal_given(sums, 1.0, seen)
    result = tj.sample(KEY, tj.Target.from_numpyro(walk), num_samples=4096)
    z = (result.mean()["path"] - sums @ mean) / np.sqrt(np.diag(sums @ covariance @ sums.T))
    assert result.diagnostics.ok and np.abs(z).max() < SIGMAS / np.sqrt(result.diagnostics.ess)
    assert abs(result.log_evidence - log_evidence) < SIGMAS * result.log_evidence_error < 3


@pytest.mark.slow
def test_the_evidence_has_its_gradient_under_jit():
    def log_evidence(noise):
        return tj.sample(KEY, tj.Target.from_numpyro(hierarchy, SEEN, noise)).log_evidence

    value, slope = jax.jit(jax.value_and_grad(log_evidence))(large.NOISE)
    above, below = (hierarchy_answer(large.NOISE + step).log_evidence for step in (1e-4, -1e-4))
    assert abs(value - hierarchy_answer().log_evidence) < SIGMAS * 0.01
    # The slope is a mean of chi-squared over the noise, from about 5,000 effective draws.
    assert abs(slope - (above - below) / 2e-4) < SIGMAS * np.sqrt(2 * large.GROUPS / 5000) / large.NOISE


def test_a_file_gives_new_draws_and_the_density(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    assert str(tj.load(tmp_path / "fit.npz")) == str(fit)
    loaded = tj.load(tmp_path / "fit.npz", target=target())
    hierarchy_answer().check(loaded.draw(jax.random.key(1), 16_000), *SITES)
    point = fit.mean()
    assert loaded.log_density(point) == pytest.approx(target().log_density(point) - fit.log_evidence)


def test_errors_allow_for_the_chains_autocorrelation(fit):
    assert fit.reweight(lambda p: 0 * p["level"]).diagnostics.ess == pytest.approx(fit.diagnostics.ess)
    error = fit.expectation(lambda p: p["spread"]).monte_carlo_error
    assert error == pytest.approx(fit.std()["spread"] / np.sqrt(fit.diagnostics.ess))


def test_the_shared_parameters_come_first(fit):
    assert [line.split()[0] for line in str(fit).splitlines()[:6] if line] == [
        "name",
        "level",
        "spread",
        "name",
        "own",
    ]
    assert "own[39]" in fit.summary(everything=True) and "own[39]" not in fit._repr_html_()
    assert len(fit.plot_corner().axes) == 4
    exported = fit.to_getdist()
    assert exported.paramNames.list()[:3] == ["level", "spread", "own[0]"]
    assert exported.mean("spread") == pytest.approx(fit.mean()["spread"])
    assert list(fit.to_arviz().posterior.data_vars) == ["level", "spread", "own"]

    (axis,) = fit.plot_intervals().axes
    np.testing.assert_allclose(
        np.array(axis.collections[0].get_segments())[..., 1].T, [x["own"] for x in fit.interval()]
    )
    with pytest.raises(ValueError, match="must name some of"):
        fit.plot_intervals("groups")
    plt.close("all")


@pytest.mark.slow
def test_a_constant_entry_and_a_priors_own_heavy_tail_are_no_faults():
    def program():
        numpyro.sample("factor", dist.LKJCholesky(2, 2.0))
        numpyro.sample("scales", dist.HalfCauchy(1.0).expand([SIZE]))

    result = tj.sample(KEY, tj.Target.from_numpyro(program))
    assert result.diagnostics.ok and abs(result.log_evidence) < SIGMAS * result.log_evidence_error
    # The error of a half-Cauchy's median is pi / 2 over the root of the number of draws.
    assert np.abs(result.quantile(0.5)["scales"] - 1).max() < SIGMAS * np.pi / 2 / np.sqrt(
        result.diagnostics.ess
    )


def looping(x):
    return jax.lax.while_loop(lambda y: y[0] > 100, lambda y: y / 2, x)


@pytest.mark.parametrize(
    ("message", "alpha", "size", "options"),
    [
        ("the most is 20,000", jnp.sin, 20_001, {}),
        ("reverse mode", looping, 500, {}),
        ("Leave out `method`", jnp.sin, 500, {"method": tj.Atlas(exact=True)}),
        ("Raise `max_evaluations`", jnp.sin, 500, {"max_evaluations": 5000}),
    ],
)
def test_what_cannot_be_served_is_refused(message, alpha, size, options):
    with pytest.raises(ValueError, match=message):
        tj.sample(KEY, tj.Target(alpha, prior=dist.Normal().expand([size])), **options)
