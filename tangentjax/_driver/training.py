"""The training schedule: when a surrogate learns, and when it stands in for the charts.

Its examples are true values that are taken anyway, for kept draws or in a long spell of refinement. It trains
whenever they have nearly doubled, if a better fit could save more than a training costs. Until it has proved
better than the charts, the batch after each training is a small one in which every draw is audited.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.trees import record, static
from tangentjax._estimate.errors import REMEMBERED_PROBES, ErrorCurve
from tangentjax._surrogate.examples import MOST_EXAMPLES
from tangentjax._surrogate.surrogate import Surrogate


class Standing(NamedTuple):
    """Of the surrogates in a run."""

    allowed: jax.Array  # whether one may train and stand in
    likely: jax.Array  # whether charts will not do
    early: jax.Array  # whether the run is still refining, and has taken long enough for its values to matter
    in_use: jax.Array
    audited: jax.Array  # true values for kept draws, so far


class Emulation(NamedTuple):
    """A surrogate's part in one round."""

    train: jax.Array
    emulate: jax.Array
    remember: jax.Array
    pilot: jax.Array  # whether to fit the decoder first
    trial: jax.Array  # whether the round is for its examples or its error, and so audited in full
    level: jax.Array  # of the surrogate
    afresh: jax.Array  # whether it is untrained


@record
class Training:
    examples: jax.Array  # their number
    trained_on: jax.Array
    curve: ErrorCurve
    barred: jax.Array  # for the rest of the run
    level: jax.Array
    surrogates: tuple[Surrogate, ...] = static()
    decodes: bool = static()  # whether the examples hold predictions, each of which teaches many numbers
    lessons: tuple[int, int] = static(default=(3072, 1024))  # examples for a first training, without and with
    usual_lessons: int = static(default=10)  # of a run that finishes on a surrogate
    growth: float = static(
        default=0.8
    )  # of the examples; short of doubling, since a batch's yield is not known
    worth_starting: int = static(default=12_288)  # true values that finishing would take
    poor_share: float = static(default=0.5)  # of the draws left to the model, at which the next one is tried
    hopeless_share: float = static(default=0.9)  # the same, at which one is given up, ...
    fair_trial: int = static(default=16_384)  # ... after so many examples
    least_share: float = static(default=0.03)  # of emulated draws, to audit

    @classmethod
    def start(cls, surrogates: tuple[Surrogate, ...], decodes: bool) -> "Training":
        none = jnp.int32(0)
        return cls(none, none, ErrorCurve.unknown(), jnp.array(not surrogates), none, surrogates, decodes)

    def given_up(self) -> "Training":
        return dataclasses.replace(self, trained_on=0 * self.trained_on, barred=jnp.array(True))

    @property
    def lesson(self) -> int:
        return self.lessons[self.decodes]

    @property
    def usual_cost(self) -> int:
        """In true values."""
        return self.usual_lessons * self.lesson

    def share_for(self, error: float) -> jax.Array:
        """Of true values, if the surrogate stands in for the rest."""
        if not self.surrogates:
            return jnp.ones(())
        return jnp.where(self.trained_on > 0, jnp.maximum(self.curve.share_for(error), self.least_share), 1)

    def plan(self, stand: Standing, draws: jax.Array, share: jax.Array, available: Any) -> Emulation:
        """Finishing would take true values for a `share` of so many `draws`, and so many are `available`."""
        allowed, likely, early, in_use, audited = stand
        new, lesson, examples = self.trained_on == 0, self.lesson, self.examples
        cost, avoidable = draws * share, draws * (share - self.least_share)
        # Beyond the last surrogate stands one that nothing is worth.
        ladder = [(each.least_examples, each.training_cost) for each in self.surrogates] + [(0, 2**29)] * 2
        (least, price), (next_least, next_price) = jnp.array(ladder)[self.level + jnp.arange(2)]

        # Examples from refinement do not count towards a doubling, or they would leave too few trainings.
        paid_for = self.trained_on - jnp.maximum(examples - audited, 0)
        due = examples - self.trained_on >= self.growth * jnp.maximum(paid_for, jnp.maximum(least, lesson))
        due &= (self.trained_on < self.fair_trial) | (share < self.hopeless_share) | (self.level > 0)
        useful = allowed & jnp.where(
            new, cost > self.worth_starting, avoidable > jnp.minimum(price, 2 * lesson)
        )
        outgrown = ~new & (examples >= next_least) & (share > self.poor_share) & (avoidable > 2 * next_price)
        train = useful & ((due & (avoidable > price)) | outgrown) & (in_use | (available >= lesson / 2))
        promote = train & outgrown

        gather = useful & new & ~due & (available + examples >= 2 * lesson)
        expected = likely & new & (cost > self.worth_starting) & (available >= 2 * lesson)
        # Half of the slots are kept for the places where a surrogate proves to be wrong.
        collect = early & expected & (examples < MOST_EXAMPLES // 2)
        unready = (examples == 0) & self.decodes
        remember = allowed & (useful | in_use) & (examples < MOST_EXAMPLES) & (gather | ~unready)
        return Emulation(
            train=train,
            emulate=in_use | train,
            remember=remember | collect,
            pilot=(gather | collect) & unready,
            trial=gather | promote | (train & ~in_use),
            level=self.level + promote,
            afresh=new | promote,
        )

    def after(self, part: Emulation, curve: ErrorCurve, probes: jax.Array) -> "Training":
        # A rare large miss counts against all the audits of this fit, or one would set the share alone.
        earlier = jnp.maximum((self.examples - self.trained_on) * ~part.train, REMEMBERED_PROBES)
        rate = jnp.where(part.trial, 1, probes / (probes + earlier)) * part.emulate
        return dataclasses.replace(
            self,
            examples=jnp.minimum(self.examples + probes * part.remember, MOST_EXAMPLES),
            trained_on=jnp.where(part.train, self.examples, self.trained_on),
            level=part.level,
            curve=blend(self.curve, curve, rate),
        )


def blend(old: Any, new: Any, rate: jax.Array) -> Any:
    """A running estimate. At a rate of zero, `new` may be NaN."""
    return jax.tree.map(lambda a, b: jnp.where(rate > 0, a + rate * (b - a), a), old, new)
