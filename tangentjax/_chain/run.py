"""Runs several chains from the modes: warm-up in windows, then thinned draws."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.factoring import whitening
from .._core.linalg import apply, einsum, matmul
from .._core.progress import Progress
from .._core.stages import stage
from .._core.status import Fault, flag, raise_if_fatal
from .._core.trees import PyTree, choose, record, repeat, static
from .._target import derivatives
from .._target.domain import Domain
from .._target.layout import Layout
from .._target.model import Calls, Model
from . import kernels
from .convergence import autocorrelation_time, split_r_hat
from .kernels import Kernel, Tuning
from .local import Local, add_roots
from .modes import find_modes, share_out

_WINDOWS = 5
_MOST_KEPT_IN_A_WINDOW = 50
_FEWEST_KEPT = 8
_MOST_THINNING = 200
_THINNING_MARGIN = 3  # one window underrates the slow excursions into a tail
_R_HAT_LIMIT = 1.1


@record
class Chain:
    """Draws from `run_chain`. The per-parameter diagnostics have the structure of the parameters."""

    samples: PyTree
    acceptance_rate: jax.Array
    r_hat: PyTree
    ess: PyTree
    thin: jax.Array
    num_not_finite: (
        jax.Array
    )  # proposals inside the bounds that were rejected because the model was not finite
    alpha_calls: jax.Array
    jacobian_calls: jax.Array
    _status: jax.Array
    _layout: Layout = static()

    @property
    def ok(self) -> jax.Array:
        return self._status == 0


@dataclasses.dataclass(frozen=True)
class Plan:
    kernel: Kernel
    num_draws: int
    num_chains: int
    num_starts: int
    warmup: int
    thin: int | None  # None: from the autocorrelation time that warm-up measures
    cover_only: bool = False  # the draws need to reach every mode, but not in proportion

    @property
    def kept(self) -> int:
        return max(-(-self.num_draws // self.num_chains), _FEWEST_KEPT)

    @property
    def window_kept(self) -> int:
        return min(max(self.warmup // _WINDOWS, 4), _MOST_KEPT_IN_A_WINDOW)

    @property
    def window_thin(self) -> int:
        return -(-self.warmup // (_WINDOWS * self.window_kept))


class _Chains(NamedTuple):
    here: Local
    tuning: Tuning
    draws: jax.Array  # the latest window's
    accepted: jax.Array  # in the latest window
    not_finite: jax.Array


def run(
    key: jax.Array, model: Model, init: jax.Array, plan: Plan, batcher: Batcher, progress: Progress
) -> Chain:
    search_key, chain_key = jax.random.split(key)
    progress("searching for modes", init)
    modes = find_modes(search_key, model, init, plan.num_starts, batcher)
    raise_if_fatal(modes.status)
    starts, labels = share_out(modes.local, model.domain, plan.num_chains, plan.cover_only)
    advance = partial(_advance, model=model, kernel=plan.kernel, batcher=batcher)

    def window(index: Any, state: tuple[_Chains, Calls]) -> tuple[_Chains, Calls]:
        progress("warming up the base chain", state)
        chains, calls = advance(
            jax.random.fold_in(chain_key, index), index, *state, plan.window_kept, plan.window_thin, 1.0
        )
        # The last window tunes the step to the final metric.
        return _adapt_metric(chains, labels, model.domain, index < _WINDOWS - 1, plan), calls

    chains, calls = repeat(window, _WINDOWS, (_start(starts, plan), modes.calls))
    thin = _thinning(chains.draws, model.domain, plan) if plan.thin is None else plan.thin
    progress("drawing the base chain", chains)
    chains, calls = advance(jax.random.fold_in(chain_key, _WINDOWS), 0, chains, calls, plan.kept, thin, 0.0)
    return _summarise(chains, model.domain, thin, calls, modes.status, plan, model.layout)


@stage(static_argnames="plan")
def _start(starts: Local, plan: Plan) -> _Chains:
    count, size = starts.theta.shape
    step = 1.4 * size ** (-1 / 6) if plan.kernel._drifts else 2 / size**0.5
    draws = jnp.zeros((count, max(plan.kept, plan.window_kept), size))
    zero = jnp.zeros(count, jnp.int32)
    return _Chains(starts, Tuning(jnp.log(step * jnp.ones(count)), starts.root), draws, zero, zero)


@stage(static_argnames=("kernel", "batcher"))
def _advance(
    key: jax.Array,
    index: int,
    chains: _Chains,
    calls: Calls,
    kept: int,
    thin: int,
    gain: float,
    model: Model,
    kernel: Kernel,
    batcher: Batcher,
) -> tuple[_Chains, Calls]:
    """The lengths are traced, so that warm-up and drawing share one compiled kernel."""

    def one_chain(arguments: tuple[jax.Array, _Chains]) -> _Chains:
        label, chain = arguments

        def one_step(time: jax.Array, chain: _Chains) -> _Chains:
            here, outcome = kernels.step(
                kernel, jax.random.fold_in(key, time * len(labels) + label), model, chain.here, chain.tuning
            )
            # The outcome, not its probability, so that rounding cannot grow through the step size.
            miss = outcome.accepted.astype(here.theta.dtype) - kernel._target_acceptance
            log_step = chain.tuning.log_step + gain * miss * (time + 2.0 + 2 * index) ** -0.7
            return _Chains(
                here,
                chain.tuning._replace(log_step=log_step),
                chain.draws.at[time // thin].set(here.theta),
                chain.accepted + outcome.accepted,
                chain.not_finite + outcome.not_finite,
            )

        return jax.lax.fori_loop(0, kept * thin, one_step, chain._replace(accepted=jnp.int32(0)))

    labels = jnp.arange(len(chains.accepted))
    chains, ran = batcher.map(one_chain, (labels, chains), derivatives.working_bytes(model, 1))
    return chains, calls.plus(kernels.step_cost(kernel, model), ran * kept * thin)


def _unwrapped(draws: jax.Array, domain: Domain) -> jax.Array:
    return domain.around(draws.reshape(-1, draws.shape[-1])).wrap(draws)


@stage(static_argnames="plan")
def _adapt_metric(chains: _Chains, labels: jax.Array, domain: Domain, wanted: bool, plan: Plan) -> _Chains:
    """Moves each chain's metric towards the inverse covariance of all the chains in its mode."""
    draws = _unwrapped(chains.draws[:, : plan.window_kept], domain)
    size = draws.shape[-1]

    def adapt(root: jax.Array, label: jax.Array) -> jax.Array:
        member = (labels == label).astype(draws.dtype)
        share = member / (member.sum() * plan.window_kept)
        white = apply(root, draws - einsum("c,cta->a", share, draws))
        covariance = einsum("c,cta,ctb->ab", share, white, white)
        # It takes about `size` moves to cross the posterior, and as many crossings to know a covariance.
        crossings = (member * chains.accepted).sum() / size
        trust = crossings / (crossings + 2 * size)
        return add_roots(matmul(whitening(trust * covariance + (1 - trust) * jnp.eye(size)), root))

    root = jax.vmap(adapt)(chains.tuning.root, labels)
    root = choose(wanted & jnp.isfinite(root).all((1, 2)), root, chains.tuning.root)
    return chains._replace(tuning=chains.tuning._replace(root=root))


@stage(static_argnames="plan")
def _thinning(draws: jax.Array, domain: Domain, plan: Plan) -> jax.Array:
    time = autocorrelation_time(_unwrapped(draws[:, : plan.window_kept], domain)).max() * plan.window_thin
    return jnp.ceil(jnp.clip(_THINNING_MARGIN * time, 1, _MOST_THINNING)).astype(int)


@stage(static_argnames=("plan", "layout"))
def _summarise(
    chains: _Chains, domain: Domain, thin: Any, calls: Calls, status: jax.Array, plan: Plan, layout: Layout
) -> Chain:
    draws = chains.draws[:, : plan.kept]
    smooth = _unwrapped(draws, domain)
    r_hat = split_r_hat(smooth)
    # R-hat^2 - 1 of independent draws scatters by this much.
    scatter = (2 / (2 * plan.num_chains - 1)) ** 0.5 / (plan.kept // 2)
    converged = (r_hat**2 < max(_R_HAT_LIMIT**2, 1 + 10 * scatter)).all() | plan.cover_only
    return Chain(
        layout.unflatten(domain.wrap(draws).swapaxes(0, 1).reshape(-1, layout.size)[: plan.num_draws]),
        chains.accepted.mean(dtype=draws.dtype) / (plan.kept * thin),
        layout.unflatten(r_hat),
        layout.unflatten(plan.num_draws / autocorrelation_time(smooth)),
        jnp.asarray(thin),
        chains.not_finite.sum(),
        calls.alpha,
        calls.jacobian,
        status | flag(Fault.NOT_CONVERGED, ~converged),
        layout,
    )
