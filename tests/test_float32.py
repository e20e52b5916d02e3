"""JAX's default precision: digits that the user's arrays hold are kept, and lost ones are an error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tangentjax as tj

from . import known
from .known import BOUNDS, DATA, INIT, KEY, METHODS, SIGMA, TIMES, decay_exact, decay_target, sample

JULIAN = 2459000.5


@pytest.fixture(autouse=True)
def in_float32():
    jax.config.update("jax_enable_x64", False)
    yield
    is_unchanged = not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    assert is_unchanged


def own_decay(theta):
    """With its own times, since JAX caches a NumPy constant in the precision in which it first meets it."""
    return theta[0] * jnp.exp(-theta[1] * TIMES.copy())


@METHODS
def test_a_well_scaled_fit_stays_in_float32(method):
    result = sample(decay_target(own_decay), method=method)
    assert result.samples.dtype == result.log_weights.dtype == np.float32
    decay_exact().check(result)


def test_a_gps_time_and_what_is_done_with_it_later(tmp_path):
    offset, scale = np.array([0, 1.1e9]), np.array([1, 100])
    lower, upper = (side / scale + offset for side in BOUNDS)
    target = decay_target(lambda x: own_decay((x - offset) * scale), bounds=(lower, upper))
    result = sample(target, INIT / scale + offset)
    assert result.samples.dtype == np.float64
    result.save(tmp_path / "fit")
    for each in (result, tj.load(tmp_path / "fit", target).draw(KEY, known.NUM_SAMPLES)):
        decay_exact().check(each, (each.samples - offset) * scale)
    error = decay_exact().sd / np.sqrt(result.diagnostics.ess)
    assert (np.abs((result.mean() - offset) * scale - decay_exact().mean) < known.SIGMAS * error).all()


def test_data_with_a_large_offset():
    target = decay_target(lambda x: 1e8 + own_decay(x), data=1e8 + DATA)
    known.check_evidence(result := sample(target), decay_exact().log_evidence)
    decay_exact().check(result)


def test_millions_of_counts():
    counts = np.array([5_002_100, 4_998_300, 5_000_900])
    target = tj.Target(
        lambda x: 1e6 * x[0] + 0 * counts, counts, bounds=([4, 0], [6, 1]), likelihood=tj.Poisson()
    )
    exact = known.Exact(
        lambda rate, _: stats.poisson.logpmf(counts, 1e6 * rate).sum(1), ([4.99, 0], [5.01, 1])
    )
    result = sample(target, None)
    exact.check(result)
    known.check_evidence(result, exact.log_integral - np.log(2))


@pytest.mark.parametrize("rounded", ["times", "data"])
def test_digits_that_are_already_gone_are_an_error(rounded):
    dates = jnp.asarray(JULIAN + TIMES + 0.1)
    targets = {
        "times": lambda: tj.Target(
            lambda x: 2 * jnp.exp(-x[0] * (dates - x[1])),
            DATA,
            SIGMA / 10,
            prior=[(0.1, 2), (JULIAN - 1, JULIAN + 1)],
        ),
        "data": lambda: decay_target(lambda x: 1e7 + own_decay(x), data=jnp.asarray(1e7 + DATA)),
    }
    with pytest.raises(ValueError, match=r"rounded away digits.*float64"):
        sample(targets[rounded](), None)


def test_counts_from_a_line_that_is_narrower_than_the_rounding_of_its_place():
    """In float32 all the places are one number, and the least change of it makes the counts impossible."""
    places = 3e7 + np.linspace(-0.1, 0.1, 8)

    def line(xp, size, centre):
        return size * xp.exp(-(((places - centre) / 0.04) ** 2))

    counts = np.random.default_rng(0).poisson(line(np, 500, 3e7))
    prior = [(0, 2000), (3e7 - 20, 3e7 + 20)]
    result = sample(tj.Target(lambda x: line(jnp, *x), counts, prior=prior, likelihood=tj.Poisson()), None)
    box = [400, 3e7 - 0.01], [600, 3e7 + 0.01]
    known.Exact(lambda *x: stats.poisson.logpmf(counts, line(np, *x)).sum(1), box).check(result)
