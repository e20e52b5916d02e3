"""The emulator's part in a round: it trains, stands in for the charts, and takes the audit's values."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.batching import Batcher
from .._core.stages import stage
from .._core.trees import either, when
from .._geometry.evaluation import Values, evaluate
from .._geometry.frame import Frame
from .._target.model import Model
from . import audit
from .audit import Audited, Probes
from .emulator import Emulator, emulate, emulate_wide, train_wide
from .examples import encode_probes, pilot, remember
from .mirroring import Mirrors
from .network import Course, train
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
    frame: Frame
    mirrors: Mirrors


def audited_weights(
    model: Model, emulator: Emulator, this: Round, batcher: Batcher
) -> tuple[Emulator, Batch, Audited, Any]:
    """The emulator after its duties, the batch as it then stands, its audit, and the calls that all took."""
    plan, duties = this.plan, this.plan.duties
    trained, batch = _stand_in(model, emulator, this, batcher)
    probes = audit.choose_probes(batch, plan.share, plan.most_probes, this.offset, duties.wide)
    if trained.decoder is None:
        emulator, values = trained, evaluate(model, probes.theta, probes.filled, batcher)
    else:
        emulator, values = either(
            duties.remember,
            lambda: _with_codes(model, trained, this, probes, batcher),
            lambda: (trained, evaluate(model, probes.theta, probes.filled, batcher)),
        )
    audited = audit.correct(batch, probes, values)
    count = this.tuition.values
    examples = when(duties.remember, lambda old: remember(old, count, batch, audited), emulator.examples)
    return emulator._replace(examples=examples), batch, audited, values.calls


def _stand_in(model: Model, emulator: Emulator, this: Round, batcher: Batcher) -> tuple[Emulator, Batch]:
    """The emulator after any training, and the batch with its estimates if they are wanted."""
    (network, examples, decoder, wide), duties, seed = emulator, this.plan.duties, this.seed
    course = Course(this.tuition.values, duties.afresh, duties.train)

    def with_narrow() -> tuple[Emulator, Batch]:
        new = when(course.is_due, lambda old: train(seed, old, examples, course), network)
        batch = when(
            duties.emulate, lambda old: emulate(model, new, decoder, old, this.filled, batcher), this.batch
        )
        return emulator._replace(network=new), batch

    if wide is None or decoder is None:
        return with_narrow()

    def with_wide() -> tuple[Emulator, Batch]:
        place = this.frame, model.domain
        new = when(
            course.is_due, lambda old: train_wide(seed, old, examples, course, this.mirrors, *place), wide
        )
        batch = when(
            duties.emulate,
            lambda old: emulate_wide(model, new, decoder, this.frame, old, this.filled, batcher),
            this.batch,
        )
        return emulator._replace(wide=new), batch

    return either(duties.wide, with_wide, with_narrow)


def _with_codes(
    model: Model, emulator: Emulator, this: Round, probes: Probes, batcher: Batcher
) -> tuple[Emulator, Values]:
    _, examples, decoder, _ = emulator
    assert decoder is not None and examples.codes is not None
    scores = len(decoder.basis)
    decoder, calls = when(
        this.plan.duties.pilot, lambda _: pilot(model, this.batch, scores, batcher), (decoder, np.int32(0))
    )
    codes, values = encode_probes(model, decoder, examples.codes, this.tuition.values, probes, batcher)
    values = values._replace(calls=_sum(values.calls, calls))
    return emulator._replace(examples=examples._replace(codes=codes), decoder=decoder), values


@stage(work="brief")
def _sum(first: Any, second: Any) -> jax.Array:
    return first + second
