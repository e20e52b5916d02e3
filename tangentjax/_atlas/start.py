"""The first atlas: which base points to chart, and a proposal from their geometry alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.factoring import invert_positive
from .._core.linalg import apply, matmul
from .._core.stages import stage
from .._core.trees import join, take
from .._geometry.base import Base, stratified_indices, thin
from .._geometry.frame import Frame, fit_frame
from .._target.domain import Domain
from . import proposal as proposals
from .proposal import Proposal
from .surrogate import Surrogate

_POOL = 4096
_SPARE = 200
_BROAD = 24
_MOST_LOCAL = 200


class Selection(NamedTuple):
    theta: jax.Array  # within the window
    distinct: jax.Array  # how many; the rest repeat the first
    typical: jax.Array  # whether each is a fair draw from the base, not one chosen for being remote
    frame: Frame
    window: Domain


@stage(static_argnames="count")
def select(key: jax.Array, base: Base, domain: Domain, count: int) -> Selection:
    """Drops repeats. From a long base it takes a fair share, then the remotest, so no rare mode is lost."""
    thin_key, pick_key = jax.random.split(key)
    points, weights = thin(thin_key, base, max(_POOL, count))
    weights = jnp.ones(len(points)) if weights is None else weights
    window = domain.around(points, weights)
    points = window.wrap(points)
    frame = fit_frame(points, weights > 0, window)
    x = frame.to_frame(points)
    fair = stratified_indices(pick_key, weights, -(-3 * count // 4))

    def pick(distance: jax.Array, index: jax.Array) -> tuple[jax.Array, Any]:
        offered = fair[jnp.minimum(index, len(fair) - 1)]
        typical = distance[offered] > 0
        chosen = jnp.where(typical, offered, jnp.argmax(distance))
        same = (points == points[chosen]).all(1)
        nearer = jnp.where(same, 0, jnp.minimum(distance, ((x - x[chosen]) ** 2).sum(1)))
        return nearer, (chosen, distance[chosen] > 0, typical)

    _, (chosen, distinct, typical) = jax.lax.scan(pick, jnp.where(weights > 0, jnp.inf, 0), jnp.arange(count))
    return Selection(points[jnp.where(distinct, chosen, chosen[0])], distinct.sum(), typical, frame, window)


def first_proposal(surrogate: Surrogate, base_charts: int) -> Proposal:
    """A defensive component, Laplace approximations at a few charts, a patch at each, and spare slots."""
    frame, size = surrogate.frame, len(surrogate.frame.centre)
    stride = -(-base_charts // _MOST_LOCAL)
    charts = take(surrogate.charts, slice(0, base_charts, stride))

    def log_prior(x: jax.Array) -> jax.Array:
        return surrogate.prior.log_smooth(frame.from_frame(x))

    prior_slope = jax.vmap(jax.jacfwd(log_prior))(charts.centre)
    gradient = charts.gradient + jnp.where(jnp.isfinite(prior_slope), prior_slope, 0)

    def inside(x: jax.Array) -> jax.Array:
        return frame.to_frame(jnp.clip(frame.from_frame(x), surrogate.window.lower, surrogate.window.upper))

    def stepped(centre: jax.Array, covariance: jax.Array, gradient: jax.Array) -> jax.Array:
        step = apply(covariance, gradient)
        moved = inside(centre + step)
        # Clipping a step throws it off a narrow ridge, so there the component stays at its chart.
        clipped = (((moved - centre - step) ** 2).sum(1) > 1e-6)[:, None]
        return jnp.where(clipped, centre, moved)

    # For a Gaussian, a step of 2 - sqrt(2) makes the patches add up to the right variance.
    patch = invert_positive(charts.metric)
    local = proposals.components(
        0.5 * charts.valid / charts.valid.sum(),
        stepped(charts.centre, patch, 0.586 * gradient),
        patch,
        charts.valid,
    )

    few = slice(0, None, -(-len(charts.valid) // _BROAD))
    # What the Fisher metric leaves loose is held by the prior or the bounds, at about the base's spread.
    loose = invert_positive(charts.fisher[few] + jnp.eye(size))
    laplace = invert_positive(charts.fisher[few] + matmul(loose, loose))
    # Half a Newton step leaves the centres some spread, which the narrower covariance makes up for.
    valid = charts.valid[few]
    broad = proposals.components(
        0.5 * valid / jnp.maximum(valid.sum(), 1),
        stepped(charts.centre[few], laplace, 0.5 * gradient[few]),
        laplace * 0.75,
        valid,
    )

    one = jnp.ones(1)
    defensive = proposals.components(
        0 * one, jnp.zeros((1, size)), (1 + 2 / size**0.5) * jnp.eye(size)[None], one > 0
    )
    empty = take(defensive._replace(valid=one < 0), jnp.zeros(_SPARE, int))
    return join(defensive, broad, local, empty)
