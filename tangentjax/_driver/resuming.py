"""What a saved run needs to go on: a check of the model, and perhaps a new budget."""

import jax
import numpy as np

from tangentjax._driver import stopping
from tangentjax._driver.phases import Run
from tangentjax._driver.request import Request
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._tracing.precision import calls_back
from tangentjax._transport.line import Line
from tangentjax._transport.sampler import Journey

_CHECKED = 8  # of the saved points
_SAME_DENSITY = 1e-6  # relative, or a hundred roundings of the model if that is more


def check_saved_density(evaluator: Evaluator, run: Run | Journey) -> int | None:
    """The calls that it took to find the model as it was, or None. Foreign code is tried at one point."""
    model, count = evaluator.model, _CHECKED
    if isinstance(run, Journey):
        chains = run.course.ensemble.chains
        theta, log_slopes = jax.vmap(Line.of(model.domain).to_box)(chains.y)
        saved = chains.log_density - log_slopes
    elif (state := run.atlas) is not None:
        theta, saved, count = state.seeds.theta, state.seeds.log_density, int(state.seeds.filled)
    elif run.search is not None:
        theta, saved = run.search.peaks.local.theta, run.search.peaks.local.log_density
    places = np.flatnonzero(np.isfinite(np.asarray(saved)[:count]))[: 1 if calls_back(model) else _CHECKED]
    found = [evaluator.one_at_a_time.log_densities(point[None])[0] for point in np.asarray(theta)[places]]
    tolerance = max(_SAME_DENSITY, 100 * model.epsilon)
    return len(places) if np.allclose(found, np.asarray(saved)[places], tolerance, tolerance) else None


def refuse_overspent(request: Request, calls: Calls) -> int:
    """Returns the evaluations."""
    if (spent := int(calls.planned(request.model.size))) > request.budget:
        raise ValueError(
            f"The checkpoint has already spent {spent:,} evaluations, which is over `max_evaluations`. Raise "
            "that, or give `checkpoint` another path."
        )
    return spent


def reopen(request: Request, run: Run, old_budget: int, checks: Calls) -> Run:
    """A larger budget carries on whatever the old one cut short.

    Only then are the `checks` of the model charged, so that a run that was merely killed stays the same run.
    """
    (search, state), limits, effort = run, request.limits, request.effort
    calls = state.monitor.ledger.calls if state else search.calls if search else Calls()
    # Under a budget, what an accelerator has added so far counts too.
    calls = calls._replace(idle=calls.idle * (not request.evaluator.has_budget))
    spent = refuse_overspent(request, calls)
    is_larger = limits.evaluations > old_budget
    calls = calls.plus(checks, is_larger)
    if state is None:
        return Run(search and search._replace(calls=calls))
    if is_larger and search is not None and effort is not None:
        resumed = search._replace(calls=calls)
        # New peaks may lie far outside the whitening, so after more searching the atlas is built anew.
        if request.engine.searcher.has_work(request.key, resumed, effort):
            return Run(resumed)
    monitor, totals = state.monitor.replace(ledger=state.monitor.ledger._replace(calls=calls)), state.totals
    if is_larger and (monitor.running or 2 * spent > old_budget):
        monitor, totals = stopping.reopened(monitor, totals, limits)
    return Run(search, state._replace(monitor=monitor, totals=totals))
