"""`sample`, `upsample` and `run_chain`."""

import dataclasses
import os
from typing import Any

import jax
import jax.numpy as jnp

from tangentjax._api import limits, regimes
from tangentjax._api.assembly import assemble
from tangentjax._api.head_start import head_start
from tangentjax._api.learning import run_learner
from tangentjax._api.normalising import Mass, normalised, weigh_prior
from tangentjax._api.posterior import Posterior
from tangentjax._api.recovery import (
    NoEmulatorError,
    explaining_failures,
    insist_for_emulator,
    insist_for_foreign_code,
    insist_on_precision,
    recovering,
)
from tangentjax._api.running import run_chains
from tangentjax._chain.kernels import MALA, Kernel
from tangentjax._chain.run import Chain, Plan
from tangentjax._core import checks
from tangentjax._core.advice import CAPS
from tangentjax._core.batching import Batcher
from tangentjax._core.gradients import frozen, without_derivative
from tangentjax._core.progress import Progress
from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, announce, flag, raise_if_fatal
from tangentjax._core.trees import PyTree, float_dtype
from tangentjax._driver.finished import Finished
from tangentjax._driver.options import Atlas
from tangentjax._driver.request import Request
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._evaluation.rounding import check_rounding
from tangentjax._geometry.base import Base
from tangentjax._output.checkpoints import Attempt
from tangentjax._posterior.diagnostics import ATLAS, EMULATOR
from tangentjax._posterior.draws import Draws
from tangentjax._projection.method import Projection, project
from tangentjax._readers.base import read_base, read_weights
from tangentjax._target.model import Model
from tangentjax._target.starts import refuse_outside
from tangentjax._target.tangents import Tangents
from tangentjax._target.target import Target, bind, faults, layout_of, start_of

_NUM_CHAINS = 8
_WARMUP = 1000
# The atlas makes its own search, and weighs the modes itself.
_MENDED_BY_ATLAS = int(Fault.NOT_CONVERGED | Fault.MODE_MISSED | Fault.SEARCH_UNFINISHED)


def sample(
    key: jax.Array,
    target: Target,
    init: PyTree = None,
    num_samples: int | None = None,
    *,
    num_base: int = 200,
    kernel: Kernel | None = None,
    method: Atlas | Projection | None = None,
    num_starts: int | None = None,
    max_evaluations: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    store: str | os.PathLike[str] | None = None,
    memory: float | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Searches for the posterior's mass, and samples it until the checks pass.

    Args:
        key: A JAX random key.
        target: The posterior to sample.
        init: A guess at the parameters, which also gives their structure. If left out, the prior's middle.
        num_samples: How many weighted samples to return. If left out, 100,000; or, with more than 32
            parameters, enough for 10,000 effective draws.
        num_base: The length of the base chain, which only `Projection` needs.
        kernel: Of that chain; `MALA(metric="fisher")` if left out.
        method: `Atlas()`, the default, or `Projection()`.
        num_starts: A cap on the search's starts, one of which is `init`. A run that it cuts short is
            flagged. If left out, the search goes on until it stops finding mass.
        max_evaluations: A cap on `diagnostics.evaluations`. The run plans for it, and is flagged if it ends
            before it is accurate. Up to 5,000, every call trains one emulator of the prediction.
        checkpoint: A file that the run keeps up to date, and from which the same call resumes.
        store: A file that keeps every call of the model, from which any later run of it takes them free.
        memory: A budget in bytes, from which batch sizes follow.
        mesh: Devices over which to share the model's evaluations and the samples.
        progress: Whether to show progress. If left out, long runs on a terminal or in a notebook do.
    """
    key, num_samples = checks.key(key), checks.count_or_none("num_samples", num_samples)
    method = _method(method, max_evaluations, checkpoint, store)
    batcher = Batcher.create(memory, mesh)
    plan = Plan(_kernel(kernel), checks.count("num_base", num_base), _NUM_CHAINS, _WARMUP, None)
    num_starts = checks.count_or_none("num_starts", num_starts)
    given = {"num_starts": num_starts, "max_evaluations": max_evaluations, "checkpoint": checkpoint}
    _check_target(target)

    def run(target: Target, attempt: Attempt) -> Posterior:
        model, start = _prepare(target, init, batcher)
        insist_for_foreign_code(model, (key, start), checkpoint)
        evaluator = Evaluator(model, batcher, max_evaluations is not None)
        regime, count = regimes.choose(
            evaluator,
            start,
            method,
            max_evaluations,
            num_samples,
            checkpoint,
            num_starts,
            store,
            attempt.may_learn,
        )
        regimes.require(regime, evaluator, method, 0, count)
        spent = regimes.spent_on(regime, attempt)
        cap = limits.evaluations(max_evaluations, evaluator, method, spent, regime.name)
        model, mass = _with_prior_weighed(model, start, method, count, batcher)
        evaluator, start = frozen((dataclasses.replace(evaluator, model=model), start))
        with Progress(progress) as report, explaining_failures(model, start):
            if isinstance(method, Atlas):
                request = Request(
                    key, evaluator, start, None, cap, method, count, num_starts, init is not None
                )
                draws, atlas, model = _solve(regime, request, model, report, checkpoint, attempt, store)
                status = faults(target)
            else:
                chain_key, projection_key = jax.random.split(key)
                chain = run_chains(chain_key, evaluator, start, init is not None, num_starts, plan, report)
                insist_on_precision(chain._status, chain._calls)
                points = model.layout.flatten("base", chain.samples)
                base = Base(refuse_outside(Fault.BASE_OUTSIDE, evaluator.model, points))
                report("projecting", base)
                draws = project(projection_key, evaluator, base, frozen(method), count)
                # The base is from this target, whatever it looks like.
                draws = dataclasses.replace(
                    draws,
                    status=draws.status & ~int(Fault.FOREIGN_BASE),
                    calls=draws.calls.plus(chain._calls),
                    search_reach=chain._search_reach,
                )
                atlas, status = None, faults(target) | chain._status
            return _finish(
                model, draws, atlas, status, batcher, mass, spent, _words(method, given, regime.name)
            )

    return _announced(recovering(run, target, (key, init), checkpoint))


def upsample(
    key: jax.Array,
    target: Target,
    base: Any,
    num_samples: int | None = None,
    *,
    method: Atlas | Projection | None = None,
    weights: Any = None,
    max_evaluations: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    store: str | os.PathLike[str] | None = None,
    memory: float | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Turns a few draws from the target into many weighted samples. The atlas also looks beyond the draws.

    Args:
        key: A JAX random key.
        target: The posterior to sample.
        base: Draws from the same target, its prior included: an (n, s) array or a pytree of draws, with or
            without chain axes; a `Chain` or a `Posterior`; `Tangents`; or another sampler's result.
        num_samples: As for `sample`.
        method: `Atlas()`, the default, or `Projection()`.
        weights: One for each base point, where the base does not carry its own.
        max_evaluations: As for `sample`. The cost of a `Chain` counts towards it.
        checkpoint: As for `sample`.
        store: As for `sample`.
        memory: As for `sample`.
        mesh: As for `sample`.
        progress: As for `sample`.
    """
    key, num_samples = checks.key(key), checks.count_or_none("num_samples", num_samples)
    method = _method(method, max_evaluations, checkpoint, store)
    batcher = Batcher.create(memory, mesh)
    _check_target(target)
    if isinstance(base, Tangents) and isinstance(method, Atlas) and method.exact:
        raise ValueError("Atlas(exact=True) must call `alpha`, but `Tangents` has no function. Drop `exact`.")
    if (hinted := head_start(target, base, weights)) is not None:
        options: dict[str, Any] = {
            "checkpoint": checkpoint,
            "store": store,
            "memory": memory,
            "mesh": mesh,
            "progress": progress,
        }
        return sample(
            key, hinted, None, num_samples, method=method, max_evaluations=max_evaluations, **options
        )
    chain = base if isinstance(base, Chain) else None
    given = {"max_evaluations": max_evaluations, "checkpoint": checkpoint, "base": True}
    given |= {"Tangents": True} if isinstance(base, Tangents) else {}

    def run(target: Target, attempt: Attempt) -> Posterior:
        model, points, own_weights = _with_base(target, base, weights)
        insist_for_foreign_code(model, (key, points), checkpoint)
        model = limits.fit_passes(model, batcher)
        evaluator = Evaluator(model, batcher, max_evaluations is not None)
        placed = frozen(Base(refuse_outside(Fault.BASE_OUTSIDE, frozen(model), frozen(points)), own_weights))
        start = placed.points[0]
        regime, count = regimes.choose(
            evaluator,
            start,
            method,
            max_evaluations,
            num_samples,
            checkpoint,
            None,
            store,
            attempt.may_learn,
            True,
        )
        regimes.require(regime, evaluator, method, len(points), count)
        spent = regimes.spent_on(regime, attempt).plus(Calls() if chain is None else chain._calls)
        cap = limits.evaluations(max_evaluations, evaluator, method, spent, regime.name)
        model, mass = _with_prior_weighed(model, start, method, count, batcher)
        evaluator = frozen(dataclasses.replace(evaluator, model=model))
        status = faults(target) | _strays(evaluator.model.domain, placed.points)
        with Progress(progress) as report, explaining_failures(model, start):
            if isinstance(method, Atlas):
                request = Request(key, evaluator, start, placed, cap, method, count)
                draws, atlas, model = _solve(regime, request, model, report, checkpoint, attempt, store)
            else:
                report("projecting", placed)
                draws, atlas = project(key, evaluator, placed, frozen(method), count), None
                rounding, calls = check_rounding(evaluator, start)
                draws = dataclasses.replace(
                    draws, status=draws.status | rounding, calls=draws.calls.plus(calls)
                )
            if chain is not None:
                status |= chain._status & ~(_MENDED_BY_ATLAS * isinstance(method, Atlas))
            return _finish(
                model, draws, atlas, status, batcher, mass, spent, _words(method, given, regime.name)
            )

    arrays = [leaf for leaf in jax.tree.leaves((base, weights)) if isinstance(leaf, jax.Array)]
    return _announced(recovering(run, target, (key, arrays), checkpoint))


def run_chain(
    key: jax.Array,
    target: Target,
    init: PyTree = None,
    num_draws: int = 200,
    *,
    kernel: Kernel | None = None,
    num_chains: int = _NUM_CHAINS,
    warmup: int = _WARMUP,
    thin: int | None = None,
    num_starts: int | None = None,
    memory: float | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool | None = None,
) -> Chain:
    """Nearly independent draws by MCMC, with nothing to tune. The chains jump between the modes found.

    Args:
        key: A JAX random key.
        target: The posterior to sample.
        init: As for `sample`.
        num_draws: From all the chains together.
        kernel: `MALA(metric="fisher")` if left out.
        num_chains: They start at the modes, in proportion to each one's estimated mass.
        warmup: Steps in which each chain tunes its step size and metric.
        thin: Steps for each kept draw. If left out, it follows from the measured autocorrelation time.
        num_starts: As for `sample`.
        memory: As for `sample`.
        mesh: As for `sample`.
        progress: As for `sample`.
    """
    key, batcher = checks.key(key), Batcher.create(memory, mesh)
    plan = Plan(
        _kernel(kernel),
        checks.count("num_draws", num_draws),
        checks.count("num_chains", num_chains),
        checks.count("warmup", warmup, 20),
        checks.count_or_none("thin", thin),
    )
    num_starts = checks.count_or_none("num_starts", num_starts)
    _check_target(target)

    def run(target: Target, attempt: Attempt) -> Chain:
        model, start = _prepare(target, init, batcher)
        insist_for_foreign_code(model, (key, start))
        limits.require_derivatives(batcher, model, 1)
        batcher.require(
            3 * plan.num_draws * start.nbytes, f"Holding {plan.num_draws:,} draws", "Lower `num_draws`"
        )
        with Progress(progress) as report, explaining_failures(model, start):
            chain = run_chains(
                key, *frozen((Evaluator(model, batcher), start)), init is not None, num_starts, plan, report
            )
            insist_on_precision(chain._status, chain._calls)
        chain = dataclasses.replace(
            chain, _status=chain._status | faults(target), _calls=chain._calls.plus(Calls(*attempt.spent))
        )
        announce(chain._status, _words(None, {"num_starts": num_starts}))
        return without_derivative("A Markov chain", chain, model)

    return recovering(run, target, (key, init))


def _solve(
    regime: regimes.Regime,
    request: Request,
    model: Model,
    progress: Progress,
    checkpoint: str | os.PathLike[str] | None,
    attempt: Attempt,
    store: str | os.PathLike[str] | None,
) -> tuple[Draws, Finished | None, Model]:
    """Also gives the model that the posterior is to hold: `model`, or its emulator."""
    if regime.name == EMULATOR:
        insist_for_emulator()
        draws, atlas, emulated = run_learner(request, progress, checkpoint, attempt, store)
        if regime.is_trial and int(draws.status):
            raise NoEmulatorError(int(draws.status), calls=draws.calls)
        return draws, atlas, emulated
    return *regimes.solve(regime, request, progress, checkpoint, attempt), model


def _with_base(target: Target, base: Any, weights: Any) -> tuple[Model, jax.Array, Any]:
    """The model, and the base's points and weights."""
    if not isinstance(base, Tangents):
        layout, points, weights = read_base(target, base, weights)
        return bind(target, layout), points, weights
    table = jax.tree.map(jnp.asarray, base._table)
    model = bind(target, layout_of(target, table.theta[0]), table)
    return model, table.theta, None if weights is None else read_weights(weights, len(table.theta))


def _with_prior_weighed(
    model: Model, start: jax.Array, method: Atlas | Projection, num_samples: int, batcher: Batcher
) -> tuple[Model, Mass | None]:
    """Projection gives no evidence, and so needs no normalised prior."""
    return weigh_prior(model, start, num_samples, batcher) if isinstance(method, Atlas) else (model, None)


def _words(method: Atlas | Projection | None, given: dict[str, Any], regime: str = ATLAS) -> tuple[str, ...]:
    """What the run is, as its advice needs to know."""
    given = given | {name: getattr(method, name, None) for name in CAPS}
    words = [name for name, value in given.items() if value is not None]
    return type(method).__name__, float_dtype().name, *words, *[regime] * (regime != ATLAS)


def _finish(
    model: Model,
    draws: Draws,
    atlas: Finished | None,
    status: Any,
    batcher: Batcher,
    mass: Mass | None,
    spent: Calls,
    words: tuple[str, ...],
) -> Posterior:
    whole = dataclasses.replace(draws, calls=draws.calls.plus(spent))
    posterior = normalised(assemble(model, whole, atlas, status, batcher, "Projection" in words), mass)
    insist_on_precision(posterior.diagnostics._status, draws.calls)
    return dataclasses.replace(
        posterior, diagnostics=dataclasses.replace(posterior.diagnostics, _words=words)
    )


def _announced(posterior: Posterior) -> Posterior:
    announce(posterior.diagnostics._status, posterior.diagnostics._words)
    return posterior


def _method(method: Any, max_evaluations: Any, checkpoint: Any, store: Any) -> Atlas | Projection:
    if not isinstance(method, Atlas | Projection | None):
        raise TypeError(f"`method` must be tj.Atlas() or tj.Projection(), but is {method!r}.")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise TypeError(f'`checkpoint` must be the path of a file, such as "run.npz", but is {checkpoint!r}.')
    if not isinstance(store, str | os.PathLike | None):
        raise TypeError(f'`store` must be the path of a file, such as "calls.db", but is {store!r}.')
    if store is not None and checkpoint is not None and os.path.abspath(store) == os.path.abspath(checkpoint):
        raise ValueError("`store` and `checkpoint` are files of two kinds. Give each its own path.")
    if isinstance(method, Projection) and (max_evaluations is not None or checkpoint is not None):
        raise ValueError(
            "Projection runs in one pass whose cost the base sets, so it takes no `max_evaluations` or "
            "`checkpoint`. Use the default method, or shorten the base."
        )
    return Atlas() if method is None else method


def _kernel(kernel: Any) -> Kernel:
    if not isinstance(kernel, Kernel | None):
        raise TypeError(f"`kernel` must be tj.MALA() or tj.RandomWalk(), but is {kernel!r}.")
    return MALA("fisher") if kernel is None else kernel


def _check_target(target: Any) -> None:
    if not isinstance(target, Target):
        raise TypeError(f"`target` must be a tj.Target(alpha, data, ...), not {type(target).__name__}.")
    raise_if_fatal(faults(target))


def _prepare(target: Target, init: PyTree, batcher: Batcher) -> tuple[Model, jax.Array]:
    model, start = start_of(target, init)
    return limits.fit_passes(model, batcher), start


_strays = stage(lambda domain, points: flag(Fault.BASE_OUTSIDE, ~domain.contains(points).all()))
