"""NumPyro programs: the density is NumPyro's own, and the expensive part is in the prediction alone."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import tinygp
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from numpyro.infer.reparam import CircularReparam
from numpyro.infer.util import log_density
from scipy import stats

import tangentjax as tj
from tangentjax._evaluation import derivatives
from tangentjax._target.likelihoods.likelihood import Bare, General, LeastSquares
from tangentjax._target.target import start_of
from tangentjax._tracing.fingerprint import equations

from .known import DATA, TIMES

COUNTS = np.array([9, 4, 5, 2, 0, 1, 0, 0])
KEPT = np.arange(8) != 2
LAGS = np.abs(np.subtract.outer(TIMES, TIMES))


def curve():
    """The loop stands for the expensive part."""
    size, rate = sample("size", dist.LogNormal(0.5, 0.5)), sample("rate", dist.Uniform(0.1, 2.5))
    return jax.lax.scan(lambda x, _: (x * jnp.exp(-rate / 100), x), size, length=400)[1][::50]


def hierarchy():
    mean, spread = sample("mean", dist.Normal(0, 5)), sample("spread", dist.HalfCauchy(5))
    with plate("groups", 8):
        level = sample("level", dist.Normal(mean, spread))
        sample("y", dist.StudentT(4, deterministic("twice", 2 * level), spread), obs=DATA)


def many_sites():
    mean, noise = curve(), sample("noise", dist.Gamma(2, 4))
    sample("a", dist.LogNormal(mean, noise).to_event(1), obs=DATA + 1)
    with handlers.mask(mask=KEPT), handlers.scale(scale=0.5):
        sample("b", dist.Poisson(mean), obs=COUNTS)
    sample("c", dist.Binomial(9, logits=mean), obs=COUNTS)
    sample("d", dist.NegativeBinomial2(mean, 1 / noise), obs=COUNTS)
    sample("e", dist.MultivariateNormal(mean, noise * np.exp(-LAGS)), obs=DATA)
    factor("constraint", -(noise**2))


def dependent_supports():
    top = sample("top", dist.ImproperUniform(constraints.positive, (), ()))
    share = sample("share", dist.Uniform(0, top))
    shares = sample("shares", dist.Dirichlet(jnp.ones(3) + share))
    with handlers.scale(scale=2.0):
        order = sample("order", dist.TruncatedNormal(0, 1, low=share))
    sample("y", dist.Normal(order * shares[0] * curve(), 1), obs=DATA)


def dear_noise():
    mean = curve()
    sample("y", dist.Normal(mean, 0.1 + mean), obs=DATA)
    sample("z", dist.Gamma(3, 3 / mean).mask(KEPT), obs=DATA + 1)
    factor("f", -mean.sum())


def dear_factor():
    factor("f", dist.Normal(curve(), 0.2).log_prob(DATA).sum())


def gaussian_process():
    length = sample("length", dist.InverseGamma(3, 2))
    sample("y", dist.MultivariateNormal(0, jnp.exp(-LAGS / length)), obs=DATA)


def states(data=DATA, reverse=False):
    step_size = sample("step", dist.HalfNormal(1))

    def step(level, y):
        level = sample("level", dist.Normal(level, step_size))
        sample("y", dist.Normal(level, 0.2), obs=y)
        return level, None

    scan(step, 0.0, data, reverse=reverse)


def from_tinygp():
    kernel = tinygp.kernels.Exp(sample("length", dist.Uniform(0.1, 5)))
    sample("y", tinygp.GaussianProcess(kernel, jnp.asarray(TIMES), diag=0.02).numpyro_dist(), obs=DATA)


class Tempered(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) / 2


def subclasses():
    sample("y", Tempered(curve() + sample("offset", Tempered(0.0, 1.0)), 0.2), obs=DATA)


PROGRAMS = {
    "tinygp": (from_tinygp, "scalar"),
    "subclasses": (subclasses, "general"),
    "hierarchy": (hierarchy, "squares"),
    "many sites": (many_sites, "squares"),
    "dependent supports": (dependent_supports, "squares"),
    "dear noise": (dear_noise, "general"),
    "dear factor": (dear_factor, "scalar"),
    "gaussian process": (gaussian_process, "scalar"),
    "states": (states, "squares"),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_density_is_numpyros_and_only_the_prediction_is_dear(name):
    program, form = PROGRAMS[name]
    model, start = start_of(tj.Target.from_numpyro(program))
    theta = start + np.random.default_rng(0).uniform(0, 0.3, model.size)
    free = np.setdiff1d(np.arange(model.layout.size), model.coordinates.derived)
    free = free[[model.layout.names[index] != "shares[2]" for index in free]]

    @jax.jit
    def gaps(model):
        coordinates = model.coordinates
        flat, log_slope = coordinates.to_user(theta), coordinates.log_jacobian(theta)
        expected, sites = log_density(program, (), {}, model.layout.unflatten(flat))
        recorded = model.layout.flatten("sites", {path: sites[path]["value"] for path in model.layout.paths})
        return (
            model.log_density(theta) + model.likelihood.log_fixed(theta) - log_slope - expected,
            jnp.linalg.slogdet(jax.jacfwd(coordinates.to_user)(theta)[free])[1] - log_slope,
            coordinates.from_user(flat) - theta,
            recorded - flat,
            ~coordinates.user_domain.contains(flat),
        )

    np.testing.assert_allclose(np.hstack(gaps(model)), 0, atol=1e-6)
    assert isinstance(model.likelihood, {"squares": LeastSquares, "general": General, "scalar": Bare}[form])
    prediction = np.zeros(model.likelihood.ambient.size)
    cheap = jax.make_jaxpr(
        lambda: (model.prior.log_density(theta), model.likelihood.log_fit(prediction, theta))
    )
    assert not [step for step in equations(cheap().jaxpr) if step.params.get("length") == 400]


def test_a_reversed_scan_keeps_its_sites_in_the_datas_order():
    level = np.cos(TIMES)
    backwards = tj.Target.from_numpyro(states, DATA[::-1], True).log_density(
        {"step": 1, "level": level[::-1]}
    )
    assert backwards == pytest.approx(tj.Target.from_numpyro(states).log_density({"step": 1, "level": level}))


def test_deterministic_sites_are_returned_but_need_not_be_given():
    target = tj.Target.from_numpyro(hierarchy)
    point = {"mean": 0.0, "spread": 1.0, "level": DATA}
    model, theta = start_of(target, point)
    np.testing.assert_allclose(model.layout.unflatten(model.coordinates.to_user(theta))["twice"], 2 * DATA)
    assert target.log_density(point) == pytest.approx(
        jax.jit(lambda: log_density(hierarchy, (), {}, point)[0])()
    )


def test_arguments_stay_concrete_and_tracers_among_them_are_differentiable():
    def program(groups, *, y):
        level = sample("level", dist.Normal().expand([len(np.unique(groups))]))
        sample("y", dist.Normal(level[groups], 0.5).mask(KEPT), obs=y)

    def density(y):
        return tj.Target.from_numpyro(program, COUNTS % 2, y=y).log_density({"level": np.zeros(2)})

    found = jax.jit(jax.grad(density))(np.where(KEPT, DATA, np.nan))
    np.testing.assert_allclose(found, np.where(KEPT, -DATA / 0.25, 0))


def test_a_programs_own_count_of_its_calls_leaves_out_the_cheap_parts():
    calls = []

    def program():
        mean = curve()
        jax.debug.callback(calls.append, mean)
        sample("y", dist.Normal(mean, sample("noise", dist.HalfNormal(1))), obs=DATA)

    model, theta = start_of(tj.Target.from_numpyro(program))
    jax.block_until_ready(jax.jit(lambda: (model.log_density(theta), model.coordinates.to_user(theta)))())
    jax.effects_barrier()
    assert len(calls) == 1


def test_a_programs_factorisations_reach_lapack_one_at_a_time():
    model, theta = start_of(tj.Target.from_numpyro(gaussian_process))

    def rows(theta):
        return derivatives.expand(model, model.predict, theta, jnp.eye(1), jnp.ones(1), 2)[:, 0]

    def exact(z):
        length = model.coordinates.to_user(z[None])[0]
        return dist.MultivariateNormal(0, jnp.exp(-LAGS / length)).log_prob(DATA)

    lowered = jax.jit(jax.vmap(rows)).lower(points := np.stack([theta, theta + 1]))
    matrices = re.findall(r"custom_call @lapack_.* : \(tensor<([\dx]*)[a-z]", lowered.as_text())
    assert {shape.count("x") for shape in matrices} == {2}
    expected = jax.jit(lambda z: jnp.array([exact(z), jax.grad(exact)(z), jax.hessian(exact)(z)]))(theta[0])
    np.testing.assert_allclose(lowered.compile()(points)[0], expected)


def test_an_angle_under_circular_reparam_is_periodic_and_normalised():
    @handlers.reparam(config={"heading": CircularReparam()})
    def program():
        sample("y", dist.VonMises(sample("heading", dist.VonMises(2.0, 0.5)), 4.0), obs=3.0)

    model, _ = start_of(tj.Target.from_numpyro(program))
    assert model.domain.periodic == (True,)
    theta = np.linspace(model.domain.lower, model.domain.upper, 500, endpoint=False)
    joint = jnp.exp(jax.vmap(lambda x: model.log_density(x) + model.likelihood.log_fixed(x))(theta))
    heading = np.linspace(0, 2 * np.pi, 500, endpoint=False)
    exact = stats.vonmises.pdf(heading, 0.5, 2.0) * stats.vonmises.pdf(3.0, 4.0, heading)
    assert joint.mean() * model.domain.width[0] == pytest.approx(exact.mean() * 2 * np.pi)


def observing(law, value):
    return lambda: sample("seen", law(sample("x", dist.Uniform(0.1, 0.9))), obs=np.array(value))


def subsampled():
    with numpyro.plate("data", 8, subsample_size=4) as rows:
        sample("y", dist.Normal(sample("x", dist.Normal())), obs=jnp.asarray(DATA)[rows])


REFUSED = {
    "site 'k' is discrete.*Sum over it": lambda: sample("k", dist.Poisson(3.0)),
    "site 'axis'": lambda: sample("axis", dist.ProjectedNormal(jnp.zeros(3))),
    "no latent site": lambda: sample("y", dist.Normal(), obs=DATA),
    "plate 'data' takes a random subsample": subsampled,
    "cannot trace `model`": lambda: np.exp(sample("x", dist.Normal())),
    "site 'y' observes 1 value.*NaN": lambda: sample(
        "y", dist.Normal(sample("x", dist.Normal()), validate_args=False), obs=np.where(KEPT, DATA, np.nan)
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_program_that_cannot_serve_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        tj.Target.from_numpyro(REFUSED[message])


@pytest.mark.parametrize(
    ("law", "value"),
    [
        (dist.Poisson, [4, -1]),
        (dist.Poisson, [4, 1.5]),
        (dist.Bernoulli, [1, 2]),
        (lambda x: dist.Binomial(3, x), [1, 4]),
        (dist.LogNormal, [1, -0.5]),
        (dist.Exponential, [1, -0.5]),
    ],
)
def test_impossible_data_are_refused_by_the_sites_name(law, value):
    with pytest.raises(ValueError, match="'seen'"):
        tj.Target.from_numpyro(observing(law, value))
