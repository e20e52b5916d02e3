"""Whether basin hopping has found all that it is likely to.

The chance that the next optimisation finds a new peak is the share of those so far that ended at a peak seen
only once (Good 1953).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.linalg import largest
from tangentjax._core.trees import settings
from tangentjax._search.archive import Peaks, matter
from tangentjax._search.state import Search


class Landscape(NamedTuple):
    """What the hops have shown of it."""

    resolution: jax.Array  # (s,), of the next scans
    rugged: jax.Array  # whether some axis is
    hops: jax.Array
    quiet: jax.Array  # hops since the last real find


@settings
class Coverage:
    most_unseen: float = 0.1  # Good's chance, at which the leading peaks count as covered
    leading: int = 16  # peaks that it is taken over
    ample_hits: int = 5  # at every weighty peak, with which they are covered too
    # Quiet hops that end the search, at the soonest and whatever is left unseen. One finds a given narrow
    # peak about half of the time.
    patience_if_smooth: tuple[int, int] = (1, 5)
    patience_if_crowded: tuple[int, int] = (4, 8)
    patience_if_rugged: tuple[int, int] = (8, 20)
    slight_gain: float = 0.03  # in log mass, below which a step is quiet
    slight_gain_on_a_sheet: float = 0.3  # a curved sheet shows as many peaks, and each adds some
    sheet_peaks: int = 12
    crowd: int = 4  # narrow, weighty peaks, beyond which one more is likely to have a small basin
    narrow: float = 0.005  # of the region's volume; tempering and the atlas's draws find a wider peak anyway
    # A landscape has many funnels if so many axes need scans this fine, which planes cannot cover, ...
    funnel_axes: int = 3
    fine: int = 512
    # ... and it has peaks at so many heights within this depth, so many points from every top on two of them.
    rivals: int = 2
    rivals_depth: int = 15
    points_apart: int = 4
    tops: int = 16

    def is_find(self, before: Peaks, after: Peaks) -> jax.Array:
        slight = jnp.where(
            matter(after.log_mass).sum() > self.sheet_peaks, self.slight_gain_on_a_sheet, self.slight_gain
        )
        # A new peak adds to both. An end cut short adds only to the first, and its summit later to the
        # second.
        in_summits = jax.nn.logsumexp(after.summit_masses) - jax.nn.logsumexp(before.summit_masses)
        return jnp.minimum(after.log_total - before.log_total, in_summits) > slight

    def is_covered(self, peaks: Peaks) -> jax.Array:
        hits = peaks.hits[: self.leading]
        rediscovered = (~peaks.weighty | (peaks.hits >= self.ample_hits)).all()
        return rediscovered | ((hits == 1).sum() <= self.most_unseen * hits.sum())

    def is_crowded(self, search: Search) -> jax.Array:
        peaks, log_region = search.peaks, jnp.log(search.region.width).sum()
        narrow = peaks.log_mass - peaks.local.log_density < log_region + np.log(self.narrow).item()
        return (peaks.weighty & narrow).sum() > self.crowd

    def has_many_funnels(self, search: Search, landscape: Landscape) -> Any:
        """Whether the top is only the best of several unrelated fits, so that a better one may be unseen."""
        if search.size < self.funnel_axes:
            return np.False_
        peaks, fine = search.peaks, landscape.resolution >= self.fine
        theta, depths = peaks.local.theta, jnp.floor(peaks.top - peaks.summit_heights)
        tops = largest(-depths, self.tops)
        # Against each axis of a top, since its copies with exchanged labels may not be known yet.
        offsets = theta[:, None, :, None] - theta[tops, None, :]
        reach = self.points_apart * search.region.width / landscape.resolution
        shared = ((jnp.abs(offsets) < reach) & fine).any(3)
        related = (((fine & ~shared).sum(2) < 2) & (depths[tops] == 0)).any(1)
        rivals = (~related[:, None] & (depths[:, None] == np.arange(1, self.rivals_depth))).any(0).sum()
        return (fine.sum() >= self.funnel_axes) & (rivals >= self.rivals)

    def scans_have_failed(self, search: Search, landscape: Landscape) -> jax.Array:
        """Whether they have had their turn, so that blind starts are to take their place."""
        return (landscape.quiet >= self.patience_if_rugged[0]) & self.has_many_funnels(search, landscape)

    def is_exhausted(self, search: Search, landscape: Landscape) -> jax.Array:
        patience = jnp.array([self.patience_if_smooth, self.patience_if_crowded, self.patience_if_rugged])
        soonest, latest = patience[jnp.where(landscape.rugged, 2, self.is_crowded(search))]
        patient = (landscape.quiet >= latest) | ((landscape.quiet >= soonest) & self.is_covered(search.peaks))
        return patient & ~self.has_many_funnels(search, landscape)
