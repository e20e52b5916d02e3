"""Screens many points for basins that no optimisation has entered, at two values apiece.

Each point takes a small step towards its nearest known peak. If that is downhill, a valley lies between them,
and the point is worth a start (the hill-valley test, Ursem 1999). The points come from the region, from every
temperature about the peaks, from the landmarks and from the prior's own draws.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import round_down, round_up
from tangentjax._core.factoring import invert_lower
from tangentjax._core.linalg import diagonal_matrix, einsum, largest, transpose
from tangentjax._core.sobol import to_normal
from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, flag
from tangentjax._core.trees import settings, take
from tangentjax._evaluation.evaluator import GRAIN, Evaluator, Values, num_slots
from tangentjax._geometry.local import conditional_scale
from tangentjax._search.archive import matter, squared_distances
from tangentjax._search.optimiser.multistart import SLOTS, STEPS, USUAL_STEPS, Starts
from tangentjax._search.starts.kind import StartKind
from tangentjax._search.starts.landmarks import Landmarks, Scales
from tangentjax._search.state import Effort, Search

_REGION, _LEVEL, _LANDMARK, _DRAW = range(4)
# Where the points come from, in turn: as usual, and while the top is in doubt.
_SOURCES = (
    (_LANDMARK, _REGION, _LEVEL, _DRAW, _LEVEL, _LANDMARK, _REGION, _LEVEL),
    (_LANDMARK, _LANDMARK, _LEVEL, _DRAW, _LANDMARK, _LANDMARK, _REGION, _LANDMARK),
)
_TURN = len(_SOURCES[0])


class Screened(NamedTuple):
    evaluations: jax.Array
    doubtful: jax.Array  # whether the top is a flat place or a poor fit, or has yet to be looked at
    blurred: jax.Array  # whether rounding hides some landmarks


class _Points(NamedTuple):
    """Each has the leading axis of half the slots."""

    theta: jax.Array
    size: jax.Array  # the scale on which each was chosen
    source: jax.Array
    log_volume: jax.Array  # of the region there
    peak_height: jax.Array
    lot: jax.Array  # a uniform number


def _num_probes(size: int) -> int:
    """The highest peak, and a point one width to each side along every axis. The number is even."""
    return 2 * (size + 1)


@settings
class Screening(StartKind):
    """With `in_doubt` it goes on, mostly at landmarks, while the top is flat or fits poorly."""

    in_doubt: bool = False
    operations: float = 1e9  # that it may spend, which is about a second of arithmetic
    least: int = 2048  # evaluations, however dear
    most: int = 2**18  # evaluations, however cheap
    least_in_doubt: int = 16384  # further evaluations, or half as many again if that is more
    budget_shares: tuple[float, float] = (0.05, 0.13)  # that it may take of one: as usual, and in doubt
    starts: int = 16  # in a step, unless the top is in doubt
    known_peaks: int = 32  # that a point may be tested against
    step: float = 1 / 64  # of the way to the peak
    own_step: float = 1 / 8  # of the point's own scale, if that is less
    slight_drop: float = 1e-4  # in log density, beyond rounding
    same_height: float = 0.1  # in log density
    flat: float = 0.01  # in log likelihood, over a peak's width
    scales: Scales = Scales()

    name = "screening"

    def init(self, size: int) -> Screened:
        return Screened(jnp.int32(0), jnp.array(True), jnp.array(False))

    def _allowance(self, search: Search, effort: Effort, in_doubt: Any) -> jax.Array:
        # With fewer parameters, fewer points lie as close together.
        most = min(self.most, 2 ** (14 + search.size))
        usual = jnp.int32(jnp.clip(self.operations / effort.operations, self.least, most))
        allowed = jnp.stack([usual, usual + jnp.maximum(usual // 2, self.least_in_doubt)])
        shares = jnp.int32(effort.budget * jnp.array(self.budget_shares))
        rationed = jnp.clip(shares, jnp.array([2 * GRAIN, self.least + GRAIN]), allowed)
        allowed = jnp.where(effort.has_budget, rationed, allowed)[jnp.int32(in_doubt)]
        return jnp.minimum(allowed - self.recall(search).evaluations, search.left(effort) // 2)

    def is_due(self, search: Search, effort: Effort) -> jax.Array:
        least = round_up(_num_probes(search.size) + 1, effort.grain)
        wanted = self.recall(search).doubtful | (not self.in_doubt)
        return wanted & (self._allowance(search, effort, self.in_doubt) >= least)

    def propose(
        self, unit: jax.Array, search: Search, evaluator: Evaluator, effort: Effort
    ) -> tuple[Search, Starts]:
        # The doubt is traced, so that both screenings share their stages.
        either, doubt, model = (
            dataclasses.replace(self, in_doubt=False),
            np.bool_(self.in_doubt),
            evaluator.model,
        )
        landmarks = self.scales.landmarks(model, search.region)
        points, theta, count = either._lay_out(unit, search, landmarks, model.prior.draws, effort, doubt)
        values, poor_fit = evaluator.values(theta, count), model.likelihood.poor_fit
        return either._choose(search, points, values, count, effort, doubt, landmarks.blurred, poor_fit)

    def faults(self, search: Search, effort: Effort) -> jax.Array:
        evaluations, doubtful, blurred = self.recall(search)
        unfinished = flag(Fault.SEARCH_UNFINISHED, doubtful & (evaluations < self.least - GRAIN))
        return unfinished | flag(Fault.ROUNDING, doubtful & blurred)

    def _nearest(self, search: Search, theta: jax.Array) -> jax.Array:
        """For each point, the leading peak whose Laplace approximation stands highest there."""

        def consider(index: Any, best: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            peak = take(search.peaks.local, index[None])
            height = peak.log_density - squared_distances(peak, theta, search.region.domain)[0] / 2
            return jnp.where(height > best[1], index, best[0]), jnp.fmax(height, best[1])

        count = jnp.isfinite(search.peaks.log_mass[: self.known_peaks]).sum(dtype=jnp.int32)
        none = jnp.zeros(len(theta), jnp.int32), jnp.full(len(theta), -jnp.inf, theta.dtype)
        return jax.lax.fori_loop(jnp.int32(0), count, consider, none)[0]

    @stage
    def _lay_out(
        self,
        unit: jax.Array,
        search: Search,
        landmarks: Landmarks,
        draws: jax.Array | None,
        effort: Effort,
        in_doubt: Any,
    ) -> tuple[_Points, jax.Array, jax.Array]:
        """The points, the (slots, s) places to evaluate (probes, then pairs), and their number."""
        size, region, domain, highest = search.size, search.region, search.region.domain, search.peaks.highest
        index, screened = jnp.arange(num_slots(size) // 2), self.recall(search).evaluations
        unit = unit.reshape(len(index), -1)[:, : 4 * size + 3]
        anywhere, which, along, fate = jnp.split(unit[:, :-3], 4, 1)
        source = jnp.array(_SOURCES)[jnp.int32(in_doubt), (index + index // _TURN) % _TURN][:, None]
        scattered = region.at(anywhere)
        tempered, tempered_size = _at_every_level(search, jnp.hstack([which, unit[:, -3:-2]]))
        # Some axes go to a landmark. The others stay at the top, or go anywhere.
        marked, marked_size = landmarks.pick(which, along)
        moves, stays = (
            fate < jnp.maximum(1.5 * unit[:, -2:-1], fate.min(1, keepdims=True) + 1e-6),
            along < 0.5,
        )
        marked = jnp.where(moves, marked, jnp.where(stays, highest.theta, scattered))
        marked_size = jnp.where(
            moves, marked_size, jnp.where(stays, conditional_scale(highest.root), jnp.inf)
        )
        row = screened // (2 * _TURN) + index // _TURN
        source = jnp.where(
            (source == _DRAW) & (row[:, None] >= (0 if draws is None else len(draws))), _REGION, source
        )
        drawn = scattered if draws is None else draws[row]
        cases = [source == each for each in (_LEVEL, _LANDMARK, _DRAW)]
        theta = domain.wrap(jnp.select(cases, [tempered, marked, drawn], scattered))
        inside = (theta >= domain.lower) & (theta <= domain.upper) & jnp.isfinite(theta)
        theta = jnp.where(inside, theta, scattered)
        own = jnp.where(inside, jnp.select(cases[:2], [tempered_size, marked_size], jnp.inf), jnp.inf)

        known, nearest = search.peaks.local, self._nearest(search, theta)
        way = domain.offsets(theta, known.theta[nearest])
        partners = theta + way * jnp.minimum(
            self.step, (self.own_step * own / jnp.abs(way)).min(1, keepdims=True)
        )
        steps = diagonal_matrix(conditional_scale(highest.root))
        probes = highest.theta + domain.limit(
            highest.theta, jnp.vstack([jnp.zeros((2, size)), steps, -steps]), 0.9
        )
        places = jnp.vstack([probes, jnp.stack([theta, partners], 1).reshape(-1, size)])[: num_slots(size)]
        places = domain.clip(jnp.where(jnp.isfinite(places), places, scattered[0]))
        # A step in doubt is short, since the next may find that the doubt is lifted.
        wanted = self._allowance(search, effort, in_doubt)
        wanted = jnp.where(in_doubt, jnp.minimum(wanted, jnp.maximum(screened // 2, 8 * GRAIN)), wanted)
        count = jnp.maximum(round_down(wanted, effort.grain), round_up(len(probes) + 1, effort.grain))
        points = _Points(
            theta, own, source[:, 0], region.log_volume(anywhere), known.log_density[nearest], unit[:, -1]
        )
        return points, places, jnp.minimum(count, num_slots(size))

    @stage
    def _choose(
        self,
        search: Search,
        points: _Points,
        values: Values,
        count: jax.Array,
        effort: Effort,
        in_doubt: Any,
        blurred: jax.Array,
        poor_fit: Any,
    ) -> tuple[Search, Starts]:
        probes, price = _num_probes(search.size), USUAL_STEPS * effort.step_price
        here, beside = (
            jnp.pad(values.log_density[probes:], (0, probes), constant_values=-jnp.inf).reshape(-1, 2).T
        )
        valid = jnp.isfinite(here)
        margin = self.slight_drop + 64 * jnp.finfo(here.dtype).eps * jnp.abs(here)
        apart = valid & ((beside < here - margin) | (here > points.peak_height + self.same_height))
        # On a plateau, any place where the model responds at all is worth a start.
        wanted = apart | (in_doubt & valid & (points.source == _LANDMARK) & (beside > here + margin))
        # The highest and a blind choice take turns, since the foot of a tall peak can lie very low.
        highest = largest(
            jnp.where(wanted, jnp.nan_to_num(here - here.max()).clip(-1e30), -jnp.inf), SLOTS // 2
        )
        blind = largest(jnp.where(wanted, points.lot, -1).at[highest].set(-1), SLOTS // 2)
        chosen, slot = jnp.stack([highest, blind], 1).ravel(), jnp.arange(SLOTS)
        usable = wanted[chosen] & ((slot % 2 == 0) | (slot // 2 < wanted.sum() - SLOTS // 2))
        usable &= jnp.cumsum(usable) <= jnp.clip(count // price, 2, jnp.where(in_doubt, SLOTS, self.starts))

        # Half of a basin faces away from a known peak. The test counts as far as its finds are followed up.
        fair = (points.source == _REGION) & (jnp.arange(len(here)) < (count - probes) // 2)
        followed = ((usable & fair[chosen]).sum() + 1) / ((apart & fair).sum() + 1)
        log_fit = jnp.pad(values.log_fit[probes:], (0, probes))[::2]
        ratios = jnp.where(fair & valid, here - log_fit + points.log_volume, -jnp.inf)
        # Where the region is thinnest beside the prior, a share of the prior is the least likely to be hit.
        evenness = jnp.nan_to_num(jnp.exp(ratios - ratios.max()).sum() / (fair & valid).sum(), nan=1)
        trials = (fair.sum() / 2 * jnp.minimum(followed, 1) * evenness).astype(here.dtype)

        top, changes = values.log_fit[0], jnp.abs(values.log_fit[2:probes] - values.log_fit[0]).reshape(2, -1)
        doubtful = (changes < self.flat).all(0).any() | ~(top > poor_fit)
        spent = self.recall(search).evaluations + count + jnp.int32(price * usable.sum())
        search = self.remember(search.charged(values.calls), Screened(spent, doubtful, blurred))
        starts = Starts.free(points.theta[chosen], STEPS * usable, points.size[chosen])
        return search._replace(trials=search.trials + trials), starts


def _at_every_level(search: Search, unit: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Draws from the leading peaks' Laplace approximations, widened up to the whole region, and their scales.

    A narrow mode beside a wide one wins in a tiny part of the prior, but in a fair part of one such draw.
    """
    peaks, size = search.peaks, search.size
    leading = jnp.maximum(matter(peaks.log_mass).sum(), 1)
    origins = take(peaks.local, (search.steps * _TURN + jnp.arange(_TURN)) % leading)
    axes = transpose(invert_lower(transpose(origins.root)))
    widths, unit = jnp.linalg.norm(axes, axis=2), unit.reshape(-1, _TURN, size + 1)
    widening = jnp.maximum((search.region.spread / widths).max(1, keepdims=True), 2) ** unit[..., -1:] ** 2
    theta = origins.theta + widening * einsum("pab,npb->npa", axes, to_normal(unit[..., :-1]))
    return theta.reshape(-1, size), (widening * widths).reshape(-1, size)
