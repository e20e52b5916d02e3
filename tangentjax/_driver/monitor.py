"""What a run knows of itself: its running estimates, and what finishing would cost."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.linalg import diagonal, matmul
from tangentjax._core.selecting import shares
from tangentjax._core.trees import record, static
from tangentjax._driver.ledger import Ledger, Spending
from tangentjax._driver.limits import Limits
from tangentjax._driver.training import Emulation, Training, blend
from tangentjax._estimate.audit import Audited
from tangentjax._estimate.errors import REMEMBERED_PROBES, ErrorCurve, error_limit
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import GRAIN

LEAST_ROUNDS, LEAST_DRAWS = 6, 3072  # of refinement, and in each of them
# Efficiencies: one that refinement hardly betters, a fair one, and one at which draws become worth keeping.
AMPLE_EFFICIENCY, FAIR_EFFICIENCY, POOR_EFFICIENCY = 0.82, 0.45, 0.3
MOST_OVERSAMPLING = 40  # draws for each sample
USUAL_SAMPLES = 100_000
_GOAL = 0.7  # the effective share of the samples
_THINNING_LOSS = 1.1  # of the effective size


def draws_for(num_samples: Any, efficiency: jax.Array, goal: Any = _GOAL) -> jax.Array:
    return num_samples * jnp.clip(_THINNING_LOSS * goal / efficiency, 1, MOST_OVERSAMPLING)


class Outcome(NamedTuple):
    """What a round found and spent."""

    x: jax.Array  # its draws
    audited: Audited
    tries: Any
    inside: jax.Array  # of those tries
    jumped: Any
    unreached: Any
    emulation: Emulation
    spent: Spending


@record
class Monitor:
    ledger: Ledger
    rounds: jax.Array
    refined: jax.Array  # rounds whose draws were not kept
    keeping: jax.Array
    running: jax.Array
    restarts: jax.Array
    exact: jax.Array
    by_values: jax.Array  # whether true values are cheaper than enough charts
    efficiency: jax.Array
    inside: jax.Array  # the share of tries within the bounds
    curve: ErrorCurve  # of the charts
    training: Training
    covariance: jax.Array  # (s, s), whitened
    unreached: jax.Array  # the mass that the latest jumps found
    missing: jax.Array  # the mass that the kept samples lack for that reason
    quiet: jax.Array  # rounds of jumps since they found any
    discoveries: jax.Array  # rounds in which they did

    smoothing: float = static(default=0.4)  # the newest round's share in a running estimate, ...
    quick_smoothing: float = static(default=0.7)  # ... and in that of the tries within the bounds
    least_quiet: int = static(default=3)  # rounds in which jumps must find nothing
    # An error this small for each of the first few parameters is lost in the noise of the usual samples.
    negligible_error: float = static(default=0.0025)
    first_few: int = static(default=7)
    least_goal: float = static(default=0.42)  # to which the goal falls, ...
    costly: float = static(default=2.5)  # ... if each sample would take over so many evaluations
    audit_reserve: float = static(default=0.15)  # of a small budget, for the final audit
    most_saved: float = static(default=0.4)  # of the budget, for finishing with a proposal that is still poor
    margin: float = static(default=1.2)  # on the cost of finishing, to set aside
    out_of_reach: float = static(
        default=1.5
    )  # that cost over what is left, at which saving for it is given up
    widest: float = static(default=1e10)  # whitened variance, beyond which a posterior runs off to infinity

    @classmethod
    def start(cls, calls: Calls, limits: Limits, size: int, training: Training) -> "Monitor":
        none, zero, no = jnp.int32(0), jnp.zeros(()), jnp.array(False)
        return cls(
            ledger=Ledger.start(calls),
            rounds=none,
            refined=none,
            keeping=no | (limits.rounds == 0),
            running=~no,
            restarts=none,
            exact=no | limits.exact,
            by_values=no | limits.exact,
            efficiency=zero + FAIR_EFFICIENCY,
            inside=zero + 1,
            curve=ErrorCurve.unknown(),
            training=training,
            covariance=jnp.eye(size),
            unreached=zero,
            missing=zero,
            quiet=none,
            discoveries=none,
        )

    def replace(self, **changes: Any) -> "Monitor":
        return dataclasses.replace(self, **changes)

    @property
    def size(self) -> int:
        return len(self.covariance)

    @property
    def runs_off(self) -> jax.Array:
        return ~(diagonal(self.covariance).sum() < self.widest)

    @property
    def share_with_charts(self) -> jax.Array:
        return jnp.where(self.exact, 1, self.curve.share_for(error_limit(self.size) / 2))

    @property
    def needed_share(self) -> jax.Array:
        """Of true values among the samples."""
        return jnp.minimum(self.share_with_charts, self.training.share_for(error_limit(self.size) / 2))

    @property
    def emulating(self) -> jax.Array:
        return self.needed_share < self.share_with_charts

    @property
    def may_emulate(self) -> jax.Array:
        return ~self.exact & ~self.training.barred

    @property
    def roughness(self) -> jax.Array:
        """The charts' squared error, over one that would not matter."""
        return self.curve.squared_error[0] / (self.negligible_error * min(self.size, self.first_few)) ** 2

    @property
    def quiet_needed(self) -> jax.Array:
        """The longer jumps have gone on finding mass, the longer they must fail to."""
        return self.least_quiet + jnp.minimum(self.discoveries >> 1, 3 * self.least_quiet)

    def left(self, limits: Limits) -> jax.Array:
        """In evaluations."""
        return limits.evaluations - self.ledger.calls.planned(self.size)

    def affordable_audit(self, limits: Limits) -> jax.Array:
        """The true values that kept draws may still take."""
        return jnp.minimum(self.left(limits), limits.most_audit - self.ledger.audit)

    def goal(self, limits: Limits) -> jax.Array:
        cost = draws_for(limits.num_samples, self.efficiency) * self.needed_share
        cost /= jnp.maximum(limits.num_samples, USUAL_SAMPLES)
        return jnp.clip(_GOAL * self.costly / cost, self.least_goal, _GOAL).astype(float)

    @jax.jit
    def finishing(self, limits: Limits) -> tuple[jax.Array, jax.Array]:
        """The draws and the evaluations that the samples would take with the atlas as it is."""
        draws = draws_for(limits.num_samples, self.efficiency, self.goal(limits))
        return draws, jnp.minimum(
            jnp.maximum(draws * self.needed_share, limits.least_audit), limits.most_audit
        )

    def spare(self, limits: Limits) -> jax.Array:
        """What refinement may still spend. If even one draw for each sample is out of reach, nearly all."""
        left, cost, budget = self.left(limits), self.finishing(limits)[1], limits.evaluations
        least = jnp.minimum(jnp.maximum(self.audit_reserve * budget, 2 * GRAIN), left)
        cheapest = jnp.minimum(cost, jnp.maximum(limits.num_samples * self.needed_share, limits.least_audit))
        saving = self.exact | ((self.refined >= LEAST_ROUNDS) & (cheapest <= self.out_of_reach * left))
        most = jnp.where(self.efficiency < POOR_EFFICIENCY, self.most_saved, 1) * budget
        lessons = jnp.minimum(jnp.minimum(cost, self.training.usual_cost), self.most_saved * budget)
        lessons *= self.may_emulate & (lessons > 2 * self.training.lesson) & (limits.most_audit > lessons)
        reserve = jnp.where(saving, jnp.minimum(self.margin * cost, most), jnp.maximum(least, lessons))
        reserve = jnp.where((cost <= limits.least_audit) & ~self.exact, jnp.minimum(reserve, least), reserve)
        return jnp.maximum(left - reserve, 0)

    def after(self, outcome: Outcome, found: jax.Array) -> "Monitor":
        """With a round's spending and its estimates. `found` is whether its jumps found mass that matters."""
        audited, x, probes = outcome.audited, outcome.x, outcome.audited.probed.sum(dtype=jnp.int32)
        # A batch cut short says less than a full one.
        rate = self.smoothing * jnp.minimum(outcome.inside.astype(float) / LEAST_DRAWS, 1)
        rate = jnp.where(self.rounds == 0, 1, rate) * (audited.efficiency > 0)
        weights = shares(audited.log_weights / 2)
        offsets = x - matmul(weights, x)
        inside = jnp.maximum(outcome.inside, 1).astype(float) / outcome.tries
        # New charts soon outdate an error.
        error_rate = jnp.where(self.keeping, rate, rate**0.5) * (probes > 0)
        # A small audit is noisy, and the large one that a false alarm calls for should settle the matter.
        error_rate = jnp.where(
            self.keeping & ~self.by_values, probes / (probes + REMEMBERED_PROBES), error_rate
        )
        return self.replace(
            ledger=self.ledger.after(outcome.spent, outcome.inside, self.keeping, self.size),
            rounds=self.rounds + 1,
            efficiency=jnp.exp(blend(jnp.log(self.efficiency), jnp.log(audited.efficiency), rate)),
            inside=blend(self.inside, inside, jnp.maximum(rate, self.quick_smoothing)),
            curve=blend(self.curve, audited.curve, error_rate * ~outcome.emulation.emulate),
            training=self.training.after(outcome.emulation, audited.curve, probes),
            covariance=blend(self.covariance, matmul(offsets.T * weights, offsets), rate),
            unreached=jnp.where(outcome.jumped, outcome.unreached, self.unreached),
            # A round that cannot afford its jumps counts too.
            quiet=jnp.where(found, 0, self.quiet + (outcome.jumped | (self.quiet < self.quiet_needed))),
            discoveries=self.discoveries + (found & (self.rounds > 1)),
        )
