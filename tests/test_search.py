"""Posteriors whose mass no single optimisation finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import tangentjax as tj
from tangentjax._geometry.group import Group
from tangentjax._geometry.symmetries import Symmetries, SymmetryGuesses
from tangentjax._target.space.domain import Domain

from .known import INIT, KEY, NUM_SAMPLES, SIGMAS, Exact, check_evidence, sample

EPOCHS = np.sort(np.random.default_rng(0).uniform(-100, 100, 60))
SIGNAL = np.sin(7.3 * EPOCHS + 1) + 0.5 * np.random.default_rng(1).standard_normal(60)
PERIODOGRAM = tj.Target(
    lambda x: jnp.sin(x[0] * EPOCHS + x[1]), SIGNAL, 0.5, bounds=([0.1, 0], [15, 2 * np.pi]), periodic=[1]
)


def test_one_narrow_peak_among_hundreds():
    # The other peaks are over e^40 lower, so quadrature near this one is exact.
    exact = Exact(
        lambda w, p: stats.norm.logpdf(SIGNAL, np.sin(w * EPOCHS + p), 0.5).sum(1), ([7.28, 0], [7.32, 2])
    )
    result = sample(PERIODOGRAM, [1.0, 3.0])
    exact.check(result)
    check_evidence(result, exact.log_integral - np.log(14.9 * 2 * np.pi))


@pytest.mark.parametrize(
    "cap", [{"num_starts": 24}, {"max_evaluations": 150}, {"max_evaluations": 5000}], ids=str
)
def test_a_search_that_is_cut_short_says_so(cap):
    with pytest.warns(tj.PosteriorWarning, match="search had to stop"):
        sample(PERIODOGRAM, [1.0, 3.0], **cap)


def test_a_spike_and_the_slab_beneath_it():
    widths, box = np.array([1e-4, 0.5]), (np.full(2, -4.0), np.full(2, 4.0))

    def log_likelihood(x):
        return jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(x[:, None], 0, widths).sum(0))

    target = tj.Target.from_log_likelihood(log_likelihood, bounds=box)
    for number, key in enumerate([*jax.random.split(KEY, 4), *jax.random.split(jax.random.key(1), 40)]):
        result = tj.sample(key, target, INIT, NUM_SAMPLES)
        in_spike = result.weights @ (np.abs(result.samples).max(1) < 1e-3)
        assert abs(in_spike - 0.5) < SIGMAS * 0.5 / np.sqrt(result.diagnostics.ess)
        # The many keys are for a spike that the slab's charts hide. Its rim can escape the evidence's error.
        if number < 4:
            check_evidence(result, np.log(2 / 64))


@pytest.mark.parametrize("miss", [0, 1e-5, 0.003])
def test_a_guess_at_the_top_of_a_narrow_peak_does_not_hide_a_far_lower_and_wider_one(miss):
    size, widths = 9, np.array([[0.01], [0.3]])
    centres = np.random.default_rng(0).uniform(-3, 3, (2, size))

    def log_likelihood(x):
        return jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(x, centres, widths).sum(1))

    target = tj.Target.from_log_likelihood(log_likelihood, bounds=(np.full(size, -5), 5))
    result = sample(target, centres[0] + miss)
    assert result.diagnostics.num_modes == 2
    check_evidence(result, np.log(2 / 10**size))


@pytest.mark.slow
def test_every_cup_of_an_egg_box():
    box = np.zeros(2), np.full(2, 10 * np.pi)

    def log_likelihood(x):
        return (2 + jnp.cos(x[..., 0] / 2) * jnp.cos(x[..., 1] / 2)) ** 5

    exact = Exact(lambda a, b: np.asarray(log_likelihood(np.hstack([a, b]))), box, 1500)
    target = tj.Target.from_log_likelihood(log_likelihood, bounds=box)
    result = sample(target)
    exact.check(result)
    check_evidence(result, exact.log_evidence)
    assert special.entr(result.diagnostics.mode_shares).sum() > np.log(12.5)
    # The cups in the corners have the smallest basins, and a hasty search loses one now and then.
    for key in jax.random.split(jax.random.key(0), 16):
        assert tj.sample(key, target, INIT, NUM_SAMPLES).diagnostics.num_modes == 18


@pytest.mark.parametrize(
    "copy",
    [[4, 5, 6, 1, 2, 3, 7], [2, 1, 4, 3, 6, 5, 7], [1, -2, 3, 4, 5, 6, 7], [1, 2, 3, 4, 5, 6, -3]],
    ids=["blocks", "strides", "sign", "half turn"],
)
def test_the_usual_symmetries_are_guessed(copy):
    domain = Domain(jnp.full(7, -10.0), jnp.full(7, 10.0), (False,) * 6 + (True,))
    theta = jnp.tile(jnp.arange(1.0, 8), (1024, 1))
    guesses = SymmetryGuesses().at(jax.random.uniform(KEY, (1024, 18)), domain, theta).within(domain, theta)
    assert np.isclose(guesses, np.array(copy)).all(1).any()
    assert domain.contains(guesses).all()


def test_symmetries_are_multiplied_and_tried_again():
    theta, none = jnp.array([1.0, 2.0, 4.0]), Group.none(3)
    # To (b, a, c) and to (a, 10 - c, b).
    parts = [[1, 0, 2], [0, 2, 1]], [[1, 1, 1], [1, -1, 1]], [[0, 0, 0], [0, 10, 0]]
    maps = (
        whole.at[:2].set(jnp.array(two, whole.dtype)) for whole, two in zip(none.maps, parts, strict=True)
    )
    symmetries = Group(Symmetries(*maps), jnp.int32(2))
    guesses = symmetries.among(none.maps, jnp.array([[0, 0, 0, 0, 0.5, 0.5, 0], [0, 0, 0, 0.5, 0, 0.5, 0.5]]))
    products = [[1, 2, 4], [2, 6, 1], [6, 1, 2], [1, 8, 6]]
    np.testing.assert_array_equal(guesses.of(theta), [[2, 1, 4], [1, 6, 2], *products, theta])
    left = symmetries.without(jnp.arange(7) == 0)
    assert left.filled == 1
    np.testing.assert_array_equal(left.maps.of(theta), [[1, 6, 2], *[theta] * 6])


@pytest.mark.slow
def test_a_source_in_a_noisy_image():
    pixels, box = np.arange(80.0), (np.zeros(2), np.full(2, 79.0))

    def image(place):
        across, down = (jnp.exp(-((pixels - x) ** 2)) for x in place)
        return 8 * jnp.outer(across, down)

    truth = np.array([61.3, 17.8])
    data = image(truth) + np.random.default_rng(0).standard_normal((80, 80))
    result = sample(tj.Target(image, data, 1.0, bounds=box), [40.0, 40.0])
    assert result.diagnostics.ok
    assert (np.abs(result.mean() - truth) < SIGMAS * result.std()).all()
    assert (result.std() < 0.2).all()


@pytest.mark.slow
def test_stripes_that_wind_round_two_angles_are_counted_whole():
    def turn(angles):
        return jnp.exp(2j * (angles[0] - angles[1]))

    report = sample(tj.Target(turn, 1 + 0j, 0.1, bounds=(0, 2 * np.pi), periodic=[0, 1])).diagnostics
    np.testing.assert_allclose(report.mode_shares, [0.5, 0.5], atol=SIGMAS * 0.5 / np.sqrt(4096))


@pytest.mark.slow
def test_a_funnel_from_its_mouth_to_its_neck():
    """A normal log variance v, and four numbers with that variance. The bounds cut off under 1e-6 of it."""
    upper = np.array([10.0, *[300.0] * 4])
    target = tj.Target(
        lambda x: x[1:],
        np.zeros(4),
        lambda x: jnp.full(4, jnp.exp(x[0] / 2)),
        bounds=(-upper, upper),
        log_prior=lambda x: jax.scipy.stats.norm.logpdf(x[0], 0, 2),
    )
    result = sample(target, np.ones(5))
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    below = result.weights @ (result.samples[:, :1] < stats.norm.ppf(levels, 0, 2))
    assert (np.abs(below - levels) < SIGMAS * np.sqrt(levels * (1 - levels) / result.diagnostics.ess)).all()
    check_evidence(result, 0)


@pytest.mark.slow
def test_a_thin_ring_as_a_bare_log_likelihood():
    """Its Hessian shows no curvature along the ring, so each component's reach must be found from values."""
    width = 0.002
    target = tj.Target.from_log_likelihood(
        lambda x: jax.scipy.stats.norm.logpdf(jnp.linalg.norm(x), 1, width), bounds=(-2, np.full(2, 2.0))
    )
    result = sample(target, max_evaluations=150_000)
    angles = np.arctan2(*np.transpose(result.samples))
    shares = np.histogram(angles, 12, (-np.pi, np.pi), weights=result.weights)[0]
    np.testing.assert_allclose(shares, 1 / 12, atol=SIGMAS / np.sqrt(12 * result.diagnostics.ess))
    check_evidence(result, np.log(2 * np.pi / 16))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tangentjax.PosteriorWarning")
def test_a_landscape_of_unrelated_fits_gives_its_best_or_a_flag():
    """Three plane waves on eight antennas. About one blind start in a thousand finds them."""
    antennas = np.array([0, 1, 4, 9, 15, 22, 32, 34.0])[:, None]
    truth = np.array([-0.5, 0.1, 0.6, 1, 0.8, 0.6, 1, 3, 5])

    def alpha(x):
        return (x[3:6] * jnp.exp(1j * (np.pi * antennas * jnp.sin(x[:3]) + x[6:]))).sum(1)

    lower, upper = np.repeat([-1.2, 0, 0], 3), np.repeat([1.2, 2, 2 * np.pi], 3)
    target = tj.Target(alpha, alpha(truth), 0.12, bounds=(lower, upper), periodic=[6, 7, 8])
    for key in jax.random.split(KEY, 8):
        result = tj.sample(key, target, (lower + upper) / 2, 2000)
        found = result.weights @ (np.abs(np.sort(result.samples[:, :3]) - truth[:3]) < 0.02).all(1)
        assert found > 0.5 or "still finding new peaks" in " ".join(result.diagnostics.reasons)
