"""Priors with mass at an end, with fine detail, or with a `log_prior` beside them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import tangentjax as tj
from tangentjax._target.target import start_of

from . import known
from .known import KEY, SIGMAS, decay_target, sample
from .test_priors import along, prior_only


def on_the_line(law, count=400_001):
    """Working points out to where a small shape keeps its mass, their user values, and each one's mass."""
    model, _ = start_of(prior_only(law))
    lower, upper = np.clip(np.arcsinh([model.domain.lower[0], model.domain.upper[0]]), -11, 11)
    edges = np.sinh(np.linspace(lower, upper, count))
    user, _, log_prior, _ = along(model, (edges[1:] + edges[:-1])[:, None] / 2)
    return np.ravel(user), np.nan_to_num(np.exp(log_prior)) * np.diff(edges)


class TwoScales(stats.rv_continuous):
    def _pdf(self, x):
        return (stats.norm.pdf(x) + stats.norm.pdf(x, 0.7, 0.002)) / 2

    def _cdf(self, x):
        return (stats.norm.cdf(x) + stats.norm.cdf(x, 0.7, 0.002)) / 2


GAPS = stats.rv_histogram(([3, 0, 1, 0, 0, 5], np.arange(7.0)), density=False)()
LAWS = {
    "beta": (stats.beta(0.02, 0.05), stats.beta(0.02, 0.05), [1e-30, 0.1, 1 - 1e-9]),
    "Beta": (dist.Beta(0.02, 0.05), stats.beta(0.02, 0.05), [1e-30, 0.1, 1 - 1e-9]),
    "gamma": (stats.gamma(0.001, scale=1000), stats.gamma(0.001, scale=1000), [1e-100, 1e-3, 10]),
    "Gamma": (dist.Gamma(0.001, 0.001), stats.gamma(0.001, scale=1000), [1e-100, 1e-3, 10]),
    "invgamma": (stats.invgamma(0.001, scale=0.001), stats.invgamma(0.001, scale=0.001), [0.01, 10, 1e100]),
    "narrow component": (TwoScales()(), TwoScales()(), [0, 0.69, 0.71]),
    "empty bins": (GAPS, GAPS, [1, 2, 3, 5]),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_mass_below_each_point_is_the_laws_own(name):
    law, exact, points = LAWS[name]
    user, mass = on_the_line(law)
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose([mass[user < point].sum() for point in points], exact.cdf(points), atol=1e-3)


@pytest.mark.parametrize("make", [stats.dirichlet, dist.Dirichlet])
def test_a_sparse_dirichlet_with_empty_categories(make):
    counts, shapes = np.array([9, 0, 0]), np.full(3, 0.05)
    target = tj.Target.from_log_likelihood(lambda x: 9 * jnp.log(x[0]), prior=make(shapes))
    result, exact = sample(target, None), stats.dirichlet(shapes + counts)
    assert (
        np.abs(result.mean() - exact.mean()) < SIGMAS * np.sqrt(exact.var() / result.diagnostics.ess)
    ).all()
    known.check_evidence(result, special.betaln(9.05, 0.1) - special.betaln(0.05, 0.1))


def test_an_lkj_law_with_its_mass_at_perfect_correlation():
    model, _ = start_of(prior_only(dist.LKJCholesky(2, 0.05)))
    theta = np.linspace(-300, 300, 60_001)
    density = np.exp(jax.vmap(model.prior.log_density)(theta[:, None]))
    assert density.sum() * 0.01 == pytest.approx(1, abs=1e-4)
    assert density @ np.tanh(theta) ** 2 * 0.01 == pytest.approx(1 / 1.1, abs=1e-4)


@pytest.mark.parametrize("constant", [0.0, 7.0])
def test_a_constraint_beside_a_prior_is_normalised(constant, tmp_path):
    def log_prior(x):
        return jnp.where(x[1] < x[0] / 2, constant, -jnp.inf)

    target = decay_target(bounds=None, prior=[(0, 4), (0, 4)], log_prior=log_prior)
    exact = known.Exact(
        lambda size, rate: np.where((rate < size / 2)[:, 0], known.decay_log_likelihood(size, rate), -np.inf),
        cells=1000,
    )
    result = sample(target, None)
    exact.check(result)
    known.check_evidence(result, exact.log_integral - np.log(4))
    result.save(tmp_path / "fit")
    more = tj.load(tmp_path / "fit", target).draw(KEY, known.NUM_SAMPLES)
    known.check_evidence(more, exact.log_integral - np.log(4))
