"""The whole run: search, seed an atlas, take rounds until they are done, and conclude."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core import chance
from .._core.batching import Batcher
from .._core.stages import stage
from .._core.status import is_fatal, raise_if_fatal
from .._core.trees import record, repeat_while, static
from .._geometry.base import Base, for_plots
from .._geometry.charts import chart_cost
from .._geometry.frame import Frame
from .._posterior.draws import Draws
from .._posterior.outskirts import Outskirts
from .._search import search as searching
from .._search.region import Region
from .._search.state import NUM_STARTS, Effort, Search, faults, reach
from .._target import derivatives
from .._target.domain import Domain
from .._target.model import Calls, Model
from .._target.rounding import check_rounding
from . import growth, rounds, seeding, verdict
from .appraisal import Camps
from .decoder import num_scores
from .emulator import Emulator
from .finished import Finished
from .inspection import inspect
from .mirroring import Mirrors
from .modes import mode_shares
from .monitoring import Monitor
from .options import Atlas, Limits, Sizes
from .pool import Reservoir, Totals
from .rounds import Setting, State
from .sampling import Sequences
from .seeding import Planting, Seeds
from .trained import Trained
from .tuition import LEAST_SAMPLES, Tuition

_SEED_SHARE = 0.3  # of the budget that the search leaves


@record
class Request:
    """Where a run starts, and what it may spend."""

    key: jax.Array
    model: Model
    init: jax.Array  # (s,), in working coordinates, as is the base
    base: Base | None
    trust_init: bool = static()  # whether the user gave it
    num_starts: int | None = static()
    max_evaluations: Any


@dataclasses.dataclass(frozen=True)
class Options:
    atlas: Atlas
    num_samples: int
    batcher: Batcher


class Building(NamedTuple):
    state: State
    seeds: Seeds
    status: jax.Array


class Run(NamedTuple):
    """All that a run needs to go on. Each part is None until it has begun."""

    search: Search | None = None
    building: Building | None = None


def _sizes(request: Request, options: Options) -> Sizes:
    return Sizes.of(
        options.atlas,
        request.model,
        0 if request.base is None else len(request.base.points),
        options.batcher.budget,
    )


def limits_of(request: Request, options: Options) -> Limits:
    return Limits.of(options.atlas, request.model, options.num_samples, request.max_evaluations)


def effort_of(request: Request, options: Options) -> Effort | None:
    """None for no search, where there is no function, or the user has capped what may be added to a base."""
    if request.base is not None and (options.atlas._is_capped or not request.model.callable_anywhere):
        return None
    evaluations = limits_of(request, options).evaluations // 5 * 2  # the rest is for the atlas
    usual = NUM_STARTS // (1 if request.base is None else 2)
    return Effort.of(
        request.model,
        usual,
        request.num_starts,
        evaluations,
        request.trust_init,
        request.max_evaluations is not None,
    )


def _spares_calls(request: Request) -> bool:
    """A cheap model is quicker than its emulator, so it gets one only if a budget says that calls count."""
    return request.max_evaluations is not None or not request.model.is_cheap


def advance(request: Request, options: Options, run: Run, watch: Callable[[Run], None]) -> Run:
    """Carries a run on to its end. `watch` sees it after each step."""
    model, batcher = request.model, options.batcher
    search_seed, planting_seed, round_seed = chance.split_in_three(chance.seed_of(request.key))
    search, building = run
    if building is None:
        effort = effort_of(request, options)
        if effort is not None:
            search = search or searching.begin(model, request.init)
            search = searching.run(
                search_seed, model, search, effort, batcher, lambda state: watch(Run(state))
            )
        building = begin(planting_seed, request, options, search, _spares_calls(request))
        raise_if_fatal(building.status, calls=building.state.monitor.ledger.calls)
        watch(Run(search, building))

    region = _region(model.prior, request.init) if search is None else search.region
    setting = Setting(
        round_seed, model, region, limits_of(request, options), _sizes(request, options), batcher
    )

    def step(state: State) -> State:
        state = rounds.step(setting, state)
        watch(Run(search, building._replace(state=state)))
        return state

    state = repeat_while(lambda state: state.monitor.running, step, building.state, using=(round_seed, model))
    return Run(search, building._replace(state=state))


_region = stage(Region.of, work="brief")
_first = stage(lambda rows: rows[0], work="brief")


@stage(work="brief")
def _survey(search: Search, log_evidence: jax.Array) -> tuple[jax.Array, Outskirts]:
    return reach(search), Outskirts.of(search, log_evidence)


def begin(
    seed: jax.Array, request: Request, options: Options, search: Search | None, may_emulate: bool
) -> Building:
    model, base, batcher = request.model, request.base, options.batcher
    sizes, limits = _sizes(request, options), limits_of(request, options)
    price = max(chart_cost(model, sizes.order).evaluations(model.size), 1)
    base_charts = 0 if base is None else min(len(base.points), options.atlas.max_base)
    selection = _select(seed, model.domain, base, search, limits.evaluations, price, base_charts, batcher)
    planting = seeding.plant(model, selection, sizes, batcher)
    rounding, decoder = check_rounding(model, _first(planting.seeds.theta)), None
    if may_emulate and options.num_samples >= LEAST_SAMPLES:
        scores = num_scores(model, batcher.memory)
        decoder = scores, model.observation.ambient.size if scores else 0
    # Without the prior and the likelihood, the stage serves all models of this size.
    bare = dataclasses.replace(planting.surrogate, prior=None, observation=None)  # type: ignore[arg-type]
    *parts, status = _begin(
        planting._replace(surrogate=bare),
        rounding,
        search,
        effort_of(request, options),
        limits,
        options.num_samples,
        decoder,
    )
    return Building(State(planting.surrogate, planting.mixture, *parts), planting.seeds, status)


@stage(work="brief", static=("base_charts", "batcher"))
def _select(
    seed: jax.Array,
    domain: Domain,
    base: Base | None,
    search: Search | None,
    evaluations: Any,
    price: Any,
    base_charts: int,
    batcher: Batcher,
) -> tuple[Seeds, Frame, Domain]:
    left = evaluations - (0 if search is None else search.calls.evaluations(len(domain.lower)))
    most = jnp.maximum(batcher.affordable(_SEED_SHARE * left // price, growth.GRAIN), 1)
    return seeding.select(seed, domain, base, search, most, base_charts)


@stage(work="brief", static=("num_samples", "decoder"))
def _begin(
    planting: Planting,
    rounding: tuple[Any, Calls],
    search: Search | None,
    effort: Effort | None,
    limits: Limits,
    num_samples: int,
    decoder: tuple[int, int] | None,
) -> tuple[Any, ...]:
    """`decoder` is the shape of the emulator's: zeros if it has none, and None for no emulator."""
    size, calls = planting.seeds.theta.shape[1], planting.calls.plus(rounding[1])
    status = seeding.faults(planting) | rounding[0]
    if search is not None and effort is not None:
        calls = calls.plus(search.calls)
        status |= faults(search, effort)
    monitor = Monitor.start(calls, limits, size, Tuition.start(decoder is None, any(decoder or ())))
    # Under a trace a fatal fault cannot be raised, but it need not be worked on.
    monitor = monitor._replace(running=~is_fatal(status))
    return (
        Sequences.start(planting.mixture),
        Camps.none(size),
        Mirrors.none(size),
        Reservoir.empty(num_samples, size),
        Totals.zero(),
        monitor,
        decoder and Emulator.blank(size, *decoder),
        status,
    )


def conclude(request: Request, options: Options, run: Run) -> tuple[Draws, Finished]:
    search, building = run
    assert building is not None
    model, state = request.model, building.state
    how = derivatives.describe(model, _sizes(request, options).order)
    limits = limits_of(request, options)
    findings = inspect(state, building.seeds, request.base is not None, model.callable_anywhere)
    draws, (*numbers, emulated_share) = verdict.conclude(
        state, findings, limits, building.status, model.callable_anywhere, how
    )
    place = state.surrogate.frame, state.surrogate.window
    num_modes, shares = mode_shares(state.mixture, *place, draws.samples, draws.log_weights)
    draws = dataclasses.replace(draws, num_modes=num_modes, mode_shares=shares)
    if search is not None:
        seen, outskirts = _survey(search, draws.log_evidence)
        draws = dataclasses.replace(draws, search_reach=seen, outskirts=outskirts)
    if request.base is not None:
        draws = dataclasses.replace(draws, base=for_plots(jax.random.fold_in(request.key, 1), request.base))
    emulator = state.emulator and Trained.of(state.emulator, state.monitor.tuition.widened, emulated_share)
    return draws, Finished(state.surrogate, state.mixture, emulator, *numbers)
