"""Where the first charts go, from a base and from the search, and the whitening that they give."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.factoring import solve_root
from tangentjax._core.linalg import matmul
from tangentjax._core.selecting import choice, compact
from tangentjax._core.sobol import to_normal, uniforms
from tangentjax._core.trees import settings
from tangentjax._geometry.base import Base, stratified_indices, thin
from tangentjax._geometry.local import conditional_scale, marginal_scale
from tangentjax._geometry.whitening import Whitening, fit_whitening
from tangentjax._refinement.growth import SITES
from tangentjax._search.archive import NEGLIGIBLE_LOG_MASS, Peaks, log_volumes, matter, squared_distances
from tangentjax._search.state import Search
from tangentjax._target.space.domain import Domain

_SHIFT = np.uint32(0x55555555)  # of a Sobol sequence, whose first point would lie in a corner


class Seeds(NamedTuple):
    """Each array has one row a seed, and the first `filled` are distinct."""

    theta: jax.Array  # within the window
    filled: jax.Array
    from_base: jax.Array
    typical: jax.Array  # whether it is a fair draw from the base, not one chosen for being remote
    log_density: jax.Array  # less the likelihood's constant; known once it is charted


class _Offer(NamedTuple):
    """Seeds from one source, and points that show how far its mass extends."""

    theta: jax.Array
    wanted: jax.Array
    from_base: jax.Array
    typical: jax.Array
    cloud: jax.Array
    in_cloud: jax.Array


@settings
class Seeding:
    pool: int = 4096  # base points from which those to chart are chosen
    fair_share: float = 0.75  # of them; the rest are the remotest
    laplace_draws: int = 256  # about the peaks, for the whitening
    least_log_part: float = -7.0  # of a variance in working coordinates, with room for the user's to differ
    alike: float = 4.0  # the ratio of two peaks' widths
    rounding: float = 1e-3  # of a far peak's place, in widths
    cuts: int = 32  # places tried for the branch cut of a periodic parameter
    cut_sharpness: float = 20.0  # of the von Mises kernel that measures how crowded each is

    def _from_base(self, key: jax.Array, base: Base, domain: Domain, count: int) -> _Offer:
        """Drops repeats. Of a long base it takes a fair share, then the remotest, for any rare mode."""
        thin_key, pick_key = jax.random.split(key)
        points, weights = thin(thin_key, base, max(self.pool, count))
        weights = jnp.ones(len(points)) if weights is None else weights
        window = domain.around(points, weights)
        points = window.wrap(points)
        x = fit_whitening(points, weights > 0, window).whiten(points)
        fair = stratified_indices(pick_key, weights, int(np.ceil(self.fair_share * count)))

        def pick(distance: jax.Array, index: jax.Array) -> tuple[jax.Array, Any]:
            offered = fair[jnp.minimum(index, len(fair) - 1)]
            typical = distance[offered] > 0
            chosen = jnp.where(typical, offered, jnp.argmax(distance))
            same = (points == points[chosen]).all(1)
            nearer = jnp.where(same, 0, jnp.minimum(distance, ((x - x[chosen]) ** 2).sum(1)))
            return nearer, (chosen, distance[chosen] > 0, typical)

        _, (chosen, distinct, typical) = jax.lax.scan(
            pick, jnp.where(weights > 0, jnp.inf, 0), jnp.arange(count)
        )
        return _Offer(points[chosen], distinct, distinct, typical, points, weights > 0)

    def _weigh_in_a_variance(self, peaks: Peaks, domain: Domain) -> jax.Array:
        """The faint summits that are far enough to count, as a period's aliases can be.

        The whitening stays that of the bulk, so a wider one could not be covered, and is left to be flagged.
        """
        local, log_shares = peaks.local, peaks.log_mass - peaks.log_total
        offsets = domain.offsets(local.theta[0], local.theta) / marginal_scale(local.root[0])
        bulk = jnp.exp(log_shares) * matter(peaks.log_mass)
        log_parts = log_shares + jnp.log((offsets**2 / (1 + matmul(bulk, offsets**2))).max(1))
        scales = conditional_scale(local.root)
        resolved = jnp.abs(offsets).max(1) * jnp.finfo(offsets.dtype).eps < self.rounding
        return (
            (peaks.hits > 0)
            & (log_parts > self.least_log_part)
            & (scales < self.alike * scales[0]).all(1)
            & resolved
        )

    def _from_search(self, search: Search) -> _Offer:
        """The peaks that may matter, and some tempered particles if they may."""
        peaks, particles, size = search.peaks, search.particles, search.size
        tempered = jnp.where(particles.beta == 1, particles.log_evidence, -jnp.inf)
        least = jnp.maximum(peaks.log_total, tempered) - NEGLIGIBLE_LOG_MASS
        height = peaks.local.log_density
        # Laplace's mass can be far out for a lopsided peak, so being high is reason enough.
        matters = (peaks.log_mass > least) | (
            (height > height.max() - NEGLIGIBLE_LOG_MASS / 2) & (peaks.log_total > least)
        )
        cloud = search.region.at(particles.unit)
        # Particles that ran out of levels may still lie in the bulk.
        heights = particles.log_ratio - search.region.log_volume(particles.unit)
        near = jnp.where(
            particles.beta == 1, tempered > least, heights > height.max() - 2 * size - NEGLIGIBLE_LOG_MASS
        )
        near &= jnp.isfinite(particles.log_ratio)
        some = slice(0, None, -(-len(cloud) // min(4 + 2 * size, 24)))
        # The archive caps a volume, in case of a plateau, but a true peak can exceed that in many dimensions.
        wide = (peaks.hits > 0) & (height + log_volumes(peaks.local) > least + NEGLIGIBLE_LOG_MASS / 2)
        # A particle within it is the better seed, since its summit may lie on the rim of a narrow peak.
        within = squared_distances(peaks.local, cloud[some], search.region.domain) < 2 * size
        matters |= wide & ~(within & near[some]).any(1)

        normal = to_normal(
            jax.vmap(uniforms, (None, 0))(jnp.full(size, _SHIFT), jnp.arange(self.laplace_draws))
        )
        weights = jnp.where(
            matters, jnp.exp(jnp.maximum(peaks.log_mass - peaks.log_total, -NEGLIGIBLE_LOG_MASS) / 4), 0
        )
        which = choice(weights, (jnp.arange(self.laplace_draws) + 0.5) / self.laplace_draws)
        laplace = search.region.domain.clip(
            peaks.local.theta[which] + jax.vmap(solve_root)(peaks.local.root[which], normal)
        )
        wanted = jnp.concatenate(
            [matters | self._weigh_in_a_variance(peaks, search.region.domain), near[some]]
        )
        in_cloud = jnp.concatenate([matters[which] & jnp.isfinite(laplace).all(1), near])
        theta = jnp.concatenate([peaks.local.theta, cloud[some]])
        return _Offer(
            theta, wanted, wanted & False, wanted & False, jnp.concatenate([laplace, cloud]), in_cloud
        )

    def _window(self, domain: Domain, points: jax.Array, used: jax.Array) -> Domain:
        """The domain with each periodic parameter cut open where the points are fewest."""
        if not any(domain.periodic):
            return domain
        start, period = jnp.where(domain.wraps, domain.lower, 0), jnp.where(domain.wraps, domain.width, 1)
        turns = jnp.arange(self.cuts)[:, None, None] / self.cuts - (points - start) / period
        crowding = jax.nn.logsumexp(self.cut_sharpness * jnp.cos(2 * np.pi * turns), 1, where=used[:, None])
        shift = jnp.where(domain.wraps, jnp.argmin(crowding, 0) / self.cuts * period, 0)
        return Domain(domain.lower + shift, domain.upper + shift, domain.periodic)

    def select(
        self,
        key: jax.Array,
        domain: Domain,
        base: Base | None,
        search: Search | None,
        most: Any,
        base_charts: int,
    ) -> tuple[Seeds, Whitening, Domain]:
        """At `most` so many seeds, the whitening and the window."""
        offers = [] if search is None else [self._from_search(search)]
        offers += [] if base is None else [self._from_base(key, base, domain, base_charts)]
        offer = jax.tree.map(lambda *parts: jnp.concatenate(parts), *offers)
        cloud = offer.cloud[compact(offer.in_cloud)[0]]
        used = jnp.arange(len(cloud)) < offer.in_cloud.sum()
        window = self._window(domain, cloud, used)
        index, count = compact(offer.wanted, -(-len(offer.wanted) // SITES) * SITES)
        count = jnp.int32(jnp.minimum(count, most))
        index = jnp.where(jnp.arange(len(index)) < count, index, index[0])
        taken = jnp.arange(len(index)) < count
        seeds = Seeds(
            window.wrap(offer.theta[index]),
            count,
            offer.from_base[index] & taken,
            offer.typical[index] & taken,
            jnp.zeros(len(index)),
        )
        return seeds, fit_whitening(window.wrap(cloud), used, window), window
