"""Likelihoods beyond the Gaussian, and noise that depends on the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import tangentjax as tj
from tangentjax._core.batching import Batcher
from tangentjax._evaluation import derivatives
from tangentjax._evaluation.calls import Calls
from tangentjax._geometry.charts import make_chart
from tangentjax._geometry.metrics import metric_of
from tangentjax._geometry.whitening import fit_whitening
from tangentjax._surrogate.charts.interpolation import ChartSurrogate
from tangentjax._surrogate.charts.nearness import BLOCK
from tangentjax._target.likelihoods.likelihood import LeastSquares
from tangentjax._target.target import start_of
from tangentjax._tracing.fingerprint import equations

from . import known
from .known import BOUNDS, DATA, INIT, SIGMA, TIMES, decay_target

CURVE = INIT[0] * np.exp(-INIT[1] * TIMES)
LOG_VOLUME = np.log(BOUNDS[1] - BOUNDS[0]).sum()
COUNTS, TRIALS = np.array([9, 4, 5, 2, 0, 1, 0, 0]), np.array([9, 6, 7, 8, 3, 1, 0, 5])
UPPER, LOWER = np.arange(8) > 5, np.arange(8) == 0
LAGS = np.abs(np.subtract.outer(TIMES, TIMES))


def kernel(theta):
    return 0.04 * theta[0] * jnp.exp(-LAGS / theta[1])


def counts(likelihood, alpha=known.decay, data=COUNTS):
    return {"alpha": alpha, "data": data, "sigma": None, "likelihood": likelihood}


def negative_binomial(mean, dispersion):
    return stats.nbinom.logpmf(COUNTS, dispersion, dispersion / (dispersion + mean))


NOISES = {
    "binomial": (
        counts(tj.Binomial(TRIALS), lambda x: known.decay(x) / 2),
        stats.binom.logpmf(COUNTS, TRIALS, CURVE / 2),
    ),
    "bernoulli": (
        counts(tj.Binomial(logits=True), data=COUNTS > 1),
        stats.bernoulli.logpmf(COUNTS > 1, special.expit(CURVE)),
    ),
    "negative binomial": (counts(tj.NegativeBinomial(2.5)), negative_binomial(CURVE, 2.5)),
    "fitted dispersion": (counts(tj.NegativeBinomial(lambda x: 3 * x[0])), negative_binomial(CURVE, 4.5)),
    "censored": (
        {"likelihood": tj.Censored(UPPER, LOWER), "sigma": lambda x: SIGMA * x[1]},
        np.select(
            [UPPER, LOWER],
            [stats.norm.logcdf(DATA, CURVE, SIGMA), stats.norm.logsf(DATA, CURVE, SIGMA)],
            stats.norm.logpdf(DATA, CURVE, SIGMA),
        ),
    ),
    "function": (
        counts(lambda mean, y, x: dist.Laplace(mean, x[0]).log_prob(y), data=DATA),
        stats.laplace.logpdf(DATA, CURVE, INIT[0]),
    ),
    "classes": (
        counts(
            lambda logits, y, x: dist.Categorical(logits=logits).log_prob(y),
            lambda x: known.decay(x)[:, None] * np.arange(3),
            COUNTS % 3,
        ),
        special.log_softmax(CURVE[:, None] * np.arange(3), 1)[np.arange(8), COUNTS % 3],
    ),
}


@pytest.mark.parametrize("name", NOISES)
def test_each_likelihood_is_normalised_and_leaves_points_out(name):
    options, terms = NOISES[name]
    assert decay_target(**options).log_density(INIT) == pytest.approx(terms.sum() - LOG_VOLUME, rel=1e-8)
    left_out = np.arange(8) == 2
    data = np.ma.array(np.where(left_out, -7, options.get("data", DATA)), mask=left_out)
    target = decay_target(**options | {"data": data})
    value, gradient = jax.jit(jax.value_and_grad(target.log_density))(INIT)
    assert value == pytest.approx(terms[~left_out].sum() - LOG_VOLUME, rel=1e-8)
    assert np.isfinite(gradient).all()
    assert isinstance(start_of(target)[0].likelihood, LeastSquares) != callable(target._likelihood)


@pytest.mark.parametrize(
    ("law", "data", "sigma", "ends"),
    [
        (tj.Binomial(), 3.0, 10.0, (0.2, 0.4)),
        (tj.Binomial(logits=True), 0.0, 2.0, (-200, 30)),
        (tj.Binomial(logits=True), 2.0, 2.0, (-30, 200)),
        (tj.NegativeBinomial(None), 5.0, 2.0, (4, 6)),
        (tj.Censored(np.True_, np.False_), 0.0, 1.0, (-50, 50)),
    ],
)
def test_a_residual_rises_smoothly_with_the_prediction(law, data, sigma, ends):
    slope = jax.grad(lambda x: law.residual(x, jnp.asarray(data), jnp.asarray(sigma)))
    slopes, bends = jax.jit(jax.vmap(jax.value_and_grad(slope)))(np.linspace(*ends, 20_001))
    assert (slopes >= 0).all()
    assert np.abs(np.diff(bends)).max() < 0.02 * np.abs(bends).max()


def test_a_probability_or_a_dispersion_out_of_range_has_no_density():
    for data in (np.zeros(8), np.ones(8)):
        assert decay_target(**counts(tj.Binomial(), data=data)).log_density(INIT) == -np.inf
    assert decay_target(**counts(tj.NegativeBinomial(lambda x: -20 * x[0]))).log_density(INIT) == -np.inf


def test_a_covariance_function_has_its_determinant_and_derivatives():
    kept = np.arange(8) != 2

    def expected(theta):
        cov = kernel(theta)[kept][:, kept]
        return (
            jax.scipy.stats.multivariate_normal.logpdf(DATA[kept], known.decay(theta)[kept], cov) - LOG_VOLUME
        )

    def with_derivatives(function):
        return jax.jit(lambda x: (function(x), jax.grad(function)(x), jax.hessian(function)(x)))(INIT)

    target = decay_target(sigma=None, cov=kernel, exclude=~kept)
    for found, wanted in zip(with_derivatives(target.log_density), with_derivatives(expected), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9)


def test_a_fitted_covariance_is_factorised_once_for_each_point():
    times = np.linspace(0, 5, 30)
    gaps = np.abs(times - times[:, None])
    target = tj.Target(
        lambda x: x[0] * times, np.sin(times), cov=lambda x: jnp.exp(-x[1] * gaps), bounds=([-1, 1], [1, 3])
    )
    model, start = start_of(target)
    points = start + np.random.default_rng(0).uniform(-0.5, 0.5, (BLOCK, 2))
    whitening = fit_whitening(points, np.ones(BLOCK, bool), model.domain)
    charts = jax.jit(jax.vmap(lambda point: make_chart(model, whitening, point, 1)[0]))(points)
    surrogate = ChartSurrogate(whitening, model.domain, model.prior, model.likelihood, charts, 1)

    def on_charts(theta):
        return surrogate.estimate(whitening.whiten(theta[None]), Batcher(), count=1).log_fit[0]

    for function in (model.log_fit, lambda theta: metric_of(model).outputs(model, theta), on_charts):
        steps = equations(jax.make_jaxpr(function)(start).jaxpr)
        assert sum(step.primitive.name == "cholesky" for step in steps) == 1
    # The model is linear, so its charts are exact.
    np.testing.assert_allclose(jax.jit(on_charts)(start), model.log_fit(start), rtol=1e-9)


def test_a_covariance_that_stops_being_definite_is_named():
    target = decay_target(sigma=None, cov=lambda x: (x[1] - 0.9) * jnp.eye(8))
    with pytest.raises(ValueError, match=r"`cov` is not .*positive definite at .*theta\[1\] = 0.5.*diagonal"):
        start_of(target, [1, 0.5])
    with pytest.warns(tj.PosteriorWarning, match="`cov` is not .*positive definite.*taken as zero"):
        start_of(target, INIT)


@pytest.mark.parametrize("mode", ["auto", "forward", "differences"])
def test_a_log_likelihood_has_its_derivatives_at_the_cost_that_it_counts(mode):
    calls = []

    def exact(theta):
        return jax.scipy.stats.norm.logpdf(DATA, known.decay(theta), SIGMA).sum()

    def counted(theta):
        jax.debug.callback(calls.append, theta)
        return exact(theta)

    model, _ = start_of(tj.Target.from_log_likelihood(counted, bounds=BOUNDS, derivatives=mode))
    expected = np.hstack([exact(INIT), jax.grad(exact)(INIT), jax.hessian(exact)(INIT)[np.triu_indices(2)]])
    for order in (1, 2):
        calls.clear()
        expand = jax.jit(derivatives.expand, static_argnums=(1, 5))
        rows = np.asarray(expand(model, model.predict, INIT, np.eye(2), np.full(2, 1e-4), order))
        jax.effects_barrier()
        np.testing.assert_allclose(rows[:, 0], expected[: len(rows)], rtol=1e-3)
        assert len(calls) == derivatives.cost(model, order).alpha
    if mode == "auto":
        assert derivatives.cost(model, 1) == Calls(alpha=1, gradient=1)
        assert derivatives.cost(model, 2).evaluations(2) == 6


def forward_only(theta):
    """A `while_loop` has no reverse mode."""
    return jax.lax.while_loop(lambda x: x[0] < 1, lambda x: (x[0] + 1, x[1] * theta[0]), (0, 1.0))[1]


@pytest.mark.parametrize("kind", ["excluded", "asked", "forward only"])
def test_the_density_is_differentiable_in_every_array(kind):
    kept = (np.arange(8) != 2) | (kind != "excluded")

    def alpha(times, theta):
        size = forward_only(theta) if kind == "forward only" else theta[0]
        return size * jnp.exp(-theta[1] * times) * np.where(kept, 1, np.nan)

    def found(theta, data, sigma, times):
        options = {"excluded": {"exclude": ~kept}, "asked": {"derivatives": "forward"}}.get(kind, {})
        return tj.Target(jax.tree_util.Partial(alpha, times), data, sigma, **options).log_density(theta)

    def expected(theta, data, sigma, times):
        return jax.scipy.stats.norm.logpdf(data, theta[0] * jnp.exp(-theta[1] * times), sigma)[kept].sum()

    gradients = (jax.jit(jax.grad(f, (0, 1, 2, 3)))(INIT, DATA, SIGMA, TIMES) for f in (found, expected))
    np.testing.assert_allclose(*map(np.hstack, gradients), atol=1e-9)
