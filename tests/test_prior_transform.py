"""A nested sampler's map from the unit cube."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from scipy import special, stats

import tangentjax as tj
from tangentjax._target.target import bind

from . import known
from .known import DATA, KEY, NUM_SAMPLES, SIGMA

SIZE, RATE = stats.norm(2.5, 0.3), stats.loguniform(0.1, 2.5)


def in_numpy(unit):
    cube = np.array(unit)
    cube[0], cube[1] = SIZE.ppf(unit[0]), 0.1 * 25 ** unit[1]
    return cube


def in_jax(unit):
    return jnp.array([2.5 + 0.3 * ndtri(unit[0]), 0.1 * 25 ** unit[1]])


def in_place(cube, ndim, nparams):
    cube[0], cube[1] = 2.5 + 0.3 * special.ndtri(cube[0]), 0.1 * 25 ** cube[1]


def coupled(xp):
    """The rate is uniform below the size."""
    return lambda unit: xp.array([0.5 + 3.5 * unit[0], unit[1] * (0.5 + 3.5 * unit[0])])


def independent(size, rate):
    return SIZE.logpdf(size) + RATE.logpdf(rate)


def below(size, rate):
    return np.where(rate < size, -np.log(3.5 * size), -np.inf)


def target_of(function, **options):
    return tj.Target(known.decay, DATA, SIGMA, prior=tj.PriorTransform(function, **options or {"size": 2}))


@pytest.mark.parametrize(
    ("function", "log_prior", "is_foreign"),
    [
        (in_numpy, independent, False),
        (in_jax, independent, False),
        (in_place, independent, False),
        (coupled(jnp), below, False),
        (coupled(np), below, True),
    ],
)
def test_it_has_the_density_of_the_law_that_it_draws_from(function, log_prior, is_foreign):
    target, points = target_of(function), np.array([[2.0, 0.8], [1.0, 0.11], [3.9, 2.4], [2.0, 2.6]])
    expected = known.decay_log_likelihood(*points.T[..., None]) + log_prior(*points.T)
    np.testing.assert_allclose(jax.jit(jax.vmap(target.log_density))(points), expected, atol=1e-6)
    assert bind(target, None).is_foreign == bind(target, None).is_dear == is_foreign


@pytest.mark.parametrize(("function", "log_prior"), [(in_numpy, independent), (coupled(np), below)])
def test_a_fit_agrees_with_quadrature(function, log_prior):
    fit = tj.sample(KEY, target_of(function, names=["size", "rate"]), num_samples=NUM_SAMPLES)
    exact = known.Exact(lambda *x: known.decay_log_likelihood(*x) + log_prior(*x)[:, 0])
    exact.check(fit)
    known.check_evidence(fit, exact.log_integral)
    assert fit.names == ("size", "rate")
    np.testing.assert_allclose(fit.predict(KEY, 20), jax.vmap(known.decay)(fit.resample(KEY, 20)))
    if function is in_numpy:
        ranges = fit.to_getdist().ranges
        assert (ranges.getLower("size"), ranges.getLower("rate"), ranges.getUpper("rate")) == (None, 0.1, 2.5)
        assert (
            np.abs(fit.best_fit().parameters - exact.points[exact.probability.argmax()]) < exact.step
        ).all()


def test_heavy_tails_and_a_gap_are_kept():
    def log_prior(function, points):
        target = tj.Target.from_log_likelihood(lambda x: 0.0 * x.sum(), prior=tj.PriorTransform(function, 2))
        return jax.jit(jax.vmap(target.log_density))(np.array(points))

    points = np.array([[-300.0, 1e-4], [0.2, 30.0]])
    expected = stats.cauchy.logpdf(points[:, 0]) + stats.gamma.logpdf(points[:, 1], 0.5, scale=9)
    found = log_prior(lambda u: [stats.cauchy.ppf(u[0]), 9 * special.gammaincinv(0.5, u[1])], points)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    gap = tj.PriorTransform(lambda u: np.where(u < 0.3, u, u + 5), 2)
    drawn = bind(tj.Target(known.decay, DATA, prior=gap), None).coordinates.to_user(
        np.array([0.2999, 0.3001])
    )
    np.testing.assert_allclose(drawn, [0.2999, 5.3001])


@pytest.mark.parametrize(
    ("function", "size", "symptom"),
    [
        (in_numpy, 1, "raised IndexError"),
        (in_jax, 1, "(reads entry 1|raised IndexError)"),
        (in_jax, 3, "returns 2 numbers"),
        (coupled(np), 3, "returns 2 numbers"),
        (lambda u: u * np.array([1, 2, 3]), 2, "raised ValueError"),
        (lambda u: np.array([u[0], 2 * u[0]]), 2, "ignores entry 1"),
    ],
)
def test_the_wrong_size_is_named_with_its_cure(function, size, symptom):
    with pytest.raises(ValueError, match=f"has the size {size}, but its function {symptom}.*Set `size`"):
        tj.PriorTransform(function, size)


def test_other_mistakes():
    with pytest.raises(ValueError, match="`size` or `names`"):
        tj.PriorTransform(in_jax)
    with pytest.raises(ValueError, match=r"Entry 1 .* discrete"):
        tj.PriorTransform(lambda u: np.array([u[0], np.floor(3 * u[1])]), 2)
    with pytest.raises(ValueError, match="NaN or infinity"):
        tj.PriorTransform(lambda u: np.log(u - 0.5), 2)
    with pytest.raises(TypeError, match="returns a dict"):
        tj.PriorTransform(lambda u: {"a": u[0]}, 1)
    with pytest.raises(TypeError, match=r"tj\.PriorTransform\(function, size\)"):
        tj.Target(known.decay, DATA, prior=in_numpy)
    with pytest.raises(TypeError, match="Pass it as `prior=`"):
        tj.Target(known.decay, DATA, log_prior=tj.PriorTransform(in_jax, 2))
