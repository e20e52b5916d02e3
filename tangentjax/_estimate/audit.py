"""Calls the model at some of a batch's draws, to measure the surrogate's error and to correct it.

The draws are chosen with known probabilities, so sums over them are unbiased (Horvitz and Thompson 1952).
As the audited share grows, the weights pass smoothly from the surrogate's to the model's own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.linalg import largest
from tangentjax._core.selecting import compact, inclusion_probabilities, systematic
from tangentjax._core.stages import stage
from tangentjax._core.trees import settings
from tangentjax._estimate.errors import RATES, ErrorCurve, Sums
from tangentjax._estimate.leverage import Leverage
from tangentjax._estimate.weighing import Batch
from tangentjax._evaluation.evaluator import GRAIN
from tangentjax._target.model import nan_to_impossible

_OUTLIERS = 16  # so many draws may have any weight without starving the others of their chance
_LARGEST_LOG_WEIGHT = 30.0  # over the mean, so that squares stay within float32


class Probes(NamedTuple):
    theta: jax.Array  # (slots, s), the chosen ones first
    filled: jax.Array
    places: jax.Array  # (slots,), their places in the batch
    inclusion: jax.Array  # (slots,), of each draw in the batch
    chance: jax.Array  # (slots,), the same before it is scaled and capped


class Audited(NamedTuple):
    log_weights: jax.Array  # (slots,), the model's own where it was called
    log_mean: jax.Array  # over the draws inside the bounds, unswayed by a few outliers
    usual: jax.Array  # the posterior mean of the log density, in whitened coordinates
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
    mean = jax.nn.logsumexp(jnp.minimum(log_values, cap), -1) - jnp.log(jnp.maximum(count, 1).astype(float))
    return jnp.where(jnp.isfinite(mean), mean, 0)


def _relative(log_values: jax.Array, log_scale: jax.Array) -> jax.Array:
    return jnp.exp(jnp.minimum(log_values - log_scale, _LARGEST_LOG_WEIGHT))


@settings
class Audit:
    """A draw's chance has four parts. Only the last two find mass where no chart sees any."""

    by_weight: float = 0.4
    by_disagreement: float = 0.45  # among the charts, or among a surrogate's copies
    by_remoteness: float = 0.08  # from any chart
    evenly: float = 0.07
    sharpening: float = 0.27  # goes from the first to the second, where that is a good guide to the error
    newborn_probes: float = 3.0  # for each component in its first round, up to half of them all
    telling: float = 100.0  # a draw's leverage times its relative weight, for which its batch has an audit
    most_leverage: float = 1e4  # enough to make its own audit certain
    leverage: Leverage = Leverage()

    def _leverage(self, batch: Batch, relative_weights: jax.Array) -> jax.Array:
        """Far draws with invented weights can set a variance, and leave no mark on the Hellinger distance."""
        return self.leverage.of(batch.theta, jnp.minimum(jnp.nan_to_num(relative_weights), np.e))

    @stage
    def choose(
        self, batch: Batch, untried: jax.Array, share: Any, most: Any, offset: jax.Array, sharp: Any
    ) -> Probes:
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
            _relative(log_parts, log_robust_mean(log_parts, count)[:, None]), 1 / RATES[0].item()
        )
        chance = (
            self.by_weight * parts[0]
            + self.by_disagreement * parts[1]
            + self.by_remoteness * parts[2]
            + self.evenly
        )
        chance += jnp.where(sharp, self.sharpening * (parts[1] - parts[0]), 0)
        extra = parts[0] * (self._leverage(batch, parts[0]) - 1)
        chance += self.by_weight * jnp.minimum(extra, self.most_leverage)
        chance = jnp.where(possible, jnp.nan_to_num(chance, nan=1), 0)
        wanted = jnp.minimum(
            jnp.maximum(jnp.ceil(share * count / GRAIN), (extra > self.telling).any()) * GRAIN, most
        )
        # Wide charts can hide a narrow peak from the surrogate, and the component born there would starve.
        each = jnp.minimum(self.newborn_probes / jnp.maximum(wanted, 1), 1 / jnp.maximum(untried.sum(), 1))
        chance += possible * untried * count * each
        inclusion = inclusion_probabilities(chance, wanted)
        index, chosen = compact(systematic(inclusion, offset))
        return Probes(batch.theta[index], jnp.int32(jnp.minimum(chosen, wanted)), index, inclusion, chance)

    @stage
    def correct(self, batch: Batch, probes: Probes, true_log_fit: jax.Array) -> Audited:
        slots, possible = len(batch.x), jnp.isfinite(batch.log_ratio)
        count = possible.sum()
        places = jnp.where(jnp.arange(slots) < probes.filled, probes.places, slots)
        probed = jnp.zeros(slots, bool).at[places].set(True, mode="drop")
        log_fit = batch.estimate.log_fit.at[places].set(true_log_fit, mode="drop")
        log_weights = nan_to_impossible(log_fit + batch.log_ratio)
        log_mean = log_robust_mean(log_weights, count)
        log_scale = jnp.maximum(log_mean, log_weights.max() - _LARGEST_LOG_WEIGHT / 2)
        weights, approximate = _relative(log_weights, log_scale), _relative(batch.log_weights, log_scale)

        stands_for = jnp.where(probed, 1 / probes.inclusion, 0)
        others = stands_for - probed
        harm = (jnp.sqrt(weights) - jnp.sqrt(approximate)) ** 2 * self._leverage(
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
        inclusions = jnp.minimum(jnp.array(RATES.tolist())[:, None] * probes.chance, 1)
        remaining = ((1 - inclusions) * stands_for * harm).sum(1) / (2 * sums.true_weight)
        curve = ErrorCurve(
            inclusions.sum(1) / jnp.maximum(count, 1), jnp.minimum(jnp.nan_to_num(remaining, nan=1), 1)
        )
        # Truncated as the final weights are (Ionides 2008), so that one stray draw does not decide it.
        kept = jnp.minimum(_relative(log_weights, log_mean), 2 * jnp.sqrt(count))
        efficiency = jnp.nan_to_num(kept.sum() ** 2 / (kept**2).sum() / count)
        usual = jnp.where(kept > 0, kept * (log_weights + batch.log_proposal), 0).sum() / kept.sum()
        return Audited(log_weights, log_mean, usual, efficiency, harm, probed, sums, curve)
