"""Derivatives through the posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import tangentjax as tj

from . import known
from .known import KEY, NUM_SAMPLES, SIGMAS

DESIGN = np.array([[1.0, 0.5], [0.2, 1.5], [1.0, -1.0], [0.7, 0.3]])
INPUTS = {
    "design": DESIGN,
    "data": np.array([1.0, 2.0, -0.5, 1.4]),
    "sigma": 0.5,
    "centre": 0.3,
    "width": 1.2,
}


def linear(design, theta):
    return design @ theta


def by_sampling(inputs):
    prior = dist.Normal(inputs["centre"], inputs["width"]).expand([2])
    target = tj.Target(
        jax.tree_util.Partial(linear, inputs["design"]), inputs["data"], inputs["sigma"], prior=prior
    )
    result = tj.sample(KEY, target)
    return jnp.array([result.log_evidence, result.mean()[0], result.expectation(lambda x: x[1] ** 2).value])


def closed_form(inputs):
    design, data, sigma, centre, width = (inputs[name] for name in INPUTS)
    cov = width**2 * design @ design.T + sigma**2 * jnp.eye(4)
    gain = width**2 * jnp.linalg.solve(cov, design).T
    mean = centre + gain @ (data - design.sum(1) * centre)
    variance = width**2 * (1 - gain[1] @ design[:, 1])
    log_evidence = jax.scipy.stats.multivariate_normal.logpdf(data, design.sum(1) * centre, cov)
    return jnp.array([log_evidence, mean[0], mean[1] ** 2 + variance])


def assert_within_two_per_cent(found, expected):
    for ours, exact in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        for row, exact_row in zip(ours, exact, strict=True):
            assert np.linalg.norm(row - exact_row) < 0.02 * np.linalg.norm(exact_row)


def test_a_linear_gaussian_model_in_the_data_the_noise_the_prior_and_the_model():
    assert_within_two_per_cent(jax.jacrev(by_sampling)(INPUTS), jax.jacrev(closed_form)(INPUTS))


def folded(theta):
    return jnp.array([theta[0] ** 2, 0.1 * theta[0], theta[1] - theta[0] / 2])


@pytest.mark.slow
def test_two_modes_under_jit_and_vmap_against_differences_of_quadrature():
    box = np.full(2, -3.0), np.full(2, 3.0)

    def by_quadrature(data):
        def log_likelihood(a, b):
            return -0.5 * (((np.hstack([a**2, 0.1 * a, b - a / 2]) - data) / 0.3) ** 2).sum(1)

        exact = known.Exact(log_likelihood, box)
        return np.array([exact.log_evidence, exact.mean[0]])

    def sampled(data):
        result = tj.sample(KEY, tj.Target(folded, data, 0.3, bounds=box), num_samples=NUM_SAMPLES)
        return jnp.array([result.log_evidence, result.mean()[0]])

    batch = np.array([[2.0, 0.3, 0.0], [3.0, -0.2, 0.4]])
    for data, found in zip(batch, jax.jit(jax.vmap(jax.jacrev(sampled)))(batch), strict=True):
        differences = [
            (by_quadrature(data + step) - by_quadrature(data - step)) / 2e-4 for step in 1e-4 * np.eye(3)
        ]
        assert_within_two_per_cent([found], [np.transpose(differences)])


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda target: known.sample(target).diagnostics.error, "A diagnostic"),
        (lambda target: known.sample(target).resample(KEY, 10).sum(), "resample"),
        (lambda target: known.sample(target).quantile(0.5)[0], "quantile"),
        (lambda target: known.sample(target).draw(KEY, NUM_SAMPLES).mean()[0], "draw"),
        (lambda target: known.sample(target).log_density(known.INIT), "log_density"),
        (lambda target: known.upsample(target, method=tj.Projection()).mean()[0], "Projection"),
        (lambda target: tj.run_chain(KEY, target, known.INIT).samples.mean(), "chain"),
    ],
)
def test_what_has_no_derivative_raises(function, cause):
    with pytest.raises(TypeError, match=f"{cause}.*cannot be differentiated"):
        jax.grad(lambda data: function(known.decay_target(data=data)))(known.DATA)


def test_bounds_are_refused_and_a_range_in_the_prior_works():
    lower, upper = known.BOUNDS
    with pytest.raises(TypeError, match="prior"):
        jax.grad(lambda top: known.sample(known.decay_target(bounds=(lower, top))).log_evidence)(upper)

    def fit(top):
        target = tj.Target(
            lambda p: known.decay([p["size"], p["rate"]]),
            known.DATA,
            known.SIGMA,
            prior={"size": (0.5, top), "rate": (0.1, 2.5)},
        )
        return known.sample(target, None).log_evidence

    exact = [
        known.Exact(known.decay_log_likelihood, (lower, [2 + step, 2.5])).log_evidence
        for step in (1e-4, -1e-4)
    ]
    # The score in the upper end has a deviation of about 6.
    assert abs(jax.grad(fit)(2.0) - (exact[0] - exact[1]) / 2e-4) < SIGMAS * 6 / np.sqrt(NUM_SAMPLES)
