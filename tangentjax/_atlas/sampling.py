"""Weighted draws from a surrogate."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.linalg import apply
from .._core.stages import stage
from .._core.trees import repeat, take, write_at
from .._geometry.frame import Frame
from .._target.domain import Domain
from . import proposal as proposals
from .proposal import Bells, Proposal
from .surrogate import Estimate, Surrogate

# Draws are made and weighed in blocks of one size, so that this compiles once for any number of them.
BLOCK = 4096


class Survey(NamedTuple):
    x: jax.Array
    theta: jax.Array
    estimate: Estimate
    log_ratio: jax.Array  # prior over proposal, scaled so that the mean weight is the evidence
    log_proposal: jax.Array
    tried: jax.Array | None = None  # draws, counting those outside the bounds

    @property
    def log_weights(self) -> jax.Array:
        return self.estimate.log_fit + self.log_ratio

    def rows(self, index: Any) -> "Survey":
        """Some of the draws. `tried` belongs to the whole, and is dropped."""
        return take(self._replace(tried=None), index)


def survey(key: jax.Array, surrogate: Surrogate, proposal: Proposal, count: int, batcher: Batcher) -> Survey:
    bells = Bells.of(proposal)

    def add_block(index: Any, state: tuple[Survey, jax.Array]) -> tuple[Survey, jax.Array]:
        found, tried = state
        wanted = count - index * BLOCK
        x, filled, tried = _draw(key, surrogate.frame, surrogate.window, proposal, tried, wanted)
        block = weigh(surrogate, bells, x, filled, wanted, batcher)
        return _store(found, index, block), tried

    blocks = -(-count // BLOCK)
    blank: Any = _blank_survey(blocks * BLOCK, proposal.mean.shape[1]), np.int32(0)
    return _trim(*repeat(add_block, blocks, blank, using=(key, surrogate, proposal)), count)


@stage(static_argnums=(0, 1))
def _blank_survey(count: int, size: int) -> Survey:
    points, values = jnp.zeros((count, size)), jnp.zeros(count)
    return Survey(
        points, points, Estimate(values, values, values, jnp.zeros(count, jnp.int32), values), values, values
    )


@stage
def _draw(
    key: jax.Array, frame: Frame, window: Domain, proposal: Proposal, tried: jax.Array, wanted: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    return proposals.draw(key, proposal, BLOCK, wanted, tried, partial(in_window, frame, window))


@stage(donate_argnums=0)
def _store(found: Survey, index: int, block: Survey) -> Survey:
    return write_at(found, index * BLOCK, block)


@stage(static_argnames="count")
def _trim(found: Survey, tried: jax.Array, count: int) -> Survey:
    found = found.rows(slice(count))
    return found._replace(
        log_ratio=found.log_ratio + jnp.log(count / tried.astype(found.x.dtype)), tried=tried
    )


def in_window(frame: Frame, window: Domain, x: jax.Array) -> jax.Array:
    theta = frame.from_frame(x)
    return ((theta >= window.lower) & (theta <= window.upper)).all(-1)


@stage(static_argnames="batcher")
def weigh(
    surrogate: Surrogate, bells: Bells, x: jax.Array, usable: jax.Array, count: int, batcher: Batcher
) -> Survey:
    """Of the first `count` points."""
    frame, window = surrogate.frame, surrogate.window
    theta = surrogate.prior.domain.wrap(jnp.clip(frame.from_frame(x), window.lower, window.upper))
    estimate, log_prior, log_proposal = batcher.share(_densities, (surrogate, bells), (x, theta), count)
    log_ratio = log_prior + jnp.log(jnp.diag(frame.basis)).sum() - log_proposal
    return Survey(x, theta, estimate, jnp.where(usable, log_ratio, -jnp.inf), log_proposal)


def _densities(
    parts: tuple[Surrogate, Bells], points: tuple[jax.Array, jax.Array], count: int, batcher: Batcher
) -> tuple[Estimate, jax.Array, jax.Array]:
    (surrogate, bells), (x, theta) = parts, points
    log_proposal = proposals.log_density(bells, x, batcher, count)
    return surrogate.estimate(x, batcher, count=count), surrogate.log_prior(theta, batcher), log_proposal


def shares(log_values: jax.Array) -> jax.Array:
    """Normalised weights, or zeros if there is no weight at all."""
    return jnp.nan_to_num(jax.nn.softmax(log_values))


def has_spike(log_weights: jax.Array) -> jax.Array:
    """Whether one draw weighs enough to show in a histogram."""
    return shares(log_weights).max() > max(60 / len(log_weights), 6e-4)


def spread_out(
    x: jax.Array, metric: jax.Array, reach: jax.Array, need: jax.Array, count: int
) -> tuple[jax.Array, jax.Array]:
    """Picks the neediest points in turn. Each pick relieves those that are now nearer to it than `reach`."""

    def pick(need: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        best = jnp.argmax(need)
        offsets = x - x[best]
        distance = (offsets * apply(metric[best], offsets)).sum(1)
        relief = jnp.minimum(distance / jnp.maximum(reach, 1e-12), 1) ** 3
        return (need * relief).at[best].set(-1), (best, need[best] > 0)

    return jax.lax.scan(pick, need, length=count)[1]


def log_suspicion(found: Survey) -> jax.Array:
    """What each draw would add to the squared Hellinger distance if the surrogate were low by its doubt."""
    doubt = jnp.clip(found.estimate.doubt, 1e-6, 8.0)
    return found.log_weights + 2 * jnp.log(jnp.expm1(doubt / 2))
