"""Fills the store with one stratum's draws, and goes on until they are effective enough."""

import jax
import jax.numpy as jnp

from tangentjax._core.stages import stage
from tangentjax._core.trees import choose, settings
from tangentjax._target.space.coordinates import Coordinates
from tangentjax._transport.bridge import Ladder, pushed
from tangentjax._transport.course import Course, Tally, Task, Terms
from tangentjax._transport.hamiltonian import Window
from tangentjax._transport.line import Line
from tangentjax._transport.store import Store


@settings
class Drawing:
    negligible: float = 15.0  # in log mass, by which a stratum must trail the others to be left out
    rows: tuple[float, float] = (0.1, 0.6)  # the least and the most of the store that a later stratum takes
    densest: float = 0.8  # the most effective draws to ask of one stored draw
    error: float = 0.025  # of a mean or a deviation, in deviations, that calls for more draws in any case
    growth: tuple[float, float] = (1.1, 4.0)  # the least and the most by which a run is lengthened at once
    rate: float = 0.02  # at which the step size goes on adapting
    # Of what is left, for the evidence: if one bridge will do, and if the log ratios are wider than `wide`.
    reserves: tuple[float, float] = (0.1, 0.3)
    wide: float = 7.0

    @stage(donate_argnums=2)
    def settled(self, course: Course, store: Store, window: Window, terms: Terms) -> tuple[Course, Store]:
        """The mean log ratio is above the stratum's log mass, by about half its variance."""
        ratios = jnp.where(
            jnp.arange(len(window.log_ratio))[:, None] < course.leg.records, window.log_ratio, jnp.nan
        )
        bound, width = jnp.nanmean(ratios), jnp.nanstd(ratios)
        others = jax.nn.logsumexp(course.results.log_mass)
        is_first, is_slight = course.strata.current == 0, bound < others - self.negligible
        share = jnp.clip(jax.nn.sigmoid(bound - width**2 / 2 - others), *self.rows)
        share = jnp.where(is_first, 1, jnp.nan_to_num(share, nan=self.rows[0]))
        store = store.vacated(store.owner >= 0, share * ~is_slight)

        reserve = jnp.where(width > self.wide, self.reserves[1], self.reserves[0])
        limit = jnp.int32(course.limit - reserve * (course.limit - course.spent))
        goal = share * jnp.minimum(terms.goal, self.densest * store.theta[..., 0].size)
        zero = jnp.zeros(())
        course = course._replace(
            tally=Tally(goal, limit, zero, zero, zero, course.tally.precision, course.spent),
            ladder=Ladder.empty(*course.ladder.upper.shape),
        )
        return choose(
            is_slight, course.then(Task.CLOSE, 0), self._next(course, store, 1.0, window, terms)
        ), store

    def _next(
        self, course: Course, store: Store, spacing: jax.Array | float, window: Window, terms: Terms
    ) -> Course:
        """If the budget runs short, the sweeps that are left share it, even if some then repeat."""
        waiting = store.waiting
        spacing = jnp.minimum(spacing, course.affordable(course.tally.limit, terms) / jnp.maximum(waiting, 1))
        return course.then(Task.DRAW, jnp.minimum(waiting, len(window.log_ratio)), spacing, rate=self.rate)

    @stage(donate_argnums=2)
    def drawn(
        self, course: Course, store: Store, window: Window, line: Line, terms: Terms
    ) -> tuple[Course, Store]:
        records, stratum = course.leg.records, course.strata.current
        store = store.written(jax.vmap(jax.vmap(line.to_box))(window.points.y)[0], records, stratum)
        ladder = course.ladder._replace(upper=pushed(course.ladder.upper, window.log_ratio, records))
        return self._next(course._replace(ladder=ladder), store, course.leg.spacing, window, terms), store

    @stage(donate_argnums=2)
    def reviewed(
        self, course: Course, store: Store, window: Window, coordinates: Coordinates, terms: Terms
    ) -> tuple[Course, Store]:
        """Once the store is full."""
        stratum, tally = course.strata.current, course.tally
        own = store.owner == stratum
        precision = store.precision(stratum, coordinates, course.is_heavy)
        course, floor = course._replace(tally=tally._replace(precision=precision)), 0.5 / precision.rows
        # A longer run is thinned more, so not all of it counts.
        wanted = (1 / precision.ess - floor) / (1 / tally.goal - floor)
        wanted = jnp.maximum(wanted, (precision.errors.max() / self.error) ** 2 * tally.goal / terms.goal)
        most = 1 + course.affordable(tally.limit, terms) / jnp.maximum(tally.trajectories, 1)
        factor = jnp.minimum(jnp.clip(1.05 * wanted, *self.growth), most)
        goes_on = (wanted > 1) & (factor >= self.growth[0])
        store = store.vacated(own, jnp.where(goes_on, 1 - 1 / factor, 0))
        longer = self._next(course, store, course.leg.spacing * factor, window, terms)
        return choose(goes_on, longer, course.then(Task.DIRECT, 0)), store
