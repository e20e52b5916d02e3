"""What a saved run needs to go on: its functions, a check of the model, and perhaps a new budget."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._core import chance
from .._core.stages import stage
from .._geometry.charts import keeps_outputs
from .._search import search as searching
from .._target.model import Calls, Model
from .._target.precision import calls_back
from . import method, stopping
from .emulator import Emulator
from .method import Options, Request, Run

_CHECKED = 8  # of the saved points
_SAME_DENSITY = 1e-6  # relative, or a hundred roundings of the model if that is more

_log_density = stage(Model.log_density, work="model")


def shapes(request: Request, options: Options, may_emulate: bool) -> Run:
    """Of a run that has both its parts."""

    def started(request: Request) -> Run:
        searches = method.effort_of(request, options) is not None
        search = searching.begin(request.model, request.init) if searches else None
        return Run(search, method.begin(chance.seed_of(request.key), request, options, search, may_emulate))

    return jax.eval_shape(started, request)


def without_decoder(shapes: Run) -> Run:
    """For a run whose emulator learns the log likelihood itself."""
    if shapes.building is None or shapes.building.state.emulator is None:
        return shapes
    state = shapes.building.state
    emulator = jax.eval_shape(lambda: Emulator.blank(state.mixture.centre.shape[1]))
    return shapes._replace(building=shapes.building._replace(state=state._replace(emulator=emulator)))


def with_functions(run: Run, model: Model | None) -> Run:
    """The run with the model's prior and likelihood, or with none, as a file holds it."""
    if run.building is None:
        return run
    state = run.building.state
    prior: Any = None if model is None else model.prior
    observation = model.observation if model is not None and keeps_outputs(model) else None
    surrogate = dataclasses.replace(state.surrogate, prior=prior, observation=observation)
    return run._replace(building=run.building._replace(state=state._replace(surrogate=surrogate)))


def check_saved_density(model: Model, run: Run) -> int | None:
    """The calls that it took to find the model as it was, or None. Foreign code is tried at one point."""
    search, building = run
    if building is not None:
        theta, saved, count = building.seeds.theta, building.seeds.log_density, int(building.seeds.filled)
    elif search is not None:
        theta, saved, count = search.peaks.local.theta, search.peaks.local.log_density, _CHECKED
    places = np.flatnonzero(np.isfinite(np.asarray(saved)[:count]))[: 1 if calls_back(model) else _CHECKED]
    tolerance = max(_SAME_DENSITY, 100 * model.epsilon)
    found = [_log_density(model, point) for point in np.asarray(theta)[places]]
    return len(places) if np.allclose(found, np.asarray(saved)[places], tolerance, tolerance) else None


def reopen(request: Request, options: Options, run: Run, old_budget: int, checks: Calls) -> Run:
    """A larger budget carries on whatever the old one cut short.

    Only then are the `checks` of the model charged, so that a run that was merely killed stays the same run.
    """
    search, building = run
    limits, size = method.limits_of(request, options), request.model.size
    calls = building.state.monitor.ledger.calls if building else search.calls if search else Calls()
    if (spent := int(calls.evaluations(size))) > limits.evaluations:
        raise ValueError(
            f"The checkpoint has already spent {spent:,} evaluations, which is over `max_evaluations`. Raise "
            "that, or give `checkpoint` another path."
        )
    if limits.evaluations <= old_budget:
        return run
    effort = method.effort_of(request, options)
    if search is not None and effort is not None:
        resumed = search._replace(calls=calls.plus(checks))
        # New peaks may lie far outside the frame, so after more searching the atlas is built anew.
        if building is None or searching.has_work(request.model, resumed, effort, options.batcher):
            return Run(resumed)
    assert building is not None
    monitor, totals = building.state.monitor.charged(checks), building.state.totals
    if monitor.running or 2 * spent > old_budget:
        monitor, totals = stopping.reopened(monitor, totals, limits)
    return Run(search, building._replace(state=building.state._replace(monitor=monitor, totals=totals)))
