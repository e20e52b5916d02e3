"""A batch of draws from the proposal, weighed on the charts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import Batcher
from tangentjax._core.linalg import log_abs_diagonal
from tangentjax._core.selecting import compact, shares
from tangentjax._core.stages import num_shards, side_by_side, stage
from tangentjax._evaluation.evaluator import num_slots
from tangentjax._geometry.whitening import Whitening
from tangentjax._proposal import branch_cuts
from tangentjax._proposal.proposal import Density, Proposal, Tries
from tangentjax._surrogate.charts.interpolation import ChartSurrogate, Estimate
from tangentjax._surrogate.charts.nearness import Distances
from tangentjax._target.model import nan_to_impossible
from tangentjax._target.space.domain import Domain
from tangentjax._tracing.program import is_reentrant

_LEAST_SHARED = 8192  # slots, below which a batch is weighed sooner than threads start


class Batch(NamedTuple):
    """The points within the bounds come first, and the other slots have no weight."""

    x: jax.Array  # (slots, s), whitened
    theta: jax.Array  # (slots, s)
    estimate: Estimate
    log_ratio: jax.Array  # prior over proposal, so that the mean weight of all tries is the evidence
    log_proposal: jax.Array  # in whitened coordinates

    @property
    def log_weights(self) -> jax.Array:
        return self.estimate.log_fit + self.log_ratio


class Proposed(NamedTuple):
    tries: Tries
    inside: jax.Array  # (slots,), for each try
    x: jax.Array  # (slots, s), of those inside, which come first
    places: jax.Array  # (slots,), their places among the tries
    filled: jax.Array  # of those
    untried: jax.Array  # (slots,): each one's part of the draws of a newborn component, or zero
    density: Density


@stage(static=("batcher",))
def propose(
    key: jax.Array,
    offset: jax.Array,
    proposal: Proposal,
    whitening: Whitening,
    window: Domain,
    count: Any,
    batcher: Batcher,
) -> tuple[Proposal, Proposed]:
    proposal, tries = proposal.draw(key, offset, count, num_slots(len(whitening.centre)), batcher.alone)
    x, inside = branch_cuts.into_window(tries.x, whitening, window)
    inside &= jnp.arange(len(inside)) < count
    index, number = compact(inside)
    x = jnp.where(inside[index, None], x[index], 0)
    component = tries.component[index]
    is_new = (proposal.components.experience[component] == 0) & (component > 0)
    untried = jnp.where(
        is_new & (jnp.arange(len(x)) < number), 1 / tries.number[component].astype(x.dtype), 0
    )
    return proposal, Proposed(tries, inside, x, index, number, untried, proposal.density(batcher.alone))


def weigh(surrogate: ChartSurrogate, density: Density, x: jax.Array, count: Any, batcher: Batcher) -> Batch:
    """Of the first `count` of (slots, s) whitened points, which are dealt out to the cores."""
    shared = batcher.mesh is None and len(x) >= _LEAST_SHARED and is_reentrant(surrogate)
    shards = num_shards(x) if shared else 1
    if shards == 1:
        return _weigh(np.int32(0), surrogate, density, x, count, 1, batcher)
    tasks = list(np.arange(shards, dtype=np.int32))
    return _collect(side_by_side(_weigh, tasks, surrogate, density, x, count, shards, batcher))


@stage
def _collect(shards: list[Batch]) -> Batch:
    return jax.tree.map(lambda *parts: jax.lax.collapse(jnp.stack(parts, 1), 0, 2), *shards)


@stage(static=("shards", "batcher"))
def _weigh(
    shard: Any,
    surrogate: ChartSurrogate,
    density: Density,
    x: jax.Array,
    count: Any,
    shards: int,
    batcher: Batcher,
) -> Batch:
    """Of every so many points, from that of the `shard` on."""
    if shards > 1:
        x, count = x.reshape(-1, shards, x.shape[1])[:, shard], (count + shards - 1 - shard) // shards
    whitening, window = surrogate.whitening, surrogate.window
    theta = surrogate.prior.domain.wrap(jnp.clip(whitening.unwhiten(x), window.lower, window.upper))
    parts = surrogate, surrogate.distances(), density
    estimate, log_prior, log_proposal = batcher.share(_densities, parts, (x, theta), count)
    log_ratio = log_prior + log_abs_diagonal(whitening.basis) - log_proposal
    usable = (jnp.arange(len(x)) < count) & jnp.isfinite(log_ratio)
    estimate = estimate._replace(log_fit=jnp.where(usable, estimate.log_fit, 0))
    return Batch(x, theta, estimate, jnp.where(usable, log_ratio, -jnp.inf), log_proposal)


def _densities(
    parts: tuple[ChartSurrogate, Distances, Density],
    points: tuple[jax.Array, jax.Array],
    count: Any,
    batcher: Batcher,
) -> tuple[Estimate, jax.Array, jax.Array]:
    (surrogate, distances, density), (x, theta) = parts, points
    place = surrogate.whitening, surrogate.window
    images = branch_cuts.at_images(
        lambda x, n: density.log_density(x, batcher, n), -jnp.inf, x, count, *place
    )
    return (
        surrogate.estimate(x, batcher, count=count, prepared=distances),
        surrogate.log_prior(theta, batcher, count),
        images[0] if len(images) == 1 else jax.nn.logsumexp(images, 0),
    )


@stage
def reweigh(batch: Batch, log_fit: jax.Array, disagreement: jax.Array) -> Batch:
    """With another surrogate's estimates in place of the charts'."""
    usable = jnp.isfinite(batch.log_ratio)
    log_fit = jnp.where(usable, nan_to_impossible(log_fit), 0)
    # Charts follow the jumps to places that the other never saw, so the audit goes where they see more.
    ours, theirs = log_fit + batch.log_ratio, batch.log_weights
    usual = jnp.where(usable, shares(ours / 2) * jnp.nan_to_num(ours), 0).sum()
    roots = [jnp.exp(jnp.minimum(log_weights - usual, 0) / 2) for log_weights in (theirs, ours)]
    distance = jnp.nan_to_num(jnp.maximum(roots[0] - roots[1], 0) ** 4) + 1e-6
    estimate = Estimate(log_fit, jnp.nan_to_num(disagreement), batch.estimate.nearest, distance)
    return batch._replace(estimate=estimate)
