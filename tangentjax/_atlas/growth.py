"""Adds charts where the surrogate is worst, and components where the mixture falls short.

The second is incremental mixture importance sampling (Raftery and Bao 2010).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.factoring import cholesky
from .._core.lean import interp, nan_to_num
from .._core.linalg import apply, largest, log_abs_diagonal, short_sum
from .._core.selecting import compact, running_count
from .._core.stages import stage
from .._core.trees import choose, join, put_rows, take, when
from .._geometry.charts import Chart, chart_cost, make_chart
from .._geometry.evaluation import work_on_derivatives
from .._geometry.frame import Frame
from .._target import derivatives
from .._target.domain import Domain
from .._target.model import Calls, Model
from . import components
from .audit import Audited
from .emphasis import log_emphasis
from .mirroring import Mirrors
from .mixture import Mixture
from .nearness import nearness
from .sampling import Batch
from .scouting import Scouts
from .surrogate import Surrogate

SITES = 48  # in a round, of which the surrogate's needs may take half
GRAIN = 1  # charts in a batch
_CANDIDATES = 192
# A draw gets a component if it adds this much to the mean square weight. The bar is higher while the weights
# are uneven all over, since one more component then gains little, unless they are hopeless without many more.
_LEAST_VARIANCE = 0.003
_EFFICIENCIES, _BARS = (0.06, 0.12, 0.2, 0.4, 0.8), (2.0, 6.0, 6.0, 4.0, 1.5)
_REMOTE_PRIORITY = 1e4
_MOST_NEW_MASS = 0.03  # for one component, until its own draws say more
# A chart is taken to be at a pole if the surrogate was this much too high in log density, and its
# patch is this many times smaller than the nearest chart's.
_FALSE_HEIGHT, _POLE_SHRINKAGE = 3.0, 5.0


class Sites(NamedTuple):
    """Where to make charts. Each array has the leading axis SITES."""

    theta: jax.Array
    filled: jax.Array
    log_shortfall: jax.Array  # of the mixture's density in the frame; -inf where no component is wanted
    log_fit: jax.Array  # what the surrogate said there
    nearest: jax.Array  # chart


class Charted(NamedTuple):
    charts: Chart
    components: Mixture
    log_prior: jax.Array
    calls: Calls


class _Candidates(NamedTuple):
    batch: Batch
    need: Any  # (2, n), for a component and for a chart
    log_shortfall: jax.Array
    unreached: jax.Array


def spread_out(
    x: jax.Array, metric: jax.Array, radius: jax.Array, need: jax.Array, count: int
) -> tuple[jax.Array, jax.Array]:
    """Picks the neediest points in turn. Each pick relieves those within the squared `radius` of it."""

    def pick(need: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        best = jnp.argmax(need)
        offsets = x - x[best]
        distance = short_sum(offsets * apply(metric[best], offsets))
        relief = jnp.minimum(distance / jnp.maximum(radius, 1e-12), 1) ** 3
        return (need * relief).at[best].set(-1), (best, need[best])

    return jax.lax.scan(pick, need, length=count)[1]


def _from_draws(batch: Batch, audited: Audited) -> _Candidates:
    count = jnp.isfinite(batch.log_ratio).sum()
    excess = audited.log_weights - audited.log_mean + log_emphasis(batch, audited)
    variance = jnp.maximum(jnp.exp(jnp.minimum(excess, 30)) - 2, 0) ** 2 / count
    # The root keeps a single huge fault from taking every chart.
    bar = _LEAST_VARIANCE * interp(audited.efficiency, _EFFICIENCIES, _BARS)
    need = jnp.stack([variance / bar, jnp.sqrt(audited.harm)]) * audited.probed
    return _Candidates(batch, need, batch.log_proposal + excess, jnp.zeros_like(excess))


def _from_scouts(scouts: Scouts) -> _Candidates:
    # Draws will report the rest sooner or later, but only a scout can report a remote place.
    need = scouts.need * jnp.where((scouts.unreached > 0) & (scouts.need > 1), _REMOTE_PRIORITY, 1)
    batch = take(scouts.batch, slice(len(need)))
    return _Candidates(batch, jnp.stack([need, 0 * need]), scouts.log_density, scouts.unreached)


class Wants(NamedTuple):
    most: jax.Array  # sites
    charts: jax.Array  # whether the surrogate needs more


@stage(work="brief")
def choose_sites(
    surrogate: Surrogate, batch: Batch, audited: Audited, scouts: Scouts, wants: Wants
) -> tuple[Sites, jax.Array]:
    """Also returns the mass that scouts found beyond the mixture's reach."""
    size, parts = batch.x.shape[1], (_from_draws(batch, audited), _from_scouts(scouts))
    need = nan_to_num(jnp.concatenate([part.need for part in parts], 1))
    every = join(*(part._replace(need=None) for part in parts))
    best = largest(need, _CANDIDATES)
    points = take(every.batch, best)
    charts, nearest = surrogate.charts, points.estimate.nearest
    metric = jnp.stack([charts.metric[nearest[0]], nearness(charts, surrogate.order)(nearest[1])])
    radius = points.estimate.distance.at[0].set(2.0 * size + 4)
    picks, left = jax.vmap(spread_out, (0, 0, 0, 0, None))(
        points.x, metric, radius, jnp.take_along_axis(need, best, 1), SITES
    )
    picks = jnp.take_along_axis(best, picks, 1)
    useful = jnp.stack(
        [
            left[0] > 1,
            (left[1] > 0) & wants.charts & ~charts.valid[-1] & (jnp.arange(SITES) < SITES // 2),
        ]
    )
    useful = useful.at[1].min(~((picks[1][:, None] == picks[0]) & useful[0]).any(1))
    unreached = jnp.where(useful[0], every.unreached[picks[0]], 0).sum()

    # The two kinds take turns, so that a small budget serves both.
    order, count = compact(useful.T.ravel(), SITES)
    chosen = take(every, picks.T.ravel()[order])
    sites = Sites(
        surrogate.window.wrap(chosen.batch.theta),
        jnp.int32(jnp.minimum(count, wants.most)),
        jnp.where(order % 2 == 0, chosen.log_shortfall, -jnp.inf),
        chosen.batch.estimate.log_fit,
        chosen.batch.estimate.nearest,
    )
    return sites, unreached


@stage(work=work_on_derivatives, static=("order", "batcher"))
def make_charts(
    model: Model,
    frame: Frame,
    theta: jax.Array,
    count: Any,
    precision: jax.Array,
    order: int,
    batcher: Batcher,
) -> Charted:
    """At the first `count` of (SITES, s) points, each with the component that it would give."""

    def at(point: jax.Array) -> tuple[Chart, Mixture, jax.Array]:
        chart, christoffel = make_chart(model, frame, point, order)
        component = components.from_chart(chart, christoffel, frame, model.prior, precision)
        return chart, component, model.prior.log_density(point)

    point_bytes = derivatives.working_bytes(model, order) + 8 * model.size**4 * (order == 2)
    (charts, born, log_prior), ran = batcher.map(at, theta, point_bytes, count, GRAIN)
    charts = charts._replace(valid=charts.valid & (jnp.arange(len(theta)) < count))
    return Charted(charts, born, log_prior, Calls().plus(chart_cost(model, order), ran))


def grow(
    surrogate: Surrogate, mixture: Mixture, sites: Sites, charted: Charted, mirrors: Mirrors | None = None
) -> tuple[Surrogate, Mixture]:
    charts, born = _append(surrogate.charts, mixture.mass, sites, charted)
    mixture = _insert(mixture, born)
    if mirrors is not None:
        place = surrogate.frame, surrogate.window
        mixture = when(
            mirrors.filled, lambda mixture: _insert_images(mixture, born, mirrors, *place), mixture
        )
    return dataclasses.replace(surrogate, charts=charts), mixture


@stage(work="brief", donate_argnums=0)
def _append(charts: Chart, masses: jax.Array, sites: Sites, charted: Charted) -> tuple[Chart, Mixture]:
    """The charts with the new ones, and the new components, of which those not wanted have no mass."""
    new, born = _flatten_poles(charts, sites, charted.charts), charted.components
    slots = jnp.where(new.valid, charts.valid.sum() + running_count(new.valid) - 1, len(charts.valid))
    charts = put_rows(charts, slots, new)

    wanted = new.valid & jnp.isfinite(sites.log_shortfall) & jax.vmap(components.is_usable)(born)
    # A component starts with enough mass to draw from, and so to find what lies around it.
    least = jnp.minimum(0.5 / (masses > 0).sum(dtype=masses.dtype), _MOST_NEW_MASS / 4)
    mass = jnp.clip(jnp.exp(sites.log_shortfall - born.mass) / 2, least, _MOST_NEW_MASS)
    return charts, born._replace(mass=jnp.where(wanted, mass, 0))


@stage(work="brief")
def _insert(mixture: Mixture, born: Mixture) -> Mixture:
    """Each takes an empty slot, or else that of the lightest."""
    lightest = largest(-mixture.mass.at[0].set(jnp.inf), len(born.mass))[running_count(born.mass > 0) - 1]
    slots = jnp.where(born.mass > mixture.mass[lightest], lightest, len(mixture.mass))
    return put_rows(mixture, slots, born)


@stage(work="brief")
def _insert_images(
    mixture: Mixture, born: Mixture, mirrors: Mirrors, frame: Frame, window: Domain
) -> Mixture:
    images, exist = mirrors.images(born, frame, window)
    return _insert(mixture, images._replace(mass=images.mass * exist))


def _flatten_poles(charts: Chart, sites: Sites, new: Chart) -> Chart:
    """Near a pole a chart reaches almost nowhere, and would leave a false peak around it standing.

    Such a chart is marked flat, and takes the patch of the chart that invented the peak.
    """
    borrowed = charts.metric[sites.nearest]
    own, theirs = log_abs_diagonal(cholesky(jnp.stack([new.metric, borrowed])))
    flat = (
        new.valid & (sites.log_fit - new.log_fit > _FALSE_HEIGHT) & (jnp.exp(own - theirs) > _POLE_SHRINKAGE)
    )
    return choose(flat, new._replace(metric=borrowed, fisher=charts.fisher[sites.nearest], flat=flat), new)
