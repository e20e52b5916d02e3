"""Runs active learning from Python, with progress, a store and a checkpoint."""

import contextlib
import dataclasses
import os

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._active import recall
from tangentjax._active.densities import Densities
from tangentjax._active.emulator import Emulator
from tangentjax._active.guess import Guess
from tangentjax._active.learner import Outlook
from tangentjax._active.long_data import LONG, LongDensities
from tangentjax._active.standin import as_model
from tangentjax._active.state import State, Task
from tangentjax._api import limits
from tangentjax._api.running import run_atlas
from tangentjax._core.faults import Fault
from tangentjax._core.progress import Progress
from tangentjax._driver.finished import Finished
from tangentjax._driver.options import Atlas
from tangentjax._driver.request import Request
from tangentjax._evaluation.dispatch import Dispatcher
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._evaluation.store import Store
from tangentjax._geometry.base import Base, for_plots
from tangentjax._output.checkpoints import Attempt, Checkpoint
from tangentjax._posterior.diagnostics import EMULATOR
from tangentjax._posterior.draws import Draws
from tangentjax._target.model import Model

Path = str | os.PathLike[str] | None

_BASE = 64  # particles that seed the atlas


def run_learner(
    request: Request, progress: Progress, checkpoint: Path, attempt: Attempt, store: Path
) -> tuple[Draws, Finished, Model]:
    """Also gives the model that the posterior is to hold.

    That has the emulator in it, unless the data are long. Then it knows no prediction, and the atlas's charts
    must do without it.
    """
    model, learner, batcher = request.model, request.engine.learner, request.evaluator.batcher
    is_long = model.likelihood.ambient.size > LONG
    densities = LongDensities(model) if is_long else Densities(model)
    seed = tuple(np.asarray(jax.random.key_data(request.key)).ravel().tolist())
    guess = Guess.of(densities, np.asarray(request.init, float), request.trust_init)
    file = None if checkpoint is None else Checkpoint(checkpoint, request, attempt, EMULATOR)
    base = None if request.base is None else for_plots(request.key, request.base)

    def watch(state: State, outlook: Outlook | None) -> None:
        if file is not None:
            file.save_lessons(state)
        if outlook is None or not len(state.audits):
            return progress(f"searching: {state.spent:,} evaluations")
        error = learner.judge.doubts(state.audits, outlook.survey).error
        progress(f"learning: {state.spent:,} evaluations, error {error:.3f}")

    def sample(emulator: Emulator, particles: np.ndarray) -> tuple[Draws, tuple[Finished, Model]]:
        progress("drawing from the emulator")
        emulated, points = limits.fit_passes(as_model(emulator), batcher), jnp.asarray(particles[:_BASE])
        method = Atlas(exact=not is_long, engine=dataclasses.replace(request.engine, surrogates=()))
        evaluator = Evaluator(emulated, batcher)
        inner = Request(request.key, evaluator, points[0], Base(points), None, method, request.num_samples)
        draws, atlas = run_atlas(inner, Progress(False), is_forecast=False)
        return dataclasses.replace(draws, base=draws.base if base is None else base), (atlas, emulated)

    with contextlib.ExitStack() as stack:
        names, outputs = model.layout.names, model.likelihood.ambient.size
        calls = None if store is None else stack.enter_context(Store(store, names, outputs))
        call = stack.enter_context(Dispatcher(model))
        task = Task(seed, guess, min(int(request.budget), learner.most_calls), call)
        saved = None
        if file is not None:
            saved = file.resume_lessons(lambda old: recall.is_unchanged(densities, old.known, call))
        known, checks, skipped = densities.nothing, 0, None
        if calls is not None:
            known, checks, family = recall.recall(densities, calls, call)
            skipped = calls.best_search(family)
        progress("searching")
        if saved is not None:
            state = learner.reopened(task, *saved)
        else:
            if task.budget < (least := max(learner.least_calls(model.size) - len(known.theta), checks)):
                raise ValueError(
                    f"`max_evaluations` leaves {task.budget:,} calls, but an emulator of {model.size} "
                    f"parameters takes at least {least:,}. Raise it."
                )
            state = learner.begin(
                task, known, checks, None if base is None else np.asarray(base, float), skipped
            )
        state, draws, (atlas, emulated) = learner.run(task, state, watch, sample)
        if calls is not None and base is None and not int(draws.status) & Fault.SEARCH_UNFINISHED:
            calls.add_search(family, state.skipped)
    return draws, atlas, model if is_long else emulated
