"""A neural network that learns from true values, and stands in for charts that are too rough.

A narrow one trains in a second or two, and is mostly enough. A wide one takes over where it is not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.lean import nan_to_num
from .._core.selecting import shares
from .._core.stages import stage
from .._core.trees import choose
from .._geometry.frame import Frame
from .._target.domain import Domain
from .._target.model import Model, nan_to_impossible
from .._target.observation import Observation
from . import network as networks
from .decoder import Decoder
from .examples import Examples
from .folding import Fold
from .mirroring import Mirrors
from .network import COPIES, NARROW, WIDE, Course, Network
from .sampling import Batch

_POINTS = 512  # at a time


class Wide(NamedTuple):
    network: Network
    fold: Fold  # of its inputs, which stays as it was at the first training


class Emulator(NamedTuple):
    network: Network  # the narrow one
    examples: Examples
    decoder: Decoder | None
    wide: Wide | None  # only with a decoder

    @classmethod
    def blank(cls, size: int, scores: int = 0, entries: int = 0) -> "Emulator":
        """With `scores`, it has a decoder for predictions of so many `entries`."""
        return cls(
            Network.blank(size, NARROW, scores),
            Examples.blank(size, scores),
            Decoder.blank(scores, entries) if scores else None,
            Wide(Network.blank(size, WIDE, scores), Fold.none(size)) if scores else None,
        )


def train_wide(
    seed: jax.Array,
    wide: Wide,
    examples: Examples,
    course: Course,
    mirrors: Mirrors,
    frame: Frame,
    domain: Domain,
) -> Wide:
    fold, x = _fold_examples(wide.fold, examples._replace(codes=None), course, mirrors, frame, domain)
    return Wide(networks.train(seed, wide.network, examples._replace(x=x), course), fold)


@stage(work="brief")
def _fold_examples(
    fold: Fold, examples: Examples, course: Course, mirrors: Mirrors, frame: Frame, domain: Domain
) -> tuple[Fold, jax.Array]:
    weights = examples.weights(course.examples)
    fold = choose(course.is_first, Fold.fit(mirrors, examples.x, weights, frame, domain), fold)
    return fold, fold.of(examples.x, frame, domain)


def emulate(
    model: Model, network: Network, decoder: Decoder | None, batch: Batch, count: Any, batcher: Batcher
) -> Batch:
    """The batch with the network's estimates in place of the charts' at its first `count` points."""
    return _emulate(network, decoder, None if decoder is None else model.observation, batch, count, batcher)


def emulate_wide(
    model: Model, wide: Wide, decoder: Decoder, frame: Frame, batch: Batch, count: Any, batcher: Batcher
) -> Batch:
    folded = batch._replace(x=_folded(wide.fold, batch.x, frame, model.domain))
    return emulate(model, wide.network, decoder, folded, count, batcher)._replace(x=batch.x)


_folded = stage(Fold.of)


@stage(static=("batcher",))
def _emulate(
    network: Network,
    decoder: Decoder | None,
    observation: Observation | None,
    batch: Batch,
    count: Any,
    batcher: Batcher,
) -> Batch:
    def at(point: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, theta = point
        last = network.outputs(x).astype(float)
        if decoder is None or observation is None:
            log_fits = networks.less_squares(last) + network.offset
            return log_fits.mean(), log_fits.std()
        log_fits = (
            jax.vmap(lambda scores: decoder.log_fit(observation, scores, theta))(last[:, 1:]) + last[:, 0]
        )
        # Two log fits can agree by chance, which so many scores seldom do. Each has about unit slope.
        return log_fits.mean(), jnp.sqrt(log_fits.var() + last[:, 1:].var(0).sum())

    point_bytes = 16 * network.width + (0 if decoder is None else 4 * COPIES * decoder.centre.nbytes)
    log_fit, disagreement = batcher.map(at, (batch.x, batch.theta), point_bytes, count, _POINTS)[0]
    usable = jnp.isfinite(batch.log_ratio)
    log_fit = jnp.where(usable, nan_to_impossible(log_fit), 0)
    # Charts follow the scouts to places that the network never saw, so the audit goes where they see more.
    ours, theirs = log_fit + batch.log_ratio, batch.log_weights
    usual = jnp.where(usable, shares(ours / 2) * nan_to_num(ours), 0).sum()
    roots = [jnp.exp(jnp.minimum(log_weights - usual, 0) / 2) for log_weights in (theirs, ours)]
    estimate = batch.estimate._replace(
        log_fit=log_fit,
        disagreement=nan_to_num(disagreement),
        distance=nan_to_num(jnp.maximum(roots[0] - roots[1], 0) ** 4) + 1e-6,
    )
    return batch._replace(estimate=estimate)
