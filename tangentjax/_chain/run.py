"""Runs several chains from the modes: warm-up in windows, then thinned draws."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._chain import kernels
from tangentjax._chain.convergence import autocorrelation_time, split_r_hat
from tangentjax._chain.jumps import Modes
from tangentjax._chain.kernels import Kernel, Tuning
from tangentjax._core.factoring import add_roots, inverse_root
from tangentjax._core.linalg import apply, einsum, matmul
from tangentjax._core.progress import Progress
from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, flag
from tangentjax._core.trees import PyTree, choose, record, repeat, static, take
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._geometry.local import Local
from tangentjax._search.archive import Peaks
from tangentjax._search.state import Search
from tangentjax._target.model import Model
from tangentjax._target.space.domain import Domain
from tangentjax._target.space.layout import Layout

_WINDOWS = 5
_MOST_KEPT_IN_A_WINDOW = 50
_FEWEST_KEPT = 8
_MOST_THINNING = 200
_THINNING_MARGIN = 3  # one window underrates the slow excursions into a tail
_THINNING_FOR_JUMPS = 12  # steps in which a chain all but surely tries one
_FORGETTING = 0.7  # the power of time by which the step size's adaptation fades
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
    _calls: Calls
    _status: jax.Array
    _layout: Layout = static()
    _search_reach: Any = float("nan")

    @property
    def alpha_calls(self) -> jax.Array:
        return self._calls.alpha

    @property
    def jacobian_calls(self) -> jax.Array:
        """A gradient counts as one."""
        return self._calls.jacobian + self._calls.gradient

    @property
    def ok(self) -> jax.Array:
        return self._status == 0


@dataclasses.dataclass(frozen=True)
class Plan:
    kernel: Kernel
    num_draws: int
    num_chains: int
    warmup: int
    thin: int | None  # None: from the autocorrelation time that warm-up measures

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
    """The counts and the draws are those of the latest window."""

    here: Local
    tuning: Tuning
    draws: jax.Array  # (chains, kept, s)
    accepted: jax.Array
    steps: jax.Array  # that were not jumps
    visits: jax.Array  # (chains, modes)
    not_finite: jax.Array  # in all windows


class _Window(NamedTuple):
    number: Any
    kept: Any
    thin: Any

    @classmethod
    def of(cls, *counts: Any) -> "_Window":
        """In one type, since another would compile the kernel again."""
        return cls(*(np.int32(n) if isinstance(n, int) else n.astype(np.int32) for n in counts))


def run(key: jax.Array, evaluator: Evaluator, search: Search, plan: Plan, progress: Progress) -> Chain:
    """Chains from the modes that `search` found."""
    model = evaluator.model
    chains, modes, labels = _start(search.peaks, plan)
    advance = partial(_advance, key, evaluator, modes, plan.kernel)

    def window(index: Any, state: tuple[_Chains, Calls]) -> tuple[_Chains, Calls]:
        progress("warming up the base chain", state)
        this = _Window.of(index, plan.window_kept, plan.window_thin)
        chains, calls = advance(this, state)
        return _adapt_metric(chains, labels, model.domain, this.number, plan), calls

    chains, calls = repeat(window, _WINDOWS, (chains, search.calls))
    thin = plan.thin
    if thin is None:
        # Warm-up has no jumps, so there the chains would seem stuck. With one mode this takes no step.
        trial = _Window.of(_WINDOWS + 1, _length_with_jumps(modes, plan), plan.window_thin)
        chains, calls = advance(trial, (chains, calls))
        thin = _thinning(chains.draws, model.domain, modes, plan)
    progress("drawing the base chain", chains)
    chains, calls = advance(_Window.of(_WINDOWS, plan.kept, thin), (chains, calls))
    return _summarise(chains, model, modes, (thin, calls, search), plan)


@stage(static=("plan",))
def _start(peaks: Peaks, plan: Plan) -> tuple[_Chains, Modes, jax.Array]:
    modes = Modes.of(peaks)
    labels = modes.seats(plan.num_chains)
    starts = take(modes.local, labels)
    count, size = starts.theta.shape
    # The optimal scalings of Roberts and Rosenthal (2001).
    step = 1.4 * size ** (-1 / 6) if plan.kernel._drifts else 2 / size**0.5
    draws = jnp.zeros((count, max(plan.kept, plan.window_kept), size))
    zero, visits = jnp.zeros(count, jnp.int32), jnp.zeros((count, len(modes.share)))
    tuning = Tuning(jnp.log(step * jnp.ones(count)), starts.root, zero > 0)
    return _Chains(starts, tuning, draws, zero, zero, visits, zero), modes, labels


@stage(static=("kernel",))
def _advance(
    key: jax.Array,
    evaluator: Evaluator,
    modes: Modes,
    kernel: Kernel,
    window: _Window,
    state: tuple[_Chains, Calls],
) -> tuple[_Chains, Calls]:
    """The lengths are traced, so that warm-up and drawing share one compiled kernel."""
    (chains, calls), key = state, jax.random.fold_in(key, window.number)
    settled = jnp.asarray(window.number >= _WINDOWS)

    def one_chain(model: Model, arguments: tuple[jax.Array, _Chains]) -> _Chains:
        label, chain = arguments

        def one_step(time: jax.Array, chain: _Chains) -> _Chains:
            step_key = jax.random.fold_in(key, time * len(labels) + label)
            here, outcome = kernels.step(kernel, step_key, model, chain.here, chain.tuning, modes)
            # The outcome, not its probability, so that rounding cannot grow through the step size.
            miss = outcome.accepted.astype(here.theta.dtype) - kernel._target_acceptance
            gain = ~settled * (time + 2.0 + 2 * window.number) ** -_FORGETTING
            return _Chains(
                here,
                chain.tuning._replace(log_step=chain.tuning.log_step + gain * miss),
                chain.draws.at[time // window.thin].set(here.theta),
                chain.accepted + (outcome.accepted & ~outcome.jumped),
                chain.steps + ~outcome.jumped,
                chain.visits.at[modes.owner(here.theta, model.domain)].add(1),
                chain.not_finite + outcome.not_finite,
            )

        zero, tuning = jnp.int32(0), chain.tuning._replace(settled=settled)
        chain = chain._replace(tuning=tuning, accepted=zero, steps=zero, visits=0 * chain.visits)
        return jax.lax.fori_loop(0, window.kept * window.thin, one_step, chain)

    labels = jnp.arange(len(chains.accepted))
    cost = kernels.step_cost(kernel, evaluator.model)
    chains, each_step = evaluator.map(one_chain, (labels, chains), order=1, cost=cost)
    return chains, calls.plus(each_step, window.kept * window.thin)


def _unwrapped(draws: jax.Array, domain: Domain) -> jax.Array:
    return domain.around(draws.reshape(-1, draws.shape[-1])).wrap(draws)


@stage(static=("plan",))
def _adapt_metric(chains: _Chains, labels: jax.Array, domain: Domain, window: Any, plan: Plan) -> _Chains:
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
        return add_roots(matmul(inverse_root(trust * covariance + (1 - trust) * jnp.eye(size)), root))

    root = jax.vmap(adapt)(chains.tuning.root, labels)
    # The last window tunes the step to the final metric.
    root = choose((window < _WINDOWS - 1) & jnp.isfinite(root).all((1, 2)), root, chains.tuning.root)
    return chains._replace(tuning=chains.tuning._replace(root=root))


@stage(static=("plan",))
def _length_with_jumps(modes: Modes, plan: Plan) -> jax.Array:
    return jnp.where(modes.several, plan.window_kept, 0)


@stage(static=("plan",))
def _thinning(draws: jax.Array, domain: Domain, modes: Modes, plan: Plan) -> jax.Array:
    time = autocorrelation_time(_unwrapped(draws[:, : plan.window_kept], domain)).max() * plan.window_thin
    least = jnp.where(modes.several, _THINNING_FOR_JUMPS, 1)
    return jnp.ceil(jnp.clip(_THINNING_MARGIN * time, least, _MOST_THINNING)).astype(int)


@stage(static=("plan",))
def _summarise(
    chains: _Chains, model: Model, modes: Modes, history: tuple[Any, Calls, Search], plan: Plan
) -> Chain:
    (thin, calls, search), layout = history, model.layout
    draws = jax.vmap(jax.vmap(model.coordinates.to_user))(model.domain.wrap(chains.draws[:, : plan.kept]))
    smooth = _unwrapped(draws, model.coordinates.user_domain)
    # A fixed parameter has nothing to converge to.
    fixed = (draws == draws[0, 0]).all((0, 1)) & (chains.accepted > 0).any()
    r_hat = jnp.where(fixed, 1, split_r_hat(smooth))
    # R-hat^2 - 1 of independent draws scatters by this much.
    scatter = (2 / (2 * plan.num_chains - 1)) ** 0.5 / (plan.kept // 2)
    converged = (r_hat**2 < max(_R_HAT_LIMIT**2, 1 + 10 * scatter)).all()
    status = search.status | flag(Fault.NOT_CONVERGED, ~converged)
    status |= flag(Fault.MODE_MISSED, modes.are_missed(chains.visits.sum(0)))
    return Chain(
        layout.unflatten(draws.swapaxes(0, 1).reshape(-1, layout.size)[: plan.num_draws]),
        (chains.accepted.sum() / chains.steps.sum()).astype(draws.dtype),
        layout.unflatten(r_hat),
        layout.unflatten(plan.num_draws / jnp.where(fixed, 1, autocorrelation_time(smooth))),
        jnp.asarray(thin),
        chains.not_finite.sum(),
        calls,
        status,
        layout,
    )
