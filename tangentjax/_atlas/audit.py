"""Calls the model at some of a batch's draws, to measure the surrogate's error and to correct it.

The draws are chosen with known probabilities, so sums over them are unbiased (Horvitz and Thompson 1952).
As the audited share grows, the weights pass smoothly from the surrogate's to the model's own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.lean import interp, log_sum_exp, nan_to_num
from .._core.linalg import largest
from .._core.selecting import compact, inclusion_probabilities, systematic
from .._core.stages import stage
from .._geometry.evaluation import GRAIN, Values, work_on_draws
from .._target.model import nan_to_impossible
from .leverage import leverage
from .sampling import Batch

# A draw's chance goes by its weight, by the charts' disagreement, by remoteness from any chart, and evenly.
# Only the last two can find mass where every chart agrees that there is none.
_BY_WEIGHT, _BY_DISAGREEMENT, _BY_REMOTENESS, _EVENLY = 0.4, 0.45, 0.08, 0.07
_SHARPENING = 0.27  # goes from the first to the second, where disagreement is a good guide to the error
_TELLING = 100.0  # a draw's leverage times its relative weight, for which its batch is audited in any case
_MOST_LEVERAGE = 1e4  # enough to make an audit certain
_OUTLIERS = 16  # so many draws may have any weight without starving the others of their chance
_RATES = 2.0 ** np.arange(-8, 5)  # times the chances; at the last every draw is audited
_LARGEST_LOG_WEIGHT = 30.0  # over the mean, so that squares stay within float32
REMEMBERED_PROBES = 512.0  # what a running estimate of the error is worth beside a new audit


class Probes(NamedTuple):
    theta: jax.Array  # (slots, s), the chosen ones first
    filled: jax.Array
    places: jax.Array  # (slots,), their places in the batch
    inclusion: jax.Array  # (slots,), of each draw in the batch
    chance: jax.Array  # (slots,), the same before it is scaled and capped


class ErrorCurve(NamedTuple):
    """The error that would remain at each of several audited shares."""

    share: jax.Array  # (rates,)
    squared_error: jax.Array  # (rates,), Hellinger

    @classmethod
    def unknown(cls) -> "ErrorCurve":
        return cls(jnp.asarray(np.minimum(_RATES, 1), float), jnp.zeros(len(_RATES)))

    @jax.jit
    def share_for(self, error: Any) -> jax.Array:
        """The least share that leaves no more than this error."""
        return interp(-(error**2), -self.squared_error, self.share) * (self.squared_error[0] > error**2)


class Sums(NamedTuple):
    """Over a batch, or many, in units of exp(log_scale)."""

    log_scale: jax.Array
    weight: jax.Array
    square: jax.Array
    missed: jax.Array  # the true weight less the surrogate's, at the draws that were not audited
    missed_variance: jax.Array
    squared_error: jax.Array  # of the root weights, at those draws
    unaudited: jax.Array  # their weight
    covered: jax.Array  # the weight of the batches that had any audit
    probes: jax.Array
    undefined: jax.Array  # draws of some weight on the surrogate, at which the model is NaN

    @classmethod
    def zero(cls) -> "Sums":
        return cls(jnp.full((), -1e30, float), *(jnp.zeros(()) for _ in range(9)))

    def plus(self, other: "Sums") -> "Sums":
        log_scale = jnp.maximum(self.log_scale, other.log_scale)
        powers = (1, 2, 1, 2, 1, 1, 1, 0, 0)
        a, b = (jnp.exp(sums.log_scale - log_scale) for sums in (self, other))
        parts = zip(self[1:], other[1:], powers, strict=True)
        return Sums(log_scale, *(x * a**power + y * b**power for x, y, power in parts))

    @property
    def true_weight(self) -> jax.Array:
        return self.weight * jnp.maximum(1 + jnp.where(self.covered > 0, self.missed / self.covered, 0), 1e-3)

    @property
    def error(self) -> jax.Array:
        """The Hellinger distance. Normalising the two densities apart would hide a false peak."""
        total = jnp.maximum(2 * self.covered + self.missed, self.covered)
        return jnp.minimum(jnp.sqrt(self.squared_error / total), 1)


class Audited(NamedTuple):
    log_weights: jax.Array  # (slots,), the model's own where it was called
    log_mean: jax.Array  # over the draws inside the bounds, unswayed by a few outliers
    usual: jax.Array  # the posterior mean of the log density, in the frame
    efficiency: jax.Array  # the effective share of those draws
    harm: jax.Array  # (slots,), each audited draw's squared error, over the mean weight
    probed: jax.Array  # (slots,)
    sums: Sums
    curve: ErrorCurve


def log_robust_mean(log_values: jax.Array, count: jax.Array) -> jax.Array:
    """Of the last axis, with the largest few cut down to the next."""
    top = log_values.max(-1, keepdims=True)
    leading = jnp.take_along_axis(log_values, largest(log_values - top, _OUTLIERS), -1)
    cap = jnp.where(jnp.isfinite(leading), leading, top).min(-1, keepdims=True)
    mean = log_sum_exp(jnp.minimum(log_values, cap)) - jnp.log(jnp.maximum(count, 1).astype(float))
    return jnp.where(jnp.isfinite(mean), mean, 0)


def _relative(log_values: jax.Array, log_scale: jax.Array) -> jax.Array:
    return jnp.exp(jnp.minimum(log_values - log_scale, _LARGEST_LOG_WEIGHT))


def _leverage(batch: Batch, relative_weights: jax.Array) -> jax.Array:
    """Far draws with invented weights can set a variance, and leave no mark on the Hellinger distance."""
    usual = jnp.minimum(nan_to_num(relative_weights), np.e)
    return leverage(batch.theta, usual / usual.sum())


@stage(work=lambda batch, *_: work_on_draws(batch.x))
def choose_probes(batch: Batch, share: Any, most: Any, offset: jax.Array, sharp: Any) -> Probes:
    """That `share` of the draws, rounded up to whole batches of calls, but at `most` so many."""
    possible = jnp.isfinite(batch.log_ratio)
    count, estimate = possible.sum(), batch.estimate
    disagreement = jnp.clip(estimate.disagreement, 1e-6, 8.0)
    log_parts = jnp.stack(
        [
            batch.log_weights,
            batch.log_weights + 2 * jnp.log(jnp.expm1(disagreement / 2)),
            jnp.where(possible, jnp.log(estimate.distance), -jnp.inf),
        ]
    )
    parts = jnp.minimum(
        _relative(log_parts, log_robust_mean(log_parts, count)[:, None]), 1 / _RATES[0].item()
    )
    chance = _BY_WEIGHT * parts[0] + _BY_DISAGREEMENT * parts[1] + _BY_REMOTENESS * parts[2] + _EVENLY
    chance += jnp.where(sharp, _SHARPENING * (parts[1] - parts[0]), 0)
    extra = parts[0] * (_leverage(batch, parts[0]) - 1)
    chance += _BY_WEIGHT * jnp.minimum(extra, _MOST_LEVERAGE)
    chance = jnp.where(possible, nan_to_num(chance, nan=1), 0)
    wanted = jnp.minimum(jnp.maximum(jnp.ceil(share * count / GRAIN), (extra > _TELLING).any()) * GRAIN, most)
    inclusion = inclusion_probabilities(chance, wanted)
    index, chosen = compact(systematic(inclusion, offset))
    return Probes(batch.theta[index], jnp.int32(jnp.minimum(chosen, wanted)), index, inclusion, chance)


@stage(work=lambda batch, *_: work_on_draws(batch.x))
def correct(batch: Batch, probes: Probes, values: Values) -> Audited:
    slots, possible = len(batch.x), jnp.isfinite(batch.log_ratio)
    count = possible.sum()
    places = jnp.where(jnp.arange(slots) < probes.filled, probes.places, slots)
    probed = jnp.zeros(slots, bool).at[places].set(True, mode="drop")
    log_fit = batch.estimate.log_fit.at[places].set(values.log_fit, mode="drop")
    log_weights = nan_to_impossible(log_fit + batch.log_ratio)
    log_mean = log_robust_mean(log_weights, count)
    log_scale = jnp.maximum(log_mean, log_weights.max() - _LARGEST_LOG_WEIGHT / 2)
    weights, approximate = _relative(log_weights, log_scale), _relative(batch.log_weights, log_scale)

    stands_for = jnp.where(probed, 1 / probes.inclusion, 0)
    others = stands_for - probed
    harm = (jnp.sqrt(weights) - jnp.sqrt(approximate)) ** 2 * _leverage(
        batch, _relative(log_weights, log_mean)
    )
    gap = weights - approximate
    sums = Sums(
        log_scale,
        weights.sum(),
        (weights**2).sum(),
        (others * gap).sum(),
        (others * stands_for * gap**2).sum(),
        (others * harm).sum(),
        jnp.where(probed, 0, weights).sum(),
        weights.sum() * (probes.filled > 0),
        probed.sum(dtype=weights.dtype),
        (probed & jnp.isnan(log_fit) & (approximate > 0.01)).sum(dtype=weights.dtype),
    )
    inclusions = jnp.minimum(jnp.asarray(_RATES, float)[:, None] * probes.chance, 1)
    remaining = ((1 - inclusions) * stands_for * harm).sum(1) / (2 * sums.true_weight)
    curve = ErrorCurve(
        inclusions.sum(1) / jnp.maximum(count, 1), jnp.minimum(nan_to_num(remaining, nan=1), 1)
    )
    # Truncated as the final weights are (Ionides 2008), so that one stray draw does not decide it.
    kept = jnp.minimum(_relative(log_weights, log_mean), 2 * jnp.sqrt(count))
    efficiency = nan_to_num(kept.sum() ** 2 / (kept**2).sum() / count)
    usual = jnp.where(kept > 0, kept * (log_weights + batch.log_proposal), 0).sum() / kept.sum()
    return Audited(log_weights, log_mean, usual, efficiency, harm, probed, sums, curve)
