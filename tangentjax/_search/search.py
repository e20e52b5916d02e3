"""The search: climbs from all over, tempering, then sweeps until no more mass turns up."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance
from .._core.batching import Batcher
from .._core.linalg import largest
from .._core.selecting import choice
from .._core.stages import stage
from .._core.status import Fault, flag, raise_if_fatal
from .._core.trees import choose, repeat_while
from .._geometry.evaluation import GRAIN, Values, evaluate, num_slots
from .._target import derivatives
from .._target.model import Calls, Model
from . import peaks as catalogue
from . import scanning, tempering
from .climbing import NEVER, SLOTS, Ends, Starts, climb, step_allowance
from .peaks import Peaks
from .region import Region
from .scanning import Scan
from .symmetries import guess_copies
from .tempering import Particles

NUM_STARTS = 24
_STEPS, _STEPS_FROM_INIT, _SWEEP_STEPS = 50, 300, 32
_USUAL_STEPS = 16  # for sharing out a small budget
_HALVING = 3  # steps between halvings of a sweep's climbs
_ORIGINS = 8  # leading peaks, through which quiet sweeps scan in turn
_LEADING = 16  # peaks whose rediscovery shows how well the high ones are covered
# A sweep that adds less to the log mass is quiet. A curved sheet shows as many peaks, and each adds some.
_SLIGHT, _SLIGHT_ON_A_SHEET, _FEW_PEAKS = 0.03, 0.3, 12
# Quiet sweeps that end the search on a smooth and on a rugged landscape: at the soonest, and whatever is left
# unseen. One sweep finds a given narrow peak about half the time.
_SMOOTH_PATIENCE, _RUGGED_PATIENCE = (1, 5), (8, 20)
_COARSE = 3  # a scan that is refined by more than this
_MOST_UNSEEN = 0.1
_LEAST_HITS, _AMPLE_HITS = 3, 5
_MOST_SWEEPS = 60
# A sweep's climbs start at scattered points, guessed copies, the leading peaks and extremes of the scans.
_FRESH, _COPIES, _POLISHED = 8, 8, 2
_SCREENED, _GUESSES = 64, 256  # the values from which the first two kinds are chosen
_MOST_SCANNED = 4096
_PLANE_POINTS, _PLANE_AXES = 1536, 2.5  # beyond the scans, and the rugged axes that each redraws on average


class Effort(NamedTuple):
    """What the search may do. The fields are traced, so that a change compiles nothing."""

    starts: Any
    sweeps: Any  # whether to go on beyond those starts
    evaluations: Any
    trust_init: Any  # whether it is a fault for the density to vanish at `init`

    @classmethod
    def of(
        cls, num_starts: int | None, evaluations: Any, trust_init: bool, usual: int = NUM_STARTS
    ) -> "Effort":
        """A number of starts that the user gives is a cap on the climbs."""
        sweeps = np.bool_(num_starts is None)
        return cls(np.int32(num_starts or usual), sweeps, evaluations, np.bool_(trust_init))


class Search(NamedTuple):
    region: Region
    peaks: Peaks
    particles: Particles
    resolution: jax.Array  # (s,), of the next scans
    rugged: jax.Array
    starts: jax.Array  # made so far from all over the region
    sweeps: jax.Array
    quiet: jax.Array
    calls: Calls
    status: jax.Array


class _Agenda(NamedTuple):
    start: jax.Array
    cool: jax.Array
    sweep: jax.Array


@stage(work="brief")
def begin(model: Model, init: jax.Array) -> Search:
    zero, inside = jnp.int32(0), model.domain.clip(init)
    resolution = jnp.full(model.size, scanning.FIRST_RESOLUTION, jnp.int32)
    return Search(
        Region.of(model.prior, inside),
        Peaks.none(inside),
        Particles.none(model.size),
        resolution,
        zero > 0,
        *(zero, zero, zero),
        Calls().plus(Calls()),
        flag(Fault.INIT_OUTSIDE, ~model.domain.contains(init)),
    )


def run(
    seed: jax.Array,
    model: Model,
    state: Search,
    effort: Effort,
    batcher: Batcher,
    watch: Callable[[Search], None],
) -> Search:
    """Carries a search on to its end. `watch` sees the state after each step."""
    start_seed, cool_seed, sweep_seed = chance.split(seed, 3)
    price, stretch = _step_price(model), step_allowance(model, 1)

    def start(state: Search) -> Search:
        starts, allowance = _scatter(start_seed, state, effort, price, stretch)
        state = _file_starts(state, starts, climb(model, starts, NEVER, allowance, batcher), effort)
        raise_if_fatal(state.status)
        return state

    def cool(state: Search) -> Search:
        return _file_level(state, *tempering.cool(cool_seed, model, state.region, state.particles, batcher))

    def sweep(state: Search) -> Search:
        scan, theta, count = _survey(sweep_seed, state, effort, batcher)
        values = evaluate(model, theta, count, batcher)
        state, starts, allowance = _choose_starts(state, scan, theta, values, effort, stretch)
        return _file_sweep(state, climb(model, starts, _HALVING * stretch, allowance, batcher))

    def watched(step: Callable[[Search], Search], state: Search) -> Search:
        state = step(state)
        watch(state)
        return state

    for part, step in enumerate((start, cool, sweep)):
        state = repeat_while(
            lambda state, part=part: _agenda(state, effort, price, batcher)[part],  # type: ignore[misc]
            partial(watched, step),
            state,
            using=(seed, model, effort),
        )
    return state


def has_work(model: Model, state: Search, effort: Effort, batcher: Batcher) -> bool:
    """Whether `run` would take any step."""
    return any(_agenda(state, effort, _step_price(model), batcher))


def _step_price(model: Model) -> int:
    return derivatives.cost(model, 1).evaluations(model.size) * step_allowance(model, 1)


def _left(state: Search, effort: Effort) -> jax.Array:
    return effort.evaluations - state.calls.evaluations(len(state.resolution))


@stage(work="brief", static_argnames="batcher")
def _agenda(state: Search, effort: Effort, price: Any, batcher: Batcher) -> _Agenda:
    size, left, particles = len(state.resolution), _left(state, effort), state.particles
    sound = state.status == 0
    # A small budget goes to fewer starts, and tempering runs only if half of it would pay for all its levels.
    start = (state.starts < effort.starts) & ((state.starts == 0) | (left > 4 * _USUAL_STEPS * price))
    level = tempering.MOVES * (len(particles.unit) + batcher.stride(GRAIN))
    levels = tempering.most_levels(size) - particles.levels
    cool = (particles.beta < 1) & (levels > 0) & (left > 2 * level * levels)
    ample = left > 2 * (_SCREENED + _GUESSES + 8 * size + batcher.stride(GRAIN)) + _USUAL_STEPS * price
    sweep = effort.sweeps & ~_is_exhausted(state) & (state.sweeps < _MOST_SWEEPS) & ample
    return _Agenda(start & sound, cool & sound, sweep & sound)


def _is_covered(peaks: Peaks) -> jax.Array:
    """Whether more climbs like those so far would hardly find another peak that matters."""
    rediscovered = (~peaks.weighty | (peaks.hits >= _AMPLE_HITS)).all()
    return rediscovered | (catalogue.unseen_share(peaks, _LEADING) <= _MOST_UNSEEN)


def _is_exhausted(state: Search) -> jax.Array:
    soonest, latest = jnp.where(state.rugged, jnp.array(_RUGGED_PATIENCE), jnp.array(_SMOOTH_PATIENCE))
    return (state.quiet >= latest) | ((state.quiet >= soonest) & _is_covered(state.peaks))


@stage(work="brief")
def faults(state: Search, effort: Effort) -> jax.Array:
    """Its status, with a flag if it was stopped while more peaks were to be expected."""
    peaks, swept = state.peaks, state.sweeps > 0
    doubtful = state.rugged | (((peaks.hits > 0).sum() > 1) & (swept | ~_is_covered(peaks)))
    # If a budget left only a climb or two, their agreement shows nothing.
    doubtful |= (state.starts < effort.starts) & (peaks.hits[0] < _LEAST_HITS)
    return state.status | flag(Fault.SEARCH_UNFINISHED, doubtful & ~_is_exhausted(state))


def _free(theta: jax.Array, steps: jax.Array, polished: int = 0) -> Starts:
    return Starts(theta, jnp.int32(steps), jnp.zeros_like(theta), jnp.arange(SLOTS) < polished)


@stage(work="brief")
def _scatter(
    seed: jax.Array, state: Search, effort: Effort, price: Any, stretch: Any
) -> tuple[Starts, jax.Array]:
    """`init` if this is the first batch, and a Latin hypercube."""
    left, slot = _left(state, effort), jnp.arange(SLOTS)
    count = jnp.minimum(effort.starts - state.starts, jnp.clip(left // (_USUAL_STEPS * price), 1, SLOTS))
    order, jitter = chance.uniform(chance.fold(seed, state.starts), (2, SLOTS, len(state.resolution)))
    order = jnp.where(slot[:, None] < count, order, 1)
    unit = ((order[:, None] > order).sum(1) + jitter) / count
    is_init = (slot == 0) & (state.starts == 0)
    theta = jnp.where(is_init[:, None], state.peaks.local.theta[0], state.region.at(unit))
    return _free(theta, stretch * jnp.where(is_init, _STEPS_FROM_INIT, _STEPS * (slot < count))), left


_with_ends = stage(catalogue.with_ends)


def _file_starts(state: Search, starts: Starts, ends: Ends, effort: Effort) -> Search:
    return _count_starts(state, starts, ends, effort)._replace(
        peaks=_with_ends(state.peaks, ends, state.region.domain)
    )


@stage(work="brief")
def _count_starts(state: Search, starts: Starts, ends: Ends, effort: Effort) -> Search:
    finite = jnp.isfinite(ends.local.log_density)
    first = state.starts == 0
    status = flag(Fault.INIT_NOT_FINITE, first & jnp.where(effort.trust_init, ~finite[0], ~finite.any()))
    status |= flag(Fault.NO_DERIVATIVES, first & ~ends.local.is_finite().any())
    return state._replace(
        starts=state.starts + (starts.steps > 0).sum(dtype=jnp.int32),
        calls=state.calls.plus(ends.calls),
        status=state.status | status,
    )


@stage(work="brief")
def _file_level(state: Search, particles: Particles, calls: jax.Array) -> Search:
    return state._replace(particles=particles, calls=state.calls.plus(Calls(calls)))


@stage(work="brief", static_argnames="batcher")
def _survey(
    seed: jax.Array, state: Search, effort: Effort, batcher: Batcher
) -> tuple[Scan, jax.Array, jax.Array]:
    """A sweep's values: scattered points, guessed copies of the leading peaks, and scans through one."""
    size, region, peaks = len(state.resolution), state.region, state.peaks
    unit_seed, copy_seed, plane_seed = chance.split(chance.fold(seed, state.sweeps), 3)
    unit = chance.uniform(unit_seed, (_SCREENED + 1, size))
    scattered = unit[1:]
    # The first sweep climbs from the tempered particles, which may have found what the climbs did not.
    tempered = (state.sweeps == 0) & (state.particles.levels > 0)
    scattered = jnp.where(tempered, jnp.resize(state.particles.unit, scattered.shape), scattered)

    weighty = jnp.exp(jnp.nan_to_num(peaks.log_mass - peaks.log_mass[0], nan=-jnp.inf) / 2)
    originals = peaks.local.theta[choice(weighty, (jnp.arange(_GUESSES) + 0.5) / _GUESSES)]
    copies, _ = guess_copies(copy_seed, region.domain, originals)

    # Other peaks differ from the highest in the part that is wrong, so each offers a scan another phase.
    origin = peaks.local.theta[state.quiet % jnp.clip(jnp.isfinite(peaks.log_mass).sum(), 1, _ORIGINS)]
    slots = min(num_slots(size) - _SCREENED - _GUESSES, _MOST_SCANNED)
    most = jnp.minimum(batcher.affordable(_left(state, effort) // 2, GRAIN) - _SCREENED - _GUESSES, slots)
    scan = scanning.lay_out(unit[0], region, origin, state.resolution, slots, most)
    # A source in an image lies on no axis through another. So the slots that the scans leave go to the plane
    # of the rugged axes, or to the whole region while climbs keep ending in new places.
    fine = state.resolution > scanning.FIRST_RESOLUTION
    places, kept = chance.uniform(plane_seed, (2, slots, size))
    plane = jnp.where(
        (fine.sum() < 2) | (fine & (kept * fine.sum() < _PLANE_AXES)), region.at(places), origin
    )
    wanted = (fine.sum() >= 2) | ((state.sweeps > 0) & ~_is_covered(peaks))
    scanned = jnp.minimum(scan.points.sum() + _PLANE_POINTS * wanted, most)
    spare = jnp.tile(origin, (num_slots(size) - slots - _SCREENED - _GUESSES, 1))
    theta = jnp.concatenate(
        [region.at(scattered), copies, choose(scan.axis < size, scan.theta, plane), spare]
    )
    return scan, theta, _SCREENED + _GUESSES + jnp.int32(scanned)


@stage(work="brief")
def _choose_starts(
    state: Search, scan: Scan, theta: jax.Array, values: Values, effort: Effort, stretch: Any
) -> tuple[Search, Starts, jax.Array]:
    peaks, guessed = state.peaks, slice(_SCREENED, _SCREENED + _GUESSES)
    lead = values.log_density - peaks.local.log_density.max()
    # Half of the scattered starts are the highest, and half are taken blindly.
    fresh = largest(lead[:_SCREENED].at[: _FRESH // 2].set(jnp.inf), _FRESH)
    distances = catalogue.squared_distances(peaks.local, theta[guessed], state.region.domain)
    known = ((distances < 2 * theta.shape[1]) & jnp.isfinite(peaks.log_mass)[:, None]).any(0)
    repeated = jnp.tril((theta[guessed, None] == theta[guessed]).all(2), -1).any(1)
    novelty = jnp.where(known | repeated, -jnp.inf, lead[guessed])
    copies = largest(novelty, _COPIES)
    along = values.log_density[guessed.stop : guessed.stop + len(scan.axis)]
    extremes, exist, num_peaks = scanning.candidates(scan, along, SLOTS - _POLISHED - 2 * _FRESH - _COPIES)
    beyond = jnp.where(scan.axis == theta.shape[1], along - along.max(), -jnp.inf)
    spotted = largest(beyond, _FRESH)

    # The two best guesses are climbed from however low, since a copy need not be exact.
    likely = jnp.isfinite(novelty[copies]) & ((novelty[copies] > -50) | (jnp.arange(_COPIES) < 2))
    polished = jnp.isfinite(peaks.log_mass[:_POLISHED]) & (state.quiet == 0)
    used = jnp.concatenate([polished / 2, jnp.ones(_FRESH), likely, jnp.isfinite(beyond[spotted]), exist])
    chosen = jnp.concatenate([fresh, guessed.start + copies, guessed.stop + spotted])
    points = jnp.concatenate([peaks.local.theta[:_POLISHED], theta[chosen], extremes])
    starts = _free(points, stretch * _SWEEP_STEPS * used, _POLISHED)
    resolution = scanning.refined(state.resolution, scan, num_peaks)
    state = state._replace(
        resolution=resolution,
        # A scan that proves too coarse has shown nothing, and the next starts the count anew.
        quiet=jnp.where((resolution > _COARSE * state.resolution).any(), -1, state.quiet),
        rugged=state.rugged | (num_peaks > scanning.RUGGED).any(),
        calls=state.calls.plus(Calls(values.calls)),
    )
    return state, starts, _left(state, effort)


def _file_sweep(state: Search, ends: Ends) -> Search:
    return _count_sweep(state, _with_ends(state.peaks, ends, state.region.domain), ends.calls)


@stage(work="brief")
def _count_sweep(state: Search, peaks: Peaks, calls: Calls) -> Search:
    slight = jnp.where(peaks.weighty.sum() > _FEW_PEAKS, _SLIGHT_ON_A_SHEET, _SLIGHT)
    quiet = jnp.where(peaks.log_total > state.peaks.log_total + slight, 0, state.quiet + 1)
    return state._replace(peaks=peaks, sweeps=state.sweeps + 1, quiet=quiet, calls=state.calls.plus(calls))
