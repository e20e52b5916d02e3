"""Laplace's approximation by finite differences, for a peak whose metric had no chance to be learned.

BFGS learns on the way up. From an optimiser's result, an exact copy or a peak that is polished there is no
way up. The peak would seem as wide as the prior, outweigh the others and swallow its copies.
"""

from typing import Any

import jax
import jax.numpy as jnp

from tangentjax._core.batching import round_down
from tangentjax._core.factoring import solve_root
from tangentjax._core.linalg import einsum, largest
from tangentjax._core.stages import stage
from tangentjax._core.trees import settings, take
from tangentjax._evaluation.evaluator import GRAIN, Evaluator, Values, num_slots, pad
from tangentjax._geometry.metrics import metric_of
from tangentjax._search.optimiser.multistart import Ends, Starts
from tangentjax._target.space.domain import Domain


@settings
class FiniteDifferenceLaplace:
    most_ends: int = 16
    depth: float = 30.0  # in log density below the highest end, down to which they are measured
    step: float = 0.01  # in supposed widths
    largest_drop: float = 1e6  # in log density, which a value of zero counts as

    def measure(self, evaluator: Evaluator, starts: Starts, ends: Ends, allowance: Any) -> Ends:
        """Stiffens each such metric along its own axes. `allowance` is what `ends` had."""
        if not metric_of(evaluator.model).is_learned:
            return ends
        grain = GRAIN * evaluator.shards
        chosen, points, count = self._stencils(evaluator.model.domain, starts, ends, allowance, grain)
        return self._stiffen(ends, chosen, count, evaluator.values(points, count))

    @stage
    def _stencils(
        self, domain: Domain, starts: Starts, ends: Ends, allowance: Any, grain: Any
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        local, size = ends.local, starts.theta.shape[1]
        moved = (einsum("nab,nb->na", local.root, local.theta - starts.theta) ** 2).sum(1)
        at_top = (ends.converged | (starts.tolerance == 0)) & local.is_finite()
        lead = local.log_density - jnp.where(at_top, local.log_density, -jnp.inf).max()
        untaught = at_top & (moved < 1) & (lead > -self.depth)
        most = min(self.most_ends, num_slots(size) // (2 * size))
        chosen = largest(jnp.where(untaught, lead, -jnp.inf), most)
        theta, root = take((local.theta, local.root), chosen)
        steps = self.step * jax.vmap(jax.vmap(solve_root, (None, 0)), (0, None))(root, jnp.eye(size))
        centres = theta[:, None, None]
        pairs = centres + jnp.stack([steps, -steps], 2)
        # Beside a bound the slope has given the width.
        pairs = jnp.where(domain.contains(pairs).all(2)[..., None, None], pairs, centres)
        affordable = round_down(allowance - ends.calls.planned(size), grain) // (2 * size)
        count = 2 * size * jnp.minimum(untaught[chosen].sum(), affordable)
        return chosen, pad(pairs.reshape(-1, size)), jnp.int32(count)

    @stage
    def _stiffen(self, ends: Ends, chosen: jax.Array, count: jax.Array, values: Values) -> Ends:
        local, size = ends.local, ends.local.theta.shape[1]
        sides = values.log_density[: 2 * size * len(chosen)].reshape(-1, size, 2)
        drop = jnp.minimum(local.log_density[chosen, None, None] - sides, self.largest_drop).sum(2)
        measured = jnp.arange(len(chosen))[:, None] < count // (2 * size)
        stiffness = jnp.where(measured, jnp.maximum(drop / self.step**2, 1), 1)
        root = local.root.at[chosen].set(local.root[chosen] * jnp.sqrt(stiffness)[..., None])
        return ends._replace(local=local._replace(root=root), calls=ends.calls.plus(values.calls))
