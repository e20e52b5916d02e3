"""What the scouts' places are worth: as sites for components, as missing mass, and as camps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.linalg import largest
from .._core.stages import stage
from .._core.trees import join, take
from .._search.climbing import SLOTS
from .._search.region import Region
from .audit import Audited
from .emphasis import deviations
from .mirroring import Mirrors
from .mixture import Mixture
from .sampling import Batch, Proposed
from .walking import HOPS

CLIMBERS = SLOTS
VISITS = CLIMBERS * (1 + HOPS)  # places that climbs reach in a round, which come before the guesses
_ROAMING_DEPTH = 4.0  # in log density below a usual draw, down to which they camp
_MOST_RARITY = 8.0  # deviations from the mean that count towards a camp's promise
_FADING = 0.3  # of a camp's promise, each round
# A place is uncovered, or remote, if a draw there would have this many times the mean weight.
_UNCOVERED_WEIGHT, _REMOTE_WEIGHT = 8.0, 100.0
_LEAST_MASS = 1e-5  # of a find
_CREST_HEIGHT = 1.0  # in log density, of a scout on the crest over a usual draw
_PRESUMED_MASS = 1.5e-3  # of a find that high
_MOST_PRESUMPTION = 1e3  # over the mass of the patch itself, so that the neck of a funnel does not count


class Camps(NamedTuple):
    """High places that scouts leave from. Those where they have lately found most are kept."""

    theta: jax.Array  # (CLIMBERS, s)
    log_density: jax.Array  # (CLIMBERS,), the model's own, in the frame
    promise: jax.Array  # (CLIMBERS,): it fades, and is -inf if there is no camp

    @classmethod
    def none(cls, size: int) -> "Camps":
        return cls(jnp.zeros((CLIMBERS, size)), jnp.zeros(CLIMBERS), jnp.zeros(CLIMBERS) - jnp.inf)


class Origins(NamedTuple):
    """What the scouts leave from."""

    region: Region
    mixture: Mixture
    proposed: Proposed
    batch: Batch
    audited: Audited
    camps: Camps
    mirrors: Mirrors


@stage(work="brief")
def appraise(
    origins: Origins, batch: Batch, log_density: jax.Array, log_volume: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, Camps]:
    """Each place's normalised log density, need and unreached mass, and the next camps."""
    proposed, audited, batch = origins.proposed, origins.audited, take(batch, slice(len(log_density)))
    height = log_density - audited.usual
    log_density -= audited.log_mean + jnp.log(proposed.filled.astype(float) / proposed.tries.number.sum())
    log_weight, own = log_density - batch.log_proposal, jnp.exp(jnp.minimum(log_density + log_volume, 0))

    # A patch can be a tiny part of a long sheet, so a scout that stands as high as the draws counts for more:
    # generously for placing a component, and as a part of a usual one for the verdict.
    def presumed(mass: Any) -> jax.Array:
        return jnp.clip(mass * jnp.exp(jnp.minimum(height - _CREST_HEIGHT, 0)), own, _MOST_PRESUMPTION * own)

    need = jnp.where(log_weight > np.log(_UNCOVERED_WEIGHT).item(), presumed(_PRESUMED_MASS) / _LEAST_MASS, 0)
    usual_mass = jnp.minimum(0.25 / origins.mixture.used.astype(float), _PRESUMED_MASS)
    unreached = jnp.where(log_weight > np.log(_REMOTE_WEIGHT).item(), presumed(usual_mass), 0)

    # A climber that stands high but finds nothing still outranks an old camp, and so they roam.
    roams = (height > -_ROAMING_DEPTH) & (jnp.arange(len(need)) < VISITS)
    promise = jnp.where(need > 1, jnp.log(need) / 2 + jnp.log(log_weight), jnp.log(1.0 * roams))
    # What lies far from the usual draws is the likeliest to lead on, and shows most in a histogram.
    rarity = jnp.linalg.norm(deviations(batch.theta, origins.batch, audited), axis=1)
    promise += jnp.minimum(rarity, _MOST_RARITY)
    camps = join(
        Camps(batch.theta, height + audited.usual, promise),
        origins.camps._replace(promise=origins.camps.promise - _FADING),
    )
    return log_density, need, unreached, take(camps, largest(camps.promise, CLIMBERS))
