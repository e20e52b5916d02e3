"""Weighted draws from a surrogate, and the choice of those at which to call the model."""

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
from .._target.model import Model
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


class Probes(NamedTuple):
    draws: jax.Array
    theta: jax.Array
    log_inclusion: jax.Array  # the chance that each had of being chosen


def survey(key: jax.Array, surrogate: Surrogate, proposal: Proposal, count: int, batcher: Batcher) -> Survey:
    bells = Bells.of(proposal)

    def add_block(index: Any, state: tuple[Survey, jax.Array]) -> tuple[Survey, jax.Array]:
        found, tried = state
        wanted = count - index * BLOCK
        x, filled, tried = _draw(key, surrogate.frame, surrogate.window, proposal, tried, wanted)
        block = weigh(surrogate, bells, x, filled, wanted, batcher)
        return _store(found, index, block), tried

    blocks = -(-count // BLOCK)
    blank: Any = blank_survey(blocks * BLOCK, proposal.mean.shape[1]), np.int32(0)
    return _trim(*repeat(add_block, blocks, blank, using=(key, surrogate, proposal)), count)


@stage(static_argnums=(0, 1))
def blank_survey(count: int, size: int) -> Survey:
    points, values = jnp.zeros((count, size)), jnp.zeros(count)
    return Survey(
        points, points, Estimate(values, values, jnp.zeros(count, jnp.int32), values), values, values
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
    found = take(found, slice(count))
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


@stage(static_argnames="count")
def choose_probes(key: jax.Array, found: Survey, count: int) -> Probes:
    """Priority sampling: no draw is taken twice, and sums over the probes can still be made unbiased.

    Part go by weight, part by doubt, and part evenly, since only those can find mass where every chart
    agrees that there is none.
    """
    possible = jnp.isfinite(found.log_ratio)
    chance = shares(found.log_weights) + shares(log_suspicion(found)) + possible / possible.sum()
    chance += shares(jnp.where(possible, 2 * jnp.log(found.estimate.distance), -jnp.inf)) * 0.3
    priority = (chance / (1 - jax.random.uniform(key, chance.shape))).astype(jnp.float32)
    top, index = jax.lax.top_k(jnp.append(priority, 0), min(count, len(priority)) + 1)
    index = jnp.minimum(index[:-1], len(priority) - 1)
    inclusion = jnp.where(chance[index] > top[-1], 1, chance[index] / top[-1])
    return Probes(index, found.theta[index], jnp.log(jnp.where(inclusion > 0, inclusion, 1)))


@stage(static_argnames="batcher")
def true_log_fit(
    model: Model, theta: jax.Array, batcher: Batcher, count: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """NaN where the model is undefined. Also returns the number of calls."""
    return batcher.map(model.log_fit, theta, model.call_bytes, count)


def meets_undefined(found: Survey, probes: Probes, truth: jax.Array) -> jax.Array:
    """Whether the model is NaN at a probe to which the surrogate gives real weight."""
    weight = shares(found.log_weights)[probes.draws]
    return (jnp.isnan(truth) & (weight * len(found.x) > 1e-2)).any()
