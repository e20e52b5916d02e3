"""Runs a method on a bound model: under a trace, or from Python with progress and a checkpoint."""

import os
from functools import partial
from typing import Any

import jax
import numpy as np

from .._atlas import method
from .._atlas.finished import Finished
from .._atlas.method import Options, Request, Run
from .._core.progress import Progress
from .._core.rehearsal import compilers, rehearse
from .._core.stages import inside_trace
from .._output.checkpoints import Checkpoint
from .._posterior.draws import Draws
from .assembly import rehearse_assembly


def run_atlas(
    request: Request, options: Options, progress: Progress, checkpoint: str | os.PathLike[str] | None
) -> tuple[Draws, Finished]:
    """`request` must be free of derivatives."""
    if inside_trace(request):
        if checkpoint is not None:
            raise ValueError(
                "`checkpoint` writes a file between rounds, which cannot be done under jit, vmap or scan. "
                "Make the call outside them, or leave `checkpoint` out."
            )
        return _traced(request, options)

    file = None if checkpoint is None else Checkpoint(checkpoint, request, options)

    def watch(run: Run) -> None:
        if file is not None:
            file.save(run)
        if progress.is_due():
            progress(_describe(run, request.model.size))

    run = Run() if file is None else file.resume()
    # A trace cannot tell where on a mesh each array will lie, nor which stages a saved run has left.
    if options.batcher.mesh is not None or run.building is not None:
        return _whole(request, options, run, watch)
    progress("compiling")
    with compilers():
        rehearse(_rehearsed, request, options)
        return _whole(request, options, run, watch)


def _whole(request: Request, options: Options, run: Run, watch: Any) -> tuple[Draws, Finished]:
    run = method.advance(request, options, run, watch)
    assert run.building is not None
    return method.conclude(request, options, run.building)


@partial(jax.jit, static_argnames="options")
def _rehearsed(request: Request, options: Options) -> None:
    draws, _ = _whole(request, options, Run(), lambda _: None)
    rehearse_assembly(request.model, draws)


@partial(jax.jit, static_argnames="options")
def _traced(request: Request, options: Options) -> tuple[Draws, Finished]:
    def run(request: Request) -> tuple[Draws, Finished]:
        return _whole(request, options, Run(), lambda _: None)

    # In a batch every member would take as many rounds as the slowest, which only an accelerator can afford.
    return (
        jax.custom_batching.sequential_vmap(run)(request) if jax.default_backend() == "cpu" else run(request)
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
