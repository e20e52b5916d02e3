"""Mass too faint to be sampled, which can still be so far away that it sets a mean or a deviation.

A vague prior's plateau is the usual one: a billionth of the mass, a million deviations out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.status import Fault, flag
from tangentjax._posterior.samples import WeightedSamples
from tangentjax._search.archive import log_volumes
from tangentjax._search.state import Search
from tangentjax._target.space.coordinates import Coordinates

# Of a variance. That moves a deviation by 0.025, which leaves room for the error of Laplace's approximation.
_LARGEST_SHARE = 0.05
_NEAR = 8.0  # deviations, within which the atlas's own checks apply
_GROUPS = 8  # of samples, each of which must get halfway to a place for it to count as sampled


class Outskirts(NamedTuple):
    """The places where the search's optimisations ended."""

    theta: jax.Array  # (n, s), in working coordinates
    log_share: jax.Array  # of the evidence, by Laplace's approximation

    @classmethod
    def of(cls, search: Search, log_evidence: jax.Array) -> "Outskirts":
        peaks, ridges = search.peaks.local, search.ridges
        log_masses = peaks.log_density + log_volumes(peaks), ridges.log_mass
        # A prior's own heavy tail can make a variance infinite, which is no fault of the run.
        extent = jnp.vstack([search.region.bulk, peaks.theta[0]])
        theta = jnp.clip(jnp.vstack([peaks.theta, ridges.theta]), extent.min(0), extent.max(0))
        return cls(theta, jnp.concatenate(log_masses) - log_evidence)

    def faults(self, coordinates: Coordinates, flat: jax.Array, log_weights: jax.Array) -> jax.Array:
        """`flat` has the samples in the user's coordinates, in which the moments are reported."""
        free = np.setdiff1d(np.arange(flat.shape[1]), coordinates.derived)
        box = coordinates.user_domain.only(free)
        samples = WeightedSamples(flat[:, free], log_weights, None, box, None)  # type: ignore[arg-type]
        (mean, seen), deviation = samples._centred(), samples._std()
        offsets = box.offsets(mean, jax.vmap(coordinates.to_free)(self.theta)[:, free])

        groups = min(_GROUPS, len(seen))
        seen = seen[: len(seen) // groups * groups].reshape(-1, groups, len(free))
        beyond = (offsets / 2 > seen.max(0).min(0)) | (offsets / 2 < seen.min(0).max(0))
        log_far = jnp.log(jnp.abs(offsets)) - jnp.log(deviation)
        # One plateau is listed once for each optimisation that ended on it, so a sum would overstate it.
        counts = self.log_share[:, None] + 2 * log_far > np.log(_LARGEST_SHARE).item()
        return flag(
            Fault.RARE_TAIL, (beyond & counts & (log_far > np.log(_NEAR).item()) & (deviation > 0)).any()
        )
