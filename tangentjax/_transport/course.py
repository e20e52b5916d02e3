"""What a run of the chains is asked for, and all that it knows."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.selecting import compact
from tangentjax._core.trees import T, record, static, take
from tangentjax._evaluation.calls import Calls
from tangentjax._transport.bridge import Ladder
from tangentjax._transport.hamiltonian import Leg, Point, Tuning
from tangentjax._transport.maps import Transport
from tangentjax._transport.store import Precision
from tangentjax._transport.strata import Strata


class Task(enum.IntEnum):
    """What the next leg is for. Checkpoints hold these numbers."""

    EXPLORE = 0
    ADAPT = 1
    SETTLE = 2
    DRAW = 3
    DIRECT = 4
    DESCEND = 5
    CLOSE = 6  # a stratum; it takes no trajectories
    DONE = 7


@record
class Terms:
    """Of the call."""

    evaluations: Any
    price: Any  # of one step of every chain
    goal: Any  # effective draws
    sizes: tuple[int, ...] = static()  # of the sites


class Ensemble(NamedTuple):
    chains: Point
    tuning: Tuning
    transport: Transport


class Tally(NamedTuple):
    """Of the present stratum's draws."""

    goal: jax.Array
    limit: jax.Array  # on the evaluations, by the time that they are done
    trajectories: jax.Array
    divergences: jax.Array
    cost: jax.Array  # evaluations
    precision: Precision
    end: jax.Array  # the run's evaluations after the latest of them


class Results(NamedTuple):
    """For each stratum."""

    log_mass: jax.Array
    error: jax.Array
    diverged: jax.Array  # the share of its trajectories
    precision: Precision


class Waves(NamedTuple):
    """The exploration's restarts."""

    starts: jax.Array  # (waves, chains, s)
    done: jax.Array
    settled: jax.Array  # starts that came to rest


class Course(NamedTuple):
    task: jax.Array
    leg: Leg
    legs: jax.Array  # so far
    turn: jax.Array  # legs of this task
    level: jax.Array  # in the warm-up's schedule
    ensemble: Ensemble
    origin: Ensemble  # from which each stratum starts
    strata: Strata
    waves: Waves
    is_heavy: jax.Array  # (layout.size,): whether the prior's tail is
    calls: Calls
    limit: jax.Array  # on the evaluations, by the end of the present stratum
    warm_limit: jax.Array  # and by the end of its warm-up
    tally: Tally
    ladder: Ladder
    results: Results

    @property
    def spent(self) -> jax.Array:
        return self.calls.planned(len(self.strata.origin))

    def affordable(self, limit: Any, terms: Terms) -> jax.Array:
        """The trajectories that fit under a limit on the evaluations."""
        return jnp.maximum(limit - self.spent, 0).astype(float) / (terms.price * self.ensemble.tuning.steps)

    def then(
        self, task: Task, records: Any, spacing: Any = 1.0, beta: Any = 1.0, rate: Any = 1.0
    ) -> "Course":
        """With its next leg."""
        old, one = self.leg, jnp.ones(())
        flags = (jnp.array(task == each) for each in (Task.EXPLORE, Task.ADAPT, Task.DIRECT))
        leg = Leg(jnp.int32(records), one * spacing, jnp.zeros_like(old.beta) + beta, one * rate, *flags)
        turn = jnp.where(self.task == task, self.turn + 1, 0)
        return self._replace(task=jnp.int32(task), leg=leg, turn=turn)


def among(chains: T, wanted: jax.Array) -> T:
    """Each chain that is not wanted becomes a copy of one that is."""
    (index, count), every = compact(wanted), jnp.arange(len(wanted))
    return take(chains, jnp.where(wanted | (count == 0), every, index[every % jnp.maximum(count, 1)]))
