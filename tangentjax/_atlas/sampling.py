"""A batch of draws from the mixture, weighed on the surrogate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance
from .._core.batching import Batcher
from .._core.lean import log_sum_exp, quotient
from .._core.linalg import diagonal
from .._core.selecting import compact
from .._core.stages import num_hands, side_by_side, stage
from .._geometry.charts import Chart
from .._geometry.evaluation import num_slots, work_on_draws
from .._geometry.frame import Frame
from .._target.domain import Domain
from .._target.program import is_reentrant
from . import mixture as mixtures
from . import seams
from .mixture import Density, Mixture, Tries
from .nearness import Distances
from .surrogate import Estimate, Surrogate


class Batch(NamedTuple):
    """The points within the bounds come first, and the other slots have no weight."""

    x: jax.Array  # (slots, s), in the frame
    theta: jax.Array  # (slots, s)
    estimate: Estimate
    log_ratio: jax.Array  # prior over proposal, so that the mean weight of all tries is the evidence
    log_proposal: jax.Array  # in the frame

    @property
    def log_weights(self) -> jax.Array:
        return self.estimate.log_fit + self.log_ratio


class Sequences(NamedTuple):
    """The place in the components' quasi-random sequences. They start anew whenever the mixture changes."""

    epoch: jax.Array
    drawn: jax.Array  # (K,)

    @classmethod
    def start(cls, mixture: Mixture, epoch: Any = 0) -> "Sequences":
        return cls(jnp.int32(epoch), jnp.zeros(len(mixture.mass), jnp.int32))


class Proposed(NamedTuple):
    tries: Tries
    inside: jax.Array  # (slots,), for each try
    x: jax.Array  # (slots, s), of those inside, which come first
    places: jax.Array  # (slots,), their places among the tries
    filled: jax.Array  # of those
    density: Density
    sequences: Sequences


@stage(work=lambda seed, frame, *_: work_on_draws(frame.centre), static=("batcher",))
def propose(
    seed: jax.Array,
    frame: Frame,
    window: Domain,
    mixture: Mixture,
    sequences: Sequences,
    count: Any,
    batcher: Batcher,
) -> Proposed:
    (capacity, size), alone = mixture.centre.shape, Batcher(batcher.budget)
    shifts = chance.bits(chance.fold(seed, sequences.epoch), (capacity + 1, 1 + size))
    # The components' shares are rounded differently in each batch.
    offset = chance.uniform(chance.fold(shifts[-1], sequences.drawn.sum()), ())
    tries = mixtures.draw(shifts, offset, mixture, sequences.drawn, count, num_slots(size), alone)
    x, inside = seams.into_window(tries.x, frame, window)
    inside &= jnp.arange(len(inside)) < count
    index, number = compact(inside)
    x = jnp.where(inside[index, None], x[index], 0)
    sequences = sequences._replace(drawn=sequences.drawn + tries.number)
    return Proposed(tries, inside, x, index, number, Density.of(mixture, alone), sequences)


class _Parts(NamedTuple):
    surrogate: Surrogate
    distances: Distances
    density: Density


def weigh(surrogate: Surrogate, density: Density, x: jax.Array, count: Any, batcher: Batcher) -> Batch:
    """Of the first `count` of (slots, s) points in the frame, which are dealt out to the cores."""
    shared = batcher.mesh is None and work_on_draws(x) != "brief" and is_reentrant(surrogate)
    hands = num_hands(x) if shared else 1
    # Without the coefficients, the stage serves all models of this size.
    places = surrogate.charts._replace(coefficients=None)  # type: ignore[arg-type]
    parts = _Parts(surrogate, _distances(places, surrogate.order), density)
    if hands == 1:
        return _weigh(np.int32(0), parts, x, count, 1, batcher)
    tasks = list(np.arange(hands, dtype=np.int32))
    return _collect(side_by_side(_weigh, tasks, parts, x, count, hands, batcher))


@stage(work=lambda charts, _: work_on_draws(charts.centre), static=("order",))
def _distances(charts: Chart, order: int) -> Distances:
    return Distances.of(charts, order)


@stage(work="brief")
def _collect(hands: list[Batch]) -> Batch:
    return jax.tree.map(lambda *parts: jax.lax.collapse(jnp.stack(parts, 1), 0, 2), *hands)


@stage(static=("hands", "batcher"))
def _weigh(hand: Any, parts: _Parts, x: jax.Array, count: Any, hands: int, batcher: Batcher) -> Batch:
    """Of every so many points, from that of the `hand` on."""
    if hands > 1:
        x = jax.lax.dynamic_index_in_dim(x.reshape(-1, hands, x.shape[1]), hand, 1, keepdims=False)
        count = quotient(count + (hands - 1 - hand), hands)
    frame, window = parts.surrogate.frame, parts.surrogate.window
    theta = parts.surrogate.prior.domain.wrap(jnp.clip(frame.from_frame(x), window.lower, window.upper))
    estimate, log_prior, log_proposal = batcher.share(_densities, parts, (x, theta), count)
    log_ratio = log_prior + jnp.log(diagonal(frame.basis)).sum() - log_proposal
    usable = (jnp.arange(len(x)) < count) & jnp.isfinite(log_ratio)
    estimate = estimate._replace(log_fit=jnp.where(usable, estimate.log_fit, 0))
    return Batch(x, theta, estimate, jnp.where(usable, log_ratio, -jnp.inf), log_proposal)


def _densities(
    parts: _Parts, points: tuple[jax.Array, jax.Array], count: Any, batcher: Batcher
) -> tuple[Estimate, jax.Array, jax.Array]:
    (surrogate, distances, density), (x, theta) = parts, points
    place = surrogate.frame, surrogate.window
    images = seams.at_images(lambda x, n: density.log_density(x, batcher, n), -jnp.inf, x, count, *place)
    return (
        surrogate.estimate(x, batcher, count=count, prepared=distances),
        surrogate.log_prior(theta, batcher, count),
        images[0] if len(images) == 1 else log_sum_exp(images.T),
    )
