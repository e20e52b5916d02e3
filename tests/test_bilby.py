"""The plug-in under real bilby, and the examples of the pages for people who come from other samplers."""

import re
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata

import bilby
import jax
import numpy as np
import pytest
from bilby.core import likelihood as analytic
from bilby.core import prior as laws
from scipy import stats

from tangentjax._bilby.problem import workers_for
from tangentjax._bilby.sampler import Tangentjax
from tangentjax._bilby.space import Space
from tangentjax._bilby.targets import target_for

from . import known
from .known import DATA, SIGMAS, TIMES

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # bilby's, about its own likelihoods
DOCS_DATA = np.array([1.66, 1.17, 1.00, 0.66, 0.36, 0.41, 0.51, 0.37])


def example(page):
    return re.search(r"```python\n(.*?)```", (known.ROOT / "docs" / page).read_text(), re.DOTALL)[1]


def docs_exact(log_prior, bounds):
    return known.Exact(
        lambda size, rate: (
            stats.norm.logpdf(DOCS_DATA, size * np.exp(-rate * TIMES), 0.2).sum(1) + log_prior(rate[:, 0])
        ),
        bounds,
    )


def log_uniform_exact():
    return docs_exact(lambda rate: stats.loguniform.logpdf(rate, 0.1, 3) - np.log(4), ([0, 0.1], [4, 3]))


def check(result, exact, names, log_evidence):
    assert result.meta_data["tangentjax"]["ok"]
    effective = 1 / (1 / len(result.posterior) + 1 / result.meta_data["run_statistics"]["neffsamples"])
    assert exact.misfit(result.posterior[names], None, effective) < SIGMAS
    assert abs(result.log_evidence - log_evidence) < SIGMAS * result.log_evidence_err < 0.1


def test_bilby_finds_the_sampler():
    assert metadata.entry_points(group="bilby.samplers")["tangentjax"].load() is Tangentjax


@pytest.mark.filterwarnings("ignore:.*fork")  # earlier tests have started JAX, which the workers never call
@pytest.mark.slow
def test_the_bilby_page_with_workers_and_dynestys_keywords(tmp_path, monkeypatch):
    script = example("from-bilby.md").replace("nlive=500", "nlive=500, dlogz=0.1, sample='rwalk', npool=2")
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    try:
        settings = dict(jax.config.values)
        exec(script, {"__name__": "page"})
        assert settings.items() <= jax.config.values.items()
    finally:
        jax.config.update("jax_enable_x64", True)
    result, exact = bilby.read_in_result(outdir="outdir", label="label"), log_uniform_exact()
    check(result, exact, ["size", "rate"], exact.log_integral)
    curves = np.outer(result.posterior["size"], np.ones(8)) * np.exp(-np.outer(result.posterior.rate, TIMES))
    np.testing.assert_allclose(
        result.posterior.log_likelihood, stats.norm.logpdf(DOCS_DATA, curves, 0.2).sum(1)
    )
    assert [path.name for path in (tmp_path / "outdir").rglob("*.*")] == ["label_result.json"]


def test_the_emcee_page():
    exec(example("from-emcee.md"), names := {})
    posterior, exact = names["posterior"], log_uniform_exact()
    exact.check(posterior, np.stack([posterior.samples["size"], posterior.samples["rate"]], 1))
    known.check_evidence(posterior, exact.log_integral)


def test_the_chains_page():
    exec(example("chains.md"), names := {})
    docs_exact(np.zeros_like, ([0, 0], [4, 3])).check(names["posterior"])


class Ring(bilby.Likelihood):
    """Peaks at the phase's seam and across the constraint, and has a noise evidence."""

    calls, offset = 0, 0.0

    def log_likelihood(self, parameters=None):
        self.calls += 1
        assert parameters["x"] + np.cos(parameters["phase"]) < 2, "called where the constraint fails"
        return ring(parameters["phase"], parameters["x"], parameters["width"]) + self.offset

    def noise_log_likelihood(self):
        return -3.0


def ring(phase, x, width=0.5):
    return 4 * np.cos(phase) - 0.5 * ((x - 1) / width) ** 2


@pytest.mark.slow
def test_any_likelihood_with_a_period_a_constraint_and_a_fixed_value(tmp_path):
    priors = laws.PriorDict(
        {
            "x": laws.Gaussian(0.5, 1),
            "phase": laws.Uniform(0, 2 * np.pi, boundary="periodic"),
            "width": 0.5,
            "sum": laws.Constraint(-np.inf, 2),
        },
        conversion_function=lambda p: p | {"sum": p["x"] + np.cos(p["phase"])},
    )
    likelihood, options = Ring(), {"use_ratio": True, "sampling_seed": 1, "save": False}
    with ThreadPoolExecutor(1) as pool:
        result = bilby.run_sampler(likelihood, priors, "ring", tmp_path, "tangentjax", pool=pool, **options)

    def log_prior(phase, x):
        return np.where(x + np.cos(phase) < 2, stats.norm.logpdf(x, 0.5), -np.inf)[:, 0]

    box = [0, -6], [2 * np.pi, 3]
    exact = known.Exact(lambda *p: ring(*p)[:, 0] + log_prior(*p), box, 1000)
    check(result, exact, ["phase", "x"], exact.log_integral - known.Exact(log_prior, box, 1000).log_integral)
    assert result.log_bayes_factor == pytest.approx(result.log_evidence + 3)
    assert (result.posterior.width == 0.5).all()
    # Points that the constraint turns away are counted, and bilby's own hundred or so are not.
    assert result.num_likelihood_evaluations / 2 < likelihood.calls < result.num_likelihood_evaluations + 110


def test_a_restart_with_a_new_seed_resumes_but_a_changed_likelihood_does_not(tmp_path, monkeypatch):
    def stop(key, *_, checkpoint, max_evaluations, **__):
        assert 700 < max_evaluations < 800  # the rest is for the result's rows
        checkpoint.touch()
        raise InterruptedError((checkpoint, str(key)))

    monkeypatch.setattr("tangentjax._bilby.sampler.sample", stop)
    priors, runs = {"x": laws.Uniform(0, 1), "phase": laws.Uniform(0, 6), "width": 0.5}, []
    for offset, seed in ((0.0, 1), (0.0, 2), (1.0, 1)):
        monkeypatch.setattr(Ring, "offset", offset)
        with pytest.raises(InterruptedError) as caught:
            bilby.run_sampler(Ring(), priors, outdir=tmp_path, sampler="tangentjax", maxcall=1000, seed=seed)
        runs += caught.value.args
    assert runs[0] == runs[1] != runs[2]


def curve(t, size, rate):
    return size * np.exp(-rate * t)


class Doubled(analytic.GaussianLikelihood):
    def log_likelihood(self, parameters=None):
        return 2 * super().log_likelihood(parameters)


COUNTS = np.array([2, 0, 1, 3, 0, 1, 0, 0])
LIKELIHOODS = {
    "sigma for each point": (lambda: analytic.GaussianLikelihood(TIMES, DATA, curve, TIMES), {}, True),
    "sigma fixed by a prior": (
        lambda: analytic.GaussianLikelihood(TIMES, DATA, curve, 1),
        {"sigma": 0.3},
        True,
    ),
    "sigma sampled": (
        lambda: analytic.GaussianLikelihood(TIMES, DATA, curve),
        {"sigma": laws.Uniform(0, 2)},
        True,
    ),
    "poisson": (lambda: analytic.PoissonLikelihood(TIMES, COUNTS, curve), {}, True),
    "exponential": (lambda: analytic.ExponentialLikelihood(TIMES, np.abs(DATA), curve), {}, True),
    "student": (lambda: analytic.StudentTLikelihood(TIMES, DATA, curve, 4, 0.2), {}, True),
    "nu sampled": (
        lambda: analytic.StudentTLikelihood(TIMES, DATA, curve),
        {"nu": laws.Uniform(1, 9)},
        False,
    ),
    "a subclass": (lambda: Doubled(TIMES, DATA, curve, 0.2), {}, False),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_target_has_bilbys_likelihood(name, tmp_path):
    make, more, is_charted = LIKELIHOODS[name]
    priors = laws.PriorDict({"size": laws.Uniform(0, 4), "rate": laws.LogNormal(0, 0.5)} | more)
    problem = Tangentjax(make(), priors, tmp_path, soft_init=True)._problem()
    point = dict.fromkeys(problem.space.keys, 0.37)
    with workers_for(problem, None, 1) as workers:
        target, calls = target_for(problem, workers, point, may_chart=True)
    assert calls == is_charted
    normals = sum(not isinstance(law, tuple) for law in problem.space.prior.values())
    expected = problem.log_likelihood(point) + normals * stats.norm.logpdf(0.37)
    np.testing.assert_allclose(target.log_density(point), expected, atol=1e-5)


def test_conditional_and_joint_priors():
    def below_a(_, a):
        return {"minimum": 0, "maximum": a}

    pair = laws.MultivariateGaussianDist(["u", "v"], mus=[1, 2], covs=np.array([[1, 0.8], [0.8, 1]]))
    joint = {name: laws.MultivariateGaussian(pair, name) for name in "uv"}
    conditional = {"b": laws.ConditionalUniform(below_a, minimum=0, maximum=1), "a": laws.Uniform(0, 1)}
    for priors in (
        laws.ConditionalPriorDict(conditional | joint),
        laws.PriorDict({"u": joint["u"], "a": conditional["a"], "v": joint["v"]}),
    ):
        space = Space(priors, list(priors))
        found = dict(zip(priors, space.values(space.draw(np.random.default_rng(0), 2000)).T, strict=True))
        uniform = [
            found["a"],
            stats.norm.cdf(found["u"], 1),
            stats.norm.cdf(found["v"] - found["u"], 1, 0.4**0.5),
        ]
        for values in uniform + ([found["b"] / found["a"]] if "b" in found else []):
            assert stats.kstest(values, "uniform").pvalue > 2 * stats.norm.sf(SIGMAS)


def test_a_joint_prior_with_two_modes_and_bounds_is_a_fixed_map_onto_its_law():
    means, weights = [np.array([0.0, 2]), np.array([3.0, 0])], [0.3, 0.7]
    law = laws.MultivariateGaussianDist(
        ["u", "v"], 2, means, covs=[np.eye(2)] * 2, weights=weights, bounds=[(-9, 9), (0, 9)]
    )
    space = Space(laws.PriorDict({name: laws.MultivariateGaussian(law, name) for name in "uv"}), ["u", "v"])
    points = space.draw(np.random.default_rng(0), 4000)
    np.testing.assert_array_equal(space.values(points), space.values(points))
    u, v = space.values(points[space.allows(points)]).T
    kept = weights * stats.norm.sf(0, [2, 0])
    assert v.min() > 0
    test = stats.kstest(u, lambda x: stats.norm.cdf(x[:, None], [0, 3]) @ kept / kept.sum())
    assert test.pvalue > 2 * stats.norm.sf(SIGMAS)


def test_constraints_written_for_one_point_and_constraints_that_nothing_meets():
    def space(conversion, least):
        priors = {"a": laws.Uniform(0, 1), "b": laws.Uniform(0, 1), "top": laws.Constraint(least, 9)}
        return Space(laws.PriorDict(priors, conversion_function=conversion), ["a", "b"])

    # On arrays this gives one wrong answer for all, and no error.
    one_point = space(lambda p: p | {"top": np.max([p["a"], p["b"]])}, 0.5)
    points = np.random.default_rng(1).uniform(size=(100, 2))
    np.testing.assert_array_equal(one_point.allows(points), points.max(1) > 0.5)
    log_share, error = space(lambda p: p | {"top": p["a"] + p["b"]}, 1.5).allowed_share(
        np.random.default_rng(0)
    )
    assert abs(log_share - np.log(1 / 8)) < SIGMAS * error < 0.02
    with pytest.raises(ValueError, match=r"meets the constraints \['top'\]"):
        space(lambda p: p | {"top": p["a"]}, 2).allowed_share(np.random.default_rng(0))
