"""Each kind of prior and likelihood, sampled with no `init`, against quadrature in posterior and evidence."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import tangentjax as tj

from . import known
from .known import DATA, SIGMA, TIMES, Exact, sample

Y = np.array([1.66, 1.17, 1.00, 0.66, 0.36, 0.41, 0.51, 0.37])  # the data of docs/from-numpyro.md
PRIOR = {"size": dist.LogNormal(0.5, 0.5), "rate": (0.1, 2.5)}


def curve(p):
    return p["size"] * jnp.exp(-p["rate"] * TIMES)


def check(result, exact, *columns):
    exact.check(result, np.column_stack(columns))
    known.check_evidence(result, exact.log_integral)


def from_the_guide():
    example = re.search(r"```python\n(.*?)```", (known.ROOT / "docs/from-numpyro.md").read_text(), re.DOTALL)
    exec(example[1], scope := {})
    result = scope["posterior"]
    np.testing.assert_allclose(result.samples["half_life"], np.log(2) / result.samples["rate"])
    return result


def terms(mean, y, p):
    return jax.scipy.stats.norm.logpdf(y, mean, SIGMA)


WAYS = {
    "alpha": lambda: sample(tj.Target(curve, Y, SIGMA, prior=PRIOR), None),
    "likelihood": lambda: sample(tj.Target(curve, Y, likelihood=terms, prior=PRIOR), None),
    "log likelihood": lambda: sample(
        tj.Target.from_log_likelihood(lambda p: terms(curve(p), Y, p).sum(), prior=PRIOR), None
    ),
    "numpyro": from_the_guide,
}


@pytest.mark.parametrize("way", WAYS)
def test_one_model_written_in_four_ways_has_one_posterior(way):
    def log_density(size, rate):
        log_prior = stats.lognorm.logpdf(size[:, 0], 0.5, scale=np.exp(0.5)) - np.log(2.4)
        return stats.norm.logpdf(Y, size * np.exp(-rate * TIMES), SIGMA).sum(1) + log_prior

    result = WAYS[way]()
    check(result, Exact(log_density), result.samples["size"], result.samples["rate"])


def test_a_simplex_and_a_fixed_number_with_binomial_data_match_the_closed_form():
    wins, shares = np.array([7, 2]), np.array([2.0, 1.0, 1.5])

    def chances(p):
        """Stick-breaking makes the two binomials one multinomial."""
        return p["one"] * jnp.stack([p["shares"][0], p["shares"][1] / (1 - p["shares"][0])])

    prior = {"shares": dist.Dirichlet(shares), "one": 1.0}
    result = sample(tj.Target(chances, wins, likelihood=tj.Binomial([12, 5]), prior=prior), None)
    exact = stats.dirichlet(shares + np.array([7, 2, 3]))
    errors = np.sqrt(exact.var() / result.diagnostics.ess)
    assert result.diagnostics.ok
    assert (np.abs(result.mean()["shares"] - exact.mean()) < known.SIGMAS * errors).all()
    assert (result.samples["one"] == 1).all()
    known.check_evidence(result, stats.dirichlet_multinomial(shares, 12).logpmf([7, 2, 3]))


@pytest.mark.slow
def test_a_fitted_covariance_with_a_tabulated_prior_and_one_over_twelve_decades():
    values, axes = np.linalg.eigh(kernel := np.exp(-np.abs(np.subtract.outer(TIMES, TIMES))))

    def log_density(size, log_level):
        residual = (DATA - size * np.exp(-0.8 * TIMES)) @ axes
        fit = stats.norm.logpdf(residual, 0, np.sqrt(0.01 + np.exp(log_level) * values)).sum(1)
        return fit + stats.gamma.logpdf(size[:, 0], 20, scale=0.1) - np.log(np.log(1e12))

    target = tj.Target(
        lambda x: x[0] * np.exp(-0.8 * TIMES),
        DATA,
        cov=lambda x: 0.01 * np.eye(8) + x[1] * kernel,
        prior=[stats.gamma(20, scale=0.1), stats.loguniform(1e-10, 100)],
    )
    exact, result = Exact(log_density, ([0.3, np.log(1e-10)], [5, np.log(100)])), sample(target, None)
    check(result, exact, result.samples[:, 0], np.log(result.samples[:, 1]))


def test_projection_follows_a_prior_of_distributions():
    def log_density(size, rate):
        return known.decay_log_likelihood(size, rate) + stats.norm.logpdf(size[:, 0], 1.5, 0.3)

    exact = Exact(log_density)
    target = known.decay_target(bounds=None, prior=[stats.norm(1.5, 0.3), (0.1, 2.5)])
    exact.check(known.upsample(target, exact.draws(), method=tj.Projection()))
