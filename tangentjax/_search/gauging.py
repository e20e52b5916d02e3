"""The widths of a bare log likelihood's peaks, where climbs began at the top.

BFGS learns its metric on the way up. From an optimiser's result, an exact copy or a peak that is polished
there is no way up. The peak would seem as wide as the prior, outweigh the others and swallow its copies.
"""

from typing import Any

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.linalg import einsum, largest
from .._core.stages import stage
from .._core.trees import take
from .._geometry.evaluation import GRAIN, Values, evaluate, num_slots, pad
from .._geometry.local import solve_root
from .._target.domain import Domain
from .._target.model import Calls, Model
from .climbing import Ends, Starts, climb

_MOST_ENDS = 16
_DEPTH = 30.0  # in log density, below the highest end
_STEP = 0.01  # in supposed widths
_LARGEST_DROP = 1e6  # in log density, which a value of zero counts as


def climb_and_gauge(model: Model, starts: Starts, halving: Any, allowance: Any, batcher: Batcher) -> Ends:
    """`climb`, with each such metric then stiffened along its own axes, by second differences."""
    ends = climb(model, starts, halving, allowance, batcher)
    if model.observation.form != "scalar":
        return ends
    chosen, points, count = _lay_out(model.domain, starts, ends, allowance, batcher)
    return _stiffen(ends, chosen, count, evaluate(model, points, count, batcher))


@stage(work="brief", static=("batcher",))
def _lay_out(
    domain: Domain, starts: Starts, ends: Ends, allowance: Any, batcher: Batcher
) -> tuple[jax.Array, jax.Array, jax.Array]:
    local, size = ends.local, starts.theta.shape[1]
    moved = (einsum("nab,nb->na", local.root, local.theta - starts.theta) ** 2).sum(1)
    at_top = (ends.converged | (starts.tolerance == 0)) & local.is_finite()
    lead = local.log_density - jnp.where(at_top, local.log_density, -jnp.inf).max()
    untaught = at_top & (moved < 1) & (lead > -_DEPTH)
    chosen = largest(jnp.where(untaught, lead, -jnp.inf), min(_MOST_ENDS, num_slots(size) // (2 * size)))
    theta, root = take((local.theta, local.root), chosen)
    steps = _STEP * jax.vmap(jax.vmap(solve_root, (None, 0)), (0, None))(root, jnp.eye(size))
    centres = theta[:, None, None]
    pairs = centres + jnp.stack([steps, -steps], 2)
    # Beside a bound the slope has given the width.
    pairs = jnp.where(domain.contains(pairs).all(2)[..., None, None], pairs, centres)
    affordable = batcher.affordable(allowance - ends.planned, GRAIN) // (2 * size)
    count = 2 * size * jnp.minimum(untaught[chosen].sum(), affordable)
    return chosen, pad(pairs.reshape(-1, size)), jnp.int32(count)


@stage(work="brief")
def _stiffen(ends: Ends, chosen: jax.Array, count: jax.Array, values: Values) -> Ends:
    local, size = ends.local, ends.local.theta.shape[1]
    sides = values.log_density[: 2 * size * len(chosen)].reshape(-1, size, 2)
    drop = jnp.minimum(local.log_density[chosen, None, None] - sides, _LARGEST_DROP).sum(2)
    measured = jnp.arange(len(chosen))[:, None] < count // (2 * size)
    stiffness = jnp.where(measured, jnp.maximum(drop / _STEP**2, 1), 1)
    root = local.root.at[chosen].set(local.root[chosen] * jnp.sqrt(stiffness)[..., None])
    return ends._replace(local=local._replace(root=root), calls=ends.calls.plus(Calls(values.calls)))
