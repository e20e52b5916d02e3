"""Problems whose answers come from quadrature in NumPy, and the comparison with them.

Most have two parameters and one number of samples, so that they share compiled code.
"""

import functools
import importlib
import itertools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import tangentjax as tj
from tangentjax._driver.engine import Engine
from tangentjax._driver.limits import Limits
from tangentjax._driver.monitor import Monitor, draws_for
from tangentjax._driver.training import Training
from tangentjax._evaluation.calls import Calls
from tangentjax._output.checkpoints import Checkpoint
from tangentjax._search.state import UNLIMITED

ROOT = Path(__file__).parent.parent
SAVED = ROOT / "tests" / "saved"
SHARED = ROOT.parent / "shared" / "posteriors"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the reference posteriors are not beside the checkout"
)

KEY = jax.random.key(0)
NUM_SAMPLES = 20_000
SIGMAS = 5  # every statistical tolerance is this many Monte Carlo errors

TIMES = np.linspace(0.25, 3, 8)
SIGMA = 0.2
BOUNDS = np.array([0.5, 0.1]), np.array([4.0, 2.5])
INIT = np.array([1.5, 1.0])
NOISE = np.random.default_rng(0).standard_normal(8)
DATA = 2 * np.exp(-0.8 * TIMES) + SIGMA * NOISE
METHODS = pytest.mark.parametrize("method", [tj.Atlas(), tj.Projection()], ids=["atlas", "projection"])


class Exact:
    """A density on a grid of cells."""

    def __init__(self, log_density, bounds=BOUNDS, cells=400):
        lower, upper = map(np.asarray, bounds)
        self.step = (upper - lower) / cells
        self.points = lower + self.step * (np.indices((cells,) * len(lower)).reshape(len(lower), -1).T + 0.5)
        values = np.nan_to_num(log_density(*self.points.T[..., None]), nan=-np.inf)
        self.probability = special.softmax(values)
        self.log_integral = special.logsumexp(values) + np.log(self.step).sum()
        self.log_evidence = self.log_integral - np.log(upper - lower).sum()
        self.mean = self.probability @ self.points
        self.sd = np.sqrt(self.probability @ (self.points - self.mean) ** 2)

    def draws(self, count=200, seed=0):
        rng = np.random.default_rng(seed)
        picked = self.points[rng.choice(len(self.points), count, p=self.probability)]
        return picked + self.step * rng.uniform(-0.5, 0.5, picked.shape)

    def misfit(self, samples, weights, effective):
        """The largest error of a first or second moment, in Monte Carlo errors."""

        def moments(points):
            z = (np.asarray(points, float) - self.mean) / self.sd
            products = itertools.combinations_with_replacement(z.T, 2)
            return np.stack([*z.T, *(a * b for a, b in products)], 1)

        on_grid = moments(self.points)
        expected = self.probability @ on_grid
        error = np.sqrt(self.probability @ (on_grid - expected) ** 2 / effective)
        return np.abs((np.average(moments(samples), 0, weights) - expected) / error).max()

    def check(self, posterior, samples=None, num_base=200):
        """Projection keeps its base's Monte Carlo error, and the atlas does not."""
        report = posterior.diagnostics
        effective = report.ess if np.isnan(report.epsilon) else 1 / (1 / report.ess + 1 / num_base)
        assert report.ok
        samples = posterior.samples if samples is None else samples
        assert self.misfit(samples, np.asarray(posterior.weights, float), float(effective)) < SIGMAS


def check_evidence(posterior, expected):
    assert posterior.log_evidence_error < 0.02
    assert abs(posterior.log_evidence - expected) < SIGMAS * posterior.log_evidence_error


def decay(theta):
    return theta[0] * jnp.exp(-theta[1] * TIMES)


def decay_log_likelihood(size, rate):
    return stats.norm.logpdf(DATA, size * np.exp(-rate * TIMES), SIGMA).sum(-1)


def decay_target(alpha=decay, **options):
    return tj.Target(alpha, **{"data": DATA, "sigma": SIGMA, "bounds": BOUNDS} | options)


@functools.cache
def decay_exact():
    return Exact(decay_log_likelihood)


def warp(theta):
    """Keeps volume, so it maps the posterior of `eight_parameters` to the standard normal."""
    return theta + 0.3 * jnp.sin(jnp.concatenate([jnp.zeros(1), theta[:-1]]))


def eight_parameters():
    """A target whose charts are large enough to be visited in tiles, and exact draws from it."""
    base = np.random.default_rng(0).standard_normal((200, 8))
    for column in range(1, 8):
        base[:, column] -= 0.3 * np.sin(base[:, column - 1])
    return tj.Target(warp, bounds=(-8, 8)), base


def upsample(target, base=None, **options):
    return tj.upsample(KEY, target, decay_exact().draws() if base is None else base, NUM_SAMPLES, **options)


def sample(target, init=INIT, **options):
    return tj.sample(KEY, target, init, NUM_SAMPLES, **options)


def shared_module(name):
    sys.path.insert(0, str(SHARED))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.remove(str(SHARED))


def start_python(code, *arguments, cwd=ROOT):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def output_of(process):
    try:
        output, _ = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output


def check_standard_normal(result, transform):
    """The result is ok, and its samples have a mean of zero and unit variance once transformed."""
    assert result.diagnostics.ok
    z, weights = np.asarray(jax.vmap(transform)(result.samples)), np.asarray(result.weights)
    error = SIGMAS / np.sqrt(result.diagnostics.ess)
    assert np.abs(weights @ z).max() < error
    assert np.abs(weights @ z**2 - 1).max() < np.sqrt(2) * error


def check_later_draws(posterior, target, folder):
    """As many again, for under half of the calls that the charts would take. A file gives the same ones."""
    count, key = len(posterior.log_weights), jax.random.key(1)
    more = posterior.draw(key, count)
    calls = more.diagnostics.evaluations - posterior.diagnostics.evaluations
    assert 0 < calls < posterior._atlas.true_share * draws_for(count, posterior._atlas.efficiency) / 2
    posterior.save(folder / "posterior.npz")
    again = tj.load(folder / "posterior.npz", target=target).draw(key, count)
    np.testing.assert_array_equal(again.log_weights, more.log_weights)
    return more


AMPLE_BUDGET = 2_000_000  # as many as a run may take anyway; without one, a cheap model has no emulator


def accounts(size, evaluations=10**6):
    """The monitor and the limits of a default run that has begun to keep its draws."""
    no, yes = np.False_, np.True_
    limits = Limits(evaluations, UNLIMITED, UNLIMITED, 600, UNLIMITED, 400, no, yes, 100_000, no, 28, 7, 1)
    monitor = Monitor.start(Calls.none(), limits, size, Training.start(Engine().surrogates, False))
    return monitor.replace(keeping=yes), limits


def stop_once_it_emulates(run, monkeypatch, path, level=0):
    save = Checkpoint.save

    def save_and_stop(self, run):
        save(self, run)
        monitor = run.atlas and run.atlas.monitor
        if monitor and monitor.emulating and monitor.training.level == level:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", save_and_stop)
        run(checkpoint=path)
