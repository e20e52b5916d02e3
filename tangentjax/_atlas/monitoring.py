"""What a run knows of itself: its spending, its running estimates, and what finishing would cost."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.linalg import diagonal, matmul
from .._core.selecting import shares
from .._geometry.evaluation import GRAIN
from .._target.model import Calls
from .audit import REMEMBERED_PROBES, Audited, ErrorCurve
from .options import Limits, error_limit
from .sampling import Batch
from .tuition import LEAST_SAMPLES, Duties, Tuition

LEAST_ROUNDS, LEAST_DRAWS = 6, 3072  # of learning, and in each of them
# Efficiencies: one that learning hardly betters, a fair one, and one at which draws become worth keeping.
AMPLE_EFFICIENCY, FAIR_EFFICIENCY, POOR_EFFICIENCY = 0.82, 0.45, 0.3
QUIET_ROUNDS, _NEGLIGIBLE_MASS = 3, 3e-4  # in which scouts must find no more than this
MOST_OVERSAMPLING = 40  # draws for each sample
USUAL_SAMPLES = 100_000
# The effective share of the samples to aim at. It falls if they would cost over so many evaluations each.
_GOAL, _LEAST_GOAL, _COSTLY = 0.7, 0.42, 2.5
_THINNING_LOSS = 1.1  # of the effective size
_SMOOTHING, _QUICK_SMOOTHING = 0.4, 0.7  # the newest round's share in the running estimates
# An error this small for each of the first few parameters is lost in the noise of the usual samples.
_NEGLIGIBLE_ERROR, _FIRST_FEW = 0.0025, 7
_MOST_SAVED = 0.4  # of the budget, for finishing with a mixture that learning could still better
_RESERVE = 0.15  # of a small budget, for the final audit
_MARGIN, _OUT_OF_REACH = 1.2, 1.5  # on the cost of finishing: to set aside, and to give up saving for
_WIDEST = 1e10  # variance in the frame, beyond which a posterior is taken to run off to infinity


class Prices(NamedTuple):
    """In evaluations."""

    chart: Any
    scout_step: Any


class Ledger(NamedTuple):
    calls: Calls  # of the whole run
    learning: jax.Array  # evaluations since the search
    sites: jax.Array  # charts made since then
    charts: jax.Array  # against `Limits.charts`
    probes: jax.Array  # against `Limits.calls`
    audit: jax.Array  # against `Limits.most_audit`


class Outcome(NamedTuple):
    """What a round found and spent."""

    batch: Batch
    audited: Audited
    tries: Any
    inside: jax.Array  # of those tries
    scouted: Any
    unreached: Any
    duties: Duties
    probes: jax.Array
    scouts: Calls
    charts: Calls
    sites: Any


class Monitor(NamedTuple):
    ledger: Ledger
    rounds: jax.Array
    learned: jax.Array  # rounds whose draws were not kept
    keeping: jax.Array
    running: jax.Array
    restarts: jax.Array
    exact: jax.Array
    futile: jax.Array  # whether true values are cheaper than enough charts
    efficiency: jax.Array
    inside: jax.Array  # the share of tries within the bounds
    curve: ErrorCurve  # of the charts
    tuition: Tuition
    covariance: jax.Array  # (s, s), in the frame
    unreached: jax.Array  # the mass that the latest scouts found
    missing: jax.Array  # the mass that the kept samples lack for that reason
    quiet: jax.Array  # rounds of scouts since they found any
    discoveries: jax.Array  # rounds in which they did
    best_price: jax.Array
    stale: jax.Array  # rounds since that fell

    @classmethod
    def start(cls, calls: Calls, limits: Limits, size: int, tuition: Tuition) -> "Monitor":
        none, zero, no = jnp.int32(0), jnp.zeros(()), jnp.array(False)
        return cls(
            ledger=Ledger(calls, none, none, none, none, none),
            rounds=none,
            learned=none,
            keeping=no | (limits.rounds == 0),
            running=~no,
            restarts=none,
            exact=no | limits.exact,
            futile=no | limits.exact,
            efficiency=zero + FAIR_EFFICIENCY,
            inside=zero + 1,
            curve=ErrorCurve.unknown(),
            tuition=tuition,
            covariance=jnp.eye(size),
            unreached=zero,
            missing=zero,
            quiet=none,
            discoveries=none,
            best_price=zero + jnp.inf,
            stale=none,
        )

    @property
    def size(self) -> int:
        return len(self.covariance)

    @property
    def evaluations(self) -> jax.Array:
        return self.ledger.calls.evaluations(self.size)

    @property
    def runs_off(self) -> jax.Array:
        return ~(diagonal(self.covariance).sum() < _WIDEST)

    @property
    def share_with_charts(self) -> jax.Array:
        return jnp.where(self.exact, 1, self.curve.share_for(error_limit(self.size) / 2))

    @property
    def needed_share(self) -> jax.Array:
        """Of true values among the samples."""
        return jnp.minimum(self.share_with_charts, self.tuition.share_for(error_limit(self.size) / 2))

    @property
    def emulating(self) -> jax.Array:
        return self.needed_share < self.share_with_charts

    def may_emulate(self, limits: Limits) -> jax.Array:
        return (limits.num_samples >= LEAST_SAMPLES) & ~self.exact & ~self.tuition.barred

    @property
    def roughness(self) -> jax.Array:
        """The surrogate's squared error, over one that would not matter."""
        return self.curve.squared_error[0] / (_NEGLIGIBLE_ERROR * min(self.size, _FIRST_FEW)) ** 2

    @property
    def quiet_needed(self) -> jax.Array:
        """The longer scouts have gone on finding mass, the longer they must fail to."""
        return QUIET_ROUNDS + jnp.minimum((self.discoveries >> 1), 3 * QUIET_ROUNDS)

    def affordable_audit(self, limits: Limits) -> jax.Array:
        """The true values that kept draws may still take."""
        return jnp.minimum(limits.evaluations - self.evaluations, limits.most_audit - self.ledger.audit)

    def goal(self, limits: Limits) -> jax.Array:
        cost = draws_for(limits.num_samples, self.efficiency) * self.needed_share
        cost /= jnp.maximum(limits.num_samples, USUAL_SAMPLES)
        return jnp.clip(_GOAL * _COSTLY / cost, _LEAST_GOAL, _GOAL).astype(float)

    @jax.jit
    def finishing(self, limits: Limits) -> tuple[jax.Array, jax.Array]:
        """The draws and the evaluations that the samples would take with the atlas as it is."""
        draws = draws_for(limits.num_samples, self.efficiency, self.goal(limits))
        cost = jnp.minimum(jnp.maximum(draws * self.needed_share, limits.least_audit), limits.most_audit)
        return draws, cost

    def spare(self, limits: Limits) -> jax.Array:
        """What learning may still spend. If even one draw for each sample is out of reach, nearly all."""
        left, cost = limits.evaluations - self.evaluations, self.finishing(limits)[1]
        least = jnp.minimum(jnp.maximum(_RESERVE * limits.evaluations, 2 * GRAIN), left)
        cheapest = jnp.minimum(cost, jnp.maximum(limits.num_samples * self.needed_share, limits.least_audit))
        saving = self.exact | ((self.learned >= LEAST_ROUNDS) & (cheapest <= _OUT_OF_REACH * left))
        most = jnp.where(self.efficiency < POOR_EFFICIENCY, _MOST_SAVED, 1) * limits.evaluations
        lessons = jnp.minimum(jnp.minimum(cost, self.tuition.usual_cost), _MOST_SAVED * limits.evaluations)
        lessons *= (
            self.may_emulate(limits) & (lessons > 2 * self.tuition.lesson) & (limits.most_audit > lessons)
        )
        reserve = jnp.where(saving, jnp.minimum(_MARGIN * cost, most), jnp.maximum(least, lessons))
        reserve = jnp.where((cost <= limits.least_audit) & ~self.exact, jnp.minimum(reserve, least), reserve)
        return jnp.maximum(left - reserve, 0)

    def charged(self, calls: Calls) -> "Monitor":
        return self._replace(ledger=self.ledger._replace(calls=self.ledger.calls.plus(calls)))

    def after(self, outcome: Outcome) -> "Monitor":
        """With a round's spending and its estimates."""
        audited, x = outcome.audited, outcome.batch.x
        # A batch cut short says less than a full one.
        rate = _SMOOTHING * jnp.minimum(outcome.inside.astype(float) / LEAST_DRAWS, 1)
        rate = jnp.where(self.rounds == 0, 1, rate) * (audited.efficiency > 0)

        def blend(old: Any, new: Any, rate: jax.Array = rate) -> Any:
            return jax.tree.map(lambda a, b: jnp.where(rate > 0, a + rate * (b - a), a), old, new)

        weights = shares(audited.log_weights / 2)
        offsets = x - matmul(weights, x)
        inside = jnp.maximum(outcome.inside, 1).astype(float) / outcome.tries
        # New charts soon outdate an error.
        error_rate = jnp.where(self.keeping, rate, rate**0.5) * (outcome.probes > 0)
        # A small audit is noisy, and the large one that a false alarm calls for should settle the matter.
        by_size = outcome.probes / (outcome.probes + REMEMBERED_PROBES)
        error_rate = jnp.where(self.keeping & ~self.futile, by_size, error_rate)
        found = outcome.unreached > _NEGLIGIBLE_MASS
        return self._replace(
            ledger=self._charge(outcome),
            rounds=self.rounds + 1,
            efficiency=jnp.exp(blend(jnp.log(self.efficiency), jnp.log(audited.efficiency))),
            inside=blend(self.inside, inside, jnp.maximum(rate, _QUICK_SMOOTHING)),
            curve=blend(self.curve, audited.curve, error_rate * ~outcome.duties.emulate),
            tuition=self.tuition.after(outcome.duties, audited.curve, audited.probed.sum(dtype=jnp.int32)),
            covariance=blend(self.covariance, matmul(offsets.T * weights, offsets)),
            unreached=jnp.where(outcome.scouted, outcome.unreached, self.unreached),
            # A round that cannot afford its scouts counts too.
            quiet=jnp.where(found, 0, self.quiet + (outcome.scouted | (self.quiet < self.quiet_needed))),
            discoveries=self.discoveries + (found & (self.rounds > 1)),
        )

    def _charge(self, outcome: Outcome) -> Ledger:
        ledger, scouts = self.ledger, outcome.scouts
        audit, probes = outcome.probes * self.keeping, outcome.probes * ~self.keeping
        learning, steps = scouts.plus(outcome.charts).plus(Calls(probes)), scouts.jacobian + scouts.gradient
        return Ledger(
            ledger.calls.plus(learning).plus(Calls(audit)),
            ledger.learning + learning.evaluations(self.size),
            ledger.sites + outcome.sites,
            ledger.charts + outcome.sites + steps,
            ledger.probes + probes + scouts.alpha - steps,
            ledger.audit + audit,
        )


def draws_for(num_samples: Any, efficiency: jax.Array, goal: Any = _GOAL) -> jax.Array:
    return num_samples * jnp.clip(_THINNING_LOSS * goal / efficiency, 1, MOST_OVERSAMPLING)
