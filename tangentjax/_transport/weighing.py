"""Chooses the legs that measure a stratum's mass: draws of q, and then rungs until a bridge reaches them."""

import jax
import jax.numpy as jnp

from tangentjax._core.stages import stage
from tangentjax._core.trees import choose, settings
from tangentjax._transport.bridge import pushed
from tangentjax._transport.course import Course, Task, Terms
from tangentjax._transport.hamiltonian import Window


def _count(ratios: jax.Array) -> jax.Array:
    return (~jnp.isnan(ratios[:, 0])).sum(dtype=jnp.int32)


@settings
class Weighing:
    records: int = 256  # on each side of a bridge
    error: float = 0.05  # in the last bridge, at which no further rung is needed
    gap: float = 2.0  # between rungs, in deviations of the log ratio
    effort: float = 0.5  # for the rungs, over what the draws cost
    least_records: int = 8  # at a rung
    burn_in: float = 8.0  # the draws' spacings, at each rung

    def _left(self, course: Course, terms: Terms) -> jax.Array:
        """The trajectories that the rungs may take."""
        tally = course.tally
        return course.affordable(jnp.minimum(course.limit, tally.end + self.effort * tally.cost), terms)

    @stage
    def weighed(self, course: Course, window: Window, terms: Terms) -> Course:
        """After a leg of either kind. A rung's first leg is its burn-in."""
        leg, ladder, length = course.leg, course.ladder, len(window.log_ratio)
        is_direct, beta, spacing = leg.direct, leg.beta[0], course.tally.trajectories / self.records
        ladder = ladder._replace(
            direct=pushed(ladder.direct, window.log_ratio, leg.records * is_direct),
            lower=pushed(ladder.lower, window.log_ratio, leg.records * (~is_direct & (leg.rate < 1))),
        )
        course = course._replace(ladder=ladder)
        room = (course.limit - course.spent) // terms.price
        direct = jnp.minimum(self.records - _count(ladder.direct), jnp.where(is_direct, room, 0))

        def rungs(ladder_length: jax.Array) -> jax.Array:
            return jnp.maximum(ladder_length / self.gap - 1, 1)

        have = _count(ladder.lower)
        each = (self._left(course, terms) + have) / rungs(ladder.length)
        more = jnp.where(is_direct, 0, jnp.int32(jnp.clip(each, self.least_records, self.records)) - have)
        more *= (have == 0) | (more >= self.least_records)

        ladder = choose(is_direct, ladder, ladder.descended(beta))
        joined, last = course._replace(ladder=ladder), ladder.last_bridge
        lower = ladder.beta * jnp.maximum(1 - self.gap / ladder.length, 0.5)
        can_go_on = joined.affordable(course.limit, terms) > 2 * self.least_records
        # A rung adds an error of its own.
        is_enough = last.error < jnp.maximum(self.error, ladder.so_far.error / 2)
        burn_in = jnp.clip(self.burn_in * jnp.sqrt(spacing) / 2, 4, jnp.maximum(each / 3, 4))
        down = joined.then(Task.DESCEND, 1, burn_in, lower)
        onward = choose(is_enough | ~can_go_on | ~(ladder.beta > 1e-4), joined.then(Task.CLOSE, 0), down)
        onward = choose(
            more > 0, course.then(Task.DESCEND, jnp.minimum(more, length), 1.0, beta, 0.05), onward
        )
        return choose(direct > 0, course.then(Task.DIRECT, jnp.minimum(direct, length)), onward)
