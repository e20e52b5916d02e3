"""The evidence, by bridge sampling (Bennett 1976; Meng and Wong 1996) down a ladder from p to q.

The rungs are q^(1 - beta) p^beta, and q is normalised. With a good map one bridge joins p to q's own draws.
Log ratios, log p - log q, come as (records, chains), with NaN where there are none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Bridge(NamedTuple):
    log_ratio: jax.Array  # of the upper rung's mass to the lower's
    errors: (
        jax.Array
    )  # (chains,): each one's part in its error. A rung serves two bridges, so these are summed

    @classmethod
    def between(cls, upper: jax.Array, lower: jax.Array, gap: jax.Array) -> "Bridge":
        """From the log ratios at two rungs whose betas differ by `gap`."""
        counts = [(~jnp.isnan(side)).sum(dtype=upper.dtype) for side in (upper, lower)]
        origin = jnp.nanmean(upper)

        def terms(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
            odds = [gap * (side - origin) - shift for side in (upper, lower)]
            return jax.nn.sigmoid(-odds[0]), jax.nn.sigmoid(odds[1])

        def imbalance(shift: jax.Array) -> jax.Array:
            return jnp.subtract(*map(jnp.nansum, terms(shift)))

        def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (ends[0] + ends[1]) / 2
            is_above = imbalance(jnp.sinh(middle)) > 0
            return jnp.where(is_above, ends[0], middle), jnp.where(is_above, middle, ends[1])

        shift = jnp.sinh(jax.lax.fori_loop(0, 30, halve, (jnp.full((), -12.0), jnp.full((), 12.0)))[0])
        above, below = terms(shift)
        slope = jnp.nansum(above * (1 - above)) + jnp.nansum(below * (1 - below))
        parts = (jnp.nansum(below, 0) - jnp.nansum(above, 0)) / slope
        # Where the rungs do not overlap, the few terms that count say nothing of their own scatter.
        parts = jnp.where(slope > 1, parts, jnp.inf)
        return cls(gap * origin + shift + jnp.log(counts[0] / counts[1]), parts)

    def then(self, other: "Bridge") -> "Bridge":
        return Bridge(self.log_ratio + other.log_ratio, self.errors + other.errors)

    @property
    def error(self) -> jax.Array:
        """From the scatter of the chains, which allows for their autocorrelation."""
        return jnp.linalg.norm(self.errors) * (len(self.errors) / (len(self.errors) - 1)) ** 0.5


class Ladder(NamedTuple):
    beta: jax.Array  # of the lowest rung that has been joined
    upper: jax.Array  # its log ratios
    lower: jax.Array  # those of the rung that is being sampled
    direct: jax.Array  # those of q's own draws
    so_far: Bridge

    @classmethod
    def empty(cls, records: int, chains: int) -> "Ladder":
        blank = jnp.full((records, chains), jnp.nan, float)
        return cls(jnp.ones(()), blank, blank, blank, Bridge(jnp.zeros(()), jnp.zeros(chains)))

    @property
    def last_bridge(self) -> Bridge:
        """If it fails, importance sampling gives the mass, which errs on the low side."""
        bridge, ratios = Bridge.between(self.upper, self.direct, self.beta), self.beta * self.direct
        low = jax.nn.logsumexp(ratios, where=~jnp.isnan(ratios)) - jnp.log(
            (~jnp.isnan(ratios)).sum(dtype=float)
        )
        return bridge._replace(log_ratio=jnp.where(jnp.isfinite(bridge.error), bridge.log_ratio, low))

    @property
    def length(self) -> jax.Array:
        """What is left of it, in deviations of the log ratio."""
        return self.beta * jnp.nanstd(self.upper)

    def descended(self, beta: jax.Array) -> "Ladder":
        bridge = Bridge.between(self.upper, self.lower, self.beta - beta)
        return Ladder(beta, self.lower, self.lower * jnp.nan, self.direct, self.so_far.then(bridge))


def pushed(rows: jax.Array, new: jax.Array, count: jax.Array) -> jax.Array:
    """The first `count` of the `new` rows go in front, and the oldest fall off."""
    index = jnp.arange(len(rows))
    return jnp.concatenate([new, rows])[jnp.where(index < count, index, index - count + len(new))]
