"""When the emulator learns, and when it stands in for the charts.

Its examples are true values that are taken anyway, for kept draws or in a long spell of learning. It trains
whenever they have doubled. Until it has proved better than the charts, the batch after each training is a
small one in which every draw is audited.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .audit import REMEMBERED_PROBES, ErrorCurve

LEAST_SAMPLES = 25_000  # below which a run has no emulator, and none to compile
# True values, before its first training and in a trial. A whole prediction teaches far more than one number.
_LESSON, _LESSON_OF_PREDICTIONS = 3072, 1024
MOST_VALUES = 32 * _LESSON
_MOST_EARLY_VALUES = MOST_VALUES // 2  # the other slots are for the places where it proves to be wrong
_USUAL_LESSONS = 10
_GROWTH = 1.8  # short of two, since the number of draws within the bounds is not known ahead
_WORTH_STARTING = 4 * _LESSON  # true values that finishing would take
_WORTH_IMPROVING = 1.5  # lessons' worth of true values, that a better network could save
# The wide network takes over at so many examples, if the narrow one leaves this share to the model and that
# comes to so many calls. It trains again after as many more examples, if half as many calls are at stake.
_WIDE_LESSON, _POOR_SHARE, _WORTH_WIDENING = 16384, 0.5, 40_000
_HOPELESS_SHARE = 0.9  # a narrow network that leaves this much after so many examples is trained no more
_LEAST_SHARE = 0.03  # of emulated draws, to audit


class Standing(NamedTuple):
    """Of the emulator in a run."""

    allowed: jax.Array  # whether it may train and stand in
    likely: jax.Array  # whether charts will not do
    early: jax.Array  # whether the run is still learning, and has taken long enough for its values to matter
    in_use: jax.Array
    audited: jax.Array  # true values for kept draws, so far
    may_widen: jax.Array


class Duties(NamedTuple):
    """The emulator's part in one round."""

    train: jax.Array
    emulate: jax.Array
    remember: jax.Array
    pilot: jax.Array  # whether to fit its decoder first
    trial: jax.Array  # whether the round is for its examples or its error, and so audited in full
    wide: jax.Array  # whether these fall to the wide network
    afresh: jax.Array  # whether that one of the two is untrained


class Tuition(NamedTuple):
    values: jax.Array  # its examples
    trained_on: jax.Array
    curve: ErrorCurve
    barred: jax.Array  # for the rest of the run
    decodes: jax.Array  # whether it has a decoder, and so learns predictions
    widened: jax.Array  # whether the wide network has taken over

    @classmethod
    def start(cls, barred: Any, decodes: Any) -> "Tuition":
        none, no = jnp.int32(0), jnp.array(False)
        return cls(none, none, ErrorCurve.unknown(), jnp.asarray(barred), jnp.asarray(decodes), no)

    @property
    def lesson(self) -> jax.Array:
        return jnp.int32(jnp.where(self.decodes, _LESSON_OF_PREDICTIONS, _LESSON))

    @property
    def usual_cost(self) -> jax.Array:
        """In true values, of a run that finishes on the emulator."""
        return _USUAL_LESSONS * self.lesson

    def share_for(self, error: float) -> jax.Array:
        """Of true values, if the emulator stands in for the rest."""
        return jnp.where(self.trained_on > 0, jnp.maximum(self.curve.share_for(error), _LEAST_SHARE), 1)

    def duties(self, stand: Standing, draws: jax.Array, share: jax.Array, available: jax.Array) -> Duties:
        """Finishing would take true values for a `share` of so many `draws`, and so many are `available`."""
        allowed, likely, early, in_use, audited, may_widen = stand
        new, lesson = self.trained_on == 0, self.lesson
        cost, avoidable = draws * share, draws * (share - _LEAST_SHARE)
        useful = allowed & jnp.where(new, cost > _WORTH_STARTING, avoidable > _WORTH_IMPROVING * lesson)
        # Examples from learning do not count towards a doubling, or they would leave too few trainings.
        free = jnp.maximum(self.values - audited, 0) * ~new
        hopeful = (self.trained_on < _WIDE_LESSON) | (share < _HOPELESS_SHARE)
        due = jnp.where(
            self.widened,
            (self.values >= self.trained_on + _WIDE_LESSON) & (avoidable > _WORTH_WIDENING / 2),
            (self.values - free >= _GROWTH * jnp.maximum(self.trained_on - free, lesson / 2)) & hopeful,
        )
        outgrown = (self.values >= _WIDE_LESSON) & (share > _POOR_SHARE) & (avoidable > _WORTH_WIDENING)
        outgrown &= may_widen & self.decodes & ~new & ~self.widened
        train = useful & (due | outgrown) & (in_use | (available >= lesson / 2))
        widen = train & outgrown
        gather = useful & new & ~due & (available + self.values >= 2 * lesson)
        expected = likely & new & (cost > _WORTH_STARTING) & (available >= 2 * lesson)
        collect = early & expected & (self.values < _MOST_EARLY_VALUES)
        unready = self.decodes & (self.values == 0)
        remember = allowed & (useful | in_use) & (self.values < MOST_VALUES) & (gather | ~unready)
        return Duties(
            train,
            in_use | train,
            remember | collect,
            (gather | collect) & unready,
            gather | widen | (train & ~in_use),
            self.widened | widen,
            new | widen,
        )

    def after(self, duties: Duties, curve: ErrorCurve, probes: jax.Array) -> "Tuition":
        # A rare large miss counts against all the audits of this network, or one would set the share alone.
        earlier = jnp.maximum((self.values - self.trained_on) * ~duties.train, REMEMBERED_PROBES)
        rate = jnp.where(duties.trial, 1, probes / (probes + earlier)) * duties.emulate
        return self._replace(
            values=jnp.minimum(self.values + probes * duties.remember, MOST_VALUES),
            trained_on=jnp.where(duties.train, self.values, self.trained_on),
            widened=duties.wide,
            curve=jax.tree.map(
                lambda old, new: jnp.where(rate > 0, old + rate * (new - old), old), self.curve, curve
            ),
        )
