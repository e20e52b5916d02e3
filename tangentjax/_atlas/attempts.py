"""Refines, draws and audits, and does so once more if the audit finds a fault that can be mended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.progress import Progress
from .._core.stages import stage
from .._core.trees import repeat_until
from .._target.model import Model
from . import adaptation, finished, probing, rounds
from .finished import Audit
from .options import Atlas, Sizes
from .rounds import Building, Tally
from .sampling import Survey, has_spike

_RESERVE = 8  # one round in this many is kept back for the second attempt


class Outcome(NamedTuple):
    found: Survey
    checked: Audit
    unreached: jax.Array


def draw_audited(
    key: jax.Array,
    model: Model,
    start: Building,
    atlas: Atlas,
    sizes: Sizes,
    num_samples: int,
    batcher: Batcher,
    progress: Progress,
) -> tuple[Building, Outcome]:
    audited = model.callable_anywhere and not atlas.exact
    reserve = audited * sizes.rounds // _RESERVE

    def attempt(number: Any, state: Building) -> tuple[Building, Outcome, Any]:
        round_key, draw_key, audit_key = jax.random.split(jax.random.fold_in(key, number), 3)
        limit = sizes.rounds - reserve * (1 - number)
        surrogate, proposal, tally = rounds.improve(round_key, model, state, limit, sizes, batcher, progress)
        progress(f"drawing {num_samples:,} samples", surrogate)
        proposal, last = adaptation.fit(draw_key, surrogate, proposal, num_samples, batcher, final=True)
        again = False
        if audited:
            probes = probing.choose_probes(audit_key, last.found, last.scouts, atlas.audit_calls)
            truth, probed = probing.true_log_fit(model, probes.points.theta, batcher)
            checked = finished.audit(last.found, probes, truth)
            undefined = probing.meets_undefined(last.found, probes, truth)
            tally, again = _review(tally, checked, probed, undefined, number, sizes, model.size)
        elif atlas.exact:
            checked = Audit(last.found.log_weights, *jnp.zeros(3))
        else:
            checked = finished.audit_without_model(surrogate, last.found, batcher)
        return Building(surrogate, proposal, tally), Outcome(last.found, checked, last.unreached), again

    return repeat_until(attempt, start, using=(key, model))


@stage(static_argnames=("sizes", "size"))
def _review(
    tally: Tally, checked: Audit, probed: Any, undefined: jax.Array, number: Any, sizes: Sizes, size: int
) -> tuple[Tally, jax.Array]:
    """The many final draws can hit a peak, false or true, that no round saw."""
    faulty = ~(checked.error < finished.error_limit(size) / 2) | has_spike(checked.log_weights)
    tally = tally._replace(
        probed=tally.probed + jnp.int32(probed), undefined=tally.undefined | undefined, quiet=tally.quiet // 2
    )
    return tally, faulty & (number == 0) & (tally.rounds < sizes.chart_rounds)
