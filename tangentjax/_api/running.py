"""Runs a method on a bound model: under a trace, or from Python with progress and a checkpoint."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from .._atlas import method
from .._atlas.finished import Finished
from .._atlas.method import Options, Request, Run
from .._atlas.options import MOST_EVALUATIONS
from .._chain import run as chains
from .._chain.run import Chain, Plan
from .._core import chance
from .._core.batching import Batcher
from .._core.progress import Progress
from .._core.stages import inside_trace, stage
from .._output.checkpoints import Attempt, Checkpoint
from .._posterior.draws import Draws
from .._search import search
from .._search.state import NUM_STARTS, Effort, faults, reach
from .._target.rounding import check_rounding
from .recovery import insist_on_precision


def run_atlas(
    request: Request,
    options: Options,
    progress: Progress,
    checkpoint: str | os.PathLike[str] | None = None,
    attempt: Attempt | None = None,
) -> tuple[Draws, Finished]:
    """`request` must be free of derivatives."""
    if inside_trace(request):
        if checkpoint is not None:
            raise ValueError(
                "`checkpoint` writes a file between rounds, which cannot be done under jit, vmap or scan. "
                "Make the call outside them, or leave `checkpoint` out."
            )
        return _traced(request, options)

    file = None if checkpoint is None else Checkpoint(checkpoint, request, options, attempt or Attempt())

    def watch(run: Run) -> None:
        if file is not None:
            file.save(run)
        if run.building is not None and attempt is not None:
            insist_on_precision(run.building.status, run.building.state.monitor.ledger.calls)
        if progress.is_due():
            progress(_describe(run, request.model.size))

    return _whole(request, options, Run() if file is None else file.resume(), watch)


def _whole(request: Request, options: Options, run: Run, watch: Any) -> tuple[Draws, Finished]:
    return method.conclude(request, options, method.advance(request, options, run, watch))


@stage(work="model", static=("options",))
def _traced(request: Request, options: Options) -> tuple[Draws, Finished]:
    def run(request: Request) -> tuple[Draws, Finished]:
        return _whole(request, options, Run(), lambda _: None)

    # In a batch every member would take as many rounds as the slowest, which only an accelerator can afford.
    return (
        jax.custom_batching.sequential_vmap(run)(request) if jax.default_backend() == "cpu" else run(request)
    )


def run_chains(request: Request, plan: Plan, batcher: Batcher, progress: Progress) -> Chain:
    (search_key, chain_key), model = jax.random.split(request.key), request.model
    effort = Effort.of(
        model, NUM_STARTS, request.num_starts, np.int32(MOST_EVALUATIONS), request.trust_init, False
    )
    progress("searching for modes", request.init)
    begun = search.begin(model, request.init)
    found = search.run(chance.seed_of(search_key), model, begun, effort, batcher, lambda _: None)
    chain = chains.run(chain_key, model, found, plan, batcher, progress)
    rounding, calls = check_rounding(model, found.peaks.local.theta[0])
    status = chain._status | faults(found, effort) | rounding
    return dataclasses.replace(
        chain, _status=status, _calls=chain._calls.plus(calls), _search_reach=reach(found)
    )


def _describe(run: Run, size: int) -> str:
    """The stage, the evaluations spent, the modes found and the current error."""
    found = 0 if run.search is None else int(run.search.peaks.weighty.sum())
    modes = f", {found} mode{'s' * (found > 1)} found" * bool(found)
    if run.building is None:
        assert run.search is not None
        return f"searching: {int(run.search.calls.evaluations(size)):,} evaluations{modes}"
    monitor, totals = run.building.state.monitor, run.building.state.totals
    stage = (
        f"drawing ({int(totals.filled):,} samples)"
        if monitor.keeping
        else f"refining (round {int(monitor.rounds)})"
    )
    error = float(totals.sums.error if totals.sums.probes else np.sqrt(monitor.curve.squared_error[0]))
    measures = f", error {error:.3f}, efficiency {float(monitor.efficiency):.0%}" * bool(monitor.rounds)
    return f"{stage}: {int(monitor.evaluations):,} evaluations{modes}{measures}"
