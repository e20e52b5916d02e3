"""What needs the target after sampling: predictions, their plot, and another prior."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from matplotlib import pyplot
from numpyro import distributions as dist
from scipy import special, stats

import tangentjax as tj
from tangentjax._readers.base import read_base
from tangentjax._target.target import bind

from . import known
from .known import DATA, KEY, SIGMA, SIGMAS, TIMES, decay, decay_exact, decay_target, upsample


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def under(target, posterior):
    """The same samples with another model, which saves compiling a run for each."""
    return dataclasses.replace(posterior, _model=bind(target, posterior._layout))


def curves(points):
    return points[:, :1] * np.exp(-points[:, 1:] * TIMES)


def drawn(axis, label):
    return next(
        handle for handle, name in zip(*axis.get_legend_handles_labels(), strict=True) if name == label
    )


def residuals(axis):
    return axis.lines[1].get_ydata()


def normal_prior(mean):
    return lambda theta: jax.scipy.stats.norm.logpdf(theta, mean, 0.4).sum()


def test_another_prior_gives_its_own_evidence_and_a_factor_keeps_the_old_prior(posterior):
    exact = known.Exact(
        lambda *x: known.decay_log_likelihood(*x) + stats.norm.logpdf(np.hstack(x), [1.8, 1], 0.4).sum(1)
    )
    prior = normal_prior(np.array([1.8, 1]))
    exact.check(posterior.with_prior(prior))
    known.check_evidence(posterior.with_prior(prior), exact.log_integral)
    known.check_evidence(posterior.reweight(prior), exact.log_evidence)
    # From a target that has a prior of its own, the result is the same.
    own = normal_prior(np.array([2, 0.5]))
    first = dataclasses.replace(posterior.with_prior(own), _made_by="sampling")
    second = under(decay_target(log_prior=own), first).with_prior(prior)
    np.testing.assert_allclose(second.log_evidence, posterior.with_prior(prior).log_evidence)


def test_a_prior_is_not_replaced_twice_even_through_a_file(posterior, tmp_path):
    prior = normal_prior(1.5)
    posterior.with_prior(lambda _: 0.0).save(tmp_path / "fit")
    with pytest.raises(ValueError, match="on the original"):
        tj.load(tmp_path / "fit", decay_target()).with_prior(prior)
    with pytest.raises(ValueError, match="one number"):
        posterior.with_prior(lambda theta: theta)


def test_predictions_follow_the_posterior(posterior):
    draws, on_grid = posterior.predict(KEY, 2000), curves(decay_exact().points)
    np.testing.assert_allclose(draws, curves(posterior.resample(KEY, 2000)))
    error = draws.std(0) * np.sqrt(1 / 2000 + 1 / posterior.diagnostics.ess)
    assert (np.abs(draws.mean(0) - decay_exact().probability @ on_grid) < SIGMAS * error).all()
    np.testing.assert_allclose(jax.jit(lambda p: p.predict(KEY, 2000))(posterior), draws)


def test_reweighted_and_loaded_posteriors_predict(posterior, tmp_path):
    tilted = posterior.reweight(lambda theta: theta[0])
    for result in (posterior, tilted, upsample(decay_target(), method=tj.Projection())):
        result.save(tmp_path / "fit")
        expected = curves(result.resample(KEY, 200))
        np.testing.assert_allclose(tj.load(tmp_path / "fit", decay_target()).predict(KEY), expected)
    np.testing.assert_allclose(tilted.predict(KEY), curves(tilted.resample(KEY, 200)))
    for target in (None, decay_target(bounds=(0, 9))):
        with pytest.raises(ValueError, match="target=target"):
            tj.load(tmp_path / "fit", target).plot_fit()
    with pytest.raises(ValueError, match="before `derive`"):
        posterior.derive(lambda theta: theta).predict(KEY)


def several(theta):
    return {"wave": decay(theta) * jnp.exp(1j * TIMES), "pair": jnp.outer(decay(theta), jnp.array([1, 2]))}


def test_several_leaves_complex_data_and_points_left_out(posterior):
    data = {"wave": DATA * np.exp(1j * TIMES), "pair": np.outer(DATA, [1, 2])}
    exclude = {"wave": np.arange(8) == 2, "pair": False}
    result = under(decay_target(several, data=data, exclude=exclude), posterior)
    draws = result.predict(KEY)
    jax.tree.map(np.testing.assert_allclose, draws, jax.vmap(several)(posterior.resample(KEY, 200)))
    axes = result.plot_fit(TIMES, key=KEY).axes
    titles = ["pair[:, 0]", "pair[:, 1]", "wave, real part", "wave, imaginary part"]
    assert [axis.get_title() for axis in axes[::2]] == titles
    np.testing.assert_allclose(drawn(axes[2], "data")[0].get_ydata().astype(float), 2 * DATA)
    expected = (data["wave"].imag - np.median(draws["wave"].imag, 0)) / SIGMA
    np.testing.assert_allclose(residuals(axes[7]), np.where(exclude["wave"], np.nan, expected))
    assert drawn(axes[6], "left out").get_xdata() == TIMES[2]
    with pytest.raises(ValueError, match=r"`x` has shape \(5,\)"):
        result.plot_fit(TIMES[:5])
    with pytest.raises(ValueError, match="one for each entry"):
        result.plot_fit({"wave": TIMES})


def test_the_band_holds_its_share_of_the_draws_in_the_order_of_x(posterior):
    above, _ = posterior.plot_fit(-TIMES, probabilities=0.8, key=KEY).axes
    x, y = drawn(above, "80% credible").get_paths()[0].vertices.T
    for time, draws in zip(TIMES, posterior.predict(KEY).T, strict=True):
        assert np.mean((draws > y[x == -time].min()) & (draws < y[x == -time].max())) == pytest.approx(0.8)
    assert (np.diff(drawn(above, "median").get_xdata()) > 0).all()


def test_the_residuals_of_counts_are_deviances(posterior):
    counts = np.array([2, 0, 1, 3, 0, 1, 0, 0])
    result = under(decay_target(data=counts, sigma=None, likelihood=tj.Poisson()), posterior)
    rate = np.median(result.predict(KEY, 201), 0)
    deviance = 2 * (stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, rate))
    above, below = result.plot_fit(num_draws=201, key=KEY).axes
    np.testing.assert_allclose(residuals(below), np.sign(counts - rate) * np.sqrt(deviance))
    assert not drawn(above, "data").has_yerr


def test_successes_limits_and_correlated_noise(posterior):
    median, limits = np.median(posterior.predict(KEY), 0), np.arange(8) > 5

    def axes(**options):
        return under(decay_target(**options), posterior).plot_fit(key=KEY).axes

    above, _ = axes(data=np.arange(8), sigma=None, likelihood=tj.Binomial(20, logits=True))
    np.testing.assert_allclose(drawn(above, "median").get_ydata(), 20 * special.expit(median), rtol=1e-4)
    above, _ = axes(likelihood=tj.Censored(upper=limits))
    np.testing.assert_array_equal(drawn(above, "upper limit").get_ydata(), DATA[limits])
    _, below = axes(sigma=None, cov=lambda theta: 0.04 * jnp.eye(8) + 0.01)
    assert below.get_ylabel() == "whitened\nresidual"
    assert residuals(below)[0] == pytest.approx((DATA[0] - median[0]) / 0.05**0.5)


def test_a_prior_with_its_own_coordinates_and_a_fixed_parameter(posterior):
    prior = {"size": stats.lognorm(0.5, scale=2), "rate": stats.loguniform(0.1, 2.5), "zero": 0.0}
    target = tj.Target(lambda p: decay([p["size"], p["rate"]]) + p["zero"], DATA, SIGMA, prior=prior)
    named = posterior.derive(lambda theta: {"size": theta[0], "rate": theta[1], "zero": 0.0})
    model = bind(target, None)
    result = dataclasses.replace(
        named, _model=model, _domain=model.coordinates.user_domain, _made_by="sampling"
    )
    np.testing.assert_allclose(result.predict(KEY), posterior.predict(KEY))
    old = sum(prior[name].logpdf(result.samples[name]) for name in ("size", "rate"))
    np.testing.assert_allclose(result.with_prior(lambda _: 0.0).log_weights, result.log_weights - old)
    assert len(result.plot_corner().axes) == 4 and len(result.plot_corner(["rate", "zero"]).axes) == 4
    assert result.histogram("zero")[0].max() == pytest.approx(1)


def test_a_likelihood_function_with_points_left_out(posterior):
    data, exclude = np.r_[1.0, DATA[1:]], np.arange(8) == 3
    target = decay_target(data=data, sigma=None, exclude=exclude, likelihood=lambda x, y, _: -jnp.abs(y - x))
    _, below = under(target, posterior).plot_fit(key=KEY).axes
    expected = data - np.median(posterior.predict(KEY), 0)
    np.testing.assert_allclose(residuals(below), np.where(exclude, np.nan, expected))


def test_a_numpyro_program_is_read_predicted_and_plotted(posterior):
    def program():
        theta = numpyro.sample("theta", dist.Uniform(*known.BOUNDS).to_event(1))
        curve = numpyro.deterministic("curve", decay(theta))
        numpyro.sample("y", dist.Normal(curve, SIGMA * (1 + TIMES)).mask(TIMES > 0.3), obs=DATA)
        numpyro.sample("wins", dist.Binomial(9, logits=curve), obs=np.arange(8))

    target = tj.Target.from_numpyro(program)
    layout, points, _ = read_base(target, {"theta": posterior.samples}, None)
    model = bind(target, layout)
    domain = model.coordinates.user_domain
    result = dataclasses.replace(
        posterior,
        _flat=points,
        _layout=layout,
        _domain=domain,
        _model=model,
        _computed=model.coordinates.derived,
    )
    np.testing.assert_allclose(result.predict(KEY)["y"], posterior.predict(KEY))
    wins, _, above, _ = result.plot_fit(TIMES, key=KEY).axes
    expected = 9 * special.expit(np.median(posterior.predict(KEY), 0))
    np.testing.assert_allclose(drawn(wins, "median").get_ydata(), expected, rtol=1e-4)
    bars = np.array(drawn(above, "data")[2][0].get_segments()[-7:])
    np.testing.assert_allclose(np.ptp(bars[..., 1], axis=1), 2 * SIGMA * (1 + TIMES[1:]))
    assert drawn(above, "left out").get_xdata() == TIMES[0]
    assert len(result.plot_corner().axes) == 4


def test_targets_without_a_prediction_of_the_data(posterior):
    scalar = tj.Target.from_log_likelihood(lambda theta: -decay(theta).sum(), bounds=known.BOUNDS)
    with pytest.raises(ValueError, match="only a log likelihood"):
        under(scalar, posterior).predict(KEY)
    unlike = decay_target(
        lambda theta: theta, sigma=None, likelihood=lambda x, y, _: -((y - x[0]) ** 2) / x[1]
    )
    np.testing.assert_array_equal(under(unlike, posterior).predict(KEY), posterior.resample(KEY, 200))
    with pytest.raises(ValueError, match="not of the data themselves"):
        under(unlike, posterior).plot_fit()
