"""Scouts, which look for mass where the mixture does not go.

Draws seldom hit a thin ridge beyond the last component, and never another mode. So scouts jump far from the
draws, and return to the crest by a few tethered steps on the model itself. Others guess at symmetric copies.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.linalg import log_abs_diagonal, matmul
from .._core.selecting import choice
from .._core.stages import stage
from .._core.trees import take
from .._geometry.evaluation import GRAIN, Values, evaluate, pad
from .._geometry.frame import Frame
from .._search.climbing import SLOTS, Ends, Starts, climb, step_allowance
from .._search.region import Region
from .._search.symmetries import guess_copies
from .._target.domain import Domain
from .._target.model import Calls, Model
from .audit import Audited
from .mixture import Mixture
from .sampling import Batch, Proposed, weigh
from .surrogate import Surrogate

CLIMBERS, STEPS, GUESSES = 16, 6, 2 * GRAIN
_FLATTENING = 0.7  # scouts leave from each component in proportion to its share to the power 1 - this
_LONGEST_JUMP = 24.0  # in widths of a component


class Scouts(NamedTuple):
    """There are CLIMBERS + GUESSES, which fill the first slots of the batch."""

    batch: Batch
    log_density: jax.Array  # the model's own, in the frame
    log_volume: jax.Array  # of the patch that each stands for, in the frame

    @classmethod
    def none(cls, like: Batch) -> "Scouts":
        nothing = np.full(CLIMBERS + GUESSES, -np.inf, like.x.dtype)
        return cls(like, jnp.asarray(nothing), jnp.asarray(nothing))


class _Launch(NamedTuple):
    starts: Starts
    guesses: jax.Array  # (slots, s)
    log_volume: jax.Array  # (GUESSES,)


class Origins(NamedTuple):
    """What the scouts leave from."""

    region: Region
    mixture: Mixture
    proposed: Proposed
    batch: Batch
    audited: Audited


def full_cost(step_price: Any) -> Any:
    """The most evaluations that a round of scouts can use, with room for whole batches."""
    return 2 * (GUESSES + CLIMBERS * STEPS * step_price)


def scout(
    key: jax.Array, model: Model, surrogate: Surrogate, origins: Origins, allowance: Any, batcher: Batcher
) -> tuple[Scouts, Calls]:
    """Spends at most `allowance` evaluations."""
    launch, guessed, allowance = _launch(
        key, surrogate.frame, origins, step_allowance(model, STEPS), allowance, batcher
    )
    ends = climb(model, launch.starts, 2**20, allowance, batcher)
    values = evaluate(model, launch.guesses, guessed, batcher)
    x, log_density, log_volume, calls = _land(surrogate.frame, surrogate.window, launch, ends, values)
    batch = weigh(surrogate, origins.proposed.density, x, np.int32(CLIMBERS + GUESSES), batcher)
    return Scouts(batch, log_density, log_volume), calls


@stage(static_argnames="batcher")
def _launch(
    key: jax.Array, frame: Frame, origins: Origins, steps: Any, allowance: Any, batcher: Batcher
) -> tuple[_Launch, jax.Array, jax.Array]:
    region, mixture, proposed, batch, audited = origins
    domain, size = region.domain, batch.x.shape[1]
    unit_key, copy_key = jax.random.split(key)
    unit = jax.random.uniform(unit_key, (SLOTS + GUESSES, 2 * size + 5))
    component = proposed.tries.component[proposed.index]
    solid = jnp.minimum(jnp.exp(audited.log_weights - audited.log_mean), 4)
    picked = choice(solid * mixture.shares[component] ** -_FLATTENING, unit[:, :3])
    home = take(mixture, component[picked[:, 0]])
    guesses = guess_copies(copy_key, domain, batch.theta[picked[SLOTS:, 0]])

    theta, first, second = jnp.moveaxis(frame.from_frame(batch.x[picked[:SLOTS]]), 1, 0)
    each, length, axis = unit[:SLOTS, 5:], unit[:SLOTS, 3:4], jnp.int32(unit[:SLOTS, 4:5] * size)
    axes = matmul(frame.basis, home.factor[:SLOTS])
    widths = jnp.linalg.norm(axes, axis=2)
    normal = 2**0.5 * jax.lax.erf_inv(2 * each[:, :size].clip(1e-6, 1 - 1e-6) - 1)
    # The first of a component's coordinates are the softest, along which the ridge runs.
    soft = jnp.arange(size) <= jnp.int32(unit[:SLOTS, 4:5] ** 2 * size)
    redrawn = (jnp.arange(size) == axis) | (each[:, size:] < 0.5 / size)
    jumps = [
        theta + 2 * (_LONGEST_JUMP / 2) ** length * (axes * (normal * soft)[:, None]).sum(2),
        theta + (0.2 + length) * (first - second),
        theta + 1.5 * length * (theta - (first + second) / 2),
        jnp.where(redrawn, region.at(each[:, :size]), theta),
    ]
    kind = jnp.arange(SLOTS) % len(jumps)
    jumped = domain.wrap(jnp.stack(jumps)[kind, jnp.arange(SLOTS)])
    lower, upper = domain.walls
    jumped = jnp.clip(jumped, theta + 0.97 * (lower - theta), theta + 0.97 * (upper - theta))
    starts = Starts(jumped, jnp.int32(steps * (jnp.arange(SLOTS) < CLIMBERS)), 1 / widths)

    guessed = jnp.minimum(batcher.affordable(allowance // 2, GRAIN), GUESSES)
    spent = batcher.padded(guessed, GRAIN)
    # A copy stands for as much as the original's component, if it is as high.
    log_original = (audited.log_weights + batch.log_proposal - audited.log_mean)[picked[SLOTS:, 0]]
    log_volume = jnp.log(home.mass[SLOTS:]) - log_original
    return _Launch(starts, pad(guesses), log_volume), jnp.int32(guessed), jnp.int32(allowance - spent)


@stage
def _land(
    frame: Frame, window: Domain, launch: _Launch, ends: Ends, values: Values
) -> tuple[jax.Array, jax.Array, jax.Array, Calls]:
    local, log_frame = take(ends.local, slice(CLIMBERS)), log_abs_diagonal(frame.basis)
    log_volume = len(frame.centre) / 2 * np.log(2 * np.pi).item() - log_abs_diagonal(local.root) - log_frame
    log_density = jnp.where(local.is_finite(), local.log_density, -jnp.inf)
    return (
        pad(frame.to_frame(window.wrap(jnp.concatenate([local.theta, launch.guesses[:GUESSES]])))),
        jnp.concatenate([log_density, values.log_density[:GUESSES]]) + log_frame,
        jnp.nan_to_num(jnp.concatenate([log_volume, launch.log_volume])),
        ends.calls.plus(Calls(values.calls)),
    )
