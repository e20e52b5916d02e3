"""Turns an audit's true values into a surrogate's examples."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import Batcher
from tangentjax._core.selecting import choice, compact
from tangentjax._core.stages import stage
from tangentjax._core.trees import on_host, repeat, take, write_at
from tangentjax._estimate.audit import Audited, Probes
from tangentjax._estimate.weighing import Batch
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import PIECE, Evaluator, Predictions
from tangentjax._surrogate import decoder as decoders
from tangentjax._surrogate.decoder import Code, Decoder
from tangentjax._surrogate.examples import Examples
from tangentjax._target.likelihoods.likelihood import Likelihood


def remember(examples: Examples, count: Any, batch: Batch, audited: Audited) -> Examples:
    """With a round's true values after the first `count`."""
    return _remember(examples._replace(codes=None), count, batch, audited)._replace(codes=examples.codes)


@stage
def _remember(examples: Examples, count: Any, batch: Batch, audited: Audited) -> Examples:
    new = Examples(batch.x, audited.log_weights - batch.log_ratio, batch.log_ratio - audited.log_mean, None)
    return write_at(examples, count, take(new, compact(audited.probed)[0]))


def pilot(evaluator: Evaluator, batch: Batch, scores: int) -> tuple[Decoder, Calls]:
    """A decoder from the predictions at a piece of the batch's draws."""
    theta, log_ratio = _spread_over(batch)
    found = evaluator.predictions(theta, np.int32(0), np.int32(PIECE))
    return decoders.fit(evaluator.model.likelihood, found, log_ratio, scores, evaluator.batcher), found.calls


@stage
def _spread_over(batch: Batch) -> tuple[jax.Array, jax.Array]:
    """The points fill all the slots, as probes do, so that the model compiles once."""
    places = choice(1.0 * jnp.isfinite(batch.log_ratio), (jnp.arange(PIECE) + 0.5) / PIECE)
    return jnp.resize(batch.theta[places], batch.theta.shape), batch.log_ratio[places]


def encode(
    evaluator: Evaluator, decoder: Decoder, codes: Code, count: Any, probes: Probes, calls: Calls
) -> tuple[Code, jax.Array, Calls]:
    """The codes with those of the probes after the first `count`, the probes' log fits, and all the calls."""

    def add(piece: Any, state: tuple[Code, Any, Calls]) -> tuple[Code, Any, Calls]:
        start = jnp.int32(piece * PIECE)
        found = evaluator.predictions(probes.theta, start, probes.filled)
        place = count, start, probes.filled
        return _file(*state, evaluator.model.likelihood, decoder, found, *place, evaluator.batcher)

    first: Any = codes, np.zeros(len(probes.theta), probes.theta.dtype), calls
    return repeat(add, -(-on_host(probes.filled) // PIECE), first, using=evaluator)


@stage(static=("batcher",), donate_argnums=0)
def _file(
    codes: Code,
    log_fit: jax.Array,
    calls: Calls,
    likelihood: Likelihood,
    decoder: Decoder,
    found: Predictions,
    count: Any,
    start: Any,
    filled: Any,
    batcher: Batcher,
) -> tuple[Code, jax.Array, Calls]:
    new = decoders.encode(likelihood, decoder, found, filled - start, batcher)
    return (
        write_at(codes, count + start, new),
        write_at(log_fit, start, found.log_fit),
        calls.plus(found.calls),
    )
