"""When the emulator learns, and when it stands in for the charts.

Kept draws that need true values anyway are its examples. It trains whenever they have doubled. Until it has
proved better than the charts, the batch after each training is a small one in which every draw is audited.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .audit import REMEMBERED_PROBES, ErrorCurve

LEAST_SAMPLES = 25_000  # below which a run has no emulator, and none to compile
LESSON = 3072  # true values, before its first training and in a trial
MOST_VALUES = 16 * LESSON
USUAL_COST = 10 * LESSON
_GROWTH = 1.8  # short of two, since the number of draws within the bounds is not known ahead
_WORTH_STARTING, _WORTH_IMPROVING = 4 * LESSON, 2 * LESSON  # true values that finishing would take
_LEAST_SHARE = 0.03  # of emulated draws, to audit


class Duties(NamedTuple):
    """The emulator's part in one round."""

    train: jax.Array
    emulate: jax.Array
    remember: jax.Array
    trial: jax.Array  # whether the round is for its examples or its error, and so audited in full
    expected: jax.Array  # whether a later round is likely to train it for the first time


class Tuition(NamedTuple):
    values: jax.Array  # its examples
    trained_on: jax.Array
    curve: ErrorCurve
    barred: jax.Array  # for the rest of the run

    @classmethod
    def start(cls, barred: Any) -> "Tuition":
        return cls(jnp.int32(0), jnp.int32(0), ErrorCurve.unknown(), jnp.asarray(barred))

    def share_for(self, error: float) -> jax.Array:
        """Of true values, if the emulator stands in for the rest."""
        return jnp.where(self.trained_on > 0, jnp.maximum(self.curve.share_for(error), _LEAST_SHARE), 1)

    def duties(
        self, allowed: jax.Array, likely: jax.Array, in_use: jax.Array, cost: jax.Array, available: jax.Array
    ) -> Duties:
        """`cost` is in the true values that finishing would take, of which so many are `available`."""
        new = self.trained_on == 0
        useful = allowed & (cost > jnp.where(new, _WORTH_STARTING, _WORTH_IMPROVING))
        due = self.values >= _GROWTH * jnp.maximum(self.trained_on, LESSON / 2)
        train = useful & due & (in_use | (available >= LESSON / 2))
        gather = useful & new & ~due & (available + self.values >= 2 * LESSON)
        remember = allowed & (useful | in_use) & (self.values < MOST_VALUES)
        expected = likely & new & (cost > _WORTH_STARTING) & (available >= 2 * LESSON)
        return Duties(train, in_use | train, remember, gather | (train & ~in_use), expected)

    def after(self, duties: Duties, curve: ErrorCurve, probes: jax.Array) -> "Tuition":
        rate = jnp.where(duties.trial, 1, probes / (probes + REMEMBERED_PROBES)) * duties.emulate
        return self._replace(
            values=jnp.minimum(self.values + probes * duties.remember, MOST_VALUES),
            trained_on=jnp.where(duties.train, self.values, self.trained_on),
            curve=jax.tree.map(
                lambda old, new: jnp.where(rate > 0, old + rate * (new - old), old), self.curve, curve
            ),
        )
