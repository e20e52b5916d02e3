"""A small neural network that learns from true values, where the charts are too rough.

With a decoder it learns the prediction, and the likelihood is applied to that, so one call teaches it many
numbers. Without, its output is a number less half a sum of squares, so a thin ridge is just where one square
vanishes. Two copies learn apart, and the audit looks hardest where they disagree.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance, soap
from .._core.batching import Batcher
from .._core.lean import nan_to_num
from .._core.linalg import matmul
from .._core.selecting import shares
from .._core.stages import side_by_side, stage
from .._core.trees import choose, take
from .._target.model import Model, nan_to_impossible
from .._target.observation import Observation
from .decoder import Code, Decoder
from .examples import Examples
from .sampling import Batch
from .tuition import Tuition

_COPIES, _LAYERS, _WIDTH, _EXTRA_SQUARES = 2, 3, 48, 8
_FIRST_GAIN, _HIDDEN_GAIN, _LAST_GAIN = 0.4, 1.4, 0.1  # of the first weights: it starts out nearly Gaussian
_HEIGHT_GAIN = 3.0  # of the output that is not squared
_STEPS, _EXAMPLES, _RATE = 3000, 128, 0.015
_NO_WEIGHT = -12.0  # log weight, below which any value is as good as another
_LEAST_SAY = 0.05  # of an example in the loss, beside one of the mean weight
_SMALL_MISS = 0.1  # beyond which the loss is linear
_SCORES_SAY = 2.0  # of the miss in the scores, beside the miss in the log fit that follows from it
_POINTS = 512  # at a time


class Network(NamedTuple):
    matrices: list[jax.Array]  # each (copies, inputs + 1, outputs), in float32, with the biases last
    centre: jax.Array  # (s,), and the next, of its input
    spread: jax.Array
    offset: jax.Array  # of its output

    def inputs(self, x: jax.Array) -> jax.Array:
        return jnp.float32((x - self.centre) / self.spread)


class Emulator(NamedTuple):
    network: Network
    examples: Examples
    decoder: Decoder | None

    @classmethod
    def blank(cls, size: int, scores: int = 0, entries: int = 0) -> "Emulator":
        """With `scores`, it has a decoder for predictions of so many `entries`."""
        inputs = [size, *[_WIDTH] * (_LAYERS - 1), _WIDTH + size]
        shapes = zip(inputs, [*[_WIDTH] * _LAYERS, 1 + (scores or size + _EXTRA_SQUARES)], strict=True)
        matrices = [jnp.zeros((_COPIES, rows + 1, columns), jnp.float32) for rows, columns in shapes]
        return cls(
            Network(matrices, jnp.zeros(size), jnp.zeros(size), jnp.zeros(())),
            Examples.blank(size, scores),
            Decoder.blank(scores, entries) if scores else None,
        )


class _Copy(NamedTuple):
    matrices: list[jax.Array]
    seed: jax.Array


class _Lesson(NamedTuple):
    inputs: jax.Array
    log_weights: jax.Array
    shifts: jax.Array  # which make an output a log weight
    codes: Code | None
    filled: jax.Array


def _outputs(matrices: list[jax.Array], inputs: jax.Array) -> jax.Array:
    """Of one copy."""
    hidden = inputs
    for matrix in matrices[:-1]:
        hidden = jax.nn.silu(matmul(hidden, matrix[:-1]) + matrix[-1])
    return matmul(jnp.concatenate([hidden, inputs], -1), matrices[-1][:-1]) + matrices[-1][-1]


def _less_squares(outputs: jax.Array) -> jax.Array:
    return _HEIGHT_GAIN * outputs[..., 0] - (outputs[..., 1:] ** 2).sum(-1) / 2


def _untrained(seed: jax.Array, like: Network, examples: Examples, count: Any) -> Network:
    filled = jnp.arange(len(examples.x)) < count
    weights = shares(jnp.where(filled, jnp.minimum(examples.log_fit + examples.log_ratio, 0), -jnp.inf))
    centre = matmul(weights, examples.x)
    spread = jnp.sqrt(matmul(weights, (examples.x - centre) ** 2))
    gains = _FIRST_GAIN, *[_HIDDEN_GAIN] * (_LAYERS - 1), _LAST_GAIN
    matrices = [
        jnp.float32(chance.to_normal(chance.uniform(own, each.shape)) * gain / each.shape[1] ** 0.5)
        for own, each, gain in zip(chance.split(seed, len(gains)), like.matrices, gains, strict=True)
    ]
    if examples.codes is None:
        axis = np.arange(len(centre))
        matrices[-1] = matrices[-1].at[:, _WIDTH + axis, 1 + axis].add(1)
    return Network(matrices, centre, spread, jnp.where(weights > 0, weights * examples.log_fit, 0).sum())


def train(seed: jax.Array, network: Network, examples: Examples, tuition: Tuition) -> Network:
    """It goes on from its last training, if there was one."""
    network, copies, lesson = _set_lesson(seed, network, examples, tuition)
    lesson = lesson._replace(codes=examples.codes)
    return _adopt(network, side_by_side(_fit, copies, lesson))


@stage(work="brief")
def _set_lesson(
    seed: jax.Array, network: Network, examples: Examples, tuition: Tuition
) -> tuple[Network, list[_Copy], _Lesson]:
    count, is_new = tuition.values, tuition.trained_on == 0
    first_seed, own_seeds = chance.fold(seed, 0), chance.split(chance.fold(seed, 1), _COPIES)
    network = choose(is_new, _untrained(first_seed, network, examples, count), network)
    log_weights, shifts = examples.log_fit + examples.log_ratio, examples.log_ratio + network.offset
    copies = [take(_Copy(network.matrices, own_seeds), index) for index in range(_COPIES)]
    inputs = network.inputs(examples.x)
    return network, copies, _Lesson(inputs, jnp.float32(log_weights), jnp.float32(shifts), None, count)


@stage(work="heavy")
def _fit(copy: _Copy, lesson: _Lesson) -> list[jax.Array]:
    def loss(matrices: list[jax.Array], step: jax.Array) -> jax.Array:
        rows = chance.bits(chance.fold(copy.seed, step), (_EXAMPLES,)) % jnp.uint32(lesson.filled)
        inputs, true, shift, codes = take(lesson[:-1], jnp.int32(rows))
        outputs = _outputs(matrices, inputs)
        return (
            _loss(_less_squares(outputs) + shift, true) if codes is None else _code_loss(outputs, codes, true)
        )

    return soap.minimise(loss, copy.matrices, _STEPS, _RATE)


@stage(work="brief")
def _adopt(network: Network, fitted: list[list[jax.Array]]) -> Network:
    matrices = [jnp.stack(copies) for copies in zip(*fitted, strict=True)]
    sound = jnp.stack([jnp.isfinite(each).all() for each in matrices]).all()
    return network._replace(matrices=choose(sound, matrices, network.matrices))


def _loss(found: jax.Array, true: jax.Array) -> jax.Array:
    """Between log weights. An example counts as the larger of its two weights, up to a limit."""
    miss = jnp.where(true < _NO_WEIGHT, jnp.maximum(found - _NO_WEIGHT, 0), found - true)
    say = jnp.exp(jnp.minimum(jnp.maximum(jax.lax.stop_gradient(found), true), 1)) + _LEAST_SAY
    return (say * jnp.sqrt(miss**2 + _SMALL_MISS**2)).mean()


def _code_loss(outputs: jax.Array, true: Code, log_weights: jax.Array) -> jax.Array:
    """The first output is for the rest. The likelihood enters by its slopes, so training never runs it."""
    misses = outputs[:, 1:] - true.scores
    in_log_fit = (misses * true.slopes).sum(1) + outputs[:, 0] - true.rest
    lengths = [jnp.sqrt(squares + _SMALL_MISS**2) for squares in (in_log_fit**2, (misses**2).sum(1))]
    # Far below the posterior the slopes are huge, and it is enough that the scores are roughly right.
    weights = jnp.exp(jnp.minimum(log_weights, 1))
    near = log_weights > _NO_WEIGHT
    say = (weights + _LEAST_SAY) * true.scores.any(1)
    return (say * (near * lengths[0] + _SCORES_SAY * lengths[1])).mean()


def emulate(model: Model, emulator: Emulator, batch: Batch, count: Any, batcher: Batcher) -> Batch:
    """The batch with the network's estimates in place of the charts' at its first `count` points."""
    observation = None if emulator.decoder is None else model.observation
    return _emulate(emulator.network, emulator.decoder, observation, batch, count, batcher)


@stage(work="heavy", static=("batcher",))
def _emulate(
    network: Network,
    decoder: Decoder | None,
    observation: Observation | None,
    batch: Batch,
    count: Any,
    batcher: Batcher,
) -> Batch:
    def at(point: tuple[jax.Array, jax.Array]) -> jax.Array:
        x, theta = point
        last = jnp.stack([_outputs(take(network.matrices, i), network.inputs(x)) for i in range(_COPIES)])
        if decoder is None or observation is None:
            return _less_squares(last).astype(float) + network.offset
        log_fits = jax.vmap(lambda scores: decoder.log_fit(observation, scores, theta))(
            last[:, 1:].astype(float)
        )
        return log_fits + last[:, 0]

    point_bytes = 16 * _WIDTH + (0 if decoder is None else 4 * _COPIES * decoder.centre.nbytes)
    outputs = batcher.map(at, (batch.x, batch.theta), point_bytes, count, _POINTS)[0]
    usable = jnp.isfinite(batch.log_ratio)
    log_fit = jnp.where(usable, nan_to_impossible(outputs.mean(1)), 0)
    # Charts follow the scouts to places that the network never saw, so the audit goes where they see more.
    ours, theirs = log_fit + batch.log_ratio, batch.log_weights
    usual = jnp.where(usable, shares(ours / 2) * nan_to_num(ours), 0).sum()
    roots = [jnp.exp(jnp.minimum(log_weights - usual, 0) / 2) for log_weights in (theirs, ours)]
    estimate = batch.estimate._replace(
        log_fit=log_fit,
        disagreement=nan_to_num(outputs.std(1)),
        distance=nan_to_num(jnp.maximum(roots[0] - roots[1], 0) ** 4) + 1e-6,
    )
    return batch._replace(estimate=estimate)
