"""Scouts, which look for mass where the mixture does not go.

Draws seldom hit a thin ridge beyond the last component, and never another mode. So scouts jump far, and
return to the crest by a few tethered steps on the model itself. They camp where they land high, and most of
all where they find mass, so they roam over all high ground and follow up their finds. Others walk along the
crest, or guess at symmetric copies.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance
from .._core.batching import Batcher
from .._core.lean import nan_to_num
from .._core.linalg import diagonal, log_abs_diagonal, matmul
from .._core.selecting import choice
from .._core.stages import stage
from .._core.trees import choose, join, repeat_while, take, write_at
from .._geometry.evaluation import GRAIN, Values, evaluate, pad
from .._geometry.frame import Frame
from .._search.climbing import NEVER, SLOTS, Ends, Starts, climb, step_allowance
from .._search.symmetries import Symmetries, guess_maps
from .._target.domain import Domain
from .._target.model import Calls, Model
from . import walking
from .appraisal import CLIMBERS, VISITS, Camps, Origins, appraise
from .jumping import LOOSE, jumps_from
from .mirroring import Mirrors
from .sampling import Batch, weigh
from .surrogate import Surrogate
from .walking import Walkers

STEPS, GUESSES = 6, 2 * GRAIN
_HARD_EFFICIENCY, _SIMPLE_EFFICIENCY = 0.3, 0.5  # above each of these, half as many climbers will do
_FLATTENING = 0.7  # scouts leave from each component in proportion to its share to the power 1 - this
_ROAMING_SHARE = 0.7  # of the scouts, who leave from camps
_COMPANIONS = 24  # draws that a scout knows, which show it how far the posterior extends
_SAME_DENSITY = 1e-5  # or a few roundings, for a guess to be an exact symmetry
_REFUTING = 100  # times that, for it to be none after all


class Scouts(NamedTuple):
    """The places that they visited or guessed, which fill the first slots of the batch."""

    batch: Batch
    log_density: jax.Array  # the model's own, normalised, in the frame
    need: jax.Array  # for a component there, which it gets if this exceeds 1
    unreached: jax.Array  # the mass that it has found, if no draw is likely to report it

    @classmethod
    def none(cls, like: Batch) -> "Scouts":
        zero: Any = np.zeros(VISITS + GUESSES, like.x.dtype)
        return cls(like, zero, zero, zero)


class Report(NamedTuple):
    scouts: Scouts
    camps: Camps
    mirrors: Mirrors
    calls: Calls


class _Guesses(NamedTuple):
    theta: jax.Array  # (slots, s)
    filled: jax.Array
    maps: Symmetries
    log_original: jax.Array  # (GUESSES,): the density that a true copy has, in the frame, or NaN
    log_volume: jax.Array  # (GUESSES,)


class _Places(NamedTuple):
    theta: jax.Array
    log_density: jax.Array  # in the frame, as is the next
    log_volume: jax.Array  # of a patch there


class _Journey(NamedTuple):
    starts: Starts  # of the next climbs
    walkers: Walkers
    places: _Places  # (VISITS, ...), a batch of climbs at a time
    spread: jax.Array  # (s,), of the posterior
    legs: jax.Array  # batches so far
    allowance: jax.Array
    calls: Calls
    unfinished: jax.Array


def full_cost(step_price: Any) -> Any:
    """The most evaluations that a round of scouts may use: as many for the walks as for the jumps."""
    return 2 * GUESSES + 2 * CLIMBERS * STEPS * step_price


def scout(
    seed: jax.Array, model: Model, surrogate: Surrogate, origins: Origins, allowance: Any, batcher: Batcher
) -> Report:
    """Spends at most `allowance` evaluations."""
    frame, stretch = surrogate.frame, step_allowance(model, 1)

    def travel(journey: _Journey) -> _Journey:
        ends = climb(model, journey.starts, NEVER, journey.allowance, batcher)
        return _arrive(journey, ends, frame, model.domain, origins.audited.usual, stretch)

    journey, guesses = _launch(seed, frame, origins, stretch, allowance, batcher)
    journey = repeat_while(lambda journey: journey.unfinished, travel, journey, using=model)
    values = evaluate(model, guesses.theta, guesses.filled, batcher)
    x, places, mirrors, calls = _land(origins, frame, surrogate.window, journey, guesses, values)
    batch = weigh(surrogate, origins.proposed.density, x, np.int32(VISITS + GUESSES), batcher)
    *appraisal, camps = appraise(origins, batch, places.log_density, places.log_volume)
    return Report(Scouts(batch, *appraisal), camps, mirrors, calls)


@stage(work="brief", static=("batcher",))
def _launch(
    seed: jax.Array, frame: Frame, origins: Origins, stretch: Any, allowance: Any, batcher: Batcher
) -> tuple[_Journey, _Guesses]:
    region, mixture, proposed, batch, audited, camps, mirrors = origins
    unit_seed, copy_seed, jump_seed = chance.split(seed, 3)
    unit = chance.uniform(unit_seed, (CLIMBERS + GUESSES, _COMPANIONS + 1))
    component = proposed.tries.component[proposed.places]
    solid = jnp.minimum(jnp.exp(audited.log_weights - audited.log_mean), 4)
    picked = choice(solid * mixture.shares[component] ** -_FLATTENING, unit[:, 1:])
    home = take(mixture, component[picked[:, 0]])

    points = frame.from_frame(batch.x[picked[:CLIMBERS]])
    roaming = (unit[:, 0] < _ROAMING_SHARE) & jnp.resize(jnp.isfinite(camps.promise), (len(unit),))
    # The order is rotated, so that no camp always makes the same kind of jump.
    pitched = jnp.maximum(jnp.isfinite(camps.promise).sum(), 1)
    camps = take(camps, (jnp.arange(CLIMBERS) + jnp.int32(unit[0, 0] * 2**16)) % pitched)
    bases = choose(roaming[:CLIMBERS], camps.theta, points[:, 0])
    jumps = jumps_from(jump_seed, region, points, bases, matmul(frame.basis, home.factor[:CLIMBERS]))
    size, slot = points.shape[2], jnp.arange(SLOTS)
    count = CLIMBERS >> (audited.efficiency > jnp.array([_HARD_EFFICIENCY, _SIMPLE_EFFICIENCY])).sum()
    count = jnp.minimum(count, allowance // (stretch * STEPS * (1 + size)) + 2)
    # A walker's first climb only has to find the metric.
    steps = jnp.where(jumps.heading.any(1), stretch, stretch * STEPS) * (slot < count)
    starts = Starts.tethered(jumps.theta, steps, jumps.tether)

    originals = picked[CLIMBERS:, 0]
    copied = choose(roaming[CLIMBERS:], jnp.resize(camps.theta, (GUESSES, size)), batch.theta[originals])
    maps = mirrors.among(guess_maps(copy_seed, region.domain, copied), unit[CLIMBERS:, -2:].T)
    guesses = maps.within(region.domain, copied)
    guessed = jnp.minimum(batcher.affordable(allowance // 2, GRAIN), GUESSES)
    # A copy of a draw stands for as much as the draw's component. A camp's is given a small patch.
    log_original = (audited.log_weights + batch.log_proposal - audited.log_mean)[originals]
    log_volume = jnp.where(
        roaming[CLIMBERS:], -home.log_height[CLIMBERS:], jnp.log(home.mass[CLIMBERS:]) - log_original
    )
    known = jnp.where(audited.probed[originals], log_original + audited.log_mean, jnp.nan)
    known = jnp.where(roaming[CLIMBERS:], jnp.resize(camps.log_density, (GUESSES,)), known)
    known = jnp.where((guesses == copied).all(1), jnp.nan, known)
    left = jnp.int32(allowance - batcher.padded(guessed, GRAIN))
    nowhere = jnp.zeros(VISITS)
    places = _Places(jnp.tile(points[0, 0], (VISITS, 1)), nowhere - jnp.inf, nowhere)
    walkers = Walkers.at(starts, jumps.heading * (slot < count)[:, None])
    journey = _Journey(
        starts, walkers, places, jumps.spread, jnp.int32(0), left, Calls().plus(Calls()), left > -1
    )
    return journey, _Guesses(pad(guesses), jnp.int32(guessed), maps, known, log_volume)


@stage(work="brief")
def _arrive(
    journey: _Journey, ends: Ends, frame: Frame, domain: Domain, usual: jax.Array, stretch: Any
) -> _Journey:
    local, tether, size = ends.local, journey.starts.tether, len(frame.centre)
    log_frame = log_abs_diagonal(frame.basis)
    # The tether narrows the patch along each direction that it holds.
    held = jnp.minimum((tether / diagonal(local.root)) ** 2, 1)
    log_volume = (held * jnp.log(jnp.clip(tether * journey.spread, 1, LOOSE))).sum(1)
    log_volume += size / 2 * np.log(2 * np.pi).item() - log_abs_diagonal(local.root) - log_frame
    log_density = jnp.where(local.is_finite(), local.log_density + log_frame, -jnp.inf)
    places = write_at(journey.places, journey.legs * CLIMBERS, _Places(local.theta, log_density, log_volume))

    walkers, starts = walking.hop(journey.walkers, ends, usual - log_frame, domain, stretch * walking.STEPS)
    return _Journey(
        starts,
        walkers,
        places,
        journey.spread,
        journey.legs + 1,
        jnp.int32(journey.allowance - ends.planned),
        journey.calls.plus(ends.calls),
        (starts.steps > 0).any() & (journey.legs < walking.HOPS),
    )


@stage(work="brief")
def _land(
    origins: Origins, frame: Frame, window: Domain, journey: _Journey, guesses: _Guesses, values: Values
) -> tuple[jax.Array, _Places, Mirrors, Calls]:
    """All the places, first as a padded batch in the frame, and any symmetry that a guess has shown."""
    found = values.log_density[:GUESSES] + log_abs_diagonal(frame.basis)
    places = join(journey.places, _Places(guesses.theta[:GUESSES], found, guesses.log_volume))
    tolerance = _SAME_DENSITY + 16 * jnp.finfo(found.dtype).eps * jnp.abs(found)
    # A simple posterior needs few components, and would only be slowed by more.
    miss = jnp.abs(found - guesses.log_original)
    exact = (miss < tolerance) & (origins.audited.efficiency < _SIMPLE_EFFICIENCY)
    mirrors = origins.mirrors.without(miss > _REFUTING * tolerance)
    return (
        pad(frame.to_frame(window.wrap(places.theta))),
        places._replace(log_volume=nan_to_num(places.log_volume)),
        mirrors.with_one_of(guesses.maps, exact, origins.batch.theta[0], frame, origins.region.domain),
        journey.calls.plus(Calls(values.calls)),
    )
