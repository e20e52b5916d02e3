"""What a run has spent, and on what."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._evaluation.calls import Calls


class Spending(NamedTuple):
    """Of one round."""

    probes: Calls
    jumps: Calls
    charts: Calls
    sites: Any


class Ledger(NamedTuple):
    calls: Calls  # of the whole run
    refinement: jax.Array  # evaluations since the search, but for the audit of kept draws
    draws: jax.Array  # that were not kept
    sites: jax.Array  # charts made since the search
    charts: jax.Array  # against `Limits.charts`
    probes: jax.Array  # against `Limits.calls`
    audit: jax.Array  # against `Limits.most_audit`

    @classmethod
    def start(cls, calls: Calls) -> "Ledger":
        return cls(calls, *[jnp.int32(0)] * 6)

    def after(self, spent: Spending, draws: jax.Array, kept: jax.Array, size: int) -> "Ledger":
        probes, steps = spent.probes.planned(size), spent.jumps.jacobian + spent.jumps.gradient
        bought = spent.jumps.plus(spent.charts)
        return Ledger(
            self.calls.plus(bought).plus(spent.probes),
            self.refinement + bought.planned(size) + probes * ~kept,
            self.draws + draws * ~kept,
            self.sites + spent.sites,
            self.charts + spent.sites + steps,
            self.probes + probes * ~kept + spent.jumps.alpha - steps,
            self.audit + probes * kept,
        )
