"""Scans along each axis through a known peak. Along a frequency, that is a periodogram."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.linalg import largest
from tangentjax._core.selecting import running_count
from tangentjax._core.trees import settings
from tangentjax._search.region import Region


class Scan(NamedTuple):
    theta: jax.Array  # (slots, s), one axis after another
    axis: jax.Array  # (slots,), which is s beyond the last point
    origin: jax.Array  # (s,)
    points: jax.Array  # (s,), along each axis


@settings
class Scanner:
    first_resolution: int = 32  # points along an axis
    points_a_peak: int = 8  # with fewer, the next scan of that axis is finer
    refinement: int = 4  # by this factor
    least_prominence: float = 0.05  # in log density: less is a solver's noise
    rugged: int = 6  # peaks along an axis, beyond which more may hide between the points

    def lay_out(
        self, unit: jax.Array, region: Region, origin: jax.Array, resolution: jax.Array, slots: int, most: Any
    ) -> Scan:
        """Even grids, shifted by `unit`. The finest are thinned to keep to `most` points in all."""
        coarse = jnp.minimum(resolution, jnp.minimum(self.first_resolution, most // len(origin)))
        room = (most - coarse.sum()) / jnp.maximum((resolution - coarse).sum(), 1)
        points = jnp.int32(coarse + (resolution - coarse) * jnp.minimum(room, 1))
        ends, index = running_count(points), jnp.arange(slots)
        axis = (index[:, None] >= ends).sum(1, dtype=jnp.int32)
        along = (index[:, None] - (ends - points) + unit) / jnp.maximum(points, 1)
        return Scan(
            jnp.where(axis[:, None] == jnp.arange(len(origin)), region.at(along), origin),
            axis,
            origin,
            points,
        )

    def candidates(
        self, scan: Scan, log_density: jax.Array, count: int
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The most striking extremes, whether each exists, and the number of peaks along each axis.

        On a rugged axis a deep trough is as telling as a peak: it is a signal with the wrong sign or phase.
        """
        size = len(scan.origin)
        member = (scan.axis[:, None] == jnp.arange(size)) & jnp.isfinite(log_density)[:, None]
        valid = member.any(1)
        values = jnp.where(valid, log_density - jnp.where(valid, log_density, -jnp.inf).max(), -jnp.inf)
        before, after = (
            jnp.where(jnp.roll(scan.axis, shift) == scan.axis, jnp.roll(values, shift), -jnp.inf)
            for shift in (1, -1)
        )
        margin = self.least_prominence + 1e-5 * jnp.abs(log_density)
        rises = jnp.minimum(values - before, values - after), jnp.maximum(values - before, values - after)
        peak, trough = (
            valid & (rises[0] > 0) & (rises[1] > margin),
            valid & (rises[1] < 0) & (rises[0] < -margin),
        )
        num_peaks = (member & peak[:, None]).sum(0, dtype=jnp.int32)

        # The peak at the origin is known.
        side = jnp.sign((scan.theta - scan.origin).sum(1))
        known = (jnp.roll(side, 1) < 0) & (jnp.roll(side, -1) > 0)
        axis = jnp.minimum(scan.axis, size - 1)
        rugged = num_peaks[axis] > self.rugged
        # A root keeps the depths of a smooth well from swamping the spread.
        depth = jnp.sqrt(-jnp.where(valid, values, 0))
        share = member / jnp.maximum(member.sum(0), 1)
        offset = (share * depth[:, None]).sum(0)[axis] - depth
        score = offset / jnp.sqrt((share * offset[:, None] ** 2).sum(0) + 1e-12)[axis]
        score = jnp.where(
            peak & ~known, score, jnp.where(trough & rugged & (score < -2), -score - 1, -jnp.inf)
        )
        best = largest(score, count)
        return scan.theta[best], jnp.isfinite(score[best]), num_peaks

    def refined(self, resolution: jax.Array, scan: Scan, num_peaks: jax.Array) -> jax.Array:
        finer = jnp.minimum(self.refinement * scan.points, len(scan.axis))
        return jnp.int32(
            jnp.where(
                self.points_a_peak * num_peaks > scan.points, jnp.maximum(finer, resolution), resolution
            )
        )
