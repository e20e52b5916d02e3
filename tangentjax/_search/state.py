"""What a search knows, and the rule by which it has found all that it is likely to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.linalg import largest
from .._core.stages import stage
from .._core.status import Fault, flag
from .._geometry.evaluation import GRAIN
from .._target.layout import array_module
from .._target.model import Calls, Model
from . import peaks as catalogue
from .climbing import SLOTS, Starts
from .landmarks import Landmarks
from .peaks import Peaks
from .region import Region

NUM_STARTS = 24
# Evaluations for screening: what about a second of arithmetic buys, within these limits.
_OPERATIONS, _LEAST_SCREENING, _MOST_SCREENING = 1e9, 2048, 2**18
_IN_DOUBT = 8  # times the least, while the top is a flat place or a poor fit
_UNLIMITED = 2**30
_LEADING = 16  # peaks whose rediscovery shows how well the high ones are covered
# Quiet sweeps that end the search on a smooth, a crowded and a rugged landscape: at the soonest, and whatever
# is left unseen. One sweep finds a given narrow peak about half the time.
_PATIENCE = ((1, 5), (4, 8), (8, 20))
_CROWD = 4  # narrow, weighty peaks, beyond which one more is likely to have a basin that few climbs fall into
_NARROW = 0.005  # of the region's volume; tempering and the atlas's draws find a wider peak anyway
_MOST_UNSEEN = 0.1
_LEAST_HITS, _AMPLE_HITS = 3, 5
_GLASSY_AXES, _FINE = 3, 512  # planes cannot cover so many axes with such fine scans
_TOPS = 16  # peaks as high as the top, with which the others are compared
_POINTS_APART = 4  # along two of those axes, for peaks that no scan joins
_RIVALS, _RIVALS_DEPTH = 2, 15  # heights of such peaks below the top, in whole units of log density


class Effort(NamedTuple):
    """What the search may do. The fields are traced, so that a change compiles nothing."""

    starts: Any  # the first ones
    most_climbs: Any
    evaluations: Any
    screening: Any  # of those evaluations, and so is the next
    screening_in_doubt: Any
    trust_init: Any  # whether it is a fault for the density to vanish at `init`

    @classmethod
    def of(
        cls,
        model: Model,
        starts: int,
        most_climbs: int | None,
        evaluations: Any,
        trust_init: bool,
        frugal: bool,
    ) -> "Effort":
        """A run is `frugal` if it has a budget, which says that calls count however cheap they seem."""
        # With fewer parameters, fewer points lie as close together.
        most = min(_MOST_SCREENING, 2 ** (14 + model.size))
        screening: Any = np.int32(np.clip(_OPERATIONS / max(model.operations, 1), _LEAST_SCREENING, most))
        in_doubt = screening + np.int32(max(screening // 2, _IN_DOUBT * _LEAST_SCREENING))
        if frugal:
            clip = array_module(evaluations).clip
            screening = clip(evaluations // 8, 2 * GRAIN, screening)
            in_doubt = clip(evaluations // 3, _LEAST_SCREENING + GRAIN, in_doubt)
        climbs = np.int32(min(most_climbs or _UNLIMITED, _UNLIMITED))
        return cls(np.int32(starts), climbs, evaluations, screening, in_doubt, np.bool_(trust_init))


class Particles(NamedTuple):
    """Of tempering."""

    unit: jax.Array  # (n, s), in the region's cube
    log_ratio: jax.Array  # (n,), of the posterior to the region's law
    beta: jax.Array
    log_evidence: jax.Array  # at that inverse temperature
    levels: jax.Array

    @classmethod
    def none(cls, size: int) -> "Particles":
        count, zero = GRAIN * min(1 + size // 3, 4), jnp.zeros(())
        return cls(
            jnp.full((count, size), 0.5, zero.dtype), jnp.zeros(count) - jnp.inf, zero, zero, jnp.int32(0)
        )


class Ridges(NamedTuple):
    """Where the profiles' climbs ended."""

    theta: jax.Array  # (SLOTS, s)
    log_mass: jax.Array  # (SLOTS,), of the stretch that each stands for

    @classmethod
    def none(cls, theta: jax.Array) -> "Ridges":
        return cls(jnp.tile(theta, (SLOTS, 1)), jnp.full(SLOTS, -jnp.inf, theta.dtype))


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
    climbs: jax.Array  # that it has wanted
    screened: jax.Array  # evaluations
    trials: jax.Array  # draws from the prior that the screening is worth
    doubtful: jax.Array  # whether the top is a flat place or a poor fit, or has yet to be looked at
    blurred: jax.Array  # whether rounding hides some landmarks
    profiled: jax.Array
    ridges: Ridges


class Setting(NamedTuple):
    """What no step changes."""

    seeds: tuple[jax.Array, ...]
    model: Model
    landmarks: Landmarks
    effort: Effort
    batcher: Batcher


class Proposal(NamedTuple):
    state: Search  # with what finding the starts has cost and shown
    starts: Starts
    halving: jax.Array  # steps between halvings of the climbs


class Kind(NamedTuple):
    """A kind of start."""

    is_due: Callable[[Search, Effort, Any, Batcher], jax.Array]  # given the price of a climb's step
    propose: Callable[[Setting, Search], Proposal]


def reach(state: Search) -> jax.Array:
    """The share of the prior that a basin must fill for some start to have entered it, 19 times in 20."""
    return -jnp.expm1(np.log(0.05).item() / (state.trials + jnp.maximum(state.starts - 1, 0)))


def evaluations_left(state: Search, effort: Effort) -> jax.Array:
    return effort.evaluations - state.calls.evaluations(len(state.resolution))


def is_covered(peaks: Peaks) -> jax.Array:
    """Whether more climbs like those so far would hardly find another peak that matters."""
    rediscovered = (~peaks.weighty | (peaks.hits >= _AMPLE_HITS)).all()
    return rediscovered | (catalogue.unseen_share(peaks, _LEADING) <= _MOST_UNSEEN)


def is_crowded(state: Search) -> jax.Array:
    peaks, log_region = state.peaks, jnp.log(state.region.width).sum()
    narrow = peaks.log_mass - peaks.local.log_density < log_region + np.log(_NARROW).item()
    return (peaks.weighty & narrow).sum() > _CROWD


def is_glassy(state: Search) -> Any:
    """Whether the top is only the best of several unrelated fits, so that a better one may well be unseen."""
    if len(state.resolution) < _GLASSY_AXES:
        return np.False_
    peaks, fine = state.peaks, state.resolution >= _FINE
    theta, depths = peaks.local.theta, jnp.floor(peaks.top - peaks.summit_heights)
    tops = largest(-depths, _TOPS)
    # Against each axis of a top, since its copies with exchanged labels may not be known yet.
    offsets = theta[:, None, :, None] - theta[tops, None, :]
    reach = _POINTS_APART * state.region.width / state.resolution
    shared = ((jnp.abs(offsets) < reach) & fine).any(3)
    related = (((fine & ~shared).sum(2) < 2) & (depths[tops] == 0)).any(1)
    rivals = (~related[:, None] & (depths[:, None] == np.arange(1, _RIVALS_DEPTH))).any(0).sum()
    return (fine.sum() >= _GLASSY_AXES) & (rivals >= _RIVALS)


def goes_blind(state: Search) -> jax.Array:
    """Whether the scans have had their turn, so that fresh starts are to take their place."""
    return (state.quiet >= _PATIENCE[2][0]) & is_glassy(state)


def is_exhausted(state: Search) -> jax.Array:
    soonest, latest = jnp.array(_PATIENCE)[jnp.where(state.rugged, 2, is_crowded(state))]
    patient = (state.quiet >= latest) | ((state.quiet >= soonest) & is_covered(state.peaks))
    return patient & ~is_glassy(state)


@stage(work="brief")
def faults(state: Search, effort: Effort) -> jax.Array:
    """Its status, with a flag if it was stopped while more peaks were to be expected."""
    peaks, swept = state.peaks, state.sweeps > 0
    doubtful = state.rugged | (((peaks.hits > 0).sum() > 1) & (swept | ~is_covered(peaks)))
    # If a budget left only a climb or two, their agreement shows nothing.
    doubtful |= (state.starts < effort.starts) & (peaks.hits[0] < _LEAST_HITS)
    unfinished = (doubtful & ~is_exhausted(state)) | (state.climbs > effort.most_climbs)
    unfinished |= state.doubtful & (state.screened < _LEAST_SCREENING - GRAIN)
    return (
        state.status
        | flag(Fault.SEARCH_UNFINISHED, unfinished)
        | flag(Fault.ROUNDING, state.doubtful & state.blurred)
    )
