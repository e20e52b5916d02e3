"""Scouts, which look for mass where the mixture does not go.

Draws seldom hit a thin ridge beyond the last component, and never another mode. So scouts jump far, and
return to the crest by a few tethered steps on the model itself. They camp where they land high, and most of
all where they find mass, so they roam over all high ground and follow up their finds. Others guess at
symmetric copies.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance
from .._core.batching import Batcher
from .._core.linalg import diagonal, largest, log_abs_diagonal, matmul
from .._core.selecting import choice, shares
from .._core.stages import stage
from .._core.trees import choose, join, take
from .._geometry.evaluation import GRAIN, Values, evaluate, pad
from .._geometry.frame import Frame
from .._search.climbing import NEVER, SLOTS, Ends, Starts, climb, step_allowance
from .._search.region import Region
from .._search.symmetries import Symmetries, guess_copies
from .._target.domain import Domain
from .._target.model import Calls, Model
from .audit import Audited
from .jumping import LOOSE, jumps_from
from .mirroring import Mirrors
from .mixture import Mixture
from .sampling import Batch, Proposed, weigh
from .surrogate import Surrogate

CLIMBERS, STEPS, GUESSES = SLOTS, 6, 2 * GRAIN
_HARD_EFFICIENCY, _SIMPLE_EFFICIENCY = 0.3, 0.5  # above each of these, half as many climbers will do
_FLATTENING = 0.7  # scouts leave from each component in proportion to its share to the power 1 - this
_ROAMING_SHARE = 0.7  # of the scouts, who leave from camps
_ROAMING_DEPTH = 4.0  # in log density below a usual draw, down to which they camp
_MOST_RARITY = 8.0  # deviations from the mean that count towards a camp's promise
_FADING = 0.3  # of a camp's promise, each round
# A place is uncovered, or remote, if a draw there would have this many times the mean weight.
_UNCOVERED_WEIGHT, _REMOTE_WEIGHT = 8.0, 100.0
_LEAST_MASS = 1e-5  # of a find
_CREST_HEIGHT = 1.0  # in log density, of a scout on the crest over a usual draw
_PRESUMED_MASS = 1.5e-3  # of a find that high
_MOST_PRESUMPTION = 1e3  # over the mass of the patch itself, so that the neck of a funnel does not count
_COMPANIONS = 24  # draws that a scout knows, which show it how far the posterior extends
_SAME_DENSITY = 1e-5  # or a few roundings, for a guess to be an exact symmetry


class Scouts(NamedTuple):
    """There are CLIMBERS + GUESSES, which fill the first slots of the batch."""

    batch: Batch
    log_density: jax.Array  # the model's own, normalised, in the frame
    need: jax.Array  # for a component there, which it gets if this exceeds 1
    unreached: jax.Array  # the mass that it has found, if no draw is likely to report it

    @classmethod
    def none(cls, like: Batch) -> "Scouts":
        zero: Any = np.zeros(CLIMBERS + GUESSES, like.x.dtype)
        return cls(like, zero, zero, zero)


class Camps(NamedTuple):
    """High places that scouts leave from. Those where they have lately found most are kept."""

    theta: jax.Array  # (CLIMBERS, s)
    log_density: jax.Array  # (CLIMBERS,), the model's own, in the frame
    promise: jax.Array  # (CLIMBERS,): it fades, and is -inf if there is no camp

    @classmethod
    def none(cls, size: int) -> "Camps":
        return cls(jnp.zeros((CLIMBERS, size)), jnp.zeros(CLIMBERS), jnp.zeros(CLIMBERS) - jnp.inf)


class Origins(NamedTuple):
    """What the scouts leave from."""

    region: Region
    mixture: Mixture
    proposed: Proposed
    batch: Batch
    audited: Audited
    camps: Camps
    mirrors: Mirrors


class Report(NamedTuple):
    scouts: Scouts
    camps: Camps
    mirrors: Mirrors
    calls: Calls


class _Launch(NamedTuple):
    starts: Starts
    allowance: jax.Array  # for the climbs
    guesses: jax.Array  # (slots, s)
    guessed: jax.Array
    maps: Symmetries
    log_original: jax.Array  # (GUESSES,): the density that a true copy has, in the frame, or NaN
    log_volume: jax.Array  # (GUESSES,)


def full_cost(step_price: Any) -> Any:
    """The most evaluations that a round of scouts can use."""
    return 2 * GUESSES + CLIMBERS * STEPS * step_price


def scout(
    seed: jax.Array, model: Model, surrogate: Surrogate, origins: Origins, allowance: Any, batcher: Batcher
) -> Report:
    """Spends at most `allowance` evaluations."""
    launch = _launch(seed, surrogate.frame, origins, step_allowance(model, STEPS), allowance, batcher)
    ends = climb(model, launch.starts, NEVER, launch.allowance, batcher)
    values = evaluate(model, launch.guesses, launch.guessed, batcher)
    x, landed, calls = _land(surrogate.frame, surrogate.window, launch, ends, values)
    batch = weigh(surrogate, origins.proposed.density, x, np.int32(CLIMBERS + GUESSES), batcher)
    *appraisal, camps = _appraise(origins, batch, *landed)
    mirrors = _note_symmetry(origins, surrogate.frame, launch, landed[0])
    return Report(Scouts(batch, *appraisal), camps, mirrors, calls)


@stage(work="brief", static_argnames="batcher")
def _launch(
    seed: jax.Array, frame: Frame, origins: Origins, steps: Any, allowance: Any, batcher: Batcher
) -> _Launch:
    region, mixture, proposed, batch, audited, camps, _ = origins
    unit_seed, copy_seed, jump_seed = chance.split(seed, 3)
    unit = chance.uniform(unit_seed, (CLIMBERS + GUESSES, _COMPANIONS + 1))
    component = proposed.tries.component[proposed.places]
    solid = jnp.minimum(jnp.exp(audited.log_weights - audited.log_mean), 4)
    picked = choice(solid * mixture.shares[component] ** -_FLATTENING, unit[:, 1:])
    home = take(mixture, component[picked[:, 0]])

    points = frame.from_frame(batch.x[picked[:CLIMBERS]])
    roaming = (unit[:, 0] < _ROAMING_SHARE) & jnp.resize(jnp.isfinite(camps.promise), (len(unit),))
    points = points.at[:, 0].set(choose(roaming[:CLIMBERS], camps.theta, points[:, 0]))
    theta, tether = jumps_from(jump_seed, region, points, matmul(frame.basis, home.factor[:CLIMBERS]))
    count = CLIMBERS >> (audited.efficiency > jnp.array([_HARD_EFFICIENCY, _SIMPLE_EFFICIENCY])).sum()
    count = jnp.minimum(count, allowance // (steps * (1 + theta.shape[1])) + 2)
    slot = jnp.arange(SLOTS)
    starts = Starts(theta, jnp.int32(steps * (slot < count)), tether, slot < 0)

    originals = picked[CLIMBERS:, 0]
    copied = choose(
        roaming[CLIMBERS:], jnp.resize(camps.theta, (GUESSES, theta.shape[1])), batch.theta[originals]
    )
    guesses, maps = guess_copies(copy_seed, region.domain, copied)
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
    return _Launch(starts, left, pad(guesses), jnp.int32(guessed), maps, known, log_volume)


@stage(work="brief")
def _land(
    frame: Frame, window: Domain, launch: _Launch, ends: Ends, values: Values
) -> tuple[jax.Array, tuple[jax.Array, jax.Array], Calls]:
    """The places, padded, and the log density and the log volume of a patch at each, all in the frame."""
    local, log_frame = ends.local, log_abs_diagonal(frame.basis)
    log_volume = len(frame.centre) / 2 * np.log(2 * np.pi).item() - log_abs_diagonal(local.root) - log_frame
    # The tether narrows the patch along each direction that it holds.
    held = jnp.minimum((launch.starts.tether / diagonal(local.root)) ** 2, 1).sum(1)
    log_volume += held * np.log(LOOSE).item()
    log_density = jnp.where(local.is_finite(), local.log_density, -jnp.inf)
    theta = window.wrap(jnp.concatenate([local.theta, launch.guesses[:GUESSES]]))
    landed = (
        jnp.concatenate([log_density, values.log_density[:GUESSES]]) + log_frame,
        jnp.nan_to_num(jnp.concatenate([log_volume, launch.log_volume])),
    )
    return pad(frame.to_frame(theta)), landed, ends.calls.plus(Calls(values.calls))


@stage(work="brief")
def _appraise(
    origins: Origins, batch: Batch, log_density: jax.Array, log_volume: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, Camps]:
    """The rest of `Scouts`, and the next camps."""
    proposed, audited, batch = origins.proposed, origins.audited, take(batch, slice(len(log_density)))
    height = log_density - audited.usual
    log_density -= audited.log_mean + jnp.log(proposed.filled.astype(float) / proposed.tries.number.sum())
    log_weight, own = log_density - batch.log_proposal, jnp.exp(jnp.minimum(log_density + log_volume, 0))

    # A patch can be a tiny part of a long sheet, so a scout that stands as high as the draws counts for more:
    # generously for placing a component, and as a part of a usual one for the verdict.
    def presumed(mass: Any) -> jax.Array:
        return jnp.clip(mass * jnp.exp(jnp.minimum(height - _CREST_HEIGHT, 0)), own, _MOST_PRESUMPTION * own)

    need = jnp.where(log_weight > np.log(_UNCOVERED_WEIGHT).item(), presumed(_PRESUMED_MASS) / _LEAST_MASS, 0)
    usual_mass = jnp.minimum(0.25 / origins.mixture.used.astype(float), _PRESUMED_MASS)
    unreached = jnp.where(log_weight > np.log(_REMOTE_WEIGHT).item(), presumed(usual_mass), 0)

    # A climber that stands high but finds nothing still outranks an old camp, and so they roam.
    roams = (height > -_ROAMING_DEPTH) & (jnp.arange(len(need)) < CLIMBERS)
    promise = jnp.where(need > 1, jnp.log(need) / 2 + jnp.log(log_weight), jnp.log(1.0 * roams))
    # What lies far from the usual draws is the likeliest to lead on, and shows most in a histogram.
    weights = shares(jnp.minimum(audited.log_weights, audited.log_mean + 1))
    mean = matmul(weights, origins.batch.theta)
    spread = jnp.sqrt(matmul(weights, (origins.batch.theta - mean) ** 2))
    promise += jnp.minimum(
        jnp.linalg.norm(jnp.nan_to_num((batch.theta - mean) / spread), axis=1), _MOST_RARITY
    )
    camps = join(
        Camps(batch.theta, height + audited.usual, promise),
        origins.camps._replace(promise=origins.camps.promise - _FADING),
    )
    return log_density, need, unreached, take(camps, largest(camps.promise, CLIMBERS))


@stage(work="brief")
def _note_symmetry(origins: Origins, frame: Frame, launch: _Launch, log_density: jax.Array) -> Mirrors:
    found = log_density[CLIMBERS:]
    tolerance = _SAME_DENSITY + 16 * jnp.finfo(found.dtype).eps * jnp.abs(found)
    # A simple posterior needs few components, and would only be slowed by more.
    exact = (jnp.abs(found - launch.log_original) < tolerance) & (
        origins.audited.efficiency < _SIMPLE_EFFICIENCY
    )
    return origins.mirrors.with_one_of(
        launch.maps, exact, origins.batch.theta[0], frame, origins.region.domain
    )
