"""`sample`, `upsample` and `run_chain`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._atlas.method import build_and_draw
from .._atlas.options import Atlas
from .._chain import run
from .._chain.kernels import MALA, Kernel
from .._chain.run import Chain, Plan
from .._core import checks
from .._core.batching import Batcher
from .._core.progress import Progress
from .._core.stages import stage
from .._core.status import Fault, announce, flag, raise_if_fatal
from .._core.trees import PyTree
from .._geometry.base import Base
from .._projection.method import Projection, project
from .._readers.base import read_base, read_weights
from .._target.blackbox import Tangents
from .._target.layout import Layout
from .._target.model import Calls, Model
from .._target.starts import refuse_outside
from .._target.target import Target, bind, faults, layout_of, start_of
from . import limits
from .assembly import assemble
from .posterior import Posterior

_NUM_STARTS = 24
_NUM_CHAINS = 8
_WARMUP = 1000
# The atlas corrects the base's errors, so its chains need only spread out from their modes.
_COVER_WARMUP, _COVER_THIN = 30, 2


def sample(
    key: jax.Array,
    target: Target,
    init: PyTree = None,
    num_samples: int = 100_000,
    *,
    num_base: int = 200,
    kernel: Kernel | None = None,
    method: Atlas | Projection | None = None,
    num_starts: int = _NUM_STARTS,
    memory: float | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Finds the modes, runs a short base chain from them, and upsamples it.

    Args:
        key: A JAX random key.
        target: The posterior to sample.
        init: A guess at the parameters, which also gives their structure. If left out, the prior's middle.
        num_samples: How many weighted samples to return.
        num_base: The length of the base chain.
        kernel: Of the base chain; `MALA(metric="fisher")` if left out.
        method: `Atlas()`, the default, or `Projection()`.
        num_starts: The searches for a mode: one from `init`, the rest from all over the bounds. A mode
            that none of them finds stays unseen.
        memory: A budget in bytes, from which batch sizes follow.
        mesh: Devices over which to share the model's evaluations and the samples.
        progress: Whether to show progress. If left out, long runs on a terminal or in a notebook do.
    """
    key, batcher = checks.key(key), Batcher.create(memory, mesh)
    method, num_samples = _method(method), checks.count("num_samples", num_samples)
    num_base, num_starts = checks.count("num_base", num_base), checks.count("num_starts", num_starts)
    if isinstance(method, Atlas):
        plan = Plan(
            _kernel(kernel),
            num_base,
            max(num_starts, _NUM_CHAINS),
            num_starts,
            _COVER_WARMUP,
            _COVER_THIN,
            True,
        )
    else:
        plan = Plan(_kernel(kernel), num_base, _NUM_CHAINS, num_starts, _WARMUP, None)
    model, start = _prepare(target, init, batcher)
    limits.require_all(batcher, model, method, num_base, num_samples)
    chain_key, upsample_key = jax.random.split(key)
    with Progress(progress) as report:
        chain = _run(chain_key, target, model, start, plan, batcher, report)
        base = Base(chain.samples)
        posterior = _upsample(upsample_key, target, model, base, chain, method, num_samples, batcher, report)
    # The base is from this target, even if many of its chains were sent to minor modes.
    status = posterior.diagnostics._status & ~int(Fault.FOREIGN_BASE)
    announce(status)
    return dataclasses.replace(
        posterior, diagnostics=dataclasses.replace(posterior.diagnostics, _status=status)
    )


def upsample(
    key: jax.Array,
    target: Target,
    base: Any,
    num_samples: int = 100_000,
    *,
    method: Atlas | Projection | None = None,
    weights: Any = None,
    memory: float | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Turns a few draws from the target into many weighted samples.

    Args:
        base: Draws from the same target, its prior included: an (n, s) array or a pytree of draws, with or
            without chain axes; a `Chain`; `Tangents`; or what BlackJAX, NumPyro, emcee, ArviZ, GetDist or
            pandas give.
        weights: One for each base point, where the base does not carry its own.

    The other arguments are those of `sample`.
    """
    key, batcher = checks.key(key), Batcher.create(memory, mesh)
    method, num_samples = _method(method), checks.count("num_samples", num_samples)
    _check_target(target)
    if isinstance(base, Tangents):
        if isinstance(method, Atlas) and method.exact:
            raise ValueError(
                "Atlas(exact=True) must call `alpha`, but `Tangents` has no function. Drop `exact`."
            )
        points = base._table.theta
        model = bind(target, layout_of(target, points[0]), base._table)
        weights = None if weights is None else read_weights(weights, len(points))
    else:
        layout, points, weights = read_base(target, base, weights)
        model = bind(target, layout)
    model = limits.fit_passes(model, batcher)
    limits.require_all(batcher, model, method, len(points), num_samples)
    points = refuse_outside(Fault.BASE_OUTSIDE, model, points)
    chain = base if isinstance(base, Chain) else None
    with Progress(progress) as report:
        posterior = _upsample(
            key, target, model, Base(points, weights), chain, method, num_samples, batcher, report
        )
    announce(posterior.diagnostics._status)
    return posterior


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
    num_starts: int = _NUM_STARTS,
    memory: float | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool | None = None,
) -> Chain:
    """Nearly independent draws by MCMC, with nothing to tune.

    Args:
        num_draws: From all the chains together.
        num_chains: They start at the modes, in proportion to each one's estimated mass.
        warmup: Steps in which each chain tunes its step size and metric.
        thin: Steps for each kept draw. If left out, it follows from the measured autocorrelation time.

    The other arguments are those of `sample`.
    """
    key, batcher = checks.key(key), Batcher.create(memory, mesh)
    plan = Plan(
        _kernel(kernel),
        checks.count("num_draws", num_draws),
        checks.count("num_chains", num_chains),
        checks.count("num_starts", num_starts),
        checks.count("warmup", warmup, 20),
        None if thin is None else checks.count("thin", thin),
    )
    model, start = _prepare(target, init, batcher)
    limits.require_derivatives(batcher, model, 1)
    batcher.require(
        3 * plan.num_draws * start.nbytes, f"Holding {plan.num_draws:,} draws", "Lower `num_draws`"
    )
    with Progress(progress) as report:
        chain = _run(key, target, model, start, plan, batcher, report)
    announce(chain._status)
    free = np.setdiff1d(np.arange(model.layout.size), model.coordinates.derived)[: model.size]

    def for_each_parameter(values: jax.Array) -> PyTree:
        return model.layout.unflatten(jnp.full(model.layout.size, jnp.nan).at[free].set(values))

    return dataclasses.replace(
        chain,
        samples=model.layout.unflatten(jax.vmap(model.coordinates.to_user)(chain.samples)),
        r_hat=for_each_parameter(chain.r_hat),
        ess=for_each_parameter(chain.ess),
        _layout=model.layout,
    )


def _method(method: Any) -> Atlas | Projection:
    if not isinstance(method, Atlas | Projection | None):
        raise TypeError(f"`method` must be tj.Atlas() or tj.Projection(), but is {method!r}.")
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
    _check_target(target)
    model, start = start_of(target, init)
    return limits.fit_passes(model, batcher), start


def _run(
    key: jax.Array,
    target: Target,
    model: Model,
    init: jax.Array,
    plan: Plan,
    batcher: Batcher,
    progress: Progress,
) -> Chain:
    """A chain whose samples are an array of working coordinates."""
    chain = run.run(key, dataclasses.replace(model, layout=Layout.of(init)), init, plan, batcher, progress)
    return dataclasses.replace(chain, _status=chain._status | faults(target))


_strays = stage(lambda domain, points: flag(Fault.BASE_OUTSIDE, ~domain.contains(points).all()))


def _upsample(
    key: jax.Array,
    target: Target,
    model: Model,
    base: Base,
    chain: Chain | None,
    method: Atlas | Projection,
    num_samples: int,
    batcher: Batcher,
    progress: Progress,
) -> Posterior:
    status = faults(target) | _strays(model.domain, base.points)
    calls = Calls()
    if chain is not None:
        calls = Calls(chain.alpha_calls, chain.jacobian_calls)
        status |= chain._status & ~(int(Fault.NOT_CONVERGED) if isinstance(method, Atlas) else 0)
    if isinstance(method, Atlas):
        draws, atlas = build_and_draw(key, model, base, method, num_samples, batcher, progress)
    else:
        progress("projecting", base)
        draws, atlas = project(key, model, base, method, num_samples, batcher), None
    progress("finishing", draws)
    return assemble(key, model, base, draws, atlas, status, calls)
