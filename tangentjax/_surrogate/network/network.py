"""A perceptron of three layers.

With a decoder it learns the prediction, so one call teaches it many numbers. Without, its output is a number
less half a sum of squares, so a thin ridge is just where one square vanishes. Two copies learn apart, and
their difference is its uncertainty.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.linalg import matmul
from tangentjax._core.stages import side_by_side, stage
from tangentjax._core.trees import choose, settings, take
from tangentjax._surrogate.decoder import Code
from tangentjax._surrogate.network.folding import Fold
from tangentjax._surrogate.network.losses import Losses
from tangentjax._surrogate.surrogate import Context, Lesson, Surrogate
from tangentjax._target.model import Model

_COPIES, _LAYERS, _EXTRA_SQUARES, _HEIGHT_GAIN = 2, 3, 8, 3.0  # saved networks depend on these


class Network(NamedTuple):
    matrices: list[jax.Array]  # each (copies, inputs + 1, outputs), in float32, with the biases last
    centre: jax.Array  # (s,), and the next, of its input
    spread: jax.Array
    offset: jax.Array  # of its output
    fold: Fold | None  # of its inputs, which stays as it was at the first training


class _Data(NamedTuple):
    inputs: jax.Array
    log_weights: jax.Array
    shifts: jax.Array  # which make an output a log weight
    codes: Code | None


def _outputs(matrices: list[jax.Array], inputs: jax.Array) -> jax.Array:
    """Of one copy."""
    hidden = inputs
    for matrix in matrices[:-1]:
        hidden = jax.nn.silu(matmul(hidden, matrix[:-1]) + matrix[-1])
    return matmul(jnp.concatenate([hidden, inputs], -1), matrices[-1][:-1]) + matrices[-1][-1]


def _less_squares(outputs: jax.Array) -> jax.Array:
    return _HEIGHT_GAIN * outputs[..., 0] - (outputs[..., 1:] ** 2).sum(-1) / 2


def _folded(fold: Fold | None, x: jax.Array, context: Context) -> jax.Array:
    return x if fold is None else fold.of(x, context.whitening, context.domain)


@settings
class NeuralNetwork(Surrogate):
    """By default a narrow one, which trains in a second or two and is mostly enough."""

    name: str = "narrow"
    width: int = 48  # units in a layer
    steps: int = 3000
    batch: int = 128  # examples in each
    rate: float = 0.015  # which falls linearly to zero
    gains: tuple[float, float, float] = (0.4, 1.4, 0.1)  # of the first, the hidden and the last weights
    opening_steps: int = 0  # of a first training, on the opening loss, which then fades for as long
    folds: bool = False  # whether it learns only one of the posterior's symmetric copies
    losses: Losses = Losses(least_say=0.05, scores_say=2.0)

    def init(self, size: int, scores: int) -> Network:
        inputs = [size, *[self.width] * (_LAYERS - 1), self.width + size]
        shapes = zip(inputs, [*[self.width] * _LAYERS, 1 + (scores or size + _EXTRA_SQUARES)], strict=True)
        matrices = [jnp.zeros((_COPIES, rows + 1, columns), jnp.float32) for rows, columns in shapes]
        fold = Fold.none(size) if self.folds else None
        return Network(matrices, jnp.zeros(size), jnp.zeros(size), jnp.zeros(()), fold)

    def predict(
        self, state: Network, x: jax.Array, theta: jax.Array, context: Context
    ) -> tuple[jax.Array, jax.Array]:
        inputs = jnp.float32((_folded(state.fold, x, context) - state.centre) / state.spread)
        last = jnp.stack([_outputs(take(state.matrices, index), inputs) for index in range(_COPIES)]).astype(
            float
        )
        if context.decoder is None or context.likelihood is None:
            log_fits = _less_squares(last) + state.offset
            return log_fits.mean(), log_fits.std()
        decode = jax.vmap(context.decoder.log_fit, (None, 0, None))
        log_fits = decode(context.likelihood, last[:, 1:], theta) + last[:, 0]
        # Two log fits can agree by chance, which so many scores seldom do. Each has about unit slope.
        return log_fits.mean(), jnp.sqrt(log_fits.var() + last[:, 1:].var(0).sum())

    def train(self, key: jax.Array, state: Network, lesson: Lesson, context: Context) -> Network:
        # Without the large or the model's own parts, the stages copy little and serve all models of this
        # size.
        bare = lesson._replace(examples=lesson.examples._replace(codes=None))
        state, copies, data = self._prepare(
            key, state, bare, context._replace(decoder=None, likelihood=None), context.decoder is None
        )
        data = data._replace(codes=lesson.examples.codes)
        return _adopt(
            state, side_by_side(self._fit, copies, data, lesson.filled, lesson.is_first, lesson.is_due)
        )

    def _untrained(
        self, key: jax.Array, like: Network, lesson: Lesson, context: Context, is_quadratic: bool
    ) -> Network:
        examples, weights = lesson.examples, lesson.examples.weights(lesson.filled)
        fold = like.fold and Fold.fit(lesson.group, examples.x, weights, context.whitening, context.domain)
        x = _folded(fold, examples.x, context)
        centre = matmul(weights, x)
        gains = self.gains[0], *[self.gains[1]] * (_LAYERS - 1), self.gains[2]
        sizes = [each.size for each in like.matrices]
        normals = jnp.split(
            jax.random.normal(key, (sum(sizes),), jnp.float32), np.cumsum(sizes[:-1]).tolist()
        )
        matrices = [
            normal.reshape(each.shape) * (gain / each.shape[1] ** 0.5)
            for normal, each, gain in zip(normals, like.matrices, gains, strict=True)
        ]
        if is_quadratic:  # it starts out nearly Gaussian
            axis = np.arange(len(centre))
            matrices[-1] = matrices[-1].at[:, self.width + axis, 1 + axis].add(1)
        offset = jnp.where(weights > 0, weights * examples.log_fit, 0).sum()
        return Network(matrices, centre, jnp.sqrt(matmul(weights, (x - centre) ** 2)), offset, fold)

    @stage(static=("is_quadratic",))
    def _prepare(
        self, key: jax.Array, state: Network, lesson: Lesson, context: Context, is_quadratic: bool
    ) -> tuple[Network, list[Any], _Data]:
        keys, examples = jax.random.split(key, _COPIES + 1), lesson.examples
        state = choose(
            lesson.is_first, self._untrained(keys[-1], state, lesson, context, is_quadratic), state
        )
        inputs = (_folded(state.fold, examples.x, context) - state.centre) / state.spread
        log_weights, shifts = examples.log_fit + examples.log_ratio, examples.log_ratio + state.offset
        copies = [take((state.matrices, keys), index) for index in range(_COPIES)]
        return state, copies, _Data(jnp.float32(inputs), jnp.float32(log_weights), jnp.float32(shifts), None)

    @stage
    def _fit(
        self, copy: tuple[list[jax.Array], jax.Array], data: _Data, filled: Any, is_first: Any, is_due: Any
    ) -> list[jax.Array]:
        import optax  # which takes a while, and most runs train nothing

        from tangentjax._surrogate.network.soap import soap

        def loss(matrices: list[jax.Array], step: jax.Array) -> jax.Array:
            unit = jax.random.uniform(jax.random.fold_in(copy[1], step), (self.batch,), jnp.float32)
            inputs, true, shift, codes = take(data, jnp.int32(unit * filled))
            outputs = _outputs(matrices, inputs)
            if codes is None:
                return self.losses.of_log_weights(_less_squares(outputs) + shift, true)
            usual = self.losses.of_codes(outputs, codes, true)
            if not self.opening_steps:
                return usual
            share = jnp.float32(jnp.clip(2 - step / self.opening_steps, 0, 1) * is_first)
            return share * self.losses.opening(outputs, codes, true) + (1 - share) * usual

        optimiser = soap(self.rate, self.steps)

        def advance(step: jax.Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
            updates, moments = optimiser.update(jax.grad(loss)(state[0], step), state[1])
            return optax.apply_updates(state[0], updates), moments

        first = copy[0], optimiser.init(copy[0])
        return jax.lax.fori_loop(0, self.steps * jnp.int32(is_due), advance, first)[0]


@stage
def _adopt(network: Network, fitted: list[list[jax.Array]]) -> Network:
    matrices = [jnp.stack(copies) for copies in zip(*fitted, strict=True)]
    sound = jnp.stack([jnp.isfinite(each).all() for each in matrices]).all()
    return network._replace(matrices=choose(sound, matrices, network.matrices))


@settings
class WideNetwork(NeuralNetwork):
    """It takes over where the narrow one fails. Each copy trains for about half a minute."""

    name: str = "wide"
    least_examples: int = 16384
    training_cost: int = 20_000
    is_calibrated: bool = True
    width: int = 128
    steps: int = 6000
    batch: int = 512
    rate: float = 0.01
    gains: tuple[float, float, float] = (0.7, 1.4, 0.1)
    opening_steps: int = 1200
    folds: bool = True
    losses: Losses = Losses(least_say=0.1, scores_say=4.0)

    def suits(self, model: Model, has_budget: bool, decodes: bool) -> bool:
        """Most models finish sooner than it trains."""
        return decodes and (has_budget or model.is_dear)
