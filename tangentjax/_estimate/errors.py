"""The surrogate's error, as audits measure it: the Hellinger distance from the model's own posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

RATES = 2.0 ** np.arange(-8, 5)  # times the draws' chances of an audit; at the last every draw has one
REMEMBERED_PROBES = 512.0  # what a running estimate of the error is worth beside a new audit


def error_limit(size: int) -> float:
    """The largest trusted error. It is measured over all parameters, and so overstates that of a marginal."""
    return min(0.025 * size, 0.07)


class ErrorCurve(NamedTuple):
    """The error that would remain at each of several audited shares."""

    share: jax.Array  # (rates,)
    squared_error: jax.Array  # (rates,), Hellinger

    @classmethod
    def unknown(cls) -> "ErrorCurve":
        return cls(jnp.array(np.minimum(RATES, 1).tolist()), jnp.zeros(len(RATES)))

    def share_for(self, error: Any) -> jax.Array:
        """The least share that leaves no more than this error."""
        falls = jnp.abs(self.squared_error[:-1] - self.squared_error[1:])
        passed = jnp.clip(jnp.nan_to_num((self.squared_error[:-1] - error**2) / falls, nan=1), 0, 1)
        return (self.share[0] + (passed * jnp.diff(self.share)).sum()) * (self.squared_error[0] > error**2)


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
