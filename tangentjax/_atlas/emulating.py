"""The emulator's part in a round: it trains, stands in for the charts, and takes the audit's values."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.batching import Batcher
from .._core.rehearsal import rehearse
from .._core.stages import stage
from .._core.trees import either, is_traced, when
from .._geometry.evaluation import Values, evaluate
from .._target.model import Model
from . import audit
from .audit import Audited, Probes
from .emulator import Emulator, emulate, train
from .examples import encode_probes, pilot, remember
from .planning import Plan
from .sampling import Batch
from .tuition import Tuition


class Round(NamedTuple):
    plan: Plan
    tuition: Tuition
    batch: Batch
    filled: jax.Array
    seed: jax.Array  # for training
    offset: jax.Array  # for the probes


def audited_weights(
    model: Model, emulator: Emulator, this: Round, batcher: Batcher
) -> tuple[Emulator, Batch, Audited, Any]:
    """The emulator after its duties, the batch as it then stands, its audit, and the calls that all took."""
    plan, tuition, batch, filled, seed, offset = this
    duties, (network, examples, decoder) = plan.duties, emulator
    if not is_traced(duties) and duties.expected:
        rehearse(_every_stage, model, emulator, this, batcher)

    network = when(duties.train, lambda old: train(seed, old, examples, tuition), network)
    trained = Emulator(network, examples, decoder)
    batch = when(duties.emulate, lambda charted: emulate(model, trained, charted, filled, batcher), batch)
    probes = audit.choose_probes(batch, plan.share, plan.most_probes, offset)
    if decoder is None:
        values = evaluate(model, probes.theta, probes.filled, batcher)
    else:
        (_, examples, decoder), values = either(
            duties.remember,
            lambda: _with_codes(model, trained, this, probes, batcher),
            lambda: (trained, evaluate(model, probes.theta, probes.filled, batcher)),
        )
    audited = audit.correct(batch, probes, values)
    examples = when(duties.remember, lambda old: remember(old, tuition.values, batch, audited), examples)
    return Emulator(network, examples, decoder), batch, audited, values.calls


def _with_codes(
    model: Model, emulator: Emulator, this: Round, probes: Probes, batcher: Batcher
) -> tuple[Emulator, Values]:
    network, examples, decoder = emulator
    assert decoder is not None and examples.codes is not None
    scores = len(decoder.basis)
    decoder, calls = when(
        this.plan.duties.pilot, lambda _: pilot(model, this.batch, scores, batcher), (decoder, np.int32(0))
    )
    codes, values = encode_probes(model, decoder, examples.codes, this.tuition.values, probes, batcher)
    values = values._replace(calls=_sum(values.calls, calls))
    return Emulator(network, examples._replace(codes=codes), decoder), values


@stage(work="brief")
def _sum(first: Any, second: Any) -> jax.Array:
    return first + second


@partial(jax.jit, static_argnames="batcher")
def _every_stage(model: Model, emulator: Emulator, this: Round, batcher: Batcher) -> None:
    audited_weights(model, emulator, this, batcher)
