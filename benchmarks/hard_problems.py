"""Posteriors that defeat a local sampler, each with an answer that owes nothing to tangentjax.

An answer is exact by construction, or comes from quadrature over at most three parameters with the others
integrated analytically. Importing this module turns on float64.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import tangentjax as tj

from .quadrature import Answer, Grid, linear_fit, over_rows
from .scoring import Reference

jax.config.update("jax_enable_x64", True)

NUM_DRAWS = 1_000_000  # their noise adds 5% to the floor
TAIL = 8  # deviations at which a bound cuts a normal prior, losing 1e-15 of it


class HardProblem(NamedTuple):
    target: tj.Target
    init: np.ndarray  # a naive guess
    log_evidence: float
    reference: Reference

    @classmethod
    def of(cls, target: tj.Target, init, answer: Answer) -> "HardProblem":
        reference = Reference.from_weighted(answer.draws, answer.weights)
        return cls(target, np.array(init, float), float(answer.log_evidence), reference)

    def score(self, samples, log_weights) -> float:
        """The distance of weighted samples, (n, s), from the answer, in units of the floor."""
        return self.reference.distance(samples, special.softmax(log_weights)) / self.reference.floor


class Separable(NamedTuple):
    """A model `coefficients @ columns(shape)`, with a flat prior on `shape` and a normal one on the rest."""

    columns: Callable  # (m,) -> (k, d)
    box: tuple[list[float], list[float]]  # of the shape
    truth: tuple[list[float], list[float]]  # the shape and the coefficients that make the data
    sigma: float
    prior_sigma: float

    @property
    def data(self) -> np.ndarray:
        shape, coefficients = map(np.array, self.truth)
        signal = coefficients @ np.asarray(self.columns(shape))
        return signal + self.sigma * np.random.default_rng(0).standard_normal(len(signal))

    def target(self) -> tj.Target:
        """Of the shape's parameters followed by the coefficients."""
        (lower, upper), (size, count) = self.box, map(len, self.truth)
        ends, log_volume = [TAIL * self.prior_sigma] * count, np.log(np.subtract(upper, lower)).sum()
        return tj.Target(
            lambda theta: theta[size:] @ self.columns(theta[:size]),
            self.data,
            self.sigma,
            bounds=(np.r_[lower, np.negative(ends)], np.r_[upper, ends]),
            log_prior=lambda theta: norm.logpdf(theta[size:], 0, self.prior_sigma).sum() - log_volume,
        )

    def answer(self, along: int, splits: tuple[int, ...]) -> Answer:
        data, count, rng = self.data, len(self.truth[1]), np.random.default_rng(1)

        def fit(shape, normals):
            return linear_fit(self.columns(shape), data, self.sigma, self.prior_sigma, normals)

        grid = Grid.of(over_rows(lambda shape: fit(shape, np.zeros(count))[0]), self.box, along, splits)
        cells, shapes = grid.draw(rng, NUM_DRAWS)
        values, coefficients = over_rows(fit)(shapes, rng.standard_normal((NUM_DRAWS, count)))
        return Answer(np.c_[shapes, coefficients], np.exp(values - grid.log_values[cells]), grid.log_evidence)


def two_sinusoids() -> HardProblem:
    """Frequency, amplitude and phase of each. A frequency's prior spans 300 peaks, and the two can swap."""
    times = np.random.default_rng(2).uniform(-50, 50, 40)
    low, high, scale = 0.02, 3.0, 2.0

    def columns(frequencies):
        angles = 2 * np.pi * frequencies[:, None] * times
        return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)])

    def alpha(theta):
        return sum(size * jnp.sin(2 * np.pi * f * times + phase) for f, size, phase in (theta[:3], theta[3:]))

    def log_prior(theta):
        """Normal coefficients of the sine and cosine are a Rayleigh amplitude and a uniform phase."""
        sizes = theta[1::3] / scale
        return (jnp.log(sizes / scale) - sizes**2 / 2 - np.log(2 * np.pi * (high - low))).sum()

    model = Separable(columns, ([low] * 2, [high] * 2), ([0.437, 1.871], [1.2, -1.3, 1.6, 0.7]), 1.0, scale)
    bounds = np.tile([low, 0, 0], 2), np.tile([high, TAIL * scale, 2 * np.pi], 2)
    target = tj.Target(alpha, model.data, model.sigma, bounds=bounds, log_prior=log_prior, periodic=(2, 5))
    answer = model.answer(1200, (3, 3))
    frequencies, phasors = answer.draws[:, :2], answer.draws[:, 2:4] + 1j * answer.draws[:, 4:]
    draws = np.stack([frequencies, np.abs(phasors), np.angle(phasors) % (2 * np.pi)], 2).reshape(-1, 6)
    return HardProblem.of(target, [1, 1, 1, 2, 1, 1], answer._replace(draws=draws))


def aliased_period() -> HardProblem:
    """Log period, two coefficients and an offset. Visits at nearly the same hour leave daily aliases."""
    rng = np.random.default_rng(2)
    times = rng.choice(np.arange(-45, 45), 30, replace=False) + 0.012 * rng.standard_normal(30)

    def columns(log_period):
        angles = 2 * np.pi * times * jnp.exp(-log_period)
        return jnp.stack([jnp.sin(angles), jnp.cos(angles), jnp.ones_like(angles)])

    model = Separable(columns, ([np.log(0.3)], [np.log(100)]), ([np.log(3.7)], [2.0, -1.5, 0.5]), 1.0, 3.0)
    return HardProblem.of(model.target(), [np.log(10), 1, 1, 0], model.answer(40_000, (10,)))


def label_switching() -> HardProblem:
    """The places and heights of three exchangeable lines in a spectrum: six copies of one peak."""
    x = np.linspace(0, 10, 50)

    def columns(places):
        return 1 / (1 + ((x - places[:, None]) / 0.4) ** 2)

    model = Separable(columns, ([0] * 3, [10] * 3), ([2.3, 5.6, 7.1], [1.0, 0.6, 0.8]), 0.08, 1.0)
    return HardProblem.of(model.target(), [4, 5, 6, 1, 1, 1], model.answer(100, (3, 2)))


def sloppy_kinetics() -> HardProblem:
    """Three log10 rates over ten decades, and two yields.

    An intermediate forms almost before the first measurement and then decays, beside a side product that is
    barely seen. So one rate has only a lower limit, and another may be anything.
    """
    times = np.geomspace(0.5, 20, 16)

    def columns(log_rates):
        forming, decaying, side = 10**log_rates
        # Bateman's solution, in a form that holds where the two rates meet.
        gap = jnp.abs(forming - decaying) * times + 1e-30
        slower = jnp.exp(-jnp.minimum(forming, decaying) * times)
        return jnp.stack([-forming * times * slower * jnp.expm1(-gap) / gap, -jnp.expm1(-side * times)])

    model = Separable(columns, ([-5] * 3, [5] * 3), ([0.7, -0.5, -1.5], [1.0, 0.25]), 0.05, 1.0)
    return HardProblem.of(model.target(), [0, -1, -2, 1, 1], model.answer(100, (3,)))


def egg_box() -> HardProblem:
    """Eighteen equal peaks, ten of them cut by the bounds (Feroz, Hobson and Bridges 2009)."""

    def log_likelihood(theta):
        return (2 + jnp.cos(theta / 2).prod()) ** 5

    bounds, values_at = (np.zeros(2), np.full(2, 10 * np.pi)), over_rows(log_likelihood)
    grid = Grid.of(values_at, bounds, 400, (8,))
    cells, draws = grid.draw(np.random.default_rng(1), NUM_DRAWS)
    answer = Answer(draws, np.exp(values_at(draws) - grid.log_values[cells]), grid.log_evidence)
    return HardProblem.of(tj.Target.from_log_likelihood(log_likelihood, bounds=bounds), [10, 15], answer)


def funnel() -> HardProblem:
    """A log variance of deviation 3, and nine normal numbers with that variance (Neal 2003)."""
    upper = np.r_[12.0, np.full(9, 100.0)]
    log_volume = np.log(2 * upper[1:]).sum()
    target = tj.Target(
        lambda theta: theta[1:],
        np.zeros(9),
        lambda theta: jnp.full(9, jnp.exp(theta[0] / 2)),
        bounds=(-upper, upper),
        log_prior=lambda theta: norm.logpdf(theta[0], 0, 3) - log_volume,
    )
    normals = np.random.default_rng(1).standard_normal((NUM_DRAWS, 10))
    draws = np.c_[3 * normals[:, 0], np.exp(1.5 * normals[:, :1]) * normals[:, 1:]]
    draws = draws[(np.abs(draws) < upper).all(1)]
    v = np.linspace(-upper[0], upper[0], 10_001)
    inside = np.trapezoid(stats.norm.pdf(v, 0, 3) * special.erf(upper[1] / np.sqrt(2 * np.exp(v))) ** 9, v)
    return HardProblem.of(
        target, np.ones(10), Answer(draws, np.ones(len(draws)), np.log(inside) - log_volume)
    )


def spike_on_slab() -> HardProblem:
    """Six parameters. The spike, near the slab's top, has 40% of the mass in 1e-10 of its volume."""
    share, place, width = 0.4, 0.03, 0.02

    def log_likelihood(theta):
        spike, slab = norm.logpdf(theta, place, width).sum(), norm.logpdf(theta).sum()
        return jnp.logaddexp(np.log(share) + spike, np.log1p(-share) + slab)

    rng, upper = np.random.default_rng(1), np.full(6, float(TAIL))
    normals = rng.standard_normal((NUM_DRAWS, 6))
    draws = np.where(rng.uniform(size=(NUM_DRAWS, 1)) < share, place + width * normals, normals)
    target = tj.Target.from_log_likelihood(log_likelihood, bounds=(-upper, upper))
    return HardProblem.of(target, np.ones(6), Answer(draws, np.ones(NUM_DRAWS), -np.log(2 * upper).sum()))


def shells() -> HardProblem:
    """Two spherical Gaussian shells in three dimensions, the larger 100 times thinner than its radius."""
    centres, radii, width = np.array([[-3.5, 0, 0], [3.5, 0, 0]]), np.array([2.0, 1.5]), 0.02

    def log_likelihood(theta):
        return jax.nn.logsumexp(norm.logpdf(jnp.linalg.norm(theta - centres, axis=1), radii, width))

    rng, upper, masses = np.random.default_rng(1), np.full(3, 6.0), 4 * np.pi * (radii**2 + width**2)
    which = rng.choice(2, NUM_DRAWS, p=masses / masses.sum())
    distances = rng.normal(radii[which], width)
    draws = centres[which] + distances[:, None] * stats.uniform_direction(3).rvs(NUM_DRAWS, rng)
    answer = Answer(draws, distances**2 / masses[which], np.log(masses.sum() / (2 * upper).prod()))
    target = tj.Target.from_log_likelihood(log_likelihood, bounds=(-upper, upper))
    return HardProblem.of(target, np.ones(3), answer)


def winding_ridge() -> HardProblem:
    """The curve theta2 = sin(2 theta1), 1,000 times thinner than long."""
    width, upper = 1e-3, np.array([6.0, 2.0])

    def alpha(theta):
        return jnp.array([theta[0], (theta[1] - jnp.sin(2 * theta[0])) / width])

    along, across = np.random.default_rng(1).standard_normal((2, NUM_DRAWS))
    draws = np.c_[along, np.sin(2 * along) + width * across]
    answer = Answer(draws, np.ones(NUM_DRAWS), np.log(width / (2 * upper).prod()))
    return HardProblem.of(tj.Target(alpha, bounds=(-upper, upper)), [0.5, 0.5], answer)


def curved_sheet() -> HardProblem:
    """Four wide directions and six thin ones, each shifted by a sine of the wide ones, and then rotated.

    Neither step changes volume, so draws and evidence are those of the normal that is warped.
    """
    rng, width, upper = np.random.default_rng(2), 0.01, np.full(10, 10.0)
    rotation = stats.special_ortho_group.rvs(10, random_state=rng)
    waves, phases = 0.4 * rng.standard_normal((4, 6)), rng.uniform(0, 2 * np.pi, 6)

    def alpha(theta):
        wide, thin = jnp.split(rotation @ theta, [4])
        return jnp.concatenate([wide, (thin - jnp.sin(wide @ waves + phases)) / width])

    wide, thin = np.split(rng.standard_normal((NUM_DRAWS, 10)), [4], axis=1)
    draws = np.c_[wide, np.sin(wide @ waves + phases) + width * thin] @ rotation
    answer = Answer(draws, np.ones(NUM_DRAWS), 6 * np.log(width) - np.log(2 * upper).sum())
    return HardProblem.of(tj.Target(alpha, bounds=(-upper, upper)), np.ones(10), answer)


def dose_responses() -> HardProblem:
    """Hill curves for 16 compounds: a shared slope and noise level, then 16 log EC50s, floors and rises.

    Given the two shared parameters the compounds are independent, and each is linear but for its EC50. So the
    answer is a quadrature in two dimensions of a product of quadratures in one.
    """
    count, doses, prior_sigma = 16, np.linspace(-3, 3, 12), 1.0
    (lower, upper), edges = np.array([[0.3, 0.02], [3.0, 0.2]]), np.linspace(-3, 3, 241)
    middles, step = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]

    def occupancy(slope, log_ec50):
        return jax.nn.sigmoid(np.log(10) * slope * (doses - log_ec50))

    def alpha(theta):
        log_ec50, floor, rise = theta[2:].reshape(3, count, 1)
        return floor + rise * occupancy(theta[0], log_ec50)

    rng = np.random.default_rng(2)
    truth = np.r_[1.0, 0.06, rng.uniform([[-2], [-0.1], [0.5]], [[2], [0.1], [1.2]], (3, count)).ravel()]
    data = np.asarray(alpha(truth)) + truth[1] * rng.standard_normal((count, len(doses)))
    ends = np.r_[np.full(count, edges[-1]), np.full(2 * count, TAIL * prior_sigma)]
    log_volume = np.log(upper - lower).sum() + count * np.log(np.ptp(edges))
    target = tj.Target(
        alpha,
        data,
        lambda theta: jnp.full(data.shape, theta[1]),
        bounds=(np.r_[lower, -ends], np.r_[upper, ends]),
        log_prior=lambda theta: norm.logpdf(theta[2 + count :], 0, prior_sigma).sum() - log_volume,
    )

    def fit(shared, log_ec50, responses, normals):
        columns = jnp.stack([jnp.ones(len(doses)), occupancy(shared[0], log_ec50)])
        return linear_fit(columns, responses, shared[1], prior_sigma, normals)

    def profiles(shared):
        """Each compound's log marginal likelihood along its EC50, (count, len(middles))."""
        return jax.vmap(lambda y: jax.vmap(lambda x: fit(shared, x, y, np.zeros(2))[0])(middles))(data)

    def log_marginal(shared):
        return (jax.nn.logsumexp(profiles(shared), 1) - np.log(len(middles))).sum()

    grid = Grid.of(over_rows(log_marginal, 64), (lower, upper), 30, (5,))
    num_draws = NUM_DRAWS // 2  # there are 1,225 pairs to histogram
    cells, shared = grid.draw(rng, num_draws)
    visited, cells = np.unique(cells, return_inverse=True)
    tables, bins = over_rows(profiles, 64)(grid.centres[visited]), np.empty((num_draws, count), int)
    for cell, table in enumerate(tables):
        rows = np.flatnonzero(cells == cell)
        bins[rows] = np.transpose([rng.choice(len(p), len(rows), p=p) for p in special.softmax(table, 1)])
    log_ec50 = edges[bins] + step * rng.uniform(size=bins.shape)
    fit_all = over_rows(lambda shared, x, normals: jax.vmap(fit, (None, 0, 0, 0))(shared, x, data, normals))
    values, linear = fit_all(shared, log_ec50, rng.standard_normal((num_draws, count, 2)))
    weights = np.exp((values - tables[cells[:, None], np.arange(count), bins]).sum(1))
    answer = Answer(np.c_[shared, log_ec50, linear[..., 0], linear[..., 1]], weights, grid.log_evidence)
    return HardProblem.of(target, np.r_[1.5, 0.1, np.repeat([0, 0, 1], count)], answer)


HARD: dict[str, Callable[[], HardProblem]] = {
    make.__name__: make
    for make in (
        *(two_sinusoids, aliased_period, label_switching, sloppy_kinetics, egg_box),
        *(funnel, spike_on_slab, shells, winding_ridge, curved_sheet),
    )
}
FIFTY: Callable[[], HardProblem] = dose_responses
