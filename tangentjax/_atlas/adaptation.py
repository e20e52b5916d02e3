"""Fits the proposal to the surrogate, without calling the model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.batching import Batcher
from .._core.factoring import invert_positive
from .._core.linalg import largest, matmul, transpose
from .._core.stages import stage
from .._core.trees import choose, repeat_until, take
from .._geometry.base import stratified_indices
from .._target.model import nan_to_impossible
from . import proposal as proposals
from .proposal import Bells, Proposal
from .sampling import BLOCK, Survey, has_spike, shares, spread_out, survey
from .scouting import SCOUTS, Scouts, scout
from .surrogate import Surrogate

_MOST_PASSES, _MOST_REDRAWS = 4, 2
_NEW_COMPONENTS = 48
# A place is unreached if a draw there would have this many times the mean weight. Passes go on for
# longer while scouts keep finding more than negligible mass in such places.
_REMOTE_WEIGHT, _NEGLIGIBLE_MASS, _MOST_ADVANCES = 100.0, 3e-4, 8
# Another pass follows if the mean square weight, or the mass of the new components, exceeds these.
_MOST_VARIANCE, _MOST_UNCOVERED = 1.7, 0.03


class Pass(NamedTuple):
    found: Survey
    scouts: Scouts
    settled: jax.Array  # whether the weights are even and nothing is out of reach
    unreached: jax.Array  # the mass that scouts found where the proposal hardly goes


def fit(
    key: jax.Array,
    surrogate: Surrogate,
    proposal: Proposal,
    count: int,
    batcher: Batcher,
    final: bool = False,
) -> tuple[Proposal, Pass]:
    """Draws and learns from the draws, again while the weights are uneven.

    The `final` draws are many, and so can reveal a gap that no round saw.
    """

    def one_pass(number: Any, proposal: Proposal) -> tuple[Proposal, Pass, jax.Array]:
        draw_key, scout_key = jax.random.split(jax.random.fold_in(key, number))
        drawn = found = survey(draw_key, surrogate, proposal, count, batcher)
        if final:
            found, uneven = _condense(scout_key, drawn)
        proposal, worth = _refit(proposal, Bells.of(proposal), found, batcher)
        scouts = scout(scout_key, surrogate, Bells.of(proposal), found, batcher)
        proposal, settled, unreached, again = _add_components(proposal, worth, found, scouts, number)
        if final:
            again = _needs_redraw(uneven, unreached, number)
        return proposal, Pass(drawn, scouts, settled, unreached), again

    return repeat_until(one_pass, proposal, using=(key, surrogate))


@stage
def _needs_redraw(uneven: jax.Array, unreached: jax.Array, number: Any) -> jax.Array:
    return (uneven | (unreached > 3 * _NEGLIGIBLE_MASS)) & (number < _MOST_REDRAWS)


@stage
def _condense(key: jax.Array, found: Survey) -> tuple[Survey, jax.Array]:
    """One block that stands for all the draws, and whether their weights are uneven."""
    weights, count = shares(found.log_weights), len(found.x)
    picked = stratified_indices(key, weights**0.5, BLOCK)
    log_copies = jnp.log(count * weights[picked] ** 0.5 / (weights**0.5).sum())
    block = found.rows(picked)
    uneven = ((weights**2).sum() * count > 2) | has_spike(found.log_weights)
    return block._replace(log_ratio=block.log_ratio - log_copies), uneven


@stage(static_argnames="batcher")
def _refit(proposal: Proposal, bells: Bells, found: Survey, batcher: Batcher) -> tuple[Proposal, jax.Array]:
    # Histograms lose most in thin tails, so the proposal aims at a slightly flattened posterior.
    flattening = 0.4 / (found.x.shape[1] + 1) ** 0.7
    weights = shares(nan_to_impossible(found.log_weights - flattening * found.estimate.log_fit))
    # Capped, so that one stray draw cannot pull the whole mixture to itself.
    weights = jnp.minimum(weights, jnp.maximum(weights[largest(weights, 9)[-1]], 1e-12))
    return proposals.refit(proposal, bells, found.x, weights / weights.sum(), found.log_proposal, batcher)


@stage
def _add_components(
    proposal: Proposal, worth: jax.Array, found: Survey, scouts: Scouts, number: jax.Array
) -> tuple[Proposal, jax.Array, jax.Array, jax.Array]:
    """Puts patches where the proposal falls far short of the surrogate, in the slots of least worth.

    Also returns `settled` and `unreached` of a `Pass`, and whether to make another.
    """
    (count, size), (seen, root) = found.x.shape, scouts
    # The mass that a patch would need to make up the shortfall at its centre.
    excess = seen.log_weights - (jax.nn.logsumexp(found.log_weights) - jnp.log(count))
    mass = jnp.exp(seen.log_proposal + scouts.log_volume + excess) * -jnp.expm1(jnp.log(2) - excess)
    mass = jnp.clip(jnp.nan_to_num(mass), 0, 1 / _NEW_COMPONENTS)
    covariance = matmul(transpose(root), root)
    reach = jnp.full(SCOUTS, size + 2.0)
    chosen, useful = spread_out(seen.x, invert_positive(covariance), reach, mass, _NEW_COMPONENTS)
    new = proposals.components(mass[chosen], seen.x[chosen], covariance[chosen], useful)

    ranks = jnp.where(proposal.valid, worth, -1).at[0].set(jnp.inf)
    slots = largest(-ranks, _NEW_COMPONENTS)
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
    return proposal, ~uneven & (unreached <= _NEGLIGIBLE_MASS), unreached, again
