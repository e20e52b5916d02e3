"""The importance proposal: a mixture of heavy-tailed Gaussians, fitted to the surrogate by EM."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.linalg import (
    apply,
    cholesky,
    invert_triangular,
    log_abs_diagonal,
    matmul,
    outer,
    pair_index,
    quadratic_forms,
    taylor_terms,
    transpose,
)
from .._core.trees import choose
from .sobol import uniforms

# Each component has a wider copy, for tails.
_WIDE_SHARE = 0.2
# Shares that the fit cannot take away: spread evenly over the components, and given to the first.
_EVEN_SHARE = 0.05
_DEFENSIVE_SHARE = 0.03
_MOST_TRIES = 64
_LOG_TINY = -1e30


class Proposal(NamedTuple):
    mass: jax.Array
    mean: jax.Array
    factor: jax.Array  # lower Cholesky factor of the covariance
    valid: jax.Array

    @property
    def shares(self) -> jax.Array:
        mass = jnp.where(self.valid, self.mass, 0)
        fitted = (1 - _EVEN_SHARE - _DEFENSIVE_SHARE) * mass / mass.sum()
        return (fitted + _EVEN_SHARE * self.valid / self.valid.sum()).at[0].add(_DEFENSIVE_SHARE)

    @property
    def widening(self) -> float:
        """The wide copies' scale. A given scale reaches further from the bulk as dimensions are added."""
        return 1 + 1.6 / self.mean.shape[1] ** 0.35


def components(mass: jax.Array, mean: jax.Array, covariance: jax.Array, valid: jax.Array) -> Proposal:
    factor = cholesky(covariance)
    valid &= jnp.isfinite(factor).all((1, 2)) & jnp.isfinite(mean).all(1)
    mass, mean = choose(valid, (mass, mean), (jnp.zeros_like(mass), jnp.zeros_like(mean)))
    return Proposal(
        mass, mean, choose(valid, factor, jnp.broadcast_to(jnp.eye(mean.shape[1]), factor.shape)), valid
    )


def _log_terms(proposal: Proposal) -> Callable[[jax.Array], tuple[jax.Array, jax.Array]]:
    """A function giving each component's log share times density at a point, for both copies."""
    size, widening = proposal.mean.shape[1], proposal.widening
    root = invert_triangular(proposal.factor, lower=True)
    forms = -0.5 * quadratic_forms(proposal.mean, matmul(transpose(root), root))
    log_shares = jnp.where(proposal.valid, jnp.log(proposal.shares), _LOG_TINY)
    log_peak = log_shares - log_abs_diagonal(proposal.factor) - size / 2 * np.log(2 * np.pi).item()
    narrow_peak = log_peak + np.log1p(-_WIDE_SHARE).item()
    wide_peak = log_peak + np.log(_WIDE_SHARE / widening**size).item()

    def terms(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        exponent = matmul(taylor_terms(x), forms)
        return narrow_peak + exponent, wide_peak + exponent / widening**2

    return terms


def log_density(proposal: Proposal, x: jax.Array, batcher: Batcher, count: int) -> jax.Array:
    terms = _log_terms(proposal)

    def at(point: jax.Array) -> jax.Array:
        narrow, wide = terms(point)
        top = jnp.maximum(narrow, wide).max()
        return top + jnp.log((jnp.exp(narrow - top) + jnp.exp(wide - top)).sum())

    return batcher.map(at, x, 16 * len(proposal.mass), count)[0]


def draw(
    key: jax.Array,
    proposal: Proposal,
    slots: int,
    wanted: int,
    tried: jax.Array,
    allowed: Callable[[jax.Array], jax.Array],
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The next draws that are `allowed`, which slots they fill, and the new place in the sequence.

    Drawing is cheap beside weighting, so no sample is spent outside the bounds.
    """
    size = proposal.mean.shape[1]
    block, count = slots // 4, jnp.int32(jnp.minimum(wanted, slots))
    shift = jax.random.bits(key, (1 + size,), jnp.uint32)
    limit = tried + _MOST_TRIES * slots
    edges = jnp.cumsum(outer(proposal.shares, jnp.array([1 - _WIDE_SHARE, _WIDE_SHARE])).ravel())

    def add_block(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        points, filled, tried = state
        unit = uniforms(shift, tried + jnp.arange(block))
        component, wide = jnp.divmod(jnp.searchsorted(edges, unit[:, 0] * edges[-1]), 2)
        normal = (
            2**0.5 * jax.lax.erf_inv(2 * unit[:, 1:] - 1) * jnp.where(wide, proposal.widening, 1)[:, None]
        )
        x = proposal.mean[component] + apply(proposal.factor[component], normal)
        keep = allowed(x)
        before = filled + jnp.cumsum(keep) - keep
        points = points.at[jnp.where(keep, before, slots)].set(x, mode="drop")
        return (
            points,
            jnp.int32(jnp.minimum(filled + keep.sum(), count)),
            tried + jnp.int32((before < count).sum()),
        )

    def unfinished(state: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        return (state[1] < count) & (state[2] < limit)

    start = jnp.zeros((slots, size)), jnp.int32(0), tried
    points, filled, tried = jax.lax.while_loop(unfinished, add_block, start)
    is_filled = jnp.arange(slots) < filled
    return jnp.where(is_filled[:, None], points, points[0]), is_filled, tried


def refit(proposal: Proposal, x: jax.Array, weights: jax.Array, batcher: Batcher) -> Proposal:
    """One EM step on weighted draws. A component that few of them reach stays much as it was."""
    size = x.shape[1]
    terms = _log_terms(proposal)

    def block_sums(block: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        points, weights = block
        narrow, wide = jax.vmap(terms)(points)
        top = jnp.maximum(narrow, wide).max(1, keepdims=True)
        narrow, wide = jnp.exp(narrow - top), jnp.exp(wide - top)
        scale = weights / (narrow + wide).sum(1)
        share = narrow + wide
        pull = narrow + wide / proposal.widening**2
        moments = matmul((taylor_terms(points) * scale[:, None]).T, pull).T
        return matmul(scale, share), matmul(scale * weights, share), moments

    blocks = x.reshape(-1, 256, size), weights.reshape(-1, 256)
    sums, _ = batcher.map(block_sums, blocks, batcher.memory)
    mass, square_mass, moments = (part.sum(0) for part in sums)
    centre = moments[:, 1 : 1 + size] / moments[:, :1]
    second = moments[:, 1 + size :][:, pair_index(size)] * (1 + jnp.eye(size))
    scatter = (second - moments[:, :1, None] * outer(centre, centre)) / mass[:, None, None]

    draws = mass**2 / square_mass
    # The old fit counts as two draws for each number that is fitted. With less, EM learns the noise.
    trust = draws / (draws + 2.0 * moments.shape[1])
    shift = centre - proposal.mean
    t = trust[:, None, None]
    old = matmul(proposal.factor, transpose(proposal.factor))
    covariance = t * scatter + (1 - t) * old + t * (1 - t) * outer(shift, shift)
    fitted = components(
        mass, proposal.mean + trust[:, None] * shift, covariance, proposal.valid.at[0].set(False)
    )
    fitted = choose(fitted.valid, fitted, proposal)
    return fitted._replace(mass=jnp.where(mass.sum() > 0, mass / mass.sum(), proposal.mass))
