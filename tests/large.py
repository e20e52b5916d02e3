"""Models of many parameters with known answers: all are normal given one, over which a grid sums."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from .known import SIGMAS

GROUPS, NOISE = 40, 0.5
SEEN = np.random.default_rng(0).normal(1, np.hypot(0.6, NOISE), GROUPS)


class Answer(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float

    @classmethod
    def on_grid(cls, log_mass, means, variances):
        """From each cell's log mass, and the moments of the parameters given that cell."""
        weights = special.softmax(log_mass)
        mean = weights @ means
        return cls(mean, np.sqrt(weights @ (variances + (means - mean) ** 2)), special.logsumexp(log_mass))

    def check(self, posterior, *names):
        """The sites that are named hold the parameters, in order."""
        report, weights = posterior.diagnostics, np.asarray(posterior.weights)
        assert report.ok, report.reasons
        values = np.hstack([np.reshape(posterior.samples[name], (len(weights), -1)) for name in names])
        z, error = (values - self.mean) / self.sd, SIGMAS / np.sqrt(report.ess)
        assert np.abs(weights @ z).max() < error
        # A chain's squares decorrelate about half as fast as its values.
        assert (np.abs(weights @ z**2 - 1) < error * np.sqrt(2 * (weights @ z**4 - 1))).all()
        assert abs(posterior.log_evidence - self.log_evidence) < SIGMAS * posterior.log_evidence_error
        assert posterior.log_evidence_error < 0.05


def hierarchy(seen, noise=NOISE):
    level, spread = numpyro.sample("level", dist.Normal(0, 2)), numpyro.sample("spread", dist.HalfNormal(1.0))
    with numpyro.plate("groups", len(seen)):
        numpyro.sample(
            "seen", dist.Normal(numpyro.sample("own", dist.Normal(level, spread)), noise), obs=seen
        )


def normal_given(design, noise, seen):
    """The log evidence, and the posterior's mean and covariance, of standard normal coefficients."""
    covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design / noise**2)
    mean = covariance @ design.T @ seen / noise**2
    log_fit = stats.norm.logpdf(seen, design @ mean, noise).sum() - mean @ mean / 2
    return log_fit + np.linalg.slogdet(covariance)[1] / 2, mean, covariance


@functools.cache
def hierarchy_answer(noise=NOISE):
    """Of the spread, the level and the groups' own values."""
    rows, step = [], 0.005
    for spread in np.arange(step / 2, 2.5, step):
        to_user = np.tril(np.diag([0] + [spread] * GROUPS) + 2 * (np.arange(GROUPS + 1) == 0))
        log_fit, mean, covariance = normal_given(to_user[1:], noise, SEEN)
        log_mass = log_fit + stats.halfnorm.logpdf(spread) + np.log(step)
        rows.append(
            (log_mass, np.r_[spread, to_user @ mean], np.r_[0, np.diag(to_user @ covariance @ to_user.T)])
        )
    return Answer.on_grid(*map(np.array, zip(*rows, strict=True)))


# Nearly even times, so that a frequency has aliases.
TIMES = np.arange(60) / 4 + np.random.default_rng(1).normal(0, 0.004, 60)
BASIS = np.random.default_rng(2).normal(0, 0.04, (60, 36))
WAVE = np.sin(2 * np.pi * 1.3 * TIMES) + np.random.default_rng(3).normal(0, 0.4, 60)


def wave_design(frequency, xp=jnp):
    phase = 2 * np.pi * frequency * TIMES
    return xp.column_stack([xp.sin(phase), xp.cos(phase), BASIS])


def wave(seen):
    design = wave_design(numpyro.sample("frequency", dist.Uniform(0.5, 3.5)))
    numpyro.sample(
        "seen", dist.Normal(design @ numpyro.sample("terms", dist.Normal().expand([38])), 0.3), obs=seen
    )


@functools.cache
def wave_answer():
    rows, step = [], 0.0005
    for frequency in np.arange(0.5 + step / 2, 3.5, step):
        log_fit, mean, covariance = normal_given(wave_design(frequency, np), 0.3, WAVE)
        rows.append((log_fit + np.log(step / 3), np.r_[frequency, mean], np.r_[0, np.diag(covariance)]))
    return Answer.on_grid(*map(np.array, zip(*rows, strict=True)))
