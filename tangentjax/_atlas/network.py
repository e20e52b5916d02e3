"""The emulator's neural network, and its training.

With a decoder it learns the prediction, so one call teaches it many numbers. Without, its output is a number
less half a sum of squares, so a thin ridge is just where one square vanishes. Two copies learn apart.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance, soap
from .._core.linalg import matmul
from .._core.stages import side_by_side, stage
from .._core.trees import choose, take
from .decoder import Code
from .examples import Examples

COPIES, _LAYERS, _EXTRA_SQUARES = 2, 3, 8
NARROW, WIDE = 48, 128  # units in a layer
_HIDDEN_GAIN, _LAST_GAIN = 1.4, 0.1  # of the first weights: it starts out nearly Gaussian
_HEIGHT_GAIN = 3.0  # of the output that is not squared
_NO_WEIGHT = -12.0  # log weight, below which any value is as good as another
_SMALL_MISS = 0.1  # beyond which the loss is linear
_OPENING_MISS, _OPENING_DEPTH = 3.0, -50.0  # the same for the opening loss, and the least log weight in it


class _Schedule(NamedTuple):
    steps: int
    examples: int  # in each
    rate: float
    first_gain: float  # of the first layer's first weights
    least_say: float  # of an example in the loss, beside one of the mean weight
    scores_say: float  # of the miss in the scores, beside the miss in the log fit that follows from it
    opening: int  # steps of a first training on the opening loss, which then fades for as long


_SCHEDULES = {
    NARROW: _Schedule(3000, 128, 0.015, 0.4, 0.05, 2.0, 0),
    WIDE: _Schedule(6000, 512, 0.01, 0.7, 0.1, 4.0, 1200),
}


class Network(NamedTuple):
    matrices: list[jax.Array]  # each (copies, inputs + 1, outputs), in float32, with the biases last
    centre: jax.Array  # (s,), and the next, of its input
    spread: jax.Array
    offset: jax.Array  # of its output

    @classmethod
    def blank(cls, size: int, width: int, scores: int) -> "Network":
        inputs = [size, *[width] * (_LAYERS - 1), width + size]
        shapes = zip(inputs, [*[width] * _LAYERS, 1 + (scores or size + _EXTRA_SQUARES)], strict=True)
        matrices = [jnp.zeros((COPIES, rows + 1, columns), jnp.float32) for rows, columns in shapes]
        return cls(matrices, jnp.zeros(size), jnp.zeros(size), jnp.zeros(()))

    @property
    def width(self) -> int:
        return self.matrices[0].shape[-1]

    def inputs(self, x: jax.Array) -> jax.Array:
        return jnp.float32((x - self.centre) / self.spread)

    def outputs(self, x: jax.Array) -> jax.Array:
        """Of each copy, at one point."""
        return jnp.stack([_outputs(take(self.matrices, index), self.inputs(x)) for index in range(COPIES)])


class Course(NamedTuple):
    examples: Any  # their number
    is_first: Any  # or else it goes on from the last training
    is_due: Any


class _Copy(NamedTuple):
    matrices: list[jax.Array]
    seed: jax.Array


class _Lesson(NamedTuple):
    inputs: jax.Array
    log_weights: jax.Array
    shifts: jax.Array  # which make an output a log weight
    codes: Code | None
    course: Course


def _outputs(matrices: list[jax.Array], inputs: jax.Array) -> jax.Array:
    """Of one copy."""
    hidden = inputs
    for matrix in matrices[:-1]:
        hidden = jax.nn.silu(matmul(hidden, matrix[:-1]) + matrix[-1])
    return matmul(jnp.concatenate([hidden, inputs], -1), matrices[-1][:-1]) + matrices[-1][-1]


def less_squares(outputs: jax.Array) -> jax.Array:
    return _HEIGHT_GAIN * outputs[..., 0] - (outputs[..., 1:] ** 2).sum(-1) / 2


def _untrained(seed: jax.Array, like: Network, examples: Examples, count: Any) -> Network:
    weights = examples.weights(count)
    centre = matmul(weights, examples.x)
    spread = jnp.sqrt(matmul(weights, (examples.x - centre) ** 2))
    gains = _SCHEDULES[like.width].first_gain, *[_HIDDEN_GAIN] * (_LAYERS - 1), _LAST_GAIN
    matrices = [
        jnp.float32(chance.to_normal(chance.uniform(own, each.shape)) * gain / each.shape[1] ** 0.5)
        for own, each, gain in zip(chance.split(seed, len(gains)), like.matrices, gains, strict=True)
    ]
    if examples.codes is None:
        axis = np.arange(len(centre))
        matrices[-1] = matrices[-1].at[:, like.width + axis, 1 + axis].add(1)
    return Network(matrices, centre, spread, jnp.where(weights > 0, weights * examples.log_fit, 0).sum())


def train(seed: jax.Array, network: Network, examples: Examples, course: Course) -> Network:
    network, copies, lesson = _set_lesson(seed, network, examples, course)
    lesson = lesson._replace(codes=examples.codes)
    return _adopt(network, side_by_side(_fit, copies, lesson))


@stage(work="brief")
def _set_lesson(
    seed: jax.Array, network: Network, examples: Examples, course: Course
) -> tuple[Network, list[_Copy], _Lesson]:
    count = course.examples
    first_seed, own_seeds = chance.fold(seed, 0), chance.split(chance.fold(seed, 1), COPIES)
    network = choose(course.is_first, _untrained(first_seed, network, examples, count), network)
    log_weights, shifts = examples.log_fit + examples.log_ratio, examples.log_ratio + network.offset
    copies = [take(_Copy(network.matrices, own_seeds), index) for index in range(COPIES)]
    inputs = network.inputs(examples.x)
    return network, copies, _Lesson(inputs, jnp.float32(log_weights), jnp.float32(shifts), None, course)


@stage
def _fit(copy: _Copy, lesson: _Lesson) -> list[jax.Array]:
    schedule, course = _SCHEDULES[copy.matrices[0].shape[-1]], lesson.course

    def loss(matrices: list[jax.Array], step: jax.Array) -> jax.Array:
        rows = chance.bits(chance.fold(copy.seed, step), (schedule.examples,)) % jnp.uint32(course.examples)
        inputs, true, shift, codes = take(lesson[:-1], jnp.int32(rows))
        outputs = _outputs(matrices, inputs)
        if codes is None:
            return _loss(less_squares(outputs) + shift, true, schedule)
        usual = _code_loss(outputs, codes, true, schedule)
        if not schedule.opening:
            return usual
        share = jnp.float32(jnp.clip(2 - step / schedule.opening, 0, 1) * course.is_first)
        return share * _opening_loss(outputs, codes, true) + (1 - share) * usual

    # Under `vmap` a branch is taken whether or not it is due, so then it has no steps.
    return soap.minimise(loss, copy.matrices, schedule.steps * jnp.int32(course.is_due), schedule.rate)


@stage(work="brief")
def _adopt(network: Network, fitted: list[list[jax.Array]]) -> Network:
    matrices = [jnp.stack(copies) for copies in zip(*fitted, strict=True)]
    sound = jnp.stack([jnp.isfinite(each).all() for each in matrices]).all()
    return network._replace(matrices=choose(sound, matrices, network.matrices))


def _loss(found: jax.Array, true: jax.Array, schedule: _Schedule) -> jax.Array:
    """Between log weights. An example counts as the larger of its two weights, up to a limit."""
    miss = jnp.where(true < _NO_WEIGHT, jnp.maximum(found - _NO_WEIGHT, 0), found - true)
    say = jnp.exp(jnp.minimum(jnp.maximum(jax.lax.stop_gradient(found), true), 1)) + schedule.least_say
    return (say * jnp.sqrt(miss**2 + _SMALL_MISS**2)).mean()


def _opening_loss(outputs: jax.Array, true: Code, log_weights: jax.Array) -> jax.Array:
    """Least squares, in which the examples that lie beside the posterior count most.

    On a thin sheet a score is a small remainder of large terms, and looks like noise. Only those examples
    show its trend, and without them a network may never begin to learn it.
    """
    squares = ((outputs[:, 1:] - true.scores) ** 2).sum(1)
    say = true.scores.any(1) & (log_weights > _OPENING_DEPTH)
    return (say * _OPENING_MISS * jnp.sqrt(squares + _OPENING_MISS**2)).mean()


def _code_loss(outputs: jax.Array, true: Code, log_weights: jax.Array, schedule: _Schedule) -> jax.Array:
    """The first output is for the rest. The likelihood enters by its slopes, so training never runs it."""
    misses = outputs[:, 1:] - true.scores
    in_log_fit = (misses * true.slopes).sum(1) + outputs[:, 0] - true.rest
    lengths = [jnp.sqrt(squares + _SMALL_MISS**2) for squares in (in_log_fit**2, (misses**2).sum(1))]
    # Far below the posterior the slopes are huge, and it is enough that the scores are roughly right.
    weights = jnp.exp(jnp.minimum(log_weights, 1))
    near = log_weights > _NO_WEIGHT
    say = (weights + schedule.least_say) * true.scores.any(1)
    return (say * (near * lengths[0] + schedule.scores_say * lengths[1])).mean()
