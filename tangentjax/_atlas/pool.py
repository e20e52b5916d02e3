"""The samples that a run keeps. Batches are added, and when there are too many the lightest are thinned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.selecting import compact, inclusion_probabilities, shares, systematic
from .._core.stages import stage
from .._core.trees import write_at
from .._geometry.evaluation import num_slots
from .audit import Sums

SURPLUS_DRAWS = 96  # in the last batch, so that it seldom falls just short
# No sample holds more than this share of the weight, or this many times its own share if that is more.
_LARGEST_SHARE, _LARGEST_MULTIPLE = 6e-4, 60


class Reservoir(NamedTuple):
    theta: jax.Array  # (num_samples + slots, s)
    log_weights: jax.Array  # (num_samples + slots,)

    @classmethod
    def empty(cls, num_samples: int, size: int) -> "Reservoir":
        length = num_samples + num_slots(size)
        return cls(jnp.zeros((length, size)), jnp.zeros(length))

    @property
    def capacity(self) -> int:
        return len(self.theta) - num_slots(self.theta.shape[1])


class Totals(NamedTuple):
    filled: jax.Array  # of the samples in the reservoir
    draws: jax.Array  # from which they came, counting those thinned away
    tries: jax.Array  # the same with those outside the bounds, each counted by its batch's worth
    square_worth: jax.Array  # over the tries
    sums: Sums
    ess: jax.Array  # zero until the reservoir is full
    truncated: jax.Array  # the share of the weight that the cap on single samples removes

    @classmethod
    def zero(cls) -> "Totals":
        zero = jnp.zeros(())
        return cls(jnp.int32(0), zero, zero, zero, Sums.zero(), zero, zero)


class Contribution(NamedTuple):
    """A batch to keep."""

    theta: jax.Array  # (slots, s)
    log_weights: jax.Array  # (slots,)
    sums: Sums
    draws: jax.Array  # within the bounds
    tries: jax.Array
    worth: (
        jax.Array
    )  # beside other batches: the efficiency that was expected of it, which keeps sums unbiased


@stage(donate_argnums=0)
def add(reservoir: Reservoir, totals: Totals, new: Contribution) -> tuple[Reservoir, Totals, jax.Array]:
    """Also returns whether the reservoir is full."""
    index, count = compact(jnp.isfinite(new.log_weights))
    log_worth = jnp.log(new.worth)
    reservoir = write_at(
        reservoir, totals.filled, Reservoir(new.theta[index], new.log_weights[index] + log_worth)
    )
    totals = totals._replace(
        filled=totals.filled + count,
        draws=totals.draws + new.draws,
        tries=totals.tries + new.worth * new.tries,
        square_worth=totals.square_worth + new.worth**2 * new.tries,
        sums=totals.sums.plus(new.sums._replace(log_scale=new.sums.log_scale + log_worth)),
    )
    return reservoir, totals, totals.filled >= reservoir.capacity


@stage(donate_argnums=0)
def thin(reservoir: Reservoir, totals: Totals, offset: jax.Array) -> tuple[Reservoir, Totals]:
    """To the capacity, by optimal resampling: heavy samples stay as they are, and none is repeated."""
    length, capacity = len(reservoir.theta), reservoir.capacity
    log_weights = jnp.where(jnp.arange(length) < totals.filled, reservoir.log_weights, -jnp.inf)
    # The floor keeps a weight that underflows from counting as an empty slot.
    sizes = jnp.where(jnp.isfinite(log_weights), jnp.maximum(shares(log_weights) * capacity, 1e-6), 0)
    inclusion = inclusion_probabilities(sizes, capacity)
    index, count = compact(systematic(inclusion, offset))
    count = jnp.minimum(count, capacity)
    log_weights = jnp.where(jnp.arange(length) < count, (log_weights - jnp.log(inclusion))[index], -jnp.inf)
    weights = shares(log_weights)
    kept = jnp.minimum(weights, largest_share(capacity))
    totals = totals._replace(filled=count, ess=kept.sum() ** 2 / (kept**2).sum(), truncated=1 - kept.sum())
    return Reservoir(reservoir.theta[index], log_weights), totals


def largest_share(num_samples: int) -> float:
    return max(_LARGEST_SHARE, _LARGEST_MULTIPLE / num_samples)


def samples_of(reservoir: Reservoir, totals: Totals, truncate: jax.Array) -> Reservoir:
    """Exactly `capacity` samples, whose mean weight is the evidence less the likelihood's constant."""
    capacity = reservoir.capacity
    filled = jnp.arange(capacity) < totals.filled
    log_weights = jnp.where(filled, reservoir.log_weights[:capacity], -jnp.inf)
    cap = jax.nn.logsumexp(log_weights) + jnp.log(largest_share(capacity))
    log_weights = jnp.where(truncate, jnp.minimum(log_weights, cap), log_weights)
    theta = jnp.where(filled[:, None], reservoir.theta[:capacity], reservoir.theta[0])
    return Reservoir(theta, log_weights + jnp.log(capacity / totals.tries))
