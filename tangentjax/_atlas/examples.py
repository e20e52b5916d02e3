"""The emulator's examples: the true values that a run's audit takes anyway."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.selecting import choice, compact, shares
from .._core.stages import stage
from .._core.trees import repeat_while, take, write_at
from .._geometry.evaluation import PIECE, Predictions, Values, num_slots, predict
from .._target.model import Model
from .._target.observation import Observation
from . import decoder as decoders
from .audit import Audited, Probes
from .decoder import Code, Decoder
from .sampling import Batch
from .tuition import MOST_VALUES


class Examples(NamedTuple):
    x: jax.Array  # (slots, s), in the frame
    log_fit: jax.Array  # (slots,), the model's own
    log_ratio: jax.Array  # (slots,), which makes that a log weight over the mean
    codes: Code | None  # in the same order, if the emulator has a decoder

    @classmethod
    def blank(cls, size: int, scores: int) -> "Examples":
        slots, shapes = MOST_VALUES + num_slots(size), ((scores,), (scores,), ())
        codes = Code(*(jnp.zeros((MOST_VALUES + PIECE, *shape), jnp.float32) for shape in shapes))
        return cls(jnp.zeros((slots, size)), jnp.zeros(slots), jnp.zeros(slots), codes if scores else None)

    def weights(self, count: Any) -> jax.Array:
        """Of the first `count`, normalised. None counts for more than one of the mean weight."""
        filled = jnp.arange(len(self.x)) < count
        return shares(jnp.where(filled, jnp.minimum(self.log_fit + self.log_ratio, 0), -jnp.inf))


def remember(examples: Examples, count: Any, batch: Batch, audited: Audited) -> Examples:
    """With a round's true values after the first `count`."""
    return _remember(examples._replace(codes=None), count, batch, audited)._replace(codes=examples.codes)


@stage(work="brief")
def _remember(examples: Examples, count: Any, batch: Batch, audited: Audited) -> Examples:
    new = Examples(batch.x, audited.log_weights - batch.log_ratio, batch.log_ratio - audited.log_mean, None)
    return write_at(examples, count, take(new, compact(audited.probed)[0]))


def pilot(model: Model, batch: Batch, scores: int, batcher: Batcher) -> tuple[Decoder, Any]:
    """A decoder from the predictions at a piece of the batch's draws, and the calls that they took."""
    theta, log_ratio = _spread_over(batch)
    found = predict(model, theta, np.int32(0), np.int32(PIECE), batcher)
    return decoders.fit(model.observation, found, log_ratio, scores, batcher), found.calls


@stage(work="brief")
def _spread_over(batch: Batch) -> tuple[jax.Array, jax.Array]:
    """The points fill all the slots, as probes do, so that `predict` compiles once."""
    places = choice(1.0 * jnp.isfinite(batch.log_ratio), (jnp.arange(PIECE) + 0.5) / PIECE)
    return jnp.resize(batch.theta[places], batch.theta.shape), batch.log_ratio[places]


class _Encoding(NamedTuple):
    codes: Code
    log_fit: jax.Array
    calls: jax.Array
    done: jax.Array  # probes
    unfinished: jax.Array


def encode_probes(
    model: Model, decoder: Decoder, codes: Code, count: Any, probes: Probes, batcher: Batcher
) -> tuple[Code, Values]:
    """The codes with those of the probes after the first `count`, and the log fits of the probes."""

    def add(state: _Encoding) -> _Encoding:
        found = predict(model, probes.theta, state.done, probes.filled, batcher)
        return _file(state, model.observation, decoder, found, count, probes.filled, batcher)

    blank, zero = np.zeros(len(probes.theta), probes.theta.dtype), np.int32(0)
    first = _Encoding(codes, blank, zero, zero, np.True_)  # type: ignore[arg-type]
    last = repeat_while(lambda state: state.unfinished, add, first, using=(model, probes))
    return last.codes, Values(last.log_fit, last.log_fit, last.calls)


@stage(static=("batcher",), donate_argnums=0)
def _file(
    state: _Encoding,
    observation: Observation,
    decoder: Decoder,
    found: Predictions,
    count: Any,
    filled: Any,
    batcher: Batcher,
) -> _Encoding:
    codes = decoders.encode(observation, decoder, found, filled - state.done, batcher)
    return _Encoding(
        write_at(state.codes, count + state.done, codes),
        write_at(state.log_fit, state.done, found.log_fit),
        state.calls + found.calls,
        state.done + PIECE,
        state.done + PIECE < filled,
    )
