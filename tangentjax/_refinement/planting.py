"""The first atlas: a chart and a component at each seed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, flag
from tangentjax._core.trees import repeat_while, write_at
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._proposal.proposal import Proposal
from tangentjax._refinement.growth import SITES, Charted, Growth, Sites
from tangentjax._refinement.seeding import Seeds
from tangentjax._surrogate.charts.interpolation import ChartSurrogate


class Planting(NamedTuple):
    surrogate: ChartSurrogate
    proposal: Proposal
    seeds: Seeds
    calls: Calls


def plant(blank: Planting, evaluator: Evaluator, growth: Growth, order: int) -> Planting:
    """Charts the seeds in pieces of a round's size, so that the derivatives compile once."""

    def add(turn: tuple[Planting, Any, Any]) -> tuple[Planting, Any, Any]:
        (surrogate, proposal, seeds, calls), start, _ = turn
        sites, precision = _sites(seeds, start)
        charted = growth.chart(evaluator, surrogate.whitening, sites, precision, order)
        surrogate, proposal, _ = growth.add(surrogate, proposal, sites, charted)
        seeds, calls, start, unfinished = _note(seeds, calls, start, charted)
        return Planting(surrogate, proposal, seeds, calls), start, unfinished

    return repeat_while(lambda turn: turn[2], add, (blank, np.int32(0), np.True_), using=evaluator)[0]


@stage
def _sites(seeds: Seeds, start: jax.Array) -> tuple[Sites, jax.Array]:
    theta = jax.lax.dynamic_slice_in_dim(seeds.theta, start, SITES)
    # A boundless shortfall gives each component the same mass.
    sites = Sites(theta, jnp.int32(jnp.clip(seeds.filled - start, 0, SITES)), jnp.zeros(SITES) + 1e30)
    return sites, jnp.eye(theta.shape[1])


@stage
def _note(
    seeds: Seeds, calls: Calls, start: jax.Array, charted: Charted
) -> tuple[Seeds, Calls, jax.Array, jax.Array]:
    log_density = write_at(seeds.log_density, start, charted.charts.log_fit + charted.log_prior)
    return (
        seeds._replace(log_density=log_density),
        calls.plus(charted.calls),
        start + SITES,
        start + SITES < seeds.filled,
    )


def faults(seeds: Seeds, valid: jax.Array) -> jax.Array:
    """`valid` is of the charts."""
    status = flag(Fault.BASE_NOT_FINITE, (seeds.from_base & ~jnp.isfinite(seeds.log_density)).any())
    return status | flag(Fault.NO_DERIVATIVES, ~valid.any())
