"""The forms that a model and its data may take."""

import dataclasses
from typing import NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tangentjax as tj

from . import known
from .known import (
    BOUNDS,
    DATA,
    METHODS,
    NOISE,
    SIGMA,
    TIMES,
    Exact,
    decay_exact,
    decay_target,
    sample,
    upsample,
)


class Decay(NamedTuple):
    size: float
    rate: float


def by_name(theta):
    return theta["size"] * jnp.exp(-theta["rate"] * TIMES)


def by_field(theta):
    return theta.size * jnp.exp(-theta.rate * TIMES)


@METHODS
def test_dict_parameters_are_matched_by_name(method):
    target = decay_target(by_name, bounds=({"size": 0.5, "rate": 0.1}, {"rate": 2.5, "size": 4}))
    size, rate = decay_exact().draws().T
    result = upsample(target, {"size": size, "unused": rate, "rate": rate}, method=method)
    assert set(result.samples) == set(result.mean()) == {"size", "rate"}
    decay_exact().check(result, np.stack([result.samples["size"], result.samples["rate"]], 1))


def test_a_namedtuple_comes_back_as_one():
    result = sample(decay_target(by_field, bounds=(Decay(0.5, 0.1), {"rate": 2.5, "size": 4})), Decay(1, 1))
    assert isinstance(result.samples, Decay)
    decay_exact().check(result, np.stack(result.samples, 1))


@METHODS
@pytest.mark.slow
def test_a_scalar_parameter_and_integer_inputs(method):
    result = sample(tj.Target(lambda x: [x, x**2], [1, 2], 1, bounds=(-3, 3)), 0, method=method)
    assert result.samples.shape == (known.NUM_SAMPLES,)
    exact = Exact(lambda x: -0.5 * ((x - 1) ** 2 + (x**2 - 2) ** 2)[:, 0], ([-3], [3]))
    exact.check(result, result.samples[:, None])


def same_density(target, expected=None, theta=known.INIT):
    expected = known.decay_log_likelihood(*known.INIT) if expected is None else expected
    np.testing.assert_allclose(
        target.log_density(theta), expected - np.log(BOUNDS[1] - BOUNDS[0]).sum(), rtol=1e-10
    )


def test_outputs_of_any_shape_or_tree():
    same_density(
        decay_target(lambda x: known.decay(x).reshape(2, 2, 2), data=DATA.reshape(2, 2, 2), sigma=[SIGMA] * 2)
    )
    same_density(
        decay_target(lambda x: (known.decay(x)[:4], known.decay(x)[4:]), data=DATA.reshape(2, 4).tolist())
    )
    same_density(decay_target(lambda x: known.decay(x) - DATA, data=None))

    def tree(theta):
        return {"late": 10 * known.decay(theta)[3:], "early": known.decay(theta)[:3]}

    target = decay_target(
        tree, data={"early": DATA[:3], "late": 10 * DATA[3:]}, sigma={"late": 10 * SIGMA, "early": SIGMA}
    )
    same_density(target, known.decay_log_likelihood(*known.INIT) - 5 * np.log(10))
    for method in (tj.Atlas(), tj.Projection()):
        decay_exact().check(upsample(target, method=method))


class Module(equinox.Module):
    times: jax.Array
    link: object = jnp.exp

    def __call__(self, theta):
        return theta[0] * self.link(-theta[1] * self.times)


@dataclasses.dataclass
class Unhashable:
    times: np.ndarray

    def __call__(self, theta):
        return theta[0] * jnp.exp(-theta[1] * self.times)


def test_callable_objects():
    same_density(decay_target(Unhashable(TIMES)))
    target = decay_target(Module(jnp.asarray(TIMES)))
    assert any(np.array_equal(leaf, TIMES) for leaf in jax.tree.leaves(target))
    for method in (tj.Atlas(), tj.Projection()):
        decay_exact().check(upsample(target, method=method))


COV = SIGMA**2 * 0.6 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))


@METHODS
def test_a_full_covariance_with_excluded_points(method):
    kept = np.arange(8) != 2
    normal = stats.multivariate_normal(DATA[kept], COV[kept][:, kept])
    exact = Exact(lambda a, k: normal.logpdf(a * np.exp(-k * TIMES[kept])))
    target = decay_target(data=np.where(kept, DATA, np.nan), sigma=None, cov=COV, exclude=~kept)
    same_density(target, normal.logpdf(known.decay(known.INIT)[kept]))
    exact.check(upsample(target, exact.draws(), method=method), num_base=200)


def test_a_masked_array_hides_nan_in_data_noise_and_model():
    kept = np.arange(8) != 2
    target = decay_target(
        lambda theta: known.decay(theta) * np.where(kept, 1, np.nan),
        data=np.ma.masked_invalid(np.where(kept, DATA, np.nan)),
        sigma=np.where(kept, SIGMA, np.nan),
    )
    exact = Exact(lambda a, k: stats.norm.logpdf(DATA, a * np.exp(-k * TIMES), SIGMA)[:, kept].sum(1))
    result = sample(target)
    exact.check(result)
    known.check_evidence(result, exact.log_evidence)
    assert np.isfinite(jax.grad(target.log_density)(known.INIT)).all()


WAVE_BOUNDS = np.array([0.5, 0.0]), np.array([4.0, 2 * np.pi])
WAVE = 2 * np.exp(1j * (TIMES + 0.03)) + NOISE + 1j * NOISE[::-1]


def wave(theta):
    return theta[0] * jnp.exp(1j * (TIMES + theta[1]))


def wave_log_likelihood(size, phase):
    return (-(np.abs(size * np.exp(1j * (TIMES + phase)) - WAVE) ** 2) / 2 - np.log(2 * np.pi)).sum(-1)


@METHODS
def test_complex_data_and_a_phase_across_the_seam(method):
    exact = Exact(wave_log_likelihood, ([0.5, -np.pi], [4, np.pi]))
    result = sample(tj.Target(wave, WAVE, 1.0, bounds=WAVE_BOUNDS, periodic=[1]), method=method)
    size, phase = result.samples.T
    assert 0 <= phase.min() < 0.01
    assert 6.27 < phase.max() <= 2 * np.pi
    exact.check(result, np.stack([size, (phase + np.pi) % (2 * np.pi) - np.pi], 1))
    assert result.std()[1] < 2 * exact.sd[1]
    assert result.to_getdist().ranges.periodic == {"theta[1]"}
    if isinstance(method, tj.Atlas):
        known.check_evidence(result, exact.log_evidence)


def test_a_complex_covariance():
    cov = COV * np.exp(0.5j * np.subtract.outer(np.arange(8), np.arange(8)))
    residual = np.asarray(wave(known.INIT)) - WAVE
    expected = (
        -0.5 * (residual.conj() @ np.linalg.solve(cov, residual)).real - np.linalg.slogdet(2 * np.pi * cov)[1]
    )
    same_density(tj.Target(wave, WAVE, cov=cov, bounds=BOUNDS), expected)


OUTLYING = DATA + 2 * (np.arange(8) == 3)
COUNTS = np.array([9, 4, 5, 2, 0, 1, 0, 0])
LIKELIHOODS = {
    "student": (
        decay_target(data=OUTLYING, likelihood=tj.StudentT(3)),
        lambda a, k: stats.t.logpdf(OUTLYING, 3, a * np.exp(-k * TIMES), SIGMA).sum(-1),
    ),
    "poisson": (
        decay_target(lambda x: 5 * known.decay(x), data=COUNTS, sigma=None, likelihood=tj.Poisson()),
        lambda a, k: stats.poisson.logpmf(COUNTS, 5 * a * np.exp(-k * TIMES)).sum(-1),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_non_gaussian_noise(name):
    target, log_likelihood = LIKELIHOODS[name]
    exact, result = Exact(log_likelihood), sample(target)
    same_density(target, log_likelihood(*known.INIT))
    exact.check(result)
    known.check_evidence(result, exact.log_evidence)
    exact.check(upsample(target, exact.draws(), method=tj.Projection()))


@pytest.mark.parametrize("likelihood", [tj.StudentT(4), tj.Poisson()], ids=["student", "poisson"])
def test_residuals_are_smooth_where_the_model_meets_the_data(likelihood):
    curvature = jax.vmap(jax.grad(jax.grad(lambda x: likelihood.residual(x, 5.0, 1.0))))(
        jnp.linspace(4, 6, 2001)
    )
    assert np.abs(np.diff(curvature)).max() < 1e-3


@METHODS
@pytest.mark.slow
def test_fewer_data_than_parameters(method):
    exact = Exact(lambda a, k: stats.norm.logpdf(1.0, a * np.exp(-k), SIGMA)[:, 0])
    exact.check(sample(decay_target(lambda x: x[0] * jnp.exp(-x[1]), data=1.0), method=method))


def test_a_parameter_held_by_its_prior_alone():
    exact = Exact(lambda a, b: known.decay_log_likelihood(a, 0.8) - b[:, 0], ([0, 0], [4, 20]), 800)
    target = decay_target(lambda x: x[0] * jnp.exp(-0.8 * TIMES), bounds=(0, None), log_prior=lambda x: -x[1])
    result = sample(target)
    exact.check(result)
    known.check_evidence(result, exact.log_integral)


def test_a_model_that_is_nan_on_part_of_the_posterior():
    target = decay_target(lambda theta: jnp.where(theta[1] < 0.94, known.decay(theta), jnp.nan))
    exact = Exact(lambda a, k: np.where(k[:, 0] < 0.94, known.decay_log_likelihood(a, k), np.nan))
    result = upsample(target, exact.draws())
    exact.check(result)
    known.check_evidence(result, exact.log_evidence)
    assert result.weights[result.samples[:, 1] >= 0.94].sum() == 0
    for method in (tj.Atlas(exact_if_undefined=False), tj.Projection()):
        with pytest.warns(tj.PosteriorWarning, match="not finite at some samples"):
            upsample(target, exact.draws(), method=method)
