"""How far a result can be trusted."""

import math

import jax
import jax.numpy as jnp

from tangentjax._core import status as statuses
from tangentjax._core.linalg import largest
from tangentjax._core.status import Fault, flag
from tangentjax._core.trees import is_traced, record, static

# The regimes of the default method. Files hold these words.
ATLAS, MARGINAL, CHAINS, EMULATOR = "atlas", "marginal", "chains", "emulator"
MOST_MODES = 64  # whose shares are kept
_LEAST_ESS_SHARE = 0.15
_AMPLE_ESS = 15_000
_PARETO_LIMIT = 0.7
WEIGHT_FAULTS = Fault.NO_WEIGHT | Fault.LOW_ESS | Fault.HEAVY_TAIL


@record
class Diagnostics:
    """The numbers behind the verdict `ok`, whose `reasons` say what to do."""

    ess: jax.Array
    pareto_k: jax.Array
    error: jax.Array
    epsilon: jax.Array  # as Projection used it; NaN for Atlas
    alpha_calls: jax.Array
    jacobian_calls: jax.Array
    hessian_calls: jax.Array
    evaluations: jax.Array  # the whole cost, in calls of the model
    search_reach: (
        jax.Array
    )  # the least share of the prior that the search would have entered; NaN without one
    num_modes: jax.Array  # zero where they were not counted
    _mode_shares: jax.Array  # (MOST_MODES,)
    _status: jax.Array
    derivatives: str = static()
    _words: tuple[str, ...] = static(default=())  # what the run was, by which its advice is chosen

    @property
    def ok(self) -> jax.Array:
        return self._status == 0

    @property
    def _is_from_chains(self) -> bool:
        return CHAINS in self._words

    @property
    def mode_shares(self) -> jax.Array:
        """Of the mass, the largest first. Under a trace or in a batch they are padded with zeros."""
        single = not is_traced(self.num_modes) and jnp.ndim(self.num_modes) == 0
        return self._mode_shares[: int(self.num_modes)] if single else self._mode_shares

    @property
    def reasons(self) -> tuple[str, ...]:
        return statuses.reasons(self._status, self._words)


def pareto_tail_index(weights: jax.Array) -> jax.Array:
    """The shape of a generalised Pareto fit to the largest weights, by Zhang and Stephens's estimator."""
    length = int(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    if length < 5:
        return jnp.full((), jnp.nan)
    tail = weights[largest(weights, length + 1)]
    excess = jnp.maximum(tail[:-1] - tail[-1], 0) / tail[0] + 1e-12
    grid = 30 + math.isqrt(length)
    rates = 1 / excess[0] + (1 - jnp.sqrt(grid / (jnp.arange(grid) + 0.5))) / (3 * excess[3 * length // 4])
    shapes = jnp.log1p(-rates[:, None] * excess).mean(1)
    profile = length * (jnp.log(-rates / shapes) - shapes - 1)
    rate = (jax.nn.softmax(jnp.where(jnp.isnan(profile), -jnp.inf, profile)) * rates).sum()
    return jnp.log1p(-rate * excess).mean()


def least_ess(num_samples: int) -> float:
    return min(_LEAST_ESS_SHARE * num_samples, _AMPLE_ESS)


def judge_weights(log_weights: jax.Array, status: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The effective sample size, the tail index, and `status` with its verdict on the weights renewed."""
    count = len(log_weights)
    weights = jax.nn.softmax(log_weights)
    ess, pareto_k = 1 / (weights**2).sum(), pareto_tail_index(weights)
    status &= ~int(WEIGHT_FAULTS)
    status |= flag(Fault.NO_WEIGHT, ~jnp.isfinite(ess))
    status |= flag(Fault.LOW_ESS, ess < least_ess(count))
    # The index describes the tail's shape, which does not matter while even the largest weight is slight.
    status |= flag(Fault.HEAVY_TAIL, (pareto_k > _PARETO_LIMIT) & (weights.max() > max(100 / count, 0.003)))
    return ess, pareto_k, status
