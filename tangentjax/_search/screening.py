"""Screens many points for basins that no climb has entered, at two values apiece.

Each point takes a small step towards its nearest known peak. If that is downhill, a valley lies between
them, and the point is worth a climb (the hill-valley test, Ursem 1999). The points come from the region, from
every temperature about the peaks, from the landmarks and from the prior's own draws.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance
from .._core.batching import Batcher
from .._core.factoring import invert_lower
from .._core.lean import nan_to_num
from .._core.linalg import diagonal_matrix, einsum, largest, transpose
from .._core.stages import stage
from .._core.trees import take
from .._geometry.evaluation import GRAIN, Values, evaluate, num_slots
from .._geometry.local import conditional_scale
from .._target.model import Calls, Model
from .climbing import NEVER, SLOTS, STEPS, USUAL_STEPS, Starts, step_allowance, step_price
from .landmarks import Landmarks
from .peaks import matter, offsets_from, squared_distances
from .state import Effort, Kind, Proposal, Search, Setting, evaluations_left

_REGION, _LEVEL, _LANDMARK, _DRAW = range(4)
# Where the points come from, in turn: as usual, and while the top is in doubt.
_SOURCES = (
    (_LANDMARK, _REGION, _LEVEL, _DRAW, _LEVEL, _LANDMARK, _REGION, _LEVEL),
    (_LANDMARK, _LANDMARK, _LEVEL, _DRAW, _LANDMARK, _LANDMARK, _REGION, _LANDMARK),
)
_TURN = len(_SOURCES[0])
_KNOWN = 32  # peaks that a point may be tested against
_STEP, _OWN_STEP = 1 / 64, 1 / 8  # of the way to the peak, and of the point's own scale if that is less
_SLIGHT_DROP = 1e-4  # in log density, beyond rounding
_SAME_HEIGHT = 0.1
_USUAL_CLIMBS = 16  # in a round, unless the top is in doubt
_FLAT = 0.01  # in log likelihood, over a peak's width


class _Points(NamedTuple):
    """Each has the leading axis of half the slots."""

    theta: jax.Array
    size: jax.Array  # the scale on which each was chosen
    source: jax.Array
    log_volume: jax.Array  # of the region there
    peak_height: jax.Array
    luck: jax.Array


def _num_probes(size: int) -> int:
    """The highest peak, and a point one width to each side along every axis. The number is even."""
    return 2 * (size + 1)


def _allowance(state: Search, effort: Effort, in_doubt: bool) -> jax.Array:
    allowed = effort.screening_in_doubt if in_doubt else effort.screening
    return jnp.minimum(allowed - state.screened, evaluations_left(state, effort) // 2)


def _is_due(in_doubt: bool, state: Search, effort: Effort, price: Any, batcher: Batcher) -> jax.Array:
    least = batcher.padded(_num_probes(len(state.resolution)) + 1, GRAIN)
    return (_allowance(state, effort, in_doubt) >= least) & (state.doubtful | (not in_doubt))


def _propose(in_doubt: bool, setting: Setting, state: Search) -> Proposal:
    seeds, model, landmarks, effort, batcher = setting
    doubt = np.bool_(in_doubt)
    points, theta, count = _lay_out(seeds[0], state, landmarks, model.prior.draws, effort, doubt, batcher)
    values = evaluate(model, theta, count, batcher)
    prices = step_price(model), step_allowance(model, 1)
    return _choose(state, points, values, count, doubt, landmarks.blurred, _least_fit(model), *prices)


def _least_fit(model: Model) -> float:
    """The log fit below which the data are far from the model, if the noise is known."""
    observation, count = model.observation, model.observation.ambient.size
    known = observation.form == "squares" and not observation.noise_varies
    return -(count + 10 * (2 * count) ** 0.5) / 2 if known else -np.inf


def _at_every_level(state: Search, turn: jax.Array, unit: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Draws from the leading peaks' Laplace approximations, widened up to the whole region, and their scales.

    A narrow mode beside a wide one wins in a tiny part of the prior, but in a fair part of one such draw.
    """
    peaks, size = state.peaks, len(state.resolution)
    origins = take(
        peaks.local, (turn * _TURN + jnp.arange(_TURN)) % jnp.maximum(matter(peaks.log_mass).sum(), 1)
    )
    axes = transpose(invert_lower(transpose(origins.root)))
    widths = jnp.linalg.norm(axes, axis=2)
    unit = unit.reshape(-1, _TURN, size + 1)
    widening = jnp.maximum((state.region.spread / widths).max(1, keepdims=True), 2) ** unit[..., -1:] ** 2
    theta = origins.theta + widening * einsum("pab,npb->npa", axes, chance.to_normal(unit[..., :-1]))
    return theta.reshape(-1, size), (widening * widths).reshape(-1, size)


def _nearest(state: Search, theta: jax.Array) -> jax.Array:
    """For each point, the leading peak whose Laplace approximation stands highest there."""

    def consider(index: Any, best: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        peak = take(state.peaks.local, index[None])
        height = peak.log_density - squared_distances(peak, theta, state.region.domain)[0] / 2
        return jnp.where(height > best[1], index, best[0]), jnp.fmax(height, best[1])

    count = jnp.isfinite(state.peaks.log_mass[:_KNOWN]).sum(dtype=jnp.int32)
    none = jnp.zeros(len(theta), jnp.int32), jnp.full(len(theta), -jnp.inf, theta.dtype)
    return jax.lax.fori_loop(jnp.int32(0), count, consider, none)[0]


@stage(static=("batcher",))
def _lay_out(
    seed: jax.Array,
    state: Search,
    landmarks: Landmarks,
    draws: jax.Array | None,
    effort: Effort,
    in_doubt: Any,
    batcher: Batcher,
) -> tuple[_Points, jax.Array, jax.Array]:
    """The points, the (slots, s) places to evaluate, which are probes and then pairs, and their number."""
    size, region, peaks, domain = len(state.resolution), state.region, state.peaks, state.region.domain
    index, highest = jnp.arange(num_slots(size) // 2), take(peaks.local, jnp.argmax(peaks.local.log_density))
    unit = chance.uniform(chance.fold(seed, ~state.screened), (len(index), 4 * size + 3))
    anywhere, which, along, fate = jnp.split(unit[:, :-3], 4, 1)
    share, luck = unit[:, -2:-1], unit[:, -1]
    source = jnp.array(_SOURCES)[jnp.int32(in_doubt), (index + index // _TURN) % _TURN][:, None]

    scattered = region.at(anywhere)
    tempered, tempered_size = _at_every_level(state, state.climbs, jnp.hstack([which, unit[:, -3:-2]]))
    # Some axes go to a landmark. The others stay at the top, or go anywhere.
    marked, marked_size = landmarks.pick(which, along)
    moves = fate < jnp.maximum(1.5 * share, fate.min(1, keepdims=True) + 1e-6)
    marked = jnp.where(moves, marked, jnp.where(along < 0.5, highest.theta, scattered))
    marked_size = jnp.where(
        moves, marked_size, jnp.where(along < 0.5, conditional_scale(highest.root), jnp.inf)
    )
    if draws is None:
        source, drawn = jnp.where(source == _DRAW, _REGION, source), scattered
    else:
        row = state.screened // (2 * _TURN) + index // _TURN
        source, drawn = (
            jnp.where((source == _DRAW) & (row[:, None] >= len(draws)), _REGION, source),
            draws[row],
        )
    cases = [source == each for each in (_LEVEL, _LANDMARK, _DRAW)]
    theta = domain.wrap(jnp.select(cases, [tempered, marked, drawn], scattered))
    inside = (theta >= domain.lower) & (theta <= domain.upper) & jnp.isfinite(theta)
    theta = jnp.where(inside, theta, scattered)
    own = jnp.where(inside, jnp.select(cases[:2], [tempered_size, marked_size], jnp.inf), jnp.inf)

    known, nearest = peaks.local, _nearest(state, theta)
    way = offsets_from(theta, known.theta[nearest], domain)
    partners = theta + way * jnp.minimum(_STEP, (_OWN_STEP * own / jnp.abs(way)).min(1, keepdims=True))

    steps = diagonal_matrix(conditional_scale(highest.root))
    probes = highest.theta + domain.limit(
        highest.theta, jnp.vstack([jnp.zeros((2, size)), steps, -steps]), 0.9
    )
    places = jnp.vstack([probes, jnp.stack([theta, partners], 1).reshape(-1, size)])[: num_slots(size)]
    places = domain.clip(jnp.where(jnp.isfinite(places), places, scattered[0]))
    # A round in doubt is short, since the next may find that the doubt is lifted.
    left = jnp.where(in_doubt, _allowance(state, effort, True), _allowance(state, effort, False))
    wanted = jnp.minimum(left, jnp.where(in_doubt, jnp.maximum(state.screened // 2, 8 * GRAIN), 2**30))
    count = jnp.minimum(batcher.affordable(jnp.maximum(wanted, len(probes) + GRAIN), GRAIN), num_slots(size))
    points = _Points(theta, own, source[:, 0], region.log_volume(anywhere), known.log_density[nearest], luck)
    return points, places, jnp.int32(count)


def _is_doubtful(log_fits: jax.Array, least_fit: Any) -> jax.Array:
    """From the probes: whether the top is a flat place or a poor fit, as on a vague prior's plateau."""
    changes = jnp.abs(log_fits[2:] - log_fits[0]).reshape(2, -1)
    return (changes < _FLAT).all(0).any() | ~(log_fits[0] > least_fit)


@stage(work="brief")
def _choose(
    state: Search,
    points: _Points,
    values: Values,
    count: jax.Array,
    in_doubt: Any,
    blurred: jax.Array,
    least_fit: Any,
    price: Any,
    stretch: Any,
) -> Proposal:
    probes = _num_probes(len(state.resolution))
    here, beside = (
        jnp.pad(values.log_density[probes:], (0, probes), constant_values=-jnp.inf).reshape(-1, 2).T
    )
    valid = jnp.isfinite(here)
    margin = _SLIGHT_DROP + 64 * jnp.finfo(here.dtype).eps * jnp.abs(here)
    apart = valid & ((beside < here - margin) | (here > points.peak_height + _SAME_HEIGHT))
    # On a plateau, any place where the model responds at all is worth a climb.
    wanted = apart | (in_doubt & valid & (points.source == _LANDMARK) & (beside > here + margin))
    # The highest and a blind choice take turns, since the foot of a tall peak can lie very low.
    highest = largest(jnp.where(wanted, nan_to_num(here - here.max()).clip(-1e30), -jnp.inf), SLOTS // 2)
    blind = largest(jnp.where(wanted, points.luck, -1).at[highest].set(-1), SLOTS // 2)
    chosen, slot = jnp.stack([highest, blind], 1).ravel(), jnp.arange(SLOTS)
    most = jnp.clip(count // (USUAL_STEPS * price), 2, jnp.where(in_doubt, SLOTS, _USUAL_CLIMBS))
    usable = wanted[chosen] & ((slot % 2 == 0) | (slot // 2 < wanted.sum() - SLOTS // 2))
    usable &= jnp.cumsum(usable) <= most
    starts = Starts.untethered(points.theta[chosen], stretch * STEPS * usable, points.size[chosen])

    # Half of a basin faces away from a known peak. The test counts as far as its finds are followed up.
    fair = (points.source == _REGION) & (jnp.arange(len(here)) < (count - probes) // 2)
    followed = ((usable & fair[chosen]).sum() + 1) / ((apart & fair).sum() + 1)
    log_fit = jnp.pad(values.log_fit[probes:], (0, probes))[::2]
    ratios = jnp.where(fair & valid, here - log_fit + points.log_volume, -jnp.inf)
    # Where the region is thinnest beside the prior, a share of the prior is the least likely to be hit.
    evenness = nan_to_num(jnp.exp(ratios - ratios.max()).sum() / (fair & valid).sum(), nan=1)
    state = state._replace(
        calls=state.calls.plus(Calls(values.calls)),
        screened=state.screened + count + jnp.int32(USUAL_STEPS * price * usable.sum()),
        trials=state.trials + (fair.sum() / 2 * jnp.minimum(followed, 1) * evenness).astype(here.dtype),
        doubtful=_is_doubtful(values.log_fit[:probes], least_fit),
        blurred=blurred,
    )
    return Proposal(state, starts, jnp.int32(NEVER))


KIND, IN_DOUBT = (Kind(partial(_is_due, in_doubt), partial(_propose, in_doubt)) for in_doubt in (False, True))
