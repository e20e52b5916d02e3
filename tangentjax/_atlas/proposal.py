"""The importance proposal: a mixture of heavy-tailed Gaussians, fitted to the surrogate by EM."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.factoring import cholesky, invert_lower
from .._core.linalg import (
    apply,
    log_abs_diagonal,
    matmul,
    outer,
    pair_index,
    quadratic_forms,
    taylor_terms,
    transpose,
)
from .._core.stages import stage
from .._core.trees import choose
from .sobol import uniforms

# Each component has a wider copy, for tails.
_WIDE_SHARE = 0.2
# Shares that the fit cannot take away: spread evenly over the components, and given to the first.
_EVEN_SHARE = 0.05
_DEFENSIVE_SHARE = 0.03
_MOST_TRIES = 64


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


def widening(size: int) -> int:
    """The wide copies' factor in variance, less as dimensions are added and it reaches further out.

    It is whole, so that one exponential serves both copies.
    """
    return max(round((1 + 1.6 / size**0.35) ** 2), 2)


def components(mass: jax.Array, mean: jax.Array, covariance: jax.Array, valid: jax.Array) -> Proposal:
    factor = cholesky(covariance)
    valid &= jnp.isfinite(factor).all((1, 2)) & jnp.isfinite(mean).all(1)
    mass, mean = choose(valid, (mass, mean), (jnp.zeros_like(mass), jnp.zeros_like(mean)))
    return Proposal(
        mass, mean, choose(valid, factor, jnp.broadcast_to(jnp.eye(mean.shape[1]), factor.shape)), valid
    )


class Bells(NamedTuple):
    """A component's share times its density is exp(log_scale) (wide g + narrow g^widening), for a bell g."""

    forms: jax.Array  # of log g
    wide: jax.Array
    narrow: jax.Array
    log_scale: jax.Array

    @staticmethod
    @stage
    def of(proposal: Proposal) -> "Bells":
        size = proposal.mean.shape[1]
        root = invert_lower(proposal.factor)
        forms = -0.5 / widening(size) * quadratic_forms(proposal.mean, matmul(transpose(root), root))
        log_peak = jnp.log(proposal.shares) - log_abs_diagonal(proposal.factor)
        # The tallest peak is put near the top of the floats' range, which leaves all of it for the rest.
        top = log_peak.max() - 0.6 * np.log(jnp.finfo(forms.dtype).max).item()
        wide_share = np.log(_WIDE_SHARE).item() - size / 2 * np.log(widening(size)).item()
        return Bells(
            forms,
            jnp.exp(log_peak - top + wide_share),
            jnp.exp(log_peak - top) * (1 - _WIDE_SHARE),
            top - size / 2 * np.log(2 * np.pi).item(),
        )

    def at(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        bell = jnp.exp(jnp.minimum(matmul(taylor_terms(x), self.forms), 1))
        return self.narrow * bell ** widening(x.shape[-1]), self.wide * bell


def log_density(bells: Bells, x: jax.Array, batcher: Batcher, count: int) -> jax.Array:
    def at(point: jax.Array) -> jax.Array:
        narrow, wide = bells.at(point)
        return (narrow + wide).sum()

    density, _ = batcher.map(at, x, 16 * len(bells.wide), count)
    # Only a scout goes so far from every component that this underflows.
    return bells.log_scale + jnp.log(jnp.maximum(density, jnp.finfo(density.dtype).tiny))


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
        scale = jnp.where(wide, (2 * widening(size)) ** 0.5, 2**0.5)
        normal = scale[:, None] * jax.lax.erf_inv(2 * unit[:, 1:] - 1)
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


def refit(
    proposal: Proposal,
    bells: Bells,
    x: jax.Array,
    weights: jax.Array,
    log_proposal: jax.Array,
    batcher: Batcher,
) -> tuple[Proposal, jax.Array]:
    """One EM step on weighted draws. A component that few of them reach stays much as it was.

    Also returns each component's worth: about the mass that no other would cover.
    """
    size = x.shape[1]

    def block_sums(block: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        points, weights, log_proposal = block
        narrow, wide = bells.at(points)
        scale = jnp.where(weights > 0, jnp.exp(bells.log_scale - log_proposal), 0)[:, None]
        share, pull = (narrow + wide) * scale, (narrow + wide / widening(size)) * scale
        masses = matmul(jnp.stack([weights, weights**2]), share)
        return masses, matmul(weights, share**4), matmul(taylor_terms(points).T * weights, pull).T

    blocks = jax.tree.map(lambda whole: whole.reshape(-1, 1024, *whole.shape[1:]), (x, weights, log_proposal))
    sums, _ = batcher.map(block_sums, blocks, batcher.memory)
    (mass, square_mass), sole_mass, moments = (part.sum(0) for part in sums)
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
    mass = jnp.where(mass.sum() > 0, mass / mass.sum(), proposal.mass)
    return fitted._replace(mass=mass), sole_mass + 0.03 * mass
