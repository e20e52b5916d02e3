"""From the prior to chains that mix: each explores by itself, and then all fit one map in growing windows."""

import math

import jax
import jax.numpy as jnp

from tangentjax._core.stages import stage
from tangentjax._core.trees import choose, settings
from tangentjax._transport.course import Course, Ensemble, Task, Terms, among
from tangentjax._transport.fitting import Fitter, Scored
from tangentjax._transport.hamiltonian import Point, Tuning, Window
from tangentjax._transport.strata import MOST_STRATA, Strata


def _recent(window: Window, course: Course) -> jax.Array:
    """Weights for the records: an exploring leg counts by its second half."""
    index, records = jnp.arange(len(window.log_ratio)), course.leg.records
    counts = (index < records) & (index >= course.leg.apart * records // 2)
    return counts / counts.sum(dtype=float)


def _mean(weights: jax.Array, values: jax.Array) -> jax.Array:
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return jnp.where(weights > 0, weights * values, 0).sum(0)


@settings
class Warmup:
    fitter: Fitter = Fitter()
    coldest: float = 1e-6  # beta, from which to 1 the chains' starts are spread
    exploring_records: int = 20
    least_steps: int = 8  # of an exploring trajectory
    most_exploring: int = 12  # legs of a wave
    most_waves: int = 8  # of starts
    wave_work: float = 100_000  # which the waves times the operations of a call stay within
    windows: tuple[int, ...] = (8, 8, 16, 16, 32, 64)  # trajectories
    linear_windows: int = 1  # whose draws are too far from the posterior to show its curvature
    most_adapting: int = 20  # legs, since a window is repeated while the chains drift
    share: float = 0.35  # of a budget; the exploration may take half of this
    lag: float = 10.0  # in log mass, by which a chain must trail another to be dropped, beyond their noise
    stray: float = 5.0  # robust deviations from the other chains, in some coordinate
    stuck: float = 0.2  # a chain's own factor on the step
    duration: float = 1.4  # of a trajectory, in the posterior's largest deviation
    most_steps: int = 512
    least_trajectories: int = 100  # for which a budget must leave room, however short they then are
    settling: int = 8  # trajectories, in which the step size finds its level

    def exploring_steps(self, size: int) -> int:
        """The step size falls as the fourth root of the size (Beskos et al. 2013)."""
        return round(self.least_steps * max(size / 100, 1) ** 0.25)

    def num_waves(self, operations: float) -> int:
        return int(min(max(self.wave_work / (1 + operations), 1), self.most_waves))

    def betas(self, count: int) -> jax.Array:
        return self.coldest ** jnp.linspace(1, 0, count)

    def _drift(self, window: Window, course: Course) -> jax.Array:
        """Each chain's, from the first half of a leg to the second, in deviations of the log density."""
        index, half = jnp.arange(len(window.log_ratio)), course.leg.records // 2
        first, second = (
            _mean((index // half == side) / half.astype(float), window.points.log_density) for side in (0, 1)
        )
        return jnp.nan_to_num(second - first, nan=jnp.inf) / math.sqrt(len(course.strata.origin) / 2)

    @stage
    def explored(self, course: Course, window: Window, terms: Terms) -> tuple[Course, jax.Array]:
        """Also says whether the exploration is over. A wave's first leg anneals, so it never is the last."""
        drift, waves = jnp.abs(self._drift(window, course)), course.waves
        affordable = course.affordable(course.warm_limit // 2, terms)
        is_poor = affordable < self.exploring_records / 2
        has_ended = (jnp.quantile(drift, 0.75) < 2) | is_poor | (course.turn + 1 >= self.most_exploring)
        has_ended &= course.turn > 0
        done = waves.done + has_ended
        is_over = has_ended & ((done >= len(waves.starts)) | (course.spent > course.warm_limit // 4))
        restarted, is_kept = self._restarted(course, window)
        is_counted = (drift < 3) & has_ended & (is_over | ~is_kept)
        waves = waves._replace(done=done, settled=waves.settled + is_counted.sum(dtype=jnp.int32))
        course, records = course._replace(waves=waves), jnp.clip(affordable, 4, self.exploring_records)
        anew = course._replace(ensemble=restarted).then(
            Task.EXPLORE, records, beta=jnp.where(is_kept, 1, self.betas(len(drift)))
        )
        onward = choose(has_ended, anew._replace(turn=jnp.int32(0)), course.then(Task.EXPLORE, records))
        return choose(is_over, course, onward), is_over

    def _restarted(self, course: Course, window: Window) -> tuple[Ensemble, jax.Array]:
        """The highest chain of each mode is kept, and the others take the next wave's starts."""
        (chains, tuning, transport), weights = course.ensemble, _recent(window, course)
        keeps, means = self._are_ahead(weights, window), _mean(weights, window.points.y)
        strata, is_crowded = Strata.of(*among((means, _mean(weights, (window.points.y - means) ** 2)), keeps))
        places = jax.vmap(strata.place)(means)
        height = jnp.where(keeps, _mean(weights, window.points.log_density), -jnp.inf)
        is_kept = keeps & (is_crowded | ~((places[:, None] == places) & (height[:, None] < height)).any(1))
        y = course.waves.starts[jnp.minimum(course.waves.done + 1, len(course.waves.starts) - 1)]
        fresh = Point(y, jnp.full(len(y), jnp.nan), jnp.zeros_like(y)), jnp.ones(len(y)), jnp.ones_like(y)
        chains, own, stiffness = choose(is_kept, (chains, tuning.own, tuning.stiffness), fresh)
        return Ensemble(chains, tuning._replace(own=own, stiffness=stiffness), transport), is_kept

    def _are_ahead(self, weights: jax.Array, window: Window) -> jax.Array:
        """For each chain, whether its rough log mass is not low, nor its density far behind with it."""
        points, size = window.points, window.points.y.shape[2]
        height = jnp.nan_to_num(_mean(weights, points.log_density), nan=-jnp.inf, neginf=-jnp.inf)
        squares, gap = _mean(weights, points.score**2), self.lag + 2 * math.sqrt(size) + size / 10
        stiffness = squares / jnp.nanmedian(squares, 0)
        # A chain that hardly moves seems to fill a great volume, unless the mean comes before the log.
        low, high = (height - size / 2 * x for x in (jnp.log(stiffness.mean(1)), jnp.log(stiffness).mean(1)))
        low = jnp.where(jnp.isfinite(low), low, -jnp.inf)
        is_behind = (jnp.minimum(height[:, None] - height, low[:, None] - low) > gap).any(0)
        return jnp.isfinite(low) & ~is_behind & ~(high < jnp.nanmedian(high) - gap)

    def _are_usual(
        self, means: jax.Array, variances: jax.Array, height: jax.Array, keeps: jax.Array, moves: jax.Array
    ) -> jax.Array:
        """A few strays would spoil the map for all. They keep their own steps, and may become strata."""
        squares, heights = (means - jnp.median(means, 0)) ** 2, (height - jnp.median(height)) ** 2
        is_usual = keeps & moves & (squares <= self.stray**2 * jnp.median(variances + 2 * squares, 0)).all(1)
        is_usual &= heights <= self.stray**2 * (means.shape[1] / 2 + jnp.median(heights))
        return jnp.where(is_usual.sum() >= len(keeps) // 2, is_usual, keeps)

    @stage
    def adapted(self, course: Course, window: Window, terms: Terms) -> Course:
        """Refits the map to the last leg, and then goes on warming up, or divides the space, or settles."""
        (chains, tuning, transport), points = course.ensemble, window.points
        weights, size, was_apart = _recent(window, course), len(course.strata.origin), course.leg.apart
        keeps, means = self._are_ahead(weights, window), _mean(weights, points.y)
        means, variances = among((means, _mean(weights, (points.y - means) ** 2)), keeps)
        is_usual = self._are_usual(
            means, variances, _mean(weights, points.log_density), keeps, was_apart | (tuning.own > self.stuck)
        )
        each = (weights[:, None] * is_usual / is_usual.sum()).ravel()
        y, score = (jnp.where(each[:, None] > 0, x.reshape(-1, size), 0) for x in (points.y, points.score))
        is_curved = course.level >= self.linear_windows
        transport, extent = self.fitter.fit(transport, Scored(y, score, each), terms.sizes, is_curved)

        drifts = among(self._drift(window, course), is_usual)
        is_steady = jnp.abs(drifts.mean()) < 0.5 + 3 * drifts.std() / len(drifts) ** 0.5
        level = course.level + (~was_apart & (is_steady | (course.turn >= self.most_adapting)))
        wanted = jnp.minimum(jnp.array(self.windows)[jnp.minimum(level, len(self.windows) - 1)], len(weights))
        step = jnp.where(was_apart, 0.5 * size**-0.25, tuning.step)
        chains, own = among((chains, jnp.where(was_apart, 1, tuning.own)), keeps)
        tuning = Tuning(
            step,
            own,
            tuning.stiffness,
            self.duration * extent,
            jnp.int32(wanted * self.exploring_steps(size) // 4),
        )
        ensemble = Ensemble(chains, tuning, transport)
        course = course._replace(ensemble=ensemble, level=level)
        records = jnp.minimum(wanted, course.affordable(course.warm_limit, terms))
        is_over = (level >= len(self.windows)) | (
            records < jnp.maximum(course.leg.records * ~was_apart / 2, 4)
        )

        is_whole, (strata, is_crowded) = course.strata.number == 1, Strata.of(means, variances)
        divided = course._replace(strata=strata, origin=ensemble)
        most_steps = jnp.clip(
            (course.limit - course.spent) // (terms.price * self.least_trajectories), 1, self.most_steps
        )
        tuning = tuning._replace(own=jnp.ones_like(own), most_steps=jnp.int32(most_steps))
        # Modes that are too many to weigh keep their chains, whose disagreement then flags the run.
        settling = course._replace(ensemble=Ensemble(among(chains, is_usual | is_crowded), tuning, transport))
        settling = settling.then(Task.SETTLE, self.settling)
        last = choose(
            is_whole & ~was_apart & (divided.strata.number > 1), self.entered(divided, terms), settling
        )
        onward = choose(is_over, last, course.then(Task.ADAPT, records))
        return choose(jnp.isfinite(chains.log_density).any(), onward, course.then(Task.DONE, 0))

    @stage
    def entered(self, course: Course, terms: Terms) -> Course:
        """At the start of the current stratum, whose share of the budget goes as the root of its chains."""
        strata, origin = course.strata, course.origin
        places, every = jax.vmap(strata.place)(origin.chains.y), jnp.arange(MOST_STRATA)
        chains, own = among((origin.chains, origin.tuning.own), places == strata.current)
        claims = jnp.sqrt((places == every[:, None]).sum(1, dtype=float)) * (every >= strata.current)
        allowance = jnp.int32((terms.evaluations - course.spent) * claims[strata.current] / claims.sum())
        tuning = origin.tuning._replace(
            own=own, most_steps=jnp.int32(2 * self.exploring_steps(len(strata.origin)))
        )
        course = course._replace(
            ensemble=Ensemble(chains, tuning, origin.transport),
            level=jnp.int32(self.linear_windows),
            limit=jnp.int32(course.spent + allowance),
            warm_limit=jnp.int32(course.spent + self.share * allowance),
            task=jnp.int32(Task.CLOSE),
        )
        return course.then(Task.ADAPT, self.windows[0])
