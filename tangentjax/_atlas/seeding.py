"""The first atlas: a frame, and a chart and a component at each base point and each find."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import chance
from .._core.batching import Batcher
from .._core.linalg import matmul
from .._core.selecting import choice, compact
from .._core.stages import stage
from .._core.status import Fault, flag
from .._core.trees import repeat_while
from .._geometry.base import Base, stratified_indices, thin
from .._geometry.charts import Chart, keeps_outputs
from .._geometry.frame import Frame, fit_frame
from .._geometry.local import conditional_scale, marginal_scale, solve_root
from .._search.peaks import NEGLIGIBLE_LOG_MASS, Peaks, log_volumes, matter, offsets_from, squared_distances
from .._search.state import Search
from .._target.domain import Domain
from .._target.model import Calls, Model
from . import growth
from .growth import SITES, Charted, Sites
from .mixture import Mixture
from .options import Sizes
from .surrogate import Surrogate

_POOL = 4096  # base points from which those to chart are chosen
_FAIR_SHARE = 0.75  # of them; the rest are the remotest
_LAPLACE_DRAWS = 256  # for the frame
_LEAST_LOG_PART = -7.0  # of a variance in working coordinates, with room for the user's to differ
_ALIKE = 4.0  # the ratio of two peaks' widths
_ROUNDING = 1e-3  # of a far peak's place, in widths
_SEAMS = 32  # places tried for the cut in a periodic parameter
_SEAM_SHARPNESS = 20.0  # of the von Mises kernel that measures how crowded each is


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


def _from_base(key: jax.Array, base: Base, domain: Domain, count: int) -> _Offer:
    """Drops repeats. From a long base it takes a fair share, then the remotest, so no rare mode is lost."""
    thin_key, pick_key = jax.random.split(key)
    points, weights = thin(thin_key, base, max(_POOL, count))
    weights = jnp.ones(len(points)) if weights is None else weights
    window = domain.around(points, weights)
    points = window.wrap(points)
    x = fit_frame(points, weights > 0, window).to_frame(points)
    fair = stratified_indices(pick_key, weights, int(np.ceil(_FAIR_SHARE * count)))

    def pick(distance: jax.Array, index: jax.Array) -> tuple[jax.Array, Any]:
        offered = fair[jnp.minimum(index, len(fair) - 1)]
        typical = distance[offered] > 0
        chosen = jnp.where(typical, offered, jnp.argmax(distance))
        same = (points == points[chosen]).all(1)
        nearer = jnp.where(same, 0, jnp.minimum(distance, ((x - x[chosen]) ** 2).sum(1)))
        return nearer, (chosen, distance[chosen] > 0, typical)

    _, (chosen, distinct, typical) = jax.lax.scan(pick, jnp.where(weights > 0, jnp.inf, 0), jnp.arange(count))
    return _Offer(points[chosen], distinct, distinct, typical, points, weights > 0)


def _weigh_in_a_variance(peaks: Peaks, domain: Domain) -> jax.Array:
    """The faint summits that are far enough to count, as a period's aliases can be.

    The frame stays that of the bulk, so a wider one could not be covered, and is left to be flagged.
    """
    local, log_shares = peaks.local, peaks.log_mass - peaks.log_total
    offsets = offsets_from(local.theta[0], local.theta, domain) / marginal_scale(local.root[0])
    bulk = jnp.exp(log_shares) * matter(peaks.log_mass)
    log_parts = log_shares + jnp.log((offsets**2 / (1 + matmul(bulk, offsets**2))).max(1))
    scales = conditional_scale(local.root)
    resolved = jnp.abs(offsets).max(1) * jnp.finfo(offsets.dtype).eps < _ROUNDING
    return (peaks.hits > 0) & (log_parts > _LEAST_LOG_PART) & (scales < _ALIKE * scales[0]).all(1) & resolved


def _from_search(seed: jax.Array, search: Search) -> _Offer:
    """The peaks that may matter, and some tempered particles if they may."""
    peaks, particles, size = search.peaks, search.particles, len(search.resolution)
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
    # The catalogue caps a volume, in case of a plateau, but a true peak can exceed that in many dimensions.
    wide = (peaks.hits > 0) & (height + log_volumes(peaks.local) > least + NEGLIGIBLE_LOG_MASS / 2)
    # A particle within it is the better seed, since its summit may lie on the rim of a narrow peak.
    within = squared_distances(peaks.local, cloud[some], search.region.domain) < 2 * size
    matters |= wide & ~(within & near[some]).any(1)

    normal = chance.to_normal(chance.uniform(seed, (_LAPLACE_DRAWS, size)))
    weights = jnp.where(
        matters, jnp.exp(jnp.maximum(peaks.log_mass - peaks.log_total, -NEGLIGIBLE_LOG_MASS) / 4), 0
    )
    which = choice(weights, (jnp.arange(_LAPLACE_DRAWS) + 0.5) / _LAPLACE_DRAWS)
    laplace = search.region.domain.clip(
        peaks.local.theta[which] + jax.vmap(solve_root)(peaks.local.root[which], normal)
    )
    wanted = jnp.concatenate([matters | _weigh_in_a_variance(peaks, search.region.domain), near[some]])
    in_cloud = jnp.concatenate([matters[which] & jnp.isfinite(laplace).all(1), near])
    theta = jnp.concatenate([peaks.local.theta, cloud[some]])
    return _Offer(theta, wanted, wanted & False, wanted & False, jnp.concatenate([laplace, cloud]), in_cloud)


def _window(domain: Domain, points: jax.Array, used: jax.Array) -> Domain:
    """The domain with each periodic parameter cut open where the points are fewest."""
    if not any(domain.periodic):
        return domain
    start, period = jnp.where(domain.wraps, domain.lower, 0), jnp.where(domain.wraps, domain.width, 1)
    turns = jnp.arange(_SEAMS)[:, None, None] / _SEAMS - (points - start) / period
    crowding = jax.nn.logsumexp(_SEAM_SHARPNESS * jnp.cos(2 * np.pi * turns), 1, where=used[:, None])
    shift = jnp.where(domain.wraps, jnp.argmin(crowding, 0) / _SEAMS * period, 0)
    return Domain(domain.lower + shift, domain.upper + shift, domain.periodic)


def select(
    seed: jax.Array, domain: Domain, base: Base | None, search: Search | None, most: Any, base_charts: int
) -> tuple[Seeds, Frame, Domain]:
    """At `most` so many seeds, the frame and the window."""
    base_seed, search_seed = chance.split(seed, 2)
    offers = [] if search is None else [_from_search(search_seed, search)]
    offers += (
        []
        if base is None
        else [_from_base(jax.random.wrap_key_data(base_seed, impl="threefry2x32"), base, domain, base_charts)]
    )
    offer = jax.tree.map(lambda *parts: jnp.concatenate(parts), *offers)
    cloud = offer.cloud[compact(offer.in_cloud)[0]]
    used = jnp.arange(len(cloud)) < offer.in_cloud.sum()
    window = _window(domain, cloud, used)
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
    return seeds, fit_frame(window.wrap(cloud), used, window), window


class Planting(NamedTuple):
    surrogate: Surrogate
    mixture: Mixture
    seeds: Seeds
    calls: Calls
    charted: Any
    unfinished: Any


def plant(model: Model, selection: tuple[Seeds, Frame, Domain], sizes: Sizes, batcher: Batcher) -> Planting:
    """Charts the seeds in pieces of a round's size, so that the derivatives compile once."""
    seeds, frame, window = selection

    def add(state: Planting) -> Planting:
        sites, precision = _sites(state.seeds, state.charted)
        charted = growth.make_charts(model, frame, sites.theta, sites.filled, precision, sizes.order, batcher)
        grown = growth.grow(state.surrogate, state.mixture, sites, charted)
        return Planting(*grown, *_note(state.seeds, state.calls, state.charted, charted))

    charts, mixture = _blank(model.size, sizes)
    observation = model.observation if keeps_outputs(model) else None
    surrogate = Surrogate(frame, window, model.prior, observation, charts, sizes.chart_order)
    first = Planting(
        surrogate, mixture, seeds, Calls(*np.zeros(len(Calls._fields), np.int32)), np.int32(0), np.True_
    )
    return repeat_while(lambda state: state.unfinished, add, first, using=model)


@stage(work="brief", static=("size", "sizes"))
def _blank(size: int, sizes: Sizes) -> tuple[Chart, Mixture]:
    return blank_charts(sizes.charts, size, sizes.chart_shape), Mixture.defensive(sizes.components, size)


def blank_charts(count: int, size: int, shape: tuple[int, ...]) -> Chart:
    vectors = jnp.zeros((count, size))
    matrices = jnp.tile(jnp.eye(size), (count, 1, 1))
    no = jnp.zeros(count, bool)
    return Chart(vectors, jnp.zeros((count, *shape)), jnp.zeros(count), vectors, matrices, matrices, no, no)


@stage(work="brief")
def _sites(seeds: Seeds, start: jax.Array) -> tuple[Sites, jax.Array]:
    theta, zero = jax.lax.dynamic_slice_in_dim(seeds.theta, start, SITES), jnp.zeros(SITES)
    # A boundless shortfall gives each component the same mass.
    sites = Sites(
        theta,
        jnp.int32(jnp.clip(seeds.filled - start, 0, SITES)),
        zero + 1e30,
        zero - jnp.inf,
        jnp.int32(zero),
    )
    return sites, jnp.eye(theta.shape[1])


@stage(work="brief")
def _note(
    seeds: Seeds, calls: Calls, start: jax.Array, charted: Charted
) -> tuple[Seeds, Calls, jax.Array, jax.Array]:
    log_density = jax.lax.dynamic_update_slice_in_dim(
        seeds.log_density, charted.charts.log_fit + charted.log_prior, start, 0
    )
    return (
        seeds._replace(log_density=log_density),
        calls.plus(charted.calls),
        start + SITES,
        start + SITES < seeds.filled,
    )


def faults(planting: Planting) -> jax.Array:
    seeds = planting.seeds
    status = flag(Fault.BASE_NOT_FINITE, (seeds.from_base & ~jnp.isfinite(seeds.log_density)).any())
    return status | flag(Fault.NO_DERIVATIVES, ~planting.surrogate.charts.valid.any())
