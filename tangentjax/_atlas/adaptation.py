"""Fits the proposal to the surrogate, without calling the model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.batching import Batcher
from .._core.factoring import invert_positive, whitening
from .._core.linalg import apply, log_abs_diagonal, matmul, transpose
from .._core.stages import stage
from .._core.trees import choose, repeat_while, take
from .._geometry.base import stratified_indices
from .._target.model import nan_to_impossible
from . import proposal as proposals
from .proposal import Bells, Proposal
from .sampling import BLOCK, Survey, blank_survey, in_window, shares, spread_out, survey, weigh
from .surrogate import Surrogate

_MOST_PASSES, _MOST_REDRAWS = 4, 2
_NEW_COMPONENTS = 48
_HEAVIEST = 64
_SCOUTS = 256  # the first stay at the heaviest draws, and as many again leave from there
_NEWTON_STEPS = 3
# A place is unreached if a draw there would have this many times the mean weight. Passes go on for
# longer while scouts keep finding more than negligible mass in such places.
_REMOTE_WEIGHT, _NEGLIGIBLE_MASS, _MOST_ADVANCES = 100.0, 3e-4, 8
# Another pass follows if the mean square weight, or the mass of the new components, exceeds these.
_MOST_VARIANCE, _MOST_UNCOVERED = 1.7, 0.03


class Pass(NamedTuple):
    proposal: Proposal
    found: Survey
    number: jax.Array
    again: Any
    unreached: Any  # the mass that scouts found where the proposal hardly goes


def fit(
    key: jax.Array,
    surrogate: Surrogate,
    proposal: Proposal,
    count: int,
    batcher: Batcher,
    final: bool = False,
) -> Pass:
    """Draws and learns from the draws, again while the weights are uneven.

    The `final` draws are many, and so can reveal a gap that no round saw.
    """

    def one_pass(state: Pass) -> Pass:
        draw_key, scout_key = jax.random.split(jax.random.fold_in(key, state.number))
        drawn = found = survey(draw_key, surrogate, state.proposal, count, batcher)
        if final:
            found, uneven = _condense(scout_key, drawn)
        fitted, heaviest = _refit(state.proposal, Bells.of(state.proposal), found, batcher)
        x, landed, metric = _scout(scout_key, surrogate, found, heaviest, batcher)
        seen = weigh(surrogate, Bells.of(fitted), x, landed, _SCOUTS, batcher)
        result = _add_components(fitted, found, seen, metric, state.number)
        if not final:
            return result
        again = (uneven | (result.unreached > 3 * _NEGLIGIBLE_MASS)) & (state.number < _MOST_REDRAWS)
        return result._replace(found=drawn, again=again)

    zero: Any = np.int32(0)
    start = Pass(
        proposal,
        blank_survey(count, proposal.mean.shape[1])._replace(tried=zero),
        zero,
        np.True_,
        jnp.zeros(()),
    )
    return repeat_while(lambda state: state.again, one_pass, start, using=(key, surrogate))


@stage
def _condense(key: jax.Array, found: Survey) -> tuple[Survey, jax.Array]:
    """One block that stands for all the draws, and whether their weights are uneven."""
    weights, count = shares(found.log_weights), len(found.x)
    picked = stratified_indices(key, weights**0.5, BLOCK)
    log_copies = jnp.log(count * weights[picked] ** 0.5 / (weights**0.5).sum())
    block = take(found._replace(tried=None), picked)
    uneven = ((weights**2).sum() * count > 2) | (weights.max() > max(60 / count, 6e-4))
    block = block._replace(log_ratio=block.log_ratio - log_copies, tried=found.tried)
    return block, uneven


@stage(static_argnames="batcher")
def _refit(proposal: Proposal, bells: Bells, found: Survey, batcher: Batcher) -> tuple[Proposal, jax.Array]:
    # Histograms lose most in thin tails, so the proposal aims at a slightly flattened posterior.
    flattening = 0.4 / (found.x.shape[1] + 1) ** 0.7
    weights = shares(nan_to_impossible(found.log_weights - flattening * found.estimate.log_fit))
    heaviest = jax.lax.top_k(weights.astype(jnp.float32), _HEAVIEST)[1]
    # Capped, so that one stray draw cannot pull the whole mixture to itself.
    weights = jnp.minimum(weights, jnp.maximum(weights[heaviest[8]], 1e-12))
    return proposals.refit(
        proposal, bells, found.x, weights / weights.sum(), found.log_proposal, batcher
    ), heaviest


@stage(static_argnames="batcher")
def _scout(
    key: jax.Array, surrogate: Surrogate, found: Survey, heaviest: jax.Array, batcher: Batcher
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Places for new components, padded to a block, whether each is usable, and the metric there.

    Draws seldom hit a thin, curved ridge beyond the last component. So scouts jump far along it from
    the draws, and return to its crest by Gauss-Newton steps.
    """
    size = found.x.shape[1]
    # The sequence is evenly spread, so its first draws are a fair choice from the proposal.
    origins = jnp.concatenate([heaviest, heaviest, jnp.arange(_SCOUTS - 2 * _HEAVIEST)])
    reach = np.concatenate(
        [np.zeros(_HEAVIEST), np.resize(2.0 ** np.arange(0, 4.0, 0.5), _SCOUTS - _HEAVIEST)]
    )
    jumps = jax.random.normal(key, (_SCOUTS, size)) * jnp.asarray(reach, float)[:, None]

    # A chart's metric is bounded by the base's spread, which may have proved far too narrow.
    weights = shares(found.log_weights / 2)
    offsets = found.x - matmul(weights, found.x)
    loosening = jnp.eye(size) - invert_positive(matmul(offsets.T * weights, offsets) + 0.2 * jnp.eye(size))

    def scout(arguments: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, chart, jump = arguments

        def move(step: jax.Array, state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
            x = state[0]
            gradient, metric = surrogate.patch_at(x, chart)
            root = whitening(metric - loosening)
            white_step = jnp.where(step == 0, jump, apply(root, gradient) * (jump[0] != 0))
            return x + apply(root.T, white_step), x, root

        return jax.lax.fori_loop(0, _NEWTON_STEPS + 2, move, (x, x, jnp.eye(size)))[1:]

    point_bytes = 2 * surrogate.charts.coefficients[0].nbytes
    (x, root), _ = batcher.map(scout, (found.x[origins], found.estimate.nearest[origins], jumps), point_bytes)
    landed = in_window(surrogate.frame, surrogate.window, x)
    padding = (0, BLOCK - _SCOUTS)
    return jnp.pad(jnp.where(landed[:, None], x, 0), (padding, (0, 0))), jnp.pad(landed, padding), root


@stage
def _add_components(
    proposal: Proposal, found: Survey, seen: Survey, root: jax.Array, number: jax.Array
) -> Pass:
    """Puts patches where the proposal falls far short of the surrogate, in its lightest slots."""
    (count, size), seen = found.x.shape, take(seen, slice(_SCOUTS))
    # The mass that a patch would need to make up the shortfall at its centre.
    excess = seen.log_weights - (jax.nn.logsumexp(found.log_weights) - jnp.log(count))
    log_patch = size / 2 * jnp.log(2 * jnp.pi) + log_abs_diagonal(root)
    mass = jnp.exp(seen.log_proposal + log_patch + excess) * -jnp.expm1(jnp.log(2) - excess)
    mass = jnp.clip(jnp.nan_to_num(mass), 0, 1 / _NEW_COMPONENTS)
    covariance = matmul(transpose(root), root)
    reach = jnp.full(_SCOUTS, size + 2.0)
    chosen, useful = spread_out(seen.x, invert_positive(covariance), reach, mass, _NEW_COMPONENTS)
    new = proposals.components(mass[chosen], seen.x[chosen], covariance[chosen], useful)

    ranks = jnp.where(proposal.valid, proposal.mass, -1).at[0].set(jnp.inf)
    slots = jax.lax.top_k(-ranks.astype(jnp.float32), _NEW_COMPONENTS)[1]
    better = new.valid & (new.mass > ranks[slots])
    new = choose(better, new, take(proposal, slots))
    proposal = jax.tree.map(lambda whole, part: whole.at[slots].set(part), proposal, new)

    uneven = (shares(found.log_weights) ** 2).sum() * count > _MOST_VARIANCE
    uncovered = (better * new.mass).sum() > _MOST_UNCOVERED
    # Where the charts disagree, a scout may have found only a false peak.
    remote = (excess > jnp.log(_REMOTE_WEIGHT)) & (seen.estimate.doubt < 1)
    unreached = jnp.where(useful & remote[chosen], mass[chosen], 0).sum()
    again = ((uneven | uncovered) & (number + 1 < _MOST_PASSES)) | (
        (unreached > _NEGLIGIBLE_MASS) & (number + 1 < _MOST_ADVANCES)
    )
    return Pass(proposal, found, number + 1, again, unreached)
