"""Under a small budget every call trains one emulator."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import tangentjax as tj
from tangentjax._active import process
from tangentjax._active.particles import Tempering

from . import known
from .known import BOUNDS, DATA, INIT, KEY, SIGMA, TIMES, Exact, decay_exact, decay_target, sample, upsample


class Cluster:
    """A pool that records the points of each batch."""

    def __init__(self):
        self.batches = []

    def map(self, function, tasks):
        self.batches.append(np.array([task.parameters for task in tasks]))
        return [function(task) for task in tasks]

    @property
    def points(self):
        return np.concatenate(self.batches)


def in_numpy(theta):
    return theta[0] * np.exp(-theta[1] * TIMES)


def check(result, exact):
    """A Hellinger distance H moves a mean by up to 3 H deviations, beside the Monte Carlo error."""
    assert result.diagnostics.ok
    tolerance = 3 * result.diagnostics.error + known.SIGMAS / np.sqrt(result.diagnostics.ess)
    assert (np.abs(result.mean() - exact.mean) < tolerance * exact.sd).all()
    np.testing.assert_allclose(result.std(), exact.sd, float(tolerance))
    assert abs(result.log_evidence - exact.log_evidence) < known.SIGMAS * result.log_evidence_error


@pytest.fixture(scope="module")
def fitted():
    cluster = Cluster()
    target = decay_target(tj.BlackBox(in_numpy, DATA, pool=cluster, workers=16))
    return sample(target, max_evaluations=400), cluster, target


def test_a_few_wide_batches_give_the_posterior_and_no_point_comes_twice(fitted):
    result, cluster, _ = fitted
    check(result, decay_exact())
    assert (
        len(np.unique(cluster.points, axis=0)) == len(cluster.points) == result.diagnostics.evaluations < 150
    )
    assert {len(batch) for batch in cluster.batches} == {16}
    assert 0 < result.diagnostics.search_reach < 0.2


def test_what_follows_a_run_needs_no_calls(fitted, tmp_path):
    result, cluster, target = fitted
    before = len(cluster.batches)
    check(result.draw(jax.random.key(1), known.NUM_SAMPLES), decay_exact())
    true = [in_numpy(theta) for theta in np.asarray(result.resample(KEY, 50))]
    np.testing.assert_allclose(result.predict(KEY, 50), true, atol=SIGMA / 20)
    assert len(cluster.batches) == before

    result.save(tmp_path / "posterior.npz")
    loaded = tj.load(tmp_path / "posterior.npz", target=target)
    assert str(loaded) == str(result)
    assert loaded.log_density(result.mean()) == pytest.approx(
        float(result.log_density(result.mean())), abs=0.05
    )


def test_upsample_leans_on_its_base_and_says_so():
    result = upsample(decay_target(), max_evaluations=100)
    check(result, decay_exact())
    assert result.diagnostics.search_reach == 1


def test_a_faint_tail_is_followed_to_its_end():
    """The rate has only a soft upper limit: 1% of the mass lies on a plateau, and sets the deviation."""
    times, bounds = np.array([0.5, 1, 2, 3, 4, 5, 6, 8]), (np.array([0.5, 0.1]), np.array([4.0, 30.0]))
    data = 2 * -np.expm1(-1.5 * times)

    def log_likelihood(size, rate):
        return stats.norm.logpdf(data, size * -np.expm1(-rate * times), 0.24).sum(-1)

    target = tj.Target(lambda x: x[0] * -jnp.expm1(-x[1] * times), data, 0.24, bounds=bounds)
    result, exact = sample(target, max_evaluations=300), Exact(log_likelihood, bounds, 1000)
    assert 0.002 < exact.probability[exact.points[:, 1] > 8].sum() < 0.1
    assert result.diagnostics.ok
    # The limit on a tail's doubt is a fifth of the variance.
    np.testing.assert_allclose(result.std(), exact.sd, 0.1)


def test_a_region_where_the_model_is_undefined_is_left_out():
    edge = decay_exact().mean[1] + 1.5 * decay_exact().sd[1]
    box = tj.BlackBox(lambda x: np.nan if x[1] > edge else in_numpy(x), DATA)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.PosteriorWarning)
        result = sample(decay_target(box), max_evaluations=300)
    beyond = np.asarray(result.weights)[result.samples[:, 1] > edge].sum()
    assert beyond < 0.005 < decay_exact().probability[decay_exact().points[:, 1] > edge].sum() / 10
    assert beyond / 2 < (2 * result.diagnostics.error) ** 2


def test_a_guess_leads_out_of_a_vague_prior():
    result = sample(decay_target(bounds=(np.zeros(2), np.full(2, 1e5))), max_evaluations=300)
    exact = Exact(known.decay_log_likelihood)
    exact.log_evidence = exact.log_integral - np.log(1e10)
    check(result, exact)


@pytest.mark.parametrize(
    "alpha, options",
    [
        pytest.param(
            lambda x: x[1] * jnp.sin(40 * x[0] * TIMES), {"data": 2 * np.sin(90 * TIMES)}, id="rugged"
        ),
        pytest.param(known.decay, {"bounds": (np.zeros(2), np.full(2, 1e7))}, id="plateau"),
        pytest.param(
            lambda x: x[0] * jnp.exp(-0.8 * TIMES), {"bounds": (np.zeros(2), [5, np.inf])}, id="improper"
        ),
    ],
)
def test_what_the_calls_cannot_settle_is_flagged(alpha, options):
    init = INIT if "data" in options or np.isinf(options["bounds"][1]).any() else None
    with pytest.warns(tj.PosteriorWarning):
        result = sample(decay_target(alpha, **options), init, max_evaluations=120)
    assert not result.diagnostics.ok


def test_a_few_of_a_log_likelihoods_many_peaks_are_not_taken_for_all():
    box = np.zeros(2), np.full(2, 10 * np.pi)
    egg_box = tj.Target.from_log_likelihood(lambda x: (2 + jnp.cos(x / 2).prod()) ** 5, bounds=box)
    with pytest.warns(tj.PosteriorWarning):
        result = tj.sample(
            jax.random.key(201), egg_box, np.array([10.0, 15]), known.NUM_SAMPLES, max_evaluations=300
        )
    assert not result.diagnostics.ok


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    calls, last = [], [None]

    def model(theta):
        calls.append(theta)
        if len(calls) == last[0]:
            raise KeyboardInterrupt
        return in_numpy(theta)

    target = decay_target(tj.BlackBox(model, DATA))
    whole, last[0] = sample(target, max_evaluations=200), 22
    calls.clear()
    with pytest.raises(KeyboardInterrupt):
        sample(target, max_evaluations=200, checkpoint=tmp_path / "run.npz")
    resumed = sample(target, max_evaluations=200, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    assert len(calls) <= whole.diagnostics.evaluations + 8 + 1  # a batch, and the check of the model


def test_a_larger_budget_carries_the_learning_on(tmp_path):
    cluster, path = Cluster(), tmp_path / "run.npz"
    target = decay_target(
        tj.BlackBox(in_numpy, DATA, pool=cluster, workers=1), sigma=SIGMA / 3000, data=in_numpy([2, 0.8])
    )
    with pytest.warns(tj.PosteriorWarning, match="Raise `max_evaluations`"):
        sample(target, max_evaluations=24, checkpoint=path)
    result = sample(target, max_evaluations=6000, checkpoint=path)
    assert result.diagnostics.ok
    assert 24 < len(cluster.points) == result.diagnostics.evaluations < 150


def test_a_plain_call_in_float32_is_widened():
    with jax.enable_x64(False):
        result = tj.sample(KEY, decay_target(), INIT, known.NUM_SAMPLES, max_evaluations=200)
    assert result.samples.dtype == np.float64
    check(result, decay_exact())


def test_upsample_of_long_data_takes_few_calls():
    times = np.linspace(0, 3, 60_000)
    data = 2 * np.exp(-0.8 * times) + 10 * np.random.default_rng(0).standard_normal(len(times))

    def log_likelihood(size, rate):
        rates, which = np.unique(rate, return_inverse=True)
        curves = np.exp(-rates[:, None] * times)
        along, square = (curves @ data)[which.ravel()], (curves**2).sum(1)[which.ravel()]
        return stats.norm.logpdf(data, 0, 10).sum() + size[:, 0] * (along - size[:, 0] * square / 2) / 100

    exact = Exact(log_likelihood)
    result = upsample(
        tj.Target(lambda x: x[0] * jnp.exp(-x[1] * times), data, 10.0, bounds=BOUNDS), exact.draws()
    )
    check(result, exact)
    assert result.diagnostics.evaluations < 200
    assert result.predict(KEY, 2).shape == (2, len(times))


def test_the_kernels_gradient_is_that_of_its_loss():
    rng = np.random.default_rng(0)
    z, y, slack = rng.standard_normal((30, 3)), rng.standard_normal((30, 2)), rng.random(30)
    kernel = process.Kernel.guess(rng, np.eye(3), 2)

    def loss(flat):
        return process._loss(process.Kernel(flat[:18].reshape(2, 3, 3), flat[18:]), z, y, slack)

    flat = np.r_[kernel.metrics.ravel(), kernel.log_scales]
    slope, numerical = loss(flat)[1], optimize.approx_fprime(flat, lambda x: loss(x)[0], 1e-6)
    np.testing.assert_allclose(np.r_[slope.metrics.ravel(), slope.log_scales], numerical, 1e-3, 1e-3)


def test_the_particles_keep_a_small_narrow_mode():
    def path(theta):
        wide, narrow = stats.norm.logpdf(theta).sum(1), stats.norm.logpdf(theta, 4, 0.05).sum(1)
        return np.logaddexp(np.log(0.95) + wide, np.log(0.05) + narrow), np.zeros(len(theta))

    rng, tempering = np.random.default_rng(0), Tempering()
    theta = rng.standard_normal((tempering.particles, 6))
    theta[::20] = 4 + 0.05 * theta[::20]
    share = (tempering.settled(rng, path, theta, 1.0, 10).theta.mean(1) > 3).mean()
    assert abs(share - 0.05) < known.SIGMAS * (0.05 / tempering.particles) ** 0.5


def test_a_run_of_hours_says_so_with_the_cure(monkeypatch):
    clock = iter(range(0, 10**9, 60))
    monkeypatch.setattr(
        "tangentjax._target.blackbox.time", type("Clock", (), {"monotonic": lambda: next(clock)})
    )
    with pytest.raises(tj.PosteriorWarning, match=r"hours.*`max_evaluations`.*`store`"):
        sample(decay_target(tj.BlackBox(in_numpy, DATA)))
    assert next(clock) < 600
