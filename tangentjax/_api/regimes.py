"""Chooses how the default method runs: the atlas alone, the atlas on a marginal, chains, or an emulator."""

import dataclasses
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from tangentjax._active.densities import is_quadratic
from tangentjax._active.long_data import LONG
from tangentjax._api import limits
from tangentjax._api.running import run_atlas, run_transport
from tangentjax._core import checks
from tangentjax._core.gradients import frozen
from tangentjax._core.progress import Progress
from tangentjax._core.stages import inside_trace
from tangentjax._driver.finished import Finished
from tangentjax._driver.options import Atlas
from tangentjax._driver.request import Request
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._linear.marginal import Marginal
from tangentjax._output.checkpoints import Attempt, regime_in
from tangentjax._posterior.diagnostics import ATLAS, CHAINS, EMULATOR, MARGINAL
from tangentjax._posterior.draws import Draws
from tangentjax._projection.method import Projection
from tangentjax._target.model import FEW_PARAMETERS

MOST_FOR_THE_ATLAS, MOST_PARAMETERS = 128, 20_000
_USUAL_SAMPLES = 100_000
_DEAR_DATA = 50_000  # from which `upsample` leans on its base
_LEAST_MARGINALS = 30_000  # values, that a budget must cover for the atlas to search and sample


class Regime(NamedTuple):
    name: str = ATLAS
    marginal: Marginal | None = None
    calls: int = 0  # that it took to choose
    is_trial: bool = False  # whether the atlas takes over if the result is flagged


def choose(
    evaluator: Evaluator,
    start: jax.Array,
    method: Atlas | Projection,
    cap: Any = None,
    num_samples: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    num_starts: int | None = None,
    store: str | os.PathLike[str] | None = None,
    may_learn: bool = True,
    has_base: bool = False,
) -> tuple[Regime, int]:
    """Also returns the number of samples. A request that no regime can serve is refused."""
    model, usual = evaluator.model, (Regime(), num_samples or _USUAL_SAMPLES)
    saved, cap = regime_in(checkpoint), checks.count_or_none("max_evaluations", cap) or np.inf
    obstacle = _obstacle_to_learning(evaluator, start, method, num_starts, checkpoint, saved)
    obstacle = obstacle or "which needs a model that works in float64. Make its arrays with NumPy" * (
        not may_learn
    )
    if obstacle and store is not None:
        raise ValueError(f"The calls in a `store` train an emulator, {obstacle}, or leave `store` out.")
    if isinstance(method, Projection) or saved == ATLAS:
        return usual
    # A search from afar fills the basis of long data with junk, and JAX's derivatives search better.
    is_apt = model.likelihood.ambient.size <= LONG or model.is_foreign or has_base
    is_small = is_apt and cap <= method.engine.learner.most_calls
    if not obstacle and (store is not None or saved == EMULATOR or is_small):
        return Regime(EMULATOR), usual[1]
    if not obstacle and has_base and model.likelihood.ambient.size >= _DEAR_DATA:
        return Regime(EMULATOR, is_trial=True), usual[1]
    if model.size <= FEW_PARAMETERS:
        return usual
    if model.size > MOST_PARAMETERS:
        raise ValueError(
            f"The model has {model.size:,} parameters, and the most is {MOST_PARAMETERS:,}. Use a coarser "
            "field or a basis for it, or give `target.log_density` to NUTS."
        )
    sampler = method.engine.transport
    if obstacle := _obstacle(evaluator, method, cap, num_starts):
        if model.size <= MOST_FOR_THE_ATLAS:
            return usual
        raise ValueError(f"The model has {model.size:,} parameters. Beyond {MOST_FOR_THE_ATLAS}, {obstacle}")

    count = num_samples or sampler.default_samples(model.size)
    linear, calls = method.engine.linear.find(*frozen((evaluator, start)))
    marginal = Marginal(linear, model.size)
    if linear and (
        saved == MARGINAL or (saved is None and cap >= (marginal.price + 1) * (count + _LEAST_MARGINALS))
    ):
        return Regime(MARGINAL, marginal, calls), count
    return Regime(CHAINS, None, calls), count


def _obstacle_to_learning(
    evaluator: Evaluator,
    start: jax.Array,
    method: Atlas | Projection,
    num_starts: int | None,
    checkpoint: str | os.PathLike[str] | None,
    saved: str | None,
) -> str | None:
    model = evaluator.model
    if inside_trace((model, start)):
        return "which cannot be done under jit, grad, vmap or scan. Make the call outside them"
    if isinstance(method, Projection) or method != Atlas(engine=method.engine) or num_starts is not None:
        return "which has no options. Leave out `method` and `num_starts`"
    if not model.callable_anywhere:
        return "but `Tangents` make no calls. Give the target an `alpha`"
    if model.size > FEW_PARAMETERS:
        return f"which serves up to {FEW_PARAMETERS} parameters, not {model.size:,}. Fix some"
    if model.likelihood.ambient.size > LONG and (
        checkpoint is not None or not is_quadratic(model.likelihood)
    ):
        return f"which beyond {LONG:,} data needs known Gaussian noise and no `checkpoint`. Bin the data"
    if saved not in (None, EMULATOR):
        return "but the `checkpoint` is of a run without one. Give that another path"
    return None


def _obstacle(evaluator: Evaluator, method: Atlas, cap: float, num_starts: int | None) -> str | None:
    model, sampler = evaluator.model, method.engine.transport
    if model.derivatives not in ("forward", "reverse") or not model.can_reverse:
        return (
            "it needs JAX's gradient by reverse mode. Write it in JAX, without a `while_loop` (for diffrax, "
            'with its default adjoint) and with derivatives="auto", and check that its gradient is finite.'
        )
    if method != Atlas(engine=method.engine) or num_starts is not None:
        return "it is sampled by chains, which have no such options. Leave out `method` and `num_starts`."
    if cap < (least := sampler.least_steps * 2 * sampler.kernel.chains):
        return f"a run takes at least {least:,} evaluations. Raise `max_evaluations`."
    return None


def require(
    regime: Regime, evaluator: Evaluator, method: Atlas | Projection, base_length: int, count: int
) -> None:
    """Refuses a run that would not fit in memory."""
    if regime.name == ATLAS or isinstance(method, Projection):
        return limits.require_all(evaluator, method, base_length, count)
    model = evaluator.model
    if regime.name == EMULATOR:
        return limits.require_samples(evaluator.batcher, count, model.size)
    evaluator.batcher.require(
        method.engine.transport.num_bytes(model.size, model.layout.size, count),
        f"Holding {count:,} samples of {model.layout.size:,} numbers",
        "Lower `num_samples`, or record fewer deterministic sites",
    )


def solve(
    regime: Regime,
    request: Request,
    progress: Progress,
    checkpoint: str | os.PathLike[str] | None = None,
    attempt: Attempt | None = None,
) -> tuple[Draws, Finished | None]:
    """`request` must be free of derivatives."""
    if regime.name == ATLAS:
        return run_atlas(request, progress, checkpoint, attempt)
    if regime.marginal is None:
        return run_transport(request, progress, checkpoint, attempt), None
    marginal, cap, base = regime.marginal, request.max_evaluations, request.base
    model = limits.fit_passes(marginal.reduced(request.model), request.evaluator.batcher)
    # A mesh may pad the last step by a batch on each device.
    reserve = (marginal.price + 1) * (request.num_samples * 9 // 8 + request.evaluator.batcher.devices)
    inner = dataclasses.replace(
        request,
        evaluator=dataclasses.replace(request.evaluator, model=model),
        init=request.init[marginal.others],
        base=base and base._replace(points=base.points[:, marginal.others]),
        max_evaluations=None if cap is None else (cap - reserve) // marginal.price,
    )
    draws, _ = run_atlas(inner, progress, checkpoint, attempt, MARGINAL)
    progress("drawing the linear parameters", draws.samples)
    return marginal.completed(jax.random.fold_in(request.key, 2), request.evaluator, draws), None


def spent_on(regime: Regime, attempt: Attempt) -> Calls:
    """Before the run."""
    return Calls(*attempt.spent).plus(Calls(regime.calls)) if regime.calls else Calls(*attempt.spent)
