"""Runs a method on a bound model: under a trace, or from Python with progress and a checkpoint."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tangentjax._api.forecast import Forecast
from tangentjax._api.recovery import insist_on_precision
from tangentjax._chain import run as chains
from tangentjax._chain.run import Chain, Plan
from tangentjax._core.progress import Progress
from tangentjax._core.stages import inside_trace, stage
from tangentjax._core.status import Fault, FaultError
from tangentjax._driver import journeys, phases
from tangentjax._driver.finished import Finished
from tangentjax._driver.phases import Run
from tangentjax._driver.request import MOST_EVALUATIONS, Request
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._evaluation.rounding import check_rounding
from tangentjax._output.checkpoints import Attempt, Checkpoint
from tangentjax._posterior.diagnostics import ATLAS, CHAINS
from tangentjax._posterior.draws import Draws
from tangentjax._search.search import Searcher
from tangentjax._search.state import Effort
from tangentjax._transport.course import Task
from tangentjax._transport.sampler import Journey

_DOING = {
    Task.EXPLORE: "searching",
    Task.ADAPT: "warming up",
    Task.SETTLE: "warming up",
    Task.DRAW: "drawing",
}
_DOING |= dict.fromkeys(set(Task) - set(_DOING), "measuring the evidence")


def run_atlas(
    request: Request,
    progress: Progress,
    checkpoint: str | os.PathLike[str] | None = None,
    attempt: Attempt | None = None,
    regime: str = ATLAS,
    is_forecast: bool = True,
) -> tuple[Draws, Finished]:
    """`request` must be free of derivatives."""
    if _is_traced(request, checkpoint):
        return _traced(_complete, request)

    file = None if checkpoint is None else Checkpoint(checkpoint, request, attempt or Attempt(), regime)

    unchecked = attempt is not None
    forecast = Forecast(request.model, is_forecast and request.max_evaluations is None)

    def watch(run: Run) -> None:
        nonlocal unchecked
        if file is not None:
            file.save(run)
        if run.atlas is not None and unchecked:
            unchecked = False
            insist_on_precision(run.atlas.status, run.atlas.monitor.ledger.calls)
        if forecast.is_due and (part := run.atlas.monitor.ledger if run.atlas else run.search) is not None:
            forecast.after(int(part.calls.evaluations(request.model.size)))
        if progress.is_due():
            progress(_describe(run, request.model.size))

    with forecast.watching():
        return phases.complete(request, Run() if file is None else file.resume(), watch)


def run_transport(
    request: Request, progress: Progress, checkpoint: str | os.PathLike[str] | None, attempt: Attempt | None
) -> Draws:
    if _is_traced(request, checkpoint):
        return _traced(journeys.complete, request)
    file = None if checkpoint is None else Checkpoint(checkpoint, request, attempt or Attempt(), CHAINS)
    forecast = Forecast(request.model, request.max_evaluations is None)

    def watch(journey: Journey) -> None:
        if forecast.is_due:
            forecast.after(int(journey.course.spent))
        if file is not None:
            file.save(journey)
        if progress.is_due():
            course = journey.course
            progress(f"{_DOING[Task(int(course.task))]}: {int(course.spent):,} evaluations")

    draws = journeys.complete(request, None if file is None else file.resume_journey(), watch)
    if int(draws.status) & Fault.NO_DENSITY and np.isfinite(
        request.evaluator.log_densities(request.init[None])
    ):
        raise FaultError(int(Fault.NO_DERIVATIVES), calls=draws.calls)
    return draws


def _is_traced(request: Request, checkpoint: str | os.PathLike[str] | None) -> bool:
    if (is_traced := inside_trace(request)) and checkpoint is not None:
        raise ValueError(
            "`checkpoint` writes a file between rounds, which cannot be done under jit, vmap or scan. "
            "Make the call outside them, or leave `checkpoint` out."
        )
    return is_traced


def _complete(request: Request) -> tuple[Draws, Finished]:
    return phases.complete(request, Run(), lambda _: None)


@stage(static=("run",))
def _traced(run: Callable[[Request], Any], request: Request) -> Any:
    # In a batch every member would take as many rounds as the slowest, which only an accelerator can afford.
    return (
        run(request)
        if request.evaluator.batcher.accelerated
        else jax.custom_batching.sequential_vmap(lambda request: run(request))(request)
    )


def run_chains(
    key: jax.Array,
    evaluator: Evaluator,
    init: jax.Array,
    trust_init: bool,
    num_starts: int | None,
    plan: Plan,
    progress: Progress,
) -> Chain:
    """The arrays must be free of derivatives."""
    (search_key, chain_key), searcher = jax.random.split(key), Searcher()
    most = np.int32(MOST_EVALUATIONS)
    effort = Effort.of(evaluator, most, most, num_starts, False, trust_init)
    progress("searching for modes", init)
    found = searcher.run(search_key, searcher.init(evaluator.model.prior, init), evaluator, effort)
    chain = chains.run(chain_key, evaluator, found, plan, progress)
    rounding, calls = check_rounding(evaluator, found.peaks.local.theta[0])
    status = chain._status | searcher.faults(found, effort) | rounding
    return dataclasses.replace(
        chain, _status=status, _calls=chain._calls.plus(calls), _search_reach=found.reach
    )


def _describe(run: Run, size: int) -> str:
    """The phase, the evaluations spent, the modes found and the current error."""
    found = 0 if run.search is None else int(run.search.peaks.weighty.sum())
    modes = f", {found} mode{'s' * (found > 1)} found" * bool(found)
    if run.atlas is None:
        assert run.search is not None
        return f"searching: {int(run.search.calls.evaluations(size)):,} evaluations{modes}"
    monitor, totals = jax.device_get((run.atlas.monitor, run.atlas.totals))
    phase = (
        f"drawing ({totals.filled:,} samples)" if monitor.keeping else f"refining (round {monitor.rounds})"
    )
    error = float(totals.sums.error if totals.sums.probes else np.sqrt(monitor.curve.squared_error[0]))
    measures = f", error {error:.3f}, efficiency {monitor.efficiency:.0%}" * bool(monitor.rounds)
    return f"{phase}: {monitor.ledger.calls.evaluations(size):,} evaluations{modes}{measures}"
