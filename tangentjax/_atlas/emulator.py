"""A small neural network that learns the log likelihood from true values, where the charts are too rough.

Its output is a number less half a sum of squares, so a thin ridge is just where one square vanishes.
Two copies learn apart, and the audit looks hardest where they disagree.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance, soap
from .._core.batching import Batcher
from .._core.lean import nan_to_num
from .._core.linalg import matmul
from .._core.selecting import compact, shares
from .._core.stages import side_by_side, stage
from .._core.trees import choose, take, write_at
from .._geometry.evaluation import num_slots
from .._target.model import nan_to_impossible
from .audit import Audited
from .sampling import Batch
from .tuition import MOST_VALUES, Tuition

_COPIES, _LAYERS, _WIDTH, _EXTRA_SQUARES = 2, 3, 48, 8
_FIRST_GAIN, _HIDDEN_GAIN, _LAST_GAIN = 0.4, 1.4, 0.1  # of the first weights: it starts out nearly Gaussian
_HEIGHT_GAIN = 3.0  # of the output that is not squared
_STEPS, _EXAMPLES, _RATE = 3000, 128, 0.015
_NO_WEIGHT = -12.0  # log weight, below which any value is as good as another
_LEAST_SAY = 0.05  # of an example in the loss, beside one of the mean weight
_SMALL_MISS = 0.1  # beyond which the loss is linear
_POINTS = 512  # at a time


class Examples(NamedTuple):
    x: jax.Array  # (slots, s), in the frame
    log_fit: jax.Array  # (slots,), the model's own
    log_ratio: jax.Array  # (slots,), which makes that a log weight over the mean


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

    @classmethod
    def blank(cls, size: int) -> "Emulator":
        inputs, outputs = [size, *[_WIDTH] * (_LAYERS - 1), _WIDTH + size], 1 + size + _EXTRA_SQUARES
        shapes = zip(inputs, [*[_WIDTH] * _LAYERS, outputs], strict=True)
        matrices = [jnp.zeros((_COPIES, rows + 1, columns), jnp.float32) for rows, columns in shapes]
        slots = MOST_VALUES + num_slots(size)
        return cls(
            Network(matrices, jnp.zeros(size), jnp.zeros(size), jnp.zeros(())),
            Examples(jnp.zeros((slots, size)), jnp.zeros(slots), jnp.zeros(slots)),
        )


class _Copy(NamedTuple):
    matrices: list[jax.Array]
    seed: jax.Array


class _Lesson(NamedTuple):
    inputs: jax.Array
    log_weights: jax.Array
    shifts: jax.Array  # which make an output a log weight
    filled: jax.Array


def _output(matrices: list[jax.Array], inputs: jax.Array) -> jax.Array:
    """Of one copy."""
    hidden = inputs
    for matrix in matrices[:-1]:
        hidden = jax.nn.silu(matmul(hidden, matrix[:-1]) + matrix[-1])
    last = matmul(jnp.concatenate([hidden, inputs], -1), matrices[-1][:-1]) + matrices[-1][-1]
    return _HEIGHT_GAIN * last[..., 0] - (last[..., 1:] ** 2).sum(-1) / 2


@stage(work="brief")
def remember(examples: Examples, count: Any, batch: Batch, audited: Audited) -> Examples:
    """With a round's true values after the first `count`."""
    new = Examples(batch.x, audited.log_weights - batch.log_ratio, batch.log_ratio - audited.log_mean)
    return write_at(examples, count, take(new, compact(audited.probed)[0]))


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
    axis = np.arange(len(centre))
    matrices[-1] = matrices[-1].at[:, _WIDTH + axis, 1 + axis].add(1)
    return Network(matrices, centre, spread, jnp.where(weights > 0, weights * examples.log_fit, 0).sum())


def train(seed: jax.Array, network: Network, examples: Examples, tuition: Tuition) -> Network:
    """It goes on from its last training, if there was one."""
    network, copies, lesson = _set_lesson(seed, network, examples, tuition)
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
    lesson = _Lesson(network.inputs(examples.x), jnp.float32(log_weights), jnp.float32(shifts), count)
    return network, copies, lesson


@stage(work="heavy")
def _fit(copy: _Copy, lesson: _Lesson) -> list[jax.Array]:
    def loss(matrices: list[jax.Array], step: jax.Array) -> jax.Array:
        rows = chance.bits(chance.fold(copy.seed, step), (_EXAMPLES,)) % jnp.uint32(lesson.filled)
        inputs, true, shift = take((lesson.inputs, lesson.log_weights, lesson.shifts), jnp.int32(rows))
        return _loss(_output(matrices, inputs) + shift, true)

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


@stage(static=("batcher",))
def emulate(network: Network, batch: Batch, count: Any, batcher: Batcher) -> Batch:
    """The batch with the network's estimates in place of the charts' at its first `count` points."""

    def at(x: jax.Array) -> jax.Array:
        return jnp.stack([_output(take(network.matrices, i), network.inputs(x)) for i in range(_COPIES)])

    outputs = batcher.map(at, batch.x, 16 * _WIDTH, count, _POINTS)[0].astype(float)
    usable = jnp.isfinite(batch.log_ratio)
    log_fit = jnp.where(usable, nan_to_impossible(outputs.mean(1) + network.offset), 0)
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
