"""The whole run, in its phases: search, seed, take rounds, and conclude."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.batching import round_down
from tangentjax._core.stages import stage
from tangentjax._core.status import is_fatal, raise_if_fatal
from tangentjax._core.trees import repeat_while
from tangentjax._driver import verdict
from tangentjax._driver.engine import Engine
from tangentjax._driver.finished import Finished, StandIn
from tangentjax._driver.limits import Limits, Sizes
from tangentjax._driver.monitor import Monitor
from tangentjax._driver.planning import Plan
from tangentjax._driver.request import Request
from tangentjax._driver.rounds import Rounds, State
from tangentjax._driver.training import Training
from tangentjax._estimate.inspection import inspect
from tangentjax._estimate.reservoir import Reservoir, Totals
from tangentjax._evaluation import derivatives
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.rounding import check_rounding
from tangentjax._geometry.base import Base, for_plots
from tangentjax._geometry.charts import Chart, kept_likelihood
from tangentjax._geometry.group import Group
from tangentjax._geometry.whitening import Whitening
from tangentjax._posterior.draws import Draws
from tangentjax._proposal.maps import Components
from tangentjax._proposal.proposal import Proposal
from tangentjax._refinement import planting
from tangentjax._refinement.planting import Planting
from tangentjax._refinement.seeding import Seeds
from tangentjax._search.region import Region
from tangentjax._search.state import Effort, Search
from tangentjax._surrogate.charts.interpolation import ChartSurrogate
from tangentjax._surrogate.emulator import Emulator
from tangentjax._surrogate.examples import Examples
from tangentjax._surrogate.surrogate import Surrogate
from tangentjax._target.space.domain import Domain


class Run(NamedTuple):
    """All that a run needs to go on. Each part is None until it has begun."""

    search: Search | None = None
    atlas: State | None = None


class Shape(NamedTuple):
    """Of an atlas's arrays. A saved run keeps the one that it began with."""

    sizes: Sizes
    surrogates: tuple[Surrogate, ...]
    scores: int

    @classmethod
    def of(cls, request: Request) -> "Shape":
        return cls(request.sizes, request.surrogates, request.scores * bool(request.surrogates))


def complete(request: Request, run: Run, watch: Callable[[Run], None]) -> tuple[Draws, Finished]:
    """Carries a run on to its end. `watch` sees it after each step."""
    search_key, seed_key, round_key = _phase_keys(request.key)
    found, state = run
    if state is None:
        found = search(search_key, request, found, lambda found: watch(Run(found)))
        state = seed(seed_key, request, found)
        watch(Run(found, state))
    state = take_rounds(round_key, request, found, state, lambda state: watch(Run(found, state)))
    return conclude(request, found, state)


def search(
    key: jax.Array, request: Request, found: Search | None, watch: Callable[[Search], None]
) -> Search | None:
    """Finds the peaks."""
    searcher, effort = request.engine.searcher, request.effort
    if effort is None:
        return None
    return searcher.run(
        key, found or searcher.init(request.model.prior, request.init), request.evaluator, effort, watch
    )


def seed(key: jax.Array, request: Request, found: Search | None) -> State:
    """Puts a chart and a component at each peak and each base point."""
    shape = Shape.of(request)
    blank, first = _unplanted(key, request, found, shape)
    planted = planting.plant(blank, request.evaluator, request.engine.growth, shape.sizes.order)
    state = _with_accounts(request, shape, found, planted, check_rounding(request.evaluator, first))
    raise_if_fatal(state.status, calls=state.monitor.ledger.calls)
    return state


def take_rounds(
    key: jax.Array, request: Request, found: Search | None, state: State, watch: Callable[[State], None]
) -> State:
    """Refines the atlas, and then draws the samples from it."""
    region = _region(request.model.prior, request.init) if found is None else found.region
    rounds = Rounds(key, request.engine, request.evaluator, region, request.limits, request.sizes.order)

    def step(turn: tuple[State, Plan]) -> tuple[State, Plan]:
        state = rounds.step(*turn)
        watch(state)
        return state, rounds.plan(state)

    first = state, rounds.plan(state)
    return repeat_while(lambda turn: turn[1].tasks.running, step, first, using=(key, request.evaluator))[0]


def conclude(request: Request, found: Search | None, state: State) -> tuple[Draws, Finished]:
    """Gives the samples, the evidence and the verdict, and what later draws need."""
    model, surrogate, components = request.model, state.surrogate, state.proposal.components
    samples, base = verdict.samples_and_base(state.reservoir, state.totals, state.seeds)
    findings = inspect(surrogate, samples, None if request.base is None else base, model.callable_anywhere)
    how = derivatives.describe(model, request.sizes.order)
    bare = state._replace(emulator=None, examples=None, reservoir=samples)
    draws, (numbers, emulated_share) = verdict.conclude(
        bare, found, findings, request.limits, model.callable_anywhere, how
    )
    num_modes, shares = request.engine.modes.count(
        components, surrogate.whitening, surrogate.window, *samples
    )
    draws = dataclasses.replace(draws, num_modes=num_modes, mode_shares=shares)
    if request.base is not None:
        draws = dataclasses.replace(draws, base=for_plots(jax.random.fold_in(request.key, 1), request.base))
    level = state.monitor.training.level
    stand_in = None if state.emulator is None else StandIn.of(state.emulator, level, emulated_share)
    parts: dict[str, Any] = {"proposal": request.engine.proposal, "audit": request.engine.audit}
    return draws, Finished(surrogate, components, stand_in, **numbers, **parts)


def blank(request: Request, shape: Shape) -> Run:
    """A run with both its parts, as it would be before any call of the model."""
    found = (
        None if request.effort is None else request.engine.searcher.init(request.model.prior, request.init)
    )
    unplanted, _ = _unplanted(_phase_keys(request.key)[1], request, found, shape)
    return Run(found, _with_accounts(request, shape, found, unplanted, (jnp.int32(0), Calls.none())))


_phase_keys = stage(lambda key: tuple(jax.random.split(key, 3)))
_region = stage(Region.of)


def _unplanted(
    key: jax.Array, request: Request, found: Search | None, shape: Shape
) -> tuple[Planting, jax.Array]:
    """Also returns the first seed."""
    model, base, sizes = request.model, request.base, shape.sizes
    base_charts = 0 if base is None else min(len(base.points), request.atlas.max_base)
    seeds, whitening, window, charts, proposal, first = _select(
        key, request.engine, model.domain, base, found, request.limits, base_charts, sizes
    )
    surrogate = ChartSurrogate(
        whitening, window, model.prior, kept_likelihood(model), charts, sizes.chart_order
    )
    return Planting(surrogate, proposal, seeds, Calls.none()), first


@stage(static=("base_charts", "sizes"))
def _select(
    key: jax.Array,
    engine: Engine,
    domain: Domain,
    base: Base | None,
    found: Search | None,
    limits: Limits,
    base_charts: int,
    sizes: Sizes,
) -> tuple[Seeds, Whitening, Domain, Chart, Proposal, jax.Array]:
    size = len(domain.lower)
    left = limits.evaluations - (0 if found is None else found.calls.planned(size))
    most = jnp.maximum(round_down(engine.seed_share * left // limits.chart_price, limits.shards), 1)
    seeds, whitening, window = engine.seeding.select(key, domain, base, found, most, base_charts)
    proposal = engine.proposal(Components.defensive(sizes.components, size))
    return (
        seeds,
        whitening,
        window,
        Chart.blank(sizes.charts, size, sizes.chart_shape),
        proposal,
        seeds.theta[0],
    )


def _with_accounts(
    request: Request, shape: Shape, found: Search | None, planted: Planting, rounding: tuple[Any, Calls]
) -> State:
    (surrogate, proposal, seeds, calls), entries = (
        planted,
        request.model.likelihood.ambient.size * bool(shape.scores),
    )
    # Without the prior and the likelihood, the stage serves all models of this size.
    *parts, status = _open_accounts(
        request.engine,
        (seeds, surrogate.charts.valid, calls),
        rounding,
        found,
        request.effort,
        request.limits,
        (shape.surrogates, shape.scores, entries, request.num_samples),
    )
    return State(surrogate, proposal, *parts, seeds, status)  # type: ignore[call-arg]


@stage(static=("shape",))
def _open_accounts(
    engine: Engine,
    planted: tuple[Seeds, jax.Array, Calls],
    rounding: tuple[Any, Calls],
    found: Search | None,
    effort: Effort | None,
    limits: Limits,
    shape: tuple[tuple[Surrogate, ...], int, int, int],
) -> tuple[Any, ...]:
    (seeds, valid, calls), (surrogates, scores, entries, num_samples) = planted, shape
    size, calls, status = (
        seeds.theta.shape[1],
        calls.plus(rounding[1]),
        planting.faults(seeds, valid) | rounding[0],
    )
    if found is not None and effort is not None:
        calls, status = calls.plus(found.calls), status | engine.searcher.faults(found, effort)
    monitor = Monitor.start(calls, limits, size, Training.start(surrogates, scores > 0))
    return (
        Group.none(size),
        Emulator.blank(surrogates, size, scores, entries) if surrogates else None,
        Examples.blank(size, scores) if surrogates else None,
        Reservoir.empty(num_samples, size),
        Totals.zero(),
        # Under a trace a fatal fault cannot be raised, but it need not be worked on.
        monitor.replace(running=~is_fatal(status)),
        status,
    )
