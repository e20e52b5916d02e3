"""When a run stops learning, and which kept draws it gives up."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import tangentjax as tj
from tangentjax._core.trees import is_traced
from tangentjax._driver.rounds import Rounds
from tangentjax._driver.stopping import StoppingRule
from tangentjax._estimate.errors import ErrorCurve
from tangentjax._estimate.reservoir import Totals

from .known import accounts


@pytest.mark.parametrize(
    ("efficiency", "spent", "quiet", "stops"),
    [(0.85, 100, 3, True), (0.85, 100, 0, False), (0.1, 40_000, 3, False), (0.1, 50_000, 3, True)],
    ids=["nothing to gain", "jumps still find mass", "much to gain", "more spent than is left to gain"],
)
def test_refinement_ends_once_it_has_cost_what_it_could_still_save(efficiency, spent, quiet, stops):
    """At an efficiency of 0.1 the samples take 880,000 needless draws, which are worth 44,000 evaluations."""
    monitor, limits = accounts(6, 10**7)
    ledger = monitor.ledger._replace(refinement=np.int32(spent))
    monitor = monitor.replace(
        ledger=ledger, refined=np.int32(10), quiet=np.int32(quiet), efficiency=efficiency
    )
    assert StoppingRule().after_refining(monitor, limits).keeping == stops


def reviewed(error=0.17, draws=11_000.0, probes=3000.0, restarts=0, evaluations=10**6):
    """By default the first batches missed a mode, and the later ones would dilute that below the limit."""
    monitor, limits = accounts(6, evaluations)
    rough = ErrorCurve.unknown()._replace(squared_error=0.1 * (1 - ErrorCurve.unknown().share))
    monitor = monitor.replace(curve=rough, restarts=np.int32(restarts))
    sums = Totals.zero().sums._replace(covered=1.0, squared_error=2 * error**2, probes=probes)
    return StoppingRule().after_keeping(monitor, Totals.zero()._replace(draws=draws, sums=sums), limits, 0.0)


def test_rough_first_batches_are_drawn_again_with_no_more_learning():
    monitor, totals = reviewed()
    assert totals.draws == 0
    assert monitor.keeping and monitor.running


@pytest.mark.parametrize(
    "case",
    [
        {"error": 0.06},
        {"probes": 64.0},
        {"error": 0.08, "draws": 6e4},
        {"restarts": 2},
        {"evaluations": 9000},
    ],
    ids=["within the limit", "a small audit", "dear to replace", "tried before", "beyond the budget"],
)
def test_other_draws_stay(case):
    monitor, totals = reviewed(**case)
    assert totals.draws > 0
    assert monitor.restarts == case.get("restarts", 0)


@pytest.mark.slow
def test_a_mode_keeps_its_share_if_the_last_round_of_learning_spoils_its_charts(monkeypatch):
    share, step = 0.15, Rounds.step

    def log_likelihood(theta):
        near, far = (norm.logpdf(theta, centre, 0.3).sum() for centre in (2, -2))
        return jnp.logaddexp(np.log(share) + near, np.log1p(-share) + far)

    def spoiling(rounds, before, plan):
        state = step(rounds, before, plan)
        if is_traced(state) or before.monitor.keeping or not state.monitor.keeping:
            return state
        charts = state.surrogate.charts
        near = state.surrogate.whitening.unwhiten(charts.centre)[:, 0] > 0
        lowered = charts._replace(coefficients=charts.coefficients.at[:, 0, 0].add(4.0 * near))
        return state._replace(surrogate=dataclasses.replace(state.surrogate, charts=lowered))

    monkeypatch.setattr(Rounds, "step", spoiling)
    target = tj.Target.from_log_likelihood(log_likelihood, bounds=(np.full(3, -5.0), np.full(3, 5.0)))
    result = tj.sample(jax.random.key(0), target)
    error = np.sqrt(share * (1 - share) / result.diagnostics.ess)
    assert result.weights[result.samples[:, 0] > 0].sum() == pytest.approx(share, abs=3 * error)
