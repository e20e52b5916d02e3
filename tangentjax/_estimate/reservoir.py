"""The samples that a run keeps. Batches are added, and when there are too many the lightest are thinned."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.selecting import compact, inclusion_probabilities, shares, systematic
from tangentjax._core.stages import stage
from tangentjax._core.trees import choose, when, write_at
from tangentjax._estimate.errors import Sums
from tangentjax._estimate.leverage import Leverage, variance_error
from tangentjax._evaluation.evaluator import num_slots
from tangentjax._target.space.domain import Domain

SURPLUS_DRAWS = 96  # in the last batch, so that it seldom falls just short
# No sample holds more than this share of the weight, or this many times its own share if that is more.
_LARGEST_SHARE, _LARGEST_MULTIPLE = 6e-4, 60
TRUNCATION_LIMIT = 0.02  # of the weight, that this cap may remove
_LEAST_FREEDOM = 5  # degrees, for the batches' scatter to measure an error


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


class Scatter(NamedTuple):
    """Of the batches' mean weights about that of all (West 1979), in units of the latter."""

    squares: jax.Array  # each times its batch's tries and worth
    freedom: jax.Array  # degrees of it


class Totals(NamedTuple):
    filled: jax.Array  # of the samples in the reservoir
    draws: jax.Array  # from which they came, counting those thinned away
    tries: jax.Array  # the same with those outside the bounds, each counted by its batch's worth
    square_worth: jax.Array  # over the tries
    sums: Sums
    ess: jax.Array  # zero until the reservoir is full
    truncated: jax.Array  # the share of the weight that the cap on single samples removes
    scatter: Scatter
    variance_error: jax.Array  # which one far draw can make large, however even the weights

    @classmethod
    def zero(cls) -> "Totals":
        zero = jnp.zeros(())
        return cls(jnp.int32(0), zero, zero, zero, Sums.zero(), zero, zero, Scatter(zero, zero), zero)

    @property
    def variance(self) -> jax.Array:
        """Of the mean weight, over its square.

        Quasi-random draws do better than independent ones, and only the batches' scatter shows by how much.
        """
        independent = jnp.maximum(
            self.sums.square / self.sums.weight**2 - self.square_worth / self.tries**2, 0
        )
        squares, freedom = self.scatter
        return jnp.where(freedom >= _LEAST_FREEDOM, squares / freedom / self.tries, independent)


class Contribution(NamedTuple):
    """A batch to keep."""

    theta: jax.Array  # (slots, s)
    log_weights: jax.Array  # (slots,)
    sums: Sums
    draws: jax.Array  # within the bounds
    tries: jax.Array
    worth: jax.Array  # beside other batches: the efficiency expected of it, which keeps sums unbiased


@stage(donate_argnums=0)
def keep(
    reservoir: Reservoir, totals: Totals, new: Contribution, offset: jax.Array, domain: Domain
) -> tuple[Reservoir, Totals]:
    """Adds a batch, and thins the samples if there are too many. `offset` is a uniform number."""
    reservoir, totals = _add(reservoir, totals, new)
    is_full = totals.filled >= reservoir.capacity
    return when(is_full, lambda kept: _thin(*kept, offset, domain), (reservoir, totals))


def _add(reservoir: Reservoir, totals: Totals, new: Contribution) -> tuple[Reservoir, Totals]:
    index, count = compact(jnp.isfinite(new.log_weights))
    log_worth = jnp.log(new.worth)
    reservoir = write_at(
        reservoir, totals.filled, Reservoir(new.theta[index], new.log_weights[index] + log_worth)
    )
    sums = new.sums._replace(log_scale=new.sums.log_scale + log_worth)
    both = totals.sums.plus(sums)
    totals = totals._replace(
        filled=totals.filled + count,
        draws=totals.draws + new.draws,
        tries=totals.tries + new.worth * new.tries,
        square_worth=totals.square_worth + new.worth**2 * new.tries,
        sums=both,
        scatter=_scatter_with(totals, sums, both, new.worth * new.tries),
    )
    return reservoir, totals


def _scatter_with(totals: Totals, sums: Sums, both: Sums, tries: jax.Array) -> Scatter:
    all_tries = totals.tries + tries
    old, new = (
        part.weight * jnp.exp(part.log_scale - both.log_scale) / both.weight * all_tries / count
        for part, count in ((totals.sums, totals.tries), (sums, tries))
    )
    squares = totals.scatter.squares * old**2 + (new - old) ** 2 * totals.tries * tries / all_tries
    # The first batch has nothing to differ from.
    return choose(jnp.isfinite(squares), Scatter(squares, totals.scatter.freedom + 1), totals.scatter)


def _thin(
    reservoir: Reservoir, totals: Totals, offset: jax.Array, domain: Domain
) -> tuple[Reservoir, Totals]:
    """To the capacity, by optimal resampling: heavy samples stay as they are, and none is repeated."""
    length, capacity = len(reservoir.theta), reservoir.capacity
    log_weights = jnp.where(jnp.arange(length) < totals.filled, reservoir.log_weights, -jnp.inf)
    offsets = domain.offsets(reservoir.theta[jnp.argmax(log_weights)], reservoir.theta)
    # The floor keeps a weight that underflows from counting as an empty slot.
    log_sizes = log_weights + jnp.log(Leverage().of(offsets, shares(log_weights)))
    sizes = jnp.maximum(shares(log_sizes) * capacity, 1e-6)
    sizes = jnp.where(jnp.isfinite(log_weights), sizes, 0)
    inclusion = inclusion_probabilities(sizes, capacity)
    index, count = compact(systematic(inclusion, offset))
    count = jnp.minimum(count, capacity)
    log_weights = jnp.where(jnp.arange(length) < count, (log_weights - jnp.log(inclusion))[index], -jnp.inf)
    weights = shares(log_weights)
    kept = jnp.minimum(weights, largest_share(capacity))
    totals = totals._replace(
        filled=count,
        ess=kept.sum() ** 2 / (kept**2).sum(),
        truncated=1 - kept.sum(),
        variance_error=variance_error(offsets[index], weights),
    )
    return Reservoir(reservoir.theta[index], log_weights), totals


def largest_share(num_samples: int) -> float:
    return max(_LARGEST_SHARE, _LARGEST_MULTIPLE / num_samples)


def final_samples(reservoir: Reservoir, totals: Totals) -> Reservoir:
    """The largest weights are capped, unless that would hide a spike."""
    return samples_of(reservoir, totals, totals.truncated < TRUNCATION_LIMIT)


def samples_of(reservoir: Reservoir, totals: Totals, truncate: jax.Array) -> Reservoir:
    """Exactly `capacity` samples, whose mean weight is the evidence less the likelihood's constant."""
    capacity = reservoir.capacity
    filled = jnp.arange(capacity) < totals.filled
    log_weights = jnp.where(filled, reservoir.log_weights[:capacity], -jnp.inf)
    cap = jax.nn.logsumexp(log_weights) + jnp.log(largest_share(capacity))
    log_weights = jnp.where(truncate, jnp.minimum(log_weights, cap), log_weights)
    # A draw whose weight underflows can overflow in the user's coordinates, and zero times that is NaN.
    counts = shares(log_weights) > 0
    theta = jnp.where(counts[:, None], reservoir.theta[:capacity], reservoir.theta[jnp.argmax(log_weights)])
    log_weights = jnp.where(counts, log_weights, -jnp.inf)
    return Reservoir(theta, log_weights + jnp.log(capacity / totals.tries))
