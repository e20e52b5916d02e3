"""The choice of points at which to call the model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.linalg import largest
from .._core.stages import stage
from .._core.trees import join
from .._target.model import Model
from .sampling import Survey, log_suspicion, shares
from .scouting import SCOUTS, Scouts


class Probes(NamedTuple):
    """Some of the draws, then some scouts, each weighted like a draw."""

    points: Survey
    draws: jax.Array  # where the first ones are among the draws
    log_inclusion: jax.Array  # the chance that each had of being chosen


@stage(static_argnames="count")
def choose_probes(key: jax.Array, found: Survey, scouts: Scouts, count: int) -> Probes:
    """Priority sampling: no draw is taken twice, and sums over the probes can still be made unbiased.

    Part go by weight, part by doubt, and part evenly, since only those can find mass where every chart
    agrees that there is none.
    """
    scouted = _most_hopeful(scouts, len(found.x), min(count // 5, SCOUTS // 4))
    possible = jnp.isfinite(found.log_ratio)
    remoteness = jnp.where(possible, 2 * jnp.log(found.estimate.distance), -jnp.inf)
    parts = jax.vmap(shares)(jnp.stack([found.log_weights, log_suspicion(found), remoteness]))
    chance = parts[0] + parts[1] + 0.3 * parts[2] + possible / possible.sum()
    priority = jnp.append(chance / (1 - jax.random.uniform(key, chance.shape)), 0)
    index = largest(priority, min(count - len(scouted.x), len(chance)) + 1)
    threshold, index = priority[index[-1]], jnp.minimum(index[:-1], len(chance) - 1)
    inclusion = jnp.where(chance[index] > threshold, 1, chance[index] / threshold)
    points = join(found.rows(index), scouted)
    return Probes(
        points, index, jnp.pad(jnp.log(jnp.where(inclusion > 0, inclusion, 1)), (0, len(scouted.x)))
    )


def _most_hopeful(scouts: Scouts, num_draws: int, count: int) -> Survey:
    """The scouts at which most mass is missing if the most hopeful chart is right.

    Beyond the last chart on a thin ridge the charts disagree about where it runs, so their blend cuts it
    short, and no draw goes there. A scout that no draw is near stands for its whole patch.
    """
    seen = scouts.seen
    crowding = jnp.logaddexp(0, -seen.log_proposal - scouts.log_volume - jnp.log(num_draws))
    seen = seen._replace(log_ratio=jnp.nan_to_num(seen.log_ratio - crowding, nan=-jnp.inf, neginf=-jnp.inf))
    gap = jnp.maximum(seen.estimate.highest - seen.estimate.log_fit, 1e-6)
    harm = seen.estimate.highest + seen.log_ratio + 2 * jnp.log(-jnp.expm1(-gap / 2))
    return seen.rows(largest(jnp.nan_to_num(harm, nan=-jnp.inf), count))


@stage(static_argnames="batcher")
def true_log_fit(
    model: Model, theta: jax.Array, batcher: Batcher, count: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """NaN where the model is undefined. Also returns the number of calls."""
    return batcher.map(model.log_fit, theta, model.call_bytes, count)


@stage
def meets_undefined(found: Survey, probes: Probes, truth: jax.Array) -> jax.Array:
    """Whether the model is NaN at a draw to which the surrogate gives real weight."""
    weight = shares(found.log_weights)[probes.draws]
    return (jnp.isnan(truth[: len(weight)]) & (weight * len(found.x) > 1e-2)).any()
