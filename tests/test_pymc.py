"""PyMC and Bambi models."""

import arviz
import jax
import numpy as np
import pandas
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import tangentjax as tj
from tangentjax._posterior import pointwise
from tangentjax._target.likelihoods.likelihood import Sites
from tangentjax._target.target import bind

from . import known
from .known import DATA, KEY, SIGMA, SIGMAS, TIMES

COUNTS, HITS = np.array([2, 0, 1, 3, 0, 1, 5, 0]), np.array([1, 0, 1, 1, 0, 1, 0, 0])
ORDERED = pm.distributions.transforms.ordered


def check_density(model, count=2):
    """The target's density is PyMC's own, at points all over the working coordinates."""
    target = tj.Target.from_pymc(model)
    bound, logp = bind(target, None), model.logp(jacobian=False)
    values = [model.rvs_to_values[x] for x in model.free_RVs]
    freed = [
        x if (to := model.rvs_to_transforms[x]) is None else to.forward(x, *x.owner.inputs)
        for x in model.free_RVs
    ]
    options = {"mode": pm.pytensorf.pytensor.compile.mode.Mode("py", None), "on_unused_input": "ignore"}
    to_values = pm.pytensorf.pytensor.function(model.free_RVs, freed, **options)
    theirs = pm.pytensorf.pytensor.function(values, logp, **options)
    for theta in np.random.default_rng(0).uniform(0.1, 0.9, (count, bound.size)):
        point = bound.layout.unflatten(np.asarray(bound.coordinates.to_user(theta)))
        expected = theirs(*to_values(*(point[x.name] for x in model.free_RVs)))
        assert np.isfinite(expected)
        np.testing.assert_allclose(target.log_density(point), expected, rtol=1e-7)
    return bound


def test_every_law_that_is_taken_for_numpyros_has_pymcs_density():
    with pm.Model() as model:
        loc, scale = pm.Normal("normal", 1, 2), pm.HalfNormal("half normal", 3)
        pm.LogNormal("log normal", loc, scale, shape=2)
        pm.Cauchy("cauchy", 1, 2), pm.StudentT("student", 3, mu=1, sigma=2), pm.HalfCauchy("half cauchy", 2)
        pm.MvNormal("correlated", [1, 2], [[2, 0.5], [0.5, 1]]), pm.HalfStudentT("half student", 3, 2)
        pm.Exponential("exponential", 3), pm.Gamma("gamma", 2, 3), pm.InverseGamma("inverse", 2, 3)
        share = pm.Beta("beta", 2, 3)
        pm.Dirichlet("dirichlet", [1, 2, 3]), pm.Laplace("laplace", 1, 2), pm.Logistic("logistic", 1, 2)
        pm.Gumbel("gumbel", 1, 2), pm.VonMises("angle", 1, 2), pm.Uniform("uniform", 0, 1 - share)
        pm.TruncatedNormal("above", 1, 2, lower=0), pm.TruncatedNormal("between", 1, 2, lower=0, upper=3)
        pm.Flat("flat"), pm.HalfFlat("half flat")
        pm.Poisson("poisson", scale * TIMES, observed=COUNTS)
        pm.NegativeBinomial("overdispersed", mu=scale * TIMES, alpha=share, observed=COUNTS)
        pm.Bernoulli("odds", logit_p=loc * TIMES, observed=HITS), pm.Bernoulli("chance", share, observed=HITS)
        pm.Binomial("wins", 7, share, observed=COUNTS), pm.Binomial("bets", 7, logit_p=loc, observed=COUNTS)
        pm.StudentT("robust", 4, mu=loc, sigma=scale, observed=DATA)
    bound = check_density(model)
    assert isinstance(bound.likelihood, Sites)
    assert set(bound.prior.improper) == {"flat", "half flat"}
    assert bound.layout.periodic[bound.layout.index("angle")]


def test_any_other_law_has_pymcs_density_and_gives_predictive_draws():
    with pm.Model(coords={"group": list("abc"), "time": TIMES}) as model:
        times, scale = pm.Data("times", TIMES, dims="time"), pm.Weibull("scale", 2, 3)
        means = pm.Normal("means", 0, scale, shape=2, transform=ORDERED)
        effects = pm.ZeroSumNormal("effects", scale, dims="group")
        walk = pm.GaussianRandomWalk("walk", sigma=scale, init_dist=pm.Normal.dist(), steps=7)
        pm.Triangular("triangle", lower=0, c=scale / 2, upper=scale)
        pm.NormalMixture("mixed", w=[0.3, 0.7], mu=means, sigma=scale, observed=DATA)
        pm.Censored(
            "cut", pm.Logistic.dist(walk * times, scale), None, 1, observed=DATA.clip(max=1), dims="time"
        )
        pm.Multinomial("tally", 5, pm.math.softmax(effects), observed=[[0, 2, 3], [1, 1, 3]])
        pm.Normal("gappy", walk, 1, observed=np.ma.masked_where(TIMES > 2.5, DATA))
        pm.Categorical("choice", logit_p=effects, observed=[0, 2, 1])
        pm.Potential("penalty", -(walk**2).sum())
    bound = check_density(model)
    assert bound.coordinates.user_domain.lower[bound.layout.index("scale")] == 0
    theta = np.full((1000, bound.size), 0.3)
    found = {x.name: x for x in pointwise.reports(bound, theta, KEY, pointwise.Fields(("replica",)))}
    point = bound.layout.unflatten(np.asarray(bound.coordinates.to_user(theta[0])))
    draws = found["mixed"].replica
    assert abs(draws.mean() - point["means"] @ [0.3, 0.7]) < SIGMAS * draws.std() / draws.size**0.5
    assert found["cut"].replica.max() == 1 and (found["tally"].replica.sum(-1) == 5).all()


def decay_model():
    with pm.Model() as model:
        theta = pm.Uniform("theta", *known.BOUNDS)
        pm.Deterministic("half life", np.log(2) / theta[1])
        pm.Deterministic("curve", theta[0] * pt.exp(-theta[1] * np.linspace(0, 3, 500)))
        pm.Normal("y", theta[0] * pt.exp(-theta[1] * pm.Data("times", TIMES)), SIGMA, observed=DATA)
    return model


def test_a_fit_agrees_with_quadrature_and_is_saved(tmp_path):
    model = decay_model()
    target = tj.Target.from_pymc(model)
    pm.set_data({"times": 2 * TIMES}, model)  # too late to count
    fit = tj.sample(KEY, target, num_samples=known.NUM_SAMPLES)
    known.decay_exact().check(fit, fit.samples["theta"])
    known.check_evidence(fit, known.decay_exact().log_evidence)
    assert set(fit.samples) == {"theta", "half life"}
    assert "curve" in bind(tj.Target.from_pymc(model, var_names=["curve"]), None).layout.paths
    fit.save(tmp_path / "fit")
    loaded = tj.load(tmp_path / "fit", tj.Target.from_pymc(decay_model()))
    assert loaded.best_fit().chi_squared == pytest.approx(fit.best_fit().chi_squared)
    np.testing.assert_array_equal(loaded.to_arviz(num_samples=10).observed_data["y"], DATA)


def test_a_bambi_model():
    bambi, rng = pytest.importorskip("bambi"), np.random.default_rng(0)
    table = pandas.DataFrame({"x": rng.normal(size=150)})
    table["y"] = 1 * (rng.random(150) < stats.logistic.cdf(0.5 + table["x"]))
    priors = {"Intercept": bambi.Prior("Normal", mu=0, sigma=2), "x": bambi.Prior("Normal", mu=0, sigma=3)}
    model = bambi.Model("y ~ x", table, family="bernoulli", priors=priors, center_predictors=False)
    with pytest.raises(TypeError, match=r"model\.backend\.model"):
        tj.Target.from_pymc(model)
    model.build()
    fit = tj.sample(KEY, tj.Target.from_pymc(model.backend.model), num_samples=known.NUM_SAMPLES)

    def log_density(level, slope):
        terms = stats.logistic.logcdf((2 * table["y"].values - 1) * (level + slope * table["x"].values))
        return terms.sum(1) + stats.norm.logpdf(np.hstack([level, slope]), 0, [2, 3]).sum(1)

    exact = known.Exact(log_density, ([-1.5, -1], [2.5, 3.5]), 120)
    exact.check(fit, np.stack([fit.samples["Intercept"], fit.samples["x"]], 1))
    known.check_evidence(fit, exact.log_integral)
    assert arviz.loo(fit.to_arviz(num_samples=1000)).n_data_points == 150


def test_what_cannot_be_sampled_is_named_with_its_cure():
    with pm.Model() as model:
        pm.Normal("y", pm.Poisson("switch", 3), observed=DATA)
    with pytest.raises(ValueError, match=r"'switch' is discrete.*pm\.Mixture"):
        tj.Target.from_pymc(model)

    class Foreign(pt.Op):
        itypes = otypes = (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = inputs[0]

    with pm.Model() as model:
        pm.Normal("y", Foreign()(pm.Normal("x")), observed=DATA)
    with pytest.raises(ValueError, match=r"cannot turn the model into JAX.*BlackBox"):
        tj.Target.from_pymc(model)
    with pytest.raises(ValueError, match="`var_names` lists 'z'"):
        tj.Target.from_pymc(model, var_names=["z"])


def test_a_scale_that_may_be_negative_has_no_density_there():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, pm.Normal("scale", 1, 1)), observed=DATA)
    bound = bind(tj.Target.from_pymc(model), None)
    assert np.isfinite(bound.log_density(jax.numpy.array([0.0, 0.3])))
    assert bound.log_density(jax.numpy.array([-2.0, 0.3])) == -np.inf


@pytest.mark.slow
def test_it_runs_in_float64_and_leaves_the_process_as_it_was():
    code = """
import os, warnings, jax, numpy as np, pymc as pm, tangentjax as tj
before = dict(os.environ), jax.config.values["jax_enable_x64"]
with pm.Model() as model:
    time = pm.Uniform("time", 2.46e6, 2.46e6 + 1)
    seen = time + np.array([1e-9, 2e-9]) * pm.Weibull("lag", 2, 1)
    pm.Normal("seen", seen, 1e-3, observed=2.46e6 + np.array([0.4, 0.402]))
warnings.filterwarnings("error", ".*dtype")
fit = tj.sample(jax.random.key(0), tj.Target.from_pymc(model), num_samples=20_000)
assert abs(fit.mean()["time"] - 2.46e6 - 0.401) < 5e-3 / fit.diagnostics.ess**0.5, fit
assert "chi-squared 2.00" in str(fit), fit
assert before == (dict(os.environ), jax.config.values["jax_enable_x64"]) and len(jax.devices()) == 1
"""
    known.output_of(known.start_python(code))
