"""Whole fits on the CPU, with an accelerator's batches."""

import jax
import numpy as np
import pytest

import tangentjax as tj
from tangentjax._core import batching
from tangentjax._driver import rounds
from tangentjax._driver.rounds import Rounds

from . import known
from .known import DATA, TIMES, decay_exact, decay_target, sample


@pytest.fixture
def accelerated(monkeypatch):
    return lambda: monkeypatch.setattr(batching, "has_accelerator", lambda: True)


def test_a_fit_is_the_same_as_with_a_cpus_batches(accelerated):
    plain = sample(decay_target())
    accelerated()
    wide = sample(decay_target())
    decay_exact().check(wide)
    np.testing.assert_allclose(wide.samples, plain.samples, rtol=1e-6)
    np.testing.assert_allclose(wide.weights, plain.weights, rtol=1e-5)
    assert wide.diagnostics.evaluations > plain.diagnostics.evaluations  # the padding is counted


@pytest.mark.slow
def test_a_large_fit_gets_true_values_and_new_charts_from_its_first_round(accelerated, monkeypatch):
    size, step, ledgers = 26, Rounds.step, []

    def watched(self, state, plan):
        state = step(self, state, plan)
        ledgers.append(state.monitor.ledger)
        return state

    accelerated()
    monkeypatch.setattr(Rounds, "step", watched)
    target = tj.Target(lambda x: x + (known.warp(x) - x) / 3, bounds=(np.full(size, -8.0), 8))
    result = sample(target, np.zeros(size))
    known.check_standard_normal(result, lambda x: x + (known.warp(x) - x) / 3)
    known.check_evidence(result, -size * np.log(16))
    assert ledgers[0].probes > 0 and ledgers[0].sites > 0


@pytest.mark.parametrize("budget", [None, 1500])
def test_foreign_code_is_sent_no_padding(accelerated, budget):
    points = []

    def model(p):
        points.append((float(p["size"]), float(p["rate"])))
        return p["size"] * np.exp(-p["rate"] * TIMES)

    accelerated()
    prior = {"size": known.stats.lognorm(0.5, scale=2), "rate": (0.1, 2.5)}
    result = sample(
        tj.Target(tj.BlackBox(model, DATA), DATA, known.SIGMA, prior=prior), None, max_evaluations=budget
    )
    assert result.diagnostics.ok
    assert len(points) == result.diagnostics.evaluations <= (budget or np.inf)
    assert np.isfinite(points).all()
    # A guess at a symmetric copy may be the point itself.
    assert len(set(points)) > 0.85 * len(points)


def test_a_round_reads_the_device_once(monkeypatch):
    sample(decay_target())
    kind, step, reads, each_round = type(jax.numpy.zeros(1)), Rounds.step, [], []

    def counted(function):
        return lambda *arguments: reads.append(function) or function(*arguments)

    def watched(self, state, plan):
        each_round.append(len(reads))
        return step(self, state, plan)

    monkeypatch.setattr(Rounds, "step", watched)
    monkeypatch.setattr(rounds, "on_host", counted(rounds.on_host))
    for name in ("__bool__", "__int__", "__float__", "__index__"):
        monkeypatch.setattr(kind, name, counted(getattr(kind, name)))
    sample(decay_target())
    assert len(each_round) > 6 and set(np.diff(each_round)) == {1}
