"""The best fit, the checks of a model, leave-one-out, Bayes factors and derived parameters."""

import dataclasses

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from scipy import optimize, special, stats

import tangentjax as tj
from tangentjax._posterior import footing, pointwise
from tangentjax._target.target import bind, start_of

from . import known
from .known import DATA, KEY, NUM_SAMPLES, SIGMA, SIGMAS, TIMES, decay, decay_exact, decay_target
from .test_fit import curves, under

COUNTS = np.array([2, 0, 1, 3, 0, 1, 0, 0])
COV = SIGMA**2 * (np.eye(8) + 0.5 * np.exp(-np.abs(TIMES[:, None] - TIMES)))
DESIGN = np.vander(TIMES, 2)
POINT = np.array([2.0, 0.8])
MEAN = curves(POINT[None])[0]


def line_target(width=1.0, data=DATA):
    return tj.Target(lambda b: DESIGN @ b, data, cov=COV, prior=dist.Normal(np.zeros(2), width))


def line_evidence(width, kept=slice(None)):
    cov = COV + width**2 * DESIGN @ DESIGN.T
    return stats.multivariate_normal.logpdf(DATA[kept], cov=cov[kept][:, kept])


@pytest.fixture(scope="module")
def line():
    return tj.sample(KEY, line_target(), num_samples=NUM_SAMPLES)


def reported(target, *fields, count=1):
    """What the model says of its one array of data at `POINT`."""
    model = start_of(target, POINT if target._source == "alpha" else {"theta": POINT})[0]
    theta = np.tile(model.coordinates.from_user(POINT), (count, 1))
    (found,) = pointwise.reports(model, theta, KEY, pointwise.Fields(fields))
    return found


def program_of(law, data):
    def program():
        theta = numpyro.sample("theta", dist.Uniform(*known.BOUNDS).to_event(1))
        numpyro.sample("y", law(decay(theta)), obs=data)

    return tj.Target.from_numpyro(program)


def test_the_best_fit_is_that_of_least_squares(posterior):
    expected = optimize.least_squares(lambda x: (curves(x[None])[0] - DATA) / SIGMA, POINT, xtol=1e-14)
    best = posterior.best_fit()
    np.testing.assert_allclose(best.parameters, expected.x, atol=1e-5)
    assert (best.chi_squared, best.dof) == (pytest.approx(2 * expected.cost), 6)
    assert best.log_likelihood == pytest.approx(known.decay_log_likelihood(*expected.x))
    assert best.p_value == pytest.approx(stats.chi2.sf(2 * expected.cost, 6))
    assert f"chi-squared {best.chi_squared:.2f} for 6 degrees of freedom" in str(posterior)
    with pytest.raises(ValueError, match="on the original"):
        posterior.reweight(lambda theta: theta[0]).best_fit()


def test_the_best_fit_with_and_without_the_prior(line):
    precision, pull = DESIGN.T @ np.linalg.solve(COV, DESIGN), DESIGN.T @ np.linalg.solve(COV, DATA)
    np.testing.assert_allclose(
        line.best_fit().parameters, np.linalg.solve(precision + np.eye(2), pull), atol=1e-5
    )
    np.testing.assert_allclose(
        line.best_fit(prior=False).parameters, np.linalg.solve(precision, pull), atol=1e-5
    )


def test_a_model_that_cannot_fit_is_called_poor_while_its_samples_are_ok(tmp_path):
    fit = tj.sample(KEY, line_target(data=DATA + np.cos(5 * TIMES)), num_samples=NUM_SAMPLES)
    assert fit.diagnostics.ok and "POOR FIT" in str(fit).splitlines()[-1] and "POOR FIT" in fit._repr_html_()
    fit.save(tmp_path / "fit")
    assert str(tj.load(tmp_path / "fit")) == str(fit)


def test_printing_and_saving_never_call_foreign_code(posterior, tmp_path):
    calls = []
    box = tj.BlackBox(lambda theta: calls.append(theta) or curves(theta[None])[0], DATA)
    fit = under(decay_target(box), posterior)
    assert str(fit) == str(posterior)
    counted = under(decay_target(box, data=COUNTS, sigma=None, likelihood=tj.Poisson()), posterior)
    assert "unchecked" in str(counted)
    fit.save(tmp_path / "fit"), fit.to_arviz(pointwise=False)
    assert calls == []
    with pytest.warns(UserWarning, match="calls the model 1,000 times"):
        assert fit.to_arviz().attrs["model_calls"] == len(calls) == 1000
    best = fit.best_fit()
    assert best.evaluations == len(calls) - 1000 < 50
    assert best.chi_squared == pytest.approx(posterior.best_fit().chi_squared, abs=1e-3)


def test_the_predictive_check_of_counts(posterior):
    def deviance(counts, rate):
        return 2 * (stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, rate)).sum(-1)

    def with_counts(counts):
        fit = under(decay_target(data=counts, sigma=None, likelihood=tj.Poisson()), posterior)
        return dataclasses.replace(fit, _atlas=None)

    rates = curves(decay_exact().draws(100_000))
    expected = np.mean(deviance(np.random.default_rng(0).poisson(rates), rates) >= deviance(COUNTS, rates))
    best = with_counts(COUNTS).best_fit()
    assert best.chi_squared is best.dof is None
    assert abs(best.p_value - expected) < SIGMAS * np.sqrt(expected * (1 - expected) / 1000)
    assert f"predictive check p = {best.p_value:.2g}" in str(with_counts(COUNTS))
    assert "POOR FIT" in str(with_counts(5 * COUNTS))


@pytest.mark.parametrize(
    ("target", "data", "law"),
    [
        (decay_target(likelihood=tj.StudentT(7)), DATA, stats.t(7, MEAN, SIGMA)),
        (
            decay_target(data=COUNTS, sigma=None, likelihood=tj.Binomial(9, True)),
            COUNTS,
            stats.binom(9, special.expit(MEAN)),
        ),
        (
            decay_target(data=COUNTS, sigma=None, likelihood=tj.NegativeBinomial(3)),
            COUNTS,
            stats.nbinom(3, 3 / (3 + MEAN)),
        ),
        (
            lambda: program_of(lambda mean: dist.LogNormal(mean, SIGMA), DATA),
            DATA,
            stats.lognorm(SIGMA, scale=np.exp(MEAN)),
        ),
        (lambda: program_of(lambda mean: dist.Laplace(mean, SIGMA), DATA), DATA, stats.laplace(MEAN, SIGMA)),
    ],
)
def test_each_law_gives_its_terms_and_its_draws(target, data, law):
    found = reported(target() if callable(target) else target, "log_likelihood", "replica", count=4000)
    np.testing.assert_allclose(
        found.log_likelihood[0], getattr(law, "logpmf" if data is COUNTS else "logpdf")(data)
    )
    for level in (0.2, 0.7):
        edge = law.ppf(level)
        assert np.abs((found.replica <= edge).mean(0) - law.cdf(edge)).max() < SIGMAS * 0.5 / 4000**0.5


def test_the_terms_of_a_function_and_points_left_out(posterior):
    gaps = np.arange(8) == 3
    target = decay_target(sigma=None, exclude=gaps, likelihood=lambda x, y, _: -jnp.abs(y - x))
    exported = under(target, posterior).to_arviz(num_samples=20)
    expected = -np.abs(DATA - curves(exported.posterior["theta"].values[0]))[:, ~gaps]
    np.testing.assert_allclose(exported.log_likelihood["data"][0], expected)
    np.testing.assert_array_equal(exported.observed_data["data"], DATA[~gaps])
    assert not hasattr(exported, "posterior_predictive")


def pointwise_loo(exported):
    found = arviz.loo(exported, pointwise=True)
    return np.asarray(found.loo_i if arviz.__version__.startswith("0.") else found.elpd_i)


def loo_errors(exported):
    """Of each importance-sampling estimate, were the draws independent."""
    terms = next(iter(exported.log_likelihood.data_vars.values())).values
    ratios = np.exp(-terms.reshape(-1, terms.shape[-1]))
    return ratios.std(0) / ratios.mean(0) / len(ratios) ** 0.5


def test_leave_one_out_of_correlated_data_agrees_with_its_closed_form(line):
    exported = line.to_arviz()
    expected = [line_evidence(1) - line_evidence(1, np.arange(8) != index) for index in range(8)]
    assert (np.abs(pointwise_loo(exported) - expected) < SIGMAS * loo_errors(exported)).all()
    replicas = exported.posterior_predictive["data"].values[0]
    noise = replicas - exported.posterior["theta"].values[0] @ DESIGN.T
    np.testing.assert_allclose(np.cov(noise.T), COV, atol=SIGMAS * COV.max() * np.sqrt(2 / len(noise)))
    few = line.to_arviz(num_samples=200)
    (arviz.plot_ppc if arviz.__version__.startswith("0.") else arviz.plot_ppc_dist)(few)
    pyplot.close("all")


def test_leave_one_out_agrees_with_a_long_nuts_run(posterior):
    def program():
        theta = numpyro.sample("theta", dist.Uniform(*known.BOUNDS).to_event(1))
        numpyro.sample("y", dist.Normal(decay(theta), SIGMA), obs=DATA)

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(program), num_warmup=1000, num_samples=60_000, progress_bar=False
    )
    mcmc.run(KEY)
    ours, theirs = posterior.to_arviz(), arviz.from_numpyro(mcmc, log_likelihood=True)
    thinning = 60_000 / float(arviz.ess(theirs)["theta"].min())
    error = np.hypot(loo_errors(ours), loo_errors(theirs) * thinning**0.5)
    assert (np.abs(pointwise_loo(ours) - pointwise_loo(theirs)) < SIGMAS * error).all()


def test_a_gaussian_process_is_plotted_by_each_point_given_the_others(posterior):
    def process():
        theta = numpyro.sample("theta", dist.Uniform(*known.BOUNDS).to_event(1))
        numpyro.sample("y", dist.MultivariateNormal(np.zeros(8), theta[0] * COV), obs=DATA)

    inverse = np.linalg.inv(2 * COV)
    mean, spread = reported(tj.Target.from_numpyro(process), "conditional").conditional
    np.testing.assert_allclose(mean[0], DATA - inverse @ DATA / np.diag(inverse))
    np.testing.assert_allclose(spread[0], np.diag(inverse) ** -0.5)
    target = decay_target(lambda theta: jnp.zeros(8), sigma=None, cov=lambda theta: theta[0] * COV)
    lines = {x.get_label(): x.get_ydata() for x in under(target, posterior).plot_fit(TIMES).axes[0].lines}
    np.testing.assert_allclose(lines["median"], mean[0], atol=0.01)
    assert not lines["mean function"].any()
    pyplot.close("all")


def test_bayes_factors_agree_with_their_closed_form(line, tmp_path):
    tj.sample(KEY, line_target(30.0), num_samples=NUM_SAMPLES).save(tmp_path / "wide")
    found = tj.compare({"<wide>": tj.load(tmp_path / "wide"), "narrow": line.derive(lambda b: b[0])})
    assert list(found.log_bayes_factors) == ["narrow", "<wide>"] and found.log_bayes_factors["narrow"] == 0
    expected, error = line_evidence(30) - line_evidence(1), found.log_bayes_factor_errors["<wide>"]
    assert abs(found.log_bayes_factors["<wide>"] - expected) < SIGMAS * error < 0.05
    assert str(found).endswith("The evidence for narrow over <wide> is very strong.")
    assert "<td>&lt;wide&gt;</td>" in found._repr_html_() and "<wide>" not in found._repr_html_()


def test_a_comparison_that_means_nothing_is_refused(posterior, line, tmp_path):
    def refuses(other, words):
        other.save(tmp_path / "other")
        for each in (other, tj.load(tmp_path / "other")):
            with pytest.raises(ValueError, match=words):
                tj.compare({"line": line, "other": each})

    refuses(under(decay_target(data=DATA + 0.01), posterior), "different data: the values")
    refuses(under(decay_target(exclude=np.arange(8) == 3), posterior), "8 and 7 data points")
    refuses(posterior.reweight(lambda theta: -theta[0]), "beyond all the data")
    refuses(under(decay_target(bounds=(0, [np.inf, 3])), posterior), r"improper prior for theta\[0\], so")
    refuses(dataclasses.replace(posterior, log_evidence=jnp.nan), "no evidence")
    bare = tj.Target.from_log_likelihood(lambda theta: -decay(theta).sum(), bounds=known.BOUNDS)
    assert "Not all the data of bare" in str(tj.compare({"line": line, "bare": under(bare, posterior)}))


@pytest.mark.parametrize(
    ("options", "improper"),
    [
        ({"bounds": (-np.inf, np.inf), "log_prior": tj.GaussianPrior(0, 1e6)}, ()),
        ({"bounds": (0, np.inf), "log_prior": lambda x: -jnp.log1p(x**2).sum()}, ()),
        ({"bounds": (0, np.inf), "log_prior": lambda x: jnp.where(x.max() < 1e3, 0, -jnp.inf)}, ()),
        ({"bounds": (0, 5), "log_prior": lambda x: -jnp.log(x[1])}, ("theta[1]",)),
        (
            {"bounds": None, "prior": [(1, None), (0, 3)], "log_prior": lambda x: -jnp.log(x[0])},
            ("theta[0]",),
        ),
    ],
)
def test_a_log_prior_is_tried_for_a_finite_mass(posterior, options, improper):
    assert (
        footing.footing_of(posterior, bind(decay_target(**options), posterior._layout)).improper == improper
    )


def test_derived_parameters_stand_beside_the_sampled_ones(posterior, tmp_path):
    derived = posterior.derive(lambda theta: {"half life": jnp.log(2) / theta[1]}, keep=True)
    passed = posterior.derive(lambda theta: {"rate": theta[1], "area": theta[0] / theta[1]})
    for fit, names in ((derived, ["theta[0]", "theta[1]", "half_life*"]), (passed, ["rate", "area*"])):
        fit.save(tmp_path / "fit")
        for samples in (fit.to_getdist(), tj.load(tmp_path / "fit").to_getdist()):
            assert [x.name + "*" * x.isDerived for x in samples.paramNames.names] == names
            assert (samples.ranges.getLower(names[-2]), samples.ranges.getUpper(names[-2])) == (0.1, 2.5)
    samples = derived.to_getdist()
    misses = samples.loglikes + known.decay_log_likelihood(*samples.samples.T[:2, :, None])
    assert np.average(np.abs(misses), weights=samples.weights) < 0.01
    assert derived.to_arviz(num_samples=5).log_likelihood["data"].shape == (1, 5, 8)
    assert len(derived.plot_corner().axes) == 9
    pyplot.close("all")
    with pytest.raises(ValueError, match="already a parameter"):
        posterior.derive(lambda theta: {"theta": theta[0]}, keep=True)


def test_getdist_gets_minus_the_log_posterior(line):
    samples = line.to_getdist()
    expected = -jax.vmap(line_target().log_density)(samples.samples)
    assert np.ptp(samples.loglikes - expected) < 1e-6


def test_a_corner_plot_leaves_out_deterministic_copies_unless_asked(posterior, tmp_path):
    both = posterior.derive(lambda theta: {"copy": 2 * theta[0], "theta": theta})
    dataclasses.replace(both, _computed=(0,), _derived=()).save(tmp_path / "fit")
    fit = tj.load(tmp_path / "fit")
    assert len(fit.plot_corner().axes) == 4 and len(fit.plot_corner(fit.names).axes) == 9
    pyplot.close("all")
