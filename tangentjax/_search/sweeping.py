"""One sweep for relatives of the known peaks: cheap values first, then climbs from the most promising."""

from typing import Any

import jax
import jax.numpy as jnp

from .._core import chance
from .._core.batching import Batcher
from .._core.lean import nan_to_num
from .._core.linalg import largest
from .._core.selecting import choice, running_count
from .._core.stages import stage
from .._core.trees import choose
from .._geometry.evaluation import GRAIN, Values, evaluate, num_slots
from .._geometry.local import conditional_scale
from .._target.model import Calls
from . import peaks as catalogue
from . import scanning
from .climbing import SLOTS, USUAL_STEPS, Starts, step_allowance
from .peaks import matter
from .relabelling import Labels, relabelled
from .scanning import Scan
from .state import (
    Effort,
    Kind,
    Proposal,
    Search,
    Setting,
    evaluations_left,
    goes_blind,
    is_covered,
    is_crowded,
    is_exhausted,
)
from .symmetries import guess_maps

_HALVING = 3  # steps between halvings of a sweep's climbs, or twice that if it goes blind
_ORIGINS = 8  # leading peaks, through which quiet sweeps scan in turn
_MOST_SWEEPS = 60
_WIDTHS = 10.0  # of the highest peak, over which the model is expected to change near its relatives
_COARSE = 3  # a scan that is refined by more than this
# A sweep's climbs start at scattered points, guessed copies, the leading peaks and extremes of the scans.
_FRESH, _COPIES, _POLISHED = 8, 8, 2
_SCREENED, _GUESSES = 64, 256  # the values from which the first two kinds are chosen
_MOST_SCANNED = 4096
_PLANE_POINTS, _PLANE_AXES = 1536, 2.5  # beyond the scans, and the rugged axes that each redraws on average
_STEPS = 32
_SLACK = 1.0  # in log density, by which a climb may end short of its peak
_MANY_PARAMETERS, _MOST_GUESSES = 12, 1024  # beyond so many, the exchanges of labels need more room


def _num_guesses(size: int) -> int:
    return min(_GUESSES * -(-(size**2) // _MANY_PARAMETERS**2), _MOST_GUESSES)


def least_values(size: int) -> int:
    """Of a sweep, beside its scans."""
    return _SCREENED + _num_guesses(size)


def _is_due(state: Search, effort: Effort, price: Any, batcher: Batcher) -> jax.Array:
    size = len(state.resolution)
    least = 2 * (least_values(size) + 8 * size + batcher.stride(GRAIN)) + USUAL_STEPS * price
    affordable = evaluations_left(state, effort) > least
    return state.peaks.exist & ~is_exhausted(state) & (state.sweeps < _MOST_SWEEPS) & affordable


def _sweep(setting: Setting, state: Search) -> Proposal:
    seeds, model, _, effort, batcher = setting
    scan, theta, count, all_blind = _survey(seeds[2], Labels.of(model), state, effort, batcher)
    values = evaluate(model, theta, count, batcher)
    return _choose_starts(state, scan, theta, values, all_blind, step_allowance(model, 1))


KIND = Kind(_is_due, _sweep)


def _expects_more(state: Search) -> jax.Array:
    """Whether climbs end in many places, or in new ones."""
    return (state.sweeps > 0) & (is_crowded(state) | ~is_covered(state.peaks))


def _copies(seed: jax.Array, labels: Labels, state: Search) -> jax.Array:
    """Guesses at them. Listed exchanges of labels take the place of random ones."""
    peaks, domain, size = state.peaks, state.region.domain, len(state.resolution)
    count = _num_guesses(size)
    weighty = jnp.exp(nan_to_num(peaks.log_mass - peaks.log_mass[0], nan=-jnp.inf) / 2)
    originals = peaks.local.theta[choice(weighty, (jnp.arange(count) + 0.5) / count)]
    maps = guess_maps(seed, domain, originals)
    copies = maps.within(domain, originals)
    if not len(labels.exchanges):
        return copies
    # Each sweep begins at another peak, in case there is no room for the images of all.
    turn, leading = jnp.arange(_ORIGINS), jnp.maximum(matter(peaks.log_mass).sum(), 1)
    origins = peaks.local.theta[(state.sweeps + turn) % leading]
    listed, filled = relabelled(labels, origins, turn < leading, count)
    exchange = (maps.source != jnp.arange(size)).any(1)
    rank = running_count(exchange) - 1
    return choose(exchange & (rank < filled), listed[rank], copies)


@stage(work="brief", static=("batcher",))
def _survey(
    seed: jax.Array, labels: Labels, state: Search, effort: Effort, batcher: Batcher
) -> tuple[Scan, jax.Array, jax.Array, jax.Array]:
    """A sweep's values: scattered points, guessed copies of the leading peaks, and scans through one.

    Also returns their number, and whether the sweep goes blind, without scans.
    """
    size, region, peaks = len(state.resolution), state.region, state.peaks
    unit_seed, copy_seed, plane_seed = chance.split(chance.fold(seed, state.sweeps), 3)
    unit = chance.uniform(unit_seed, (_SCREENED + 1, size))
    scattered = unit[1:]
    # The first sweep climbs from the tempered particles, which may have found what the climbs did not.
    tempered = (state.sweeps == 0) & (state.particles.levels > 0)
    scattered = jnp.where(tempered, jnp.resize(state.particles.unit, scattered.shape), scattered)

    copies, least = _copies(copy_seed, labels, state), least_values(size)

    # Other peaks differ from the highest in the part that is wrong, so each offers a scan another phase.
    origin = peaks.local.theta[state.quiet % jnp.clip(jnp.isfinite(peaks.log_mass).sum(), 1, _ORIGINS)]
    slots = min(num_slots(size) - least, _MOST_SCANNED)
    most = jnp.minimum(batcher.affordable(evaluations_left(state, effort) // 2, GRAIN) - least, slots)
    all_blind = goes_blind(state)
    most *= ~all_blind
    scan = scanning.lay_out(unit[0], region, origin, state.resolution, slots, most)
    # A source in an image lies on no axis through another. So the slots that the scans leave go to the plane
    # of the rugged axes, or else to the whole region.
    fine = state.resolution > scanning.FIRST_RESOLUTION
    places, kept = chance.uniform(plane_seed, (2, slots, size))
    plane = jnp.where(
        (fine.sum() < 2) | (fine & (kept * fine.sum() < _PLANE_AXES)), region.at(places), origin
    )
    wanted = (fine.sum() >= 2) | _expects_more(state)
    scanned = jnp.minimum(scan.points.sum() + _PLANE_POINTS * wanted, most)
    spare = jnp.tile(origin, (num_slots(size) - slots - least, 1))
    theta = jnp.concatenate(
        [region.at(scattered), copies, choose(scan.axis < size, scan.theta, plane), spare]
    )
    return scan, theta, least + jnp.int32(scanned), all_blind


@stage(work="brief")
def _choose_starts(
    state: Search,
    scan: Scan,
    theta: jax.Array,
    values: Values,
    all_blind: jax.Array,
    stretch: Any,
) -> Proposal:
    peaks, guessed = state.peaks, slice(_SCREENED, least_values(theta.shape[1]))
    lead = values.log_density - peaks.local.log_density.max()
    # Half of the scattered starts are the highest, and half are taken blindly.
    fresh = largest(lead[:_SCREENED].at[: _FRESH // 2].set(jnp.inf), _FRESH)
    distances = catalogue.squared_distances(peaks.local, theta[guessed], state.region.domain)
    # A plateau's metric makes every point seem near, but a copy that stands above it is new.
    below = values.log_density[guessed] < peaks.local.log_density[:, None] + _SLACK
    known = ((distances < 2 * theta.shape[1]) & below & jnp.isfinite(peaks.log_mass)[:, None]).any(0)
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
    # A small basin on a smooth landscape shows in no scan, so idle slots go to more blind starts.
    idle = (used == 0) & (jnp.arange(SLOTS) >= _POLISHED + _FRESH) & (_expects_more(state) | all_blind)
    points, used = choose(idle, (theta[:SLOTS], jnp.ones(SLOTS)), (points, used))
    size = _WIDTHS * conditional_scale(peaks.local.root[jnp.argmax(peaks.local.log_density)])
    starts = Starts.untethered(points, stretch * _STEPS * used, size, _POLISHED)
    resolution = scanning.refined(state.resolution, scan, num_peaks)
    state = state._replace(
        resolution=resolution,
        # A scan that proves too coarse has shown nothing, and the next starts the count anew.
        quiet=jnp.where((resolution > _COARSE * state.resolution).any(), 0, state.quiet + 1),
        sweeps=state.sweeps + 1,
        rugged=state.rugged | (num_peaks > scanning.RUGGED).any(),
        calls=state.calls.plus(Calls(values.calls)),
    )
    return Proposal(state, starts, jnp.int32(stretch * _HALVING * (1 + all_blind)))
