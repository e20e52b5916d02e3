"""`prior=`: each kind of leaf has the right density, in working coordinates that are tame."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms
from scipy import integrate, stats

import tangentjax as tj
from tangentjax._target.target import start_of

from . import known
from .known import BOUNDS, DATA, INIT, SIGMA, decay_target


def nothing(parameters):
    return 0.0


def prior_only(prior, **options):
    return tj.Target.from_log_likelihood(nothing, prior=prior, **options)


@jax.jit
def along(model, theta):
    coordinates = model.coordinates
    user = jax.vmap(coordinates.to_user)(theta)
    log_prior = jax.vmap(model.prior.log_density)(theta)
    log_user = log_prior - jax.vmap(coordinates.log_jacobian)(theta)
    return user, jax.vmap(coordinates.from_user)(user), log_prior, log_user


def same(law):
    return law, law


SCALARS = {
    "pair": ((2, 5), stats.uniform(2, 3)),
    "uniform": same(stats.uniform(-1, 4)),
    "norm": same(stats.norm(loc=1e4, scale=0.01)),
    "lognorm": same(stats.lognorm(0.7, 1, 3)),
    "loguniform": same(stats.loguniform(1e-10, 100)),
    "truncnorm": same(stats.truncnorm(-1, 2, 5, 0.3)),
    "open truncnorm": same(stats.truncnorm(-np.inf, 0.5)),
    "vonmises": same(stats.vonmises(3, loc=1)),
    "gamma": same(stats.gamma(a=0.5, scale=1e-6)),
    "beta": same(stats.beta(0.7, 3, 10, 2)),
    "t": same(stats.t(2, 1, 3)),
    "skewnorm": same(stats.skewnorm(4)),
    "weibull_max": same(stats.weibull_max(2)),
    "new style": (stats.Normal(mu=2, sigma=3), stats.norm(2, 3)),
    "Uniform": (dist.Uniform(2, 5), stats.uniform(2, 3)),
    "Normal": (dist.Normal(3, 2), stats.norm(3, 2)),
    "LogUniform": (dist.LogUniform(1e-10, 100), stats.loguniform(1e-10, 100)),
    "LogNormal": (dist.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    "HalfCauchy": (dist.HalfCauchy(5), stats.halfcauchy(scale=5)),
    "Gamma": (dist.Gamma(25, 4), stats.gamma(25, scale=0.25)),
    "InverseGamma": (dist.InverseGamma(3, 2), stats.invgamma(3, scale=2)),
    "Beta": (dist.Beta(2, 5), stats.beta(2, 5)),
    "StudentT": (dist.StudentT(3, 8, 10), stats.t(3, 8, 10)),
    "Laplace": (dist.Laplace(1, 2), stats.laplace(1, 2)),
    "Weibull": (dist.Weibull(2, 1.5), stats.weibull_min(1.5, scale=2)),
    "TruncatedNormal": (dist.TruncatedNormal(5, 2, low=4), stats.truncnorm(-0.5, np.inf, 5, 2)),
    "Folded": (dist.FoldedDistribution(dist.Normal(0, 2)), stats.halfnorm(scale=2)),
    "VonMises": (dist.VonMises(0, 2), stats.vonmises(2)),
}


@pytest.mark.parametrize("name", SCALARS)
def test_a_scalar_law_keeps_its_density_and_is_normalised_and_tame(name):
    law, exact = SCALARS[name]
    model, start = start_of(prior_only(law))
    centre, spread = np.asarray(model.prior.moments)[:, 0]
    low, high = (
        max(model.domain.lower[0], centre - 14 * spread),
        min(model.domain.upper[0], centre + 14 * spread),
    )
    theta = np.linspace(low, high, 4001)
    user, back, log_prior, log_user = (np.ravel(x) for x in along(model, theta[:, None]))
    density = np.nan_to_num(np.exp(log_prior))
    assert integrate.trapezoid(density, theta) == pytest.approx(1, abs=2e-4)
    bulk = density > 1e-4 * density.max()
    np.testing.assert_allclose(log_user[bulk], exact.logpdf(user[bulk]), atol=1e-6)
    np.testing.assert_allclose(back[bulk], theta[bulk], atol=1e-6)
    mean = np.average(theta, weights=density)
    deviation = np.sqrt(np.average((theta - mean) ** 2, weights=density))
    assert abs(mean - centre) < deviation
    assert 0.5 < spread / deviation < 2
    assert start[0] == centre
    assert model.layout.periodic == ("mises" in name.lower(),)


ORDERED = dist.TransformedDistribution(dist.Normal(0, 1).expand([3]), transforms.OrderedTransform())
SHARES, COV = np.array([2.0, 3, 4]), np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]])
POINT = np.array([0.2, 0.3, 0.5])
VECTORS = {
    "corners": ((np.zeros(3), [1, 2, 4]), -np.log(8), 3),
    "list": ([(0, 2), stats.norm(), 0.5], stats.norm.logpdf(0.3) - np.log(2), 2),
    "gamma": (stats.gamma(SHARES), stats.gamma(SHARES).logpdf(POINT).sum(), 3),
    "dirichlet": (stats.dirichlet(SHARES), stats.dirichlet(SHARES).logpdf(POINT), 2),
    "Dirichlet": (dist.Dirichlet(SHARES), stats.dirichlet(SHARES).logpdf(POINT), 2),
    "normal": (
        stats.multivariate_normal(SHARES, COV),
        stats.multivariate_normal(SHARES, COV).logpdf(POINT),
        3,
    ),
    "Normal": (dist.MultivariateNormal(SHARES, COV), stats.multivariate_normal(SHARES, COV).logpdf(POINT), 3),
    "expanded": (dist.Exponential(2).expand([3]).to_event(1), 3 * np.log(2) - 2, 3),
    "ordered": (ORDERED, stats.norm.logpdf([0.2, np.log(0.1), np.log(0.2)]).sum() - np.log(0.02), 3),
}


@pytest.mark.parametrize("name", VECTORS)
def test_a_vector_law_has_its_density_and_its_jacobian(name):
    law, expected, size = VECTORS[name]
    target = prior_only({"x": law})
    np.testing.assert_allclose(target.log_density({"x": POINT}), expected, rtol=1e-7)
    model, theta = start_of(target, {"x": POINT})
    assert model.size == size

    @jax.jit
    def slopes(coordinates):
        volume = jnp.linalg.slogdet(jax.jacfwd(coordinates.to_user)(theta)[:size])[1]
        return volume - coordinates.log_jacobian(theta), coordinates.to_user(theta) - POINT

    np.testing.assert_allclose(np.hstack(slopes(model.coordinates)), 0, atol=1e-9)
    if size == 2 or name == "ordered":
        assert target.log_density({"x": np.array([0.3, 0.2, 0.9])}) == -np.inf


def test_what_is_straight_stays_straight_and_fixed_numbers_need_no_value():
    target = prior_only({"a": (1, 3), "b": dist.Normal(2, 0.5), "c": 7.0})
    model, start = start_of(target)
    np.testing.assert_array_equal([model.domain.lower, model.domain.upper], [[0, -np.inf], [1, np.inf]])
    np.testing.assert_allclose(model.coordinates.to_user(start + 0.25), [2.5, 2.125, 7])
    assert target.log_density({"a": 2, "b": 2}) == target.log_density({"a": 2, "b": 2, "c": 7}) > -np.inf
    assert start_of(prior_only([(0, 1), (2, 5)]))[0].prior.function is None


def test_a_log_prior_multiplies_the_prior_and_may_make_an_improper_one_proper():
    target = prior_only(
        {"a": (0, 2), "b": (0, 2)}, log_prior=lambda p: jnp.where(p["a"] < p["b"], 1, -jnp.inf)
    )
    assert target.log_density({"a": 0.5, "b": 1}) == pytest.approx(1 - np.log(4))
    assert target.log_density({"a": 1.5, "b": 1}) == -np.inf
    for law in ((0, None), dist.ImproperUniform(constraints.positive, (), ())):
        assert prior_only(law, log_prior=lambda x: -x).log_density(3.0) == pytest.approx(-3)


def test_a_periodic_parameter_stays_linear_and_wraps():
    target = prior_only({"phase": stats.beta(2, 3, 0, 6), "size": dist.HalfNormal(1)}, periodic=["phase"])
    assert start_of(target)[0].domain.periodic == (True, False)
    expected = stats.beta(2, 3, 0, 6).logpdf(1) + stats.halfnorm.logpdf(1)
    for phase in (1.0, 7.0):
        assert target.log_density({"phase": phase, "size": 1}) == pytest.approx(expected)


def test_the_model_is_differentiable_in_the_priors_parameters():
    def log_density(numbers, theta):
        prior = [(0.0, numbers[0]), dist.Normal(numbers[1], 0.5)]
        model, _ = start_of(decay_target(bounds=None, prior=prior))
        return model.log_density(theta)

    slope = jax.grad(lambda x: -0.5 * (((known.decay(x) - DATA) / SIGMA) ** 2).sum())(jnp.array([1.0, 1.2]))
    found = jax.jit(jax.grad(log_density))(np.array([4.0, 1.0]), np.array([0.25, 0.4]))
    np.testing.assert_allclose(found, slope * np.array([0.25, 1]))


def test_the_start_is_the_middle_of_whatever_shows_the_structure():
    np.testing.assert_allclose(start_of(decay_target())[1], np.mean(BOUNDS, 0))
    np.testing.assert_allclose(start_of(decay_target(bounds=(0, 3), names=["a", "b"]))[1], [1.5, 1.5])
    np.testing.assert_allclose(
        start_of(decay_target(bounds=None, log_prior=tj.GaussianPrior(INIT, 1)))[1], INIT
    )
    assert start_of(tj.Target(lambda x: x * known.TIMES, DATA, bounds=(0, 3)))[0].layout.shapes == ((),)


def test_equal_bounds_fix_a_parameter_even_through_jit():
    target = decay_target(bounds=([2, 0], [2, 3]))
    model, start = start_of(target, [2, 1])
    assert (model.size, model.prior.function) == (1, None)
    np.testing.assert_array_equal(model.coordinates.to_user(start), [2, 1])
    found = jax.jit(tj.Target.log_density)(target, np.array([2.0, 1]))
    assert found == pytest.approx(known.decay_log_likelihood(2, 1) - np.log(3))
    assert target.log_density([2.1, 1]) == -np.inf


@pytest.mark.parametrize(
    ("log_prior", "is_logarithmic"),
    [
        (lambda x: -jnp.log(x), True),
        (lambda x: -2.35 * jnp.log(x), True),
        (lambda x: 2 * jnp.log(x), False),
        (lambda x: -0.5 * ((x - 1) / 0.1) ** 2, False),
    ],
)
def test_a_power_law_on_a_wide_positive_box_goes_by_its_logarithm(log_prior, is_logarithmic):
    target = tj.Target.from_log_likelihood(
        nothing, bounds=([-1, 1e-10], [1, 100]), log_prior=lambda x: log_prior(x[1])
    )
    theta = start_of(target, [0.5, 1e-4])[1]
    np.testing.assert_allclose(theta, [0.5, 0.5 if is_logarithmic else 1e-4])
    for x in (1e-10, 0.3, 100):
        assert target.log_density([0.5, x]) == pytest.approx(log_prior(x))
