"""What a saved run needs to go on: its functions, a check of the model, and perhaps a new budget."""

import dataclasses

import jax
import numpy as np

from .._geometry.charts import keeps_outputs
from .._search import search as searching
from .._target.model import Calls, Model
from . import control, method
from .method import Options, Request, Run

_SAME_DENSITY = 1e-6  # relative, or a hundred roundings of the model if that is more


def shapes(request: Request, options: Options) -> Run:
    """Of a run that has both its parts."""

    def started(request: Request) -> Run:
        searches = method.effort_of(request, options) is not None
        search = searching.begin(request.model, request.init) if searches else None
        return Run(search, method.begin(request.key, request, options, search))

    return jax.eval_shape(started, request)


def with_functions(run: Run, model: Model | None) -> Run:
    """The run with the model's prior and likelihood, or with none, as a file holds it."""
    if run.building is None:
        return run
    state = run.building.state
    parts = {"prior": None, "observation": None} if model is None else {"prior": model.prior}
    if model is not None and keeps_outputs(model):
        parts["observation"] = model.observation  # type: ignore[assignment]
    surrogate = dataclasses.replace(state.surrogate, **parts)  # type: ignore[arg-type]
    return run._replace(building=run.building._replace(state=state._replace(surrogate=surrogate)))


def verify(model: Model, run: Run) -> tuple[bool, Run]:
    """Whether the model has the saved density at the run's best point, and the run with that call counted."""
    search, building = run
    if building is not None:
        theta, saved = building.seeds.theta[0], building.seeds.log_density[0]
        building = building._replace(
            state=building.state._replace(monitor=building.state.monitor.charged(Calls(1)))
        )
    elif search is not None:
        theta, saved = search.peaks.local.theta[0], search.peaks.local.log_density[0]
        search = search._replace(calls=search.calls.plus(Calls(1)))
    tolerance = max(_SAME_DENSITY, 100 * model.epsilon)
    found = jax.jit(Model.log_density)(model, theta)
    return bool(np.isclose(found, saved, rtol=tolerance, atol=tolerance)), Run(search, building)


def reopen(request: Request, options: Options, run: Run, old_budget: int) -> Run:
    """A larger budget carries on whatever the old one cut short."""
    search, building = run
    limits, size = method.limits_of(request, options), request.model.size
    calls = building.state.monitor.ledger.calls if building else search.calls if search else Calls()
    if (spent := int(calls.evaluations(size))) > limits.evaluations:
        raise ValueError(
            f"The checkpoint has already spent {spent:,} evaluations, which is over `max_evaluations`. Raise that, "
            "or give `checkpoint` another path."
        )
    if building is None or limits.evaluations <= old_budget:
        return run
    effort = method.effort_of(request, options)
    if search is not None and effort is not None:
        search = search._replace(calls=calls)
        # New peaks may lie far outside the frame, so after more searching the atlas is built anew.
        if searching.has_work(request.model, search, effort, options.batcher):
            return Run(search)
    state = building.state
    if state.monitor.running or 2 * spent > old_budget:
        monitor, totals = control.reopened(state.monitor, state.totals, limits)
        building = building._replace(state=state._replace(monitor=monitor, totals=totals))
    return Run(run.search, building)
