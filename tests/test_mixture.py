"""The proposal's components: their draws, their density and their fit, and the error of their mean weight."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from tangentjax._core.batching import Batcher
from tangentjax._estimate import reservoir as pool
from tangentjax._estimate.errors import Sums
from tangentjax._evaluation.evaluator import num_slots
from tangentjax._proposal.maps import BLOCK, Components, features_of
from tangentjax._proposal.mixture import Mixture
from tangentjax._target.space.domain import Domain

from .known import KEY, SIGMAS

SIZE, DRAWS = 3, 8192


def standard(masses):
    blank = Components.defensive(BLOCK, SIZE)
    return blank._replace(mass=blank.mass.at[1 : 1 + len(masses)].set(np.array(masses)))


@jax.jit
def draw(key, proposal, count=DRAWS):
    mixture, tries = Mixture.start(proposal).draw(key, 0.5, count, DRAWS, Batcher())
    return tries, mixture.density(Batcher()).log_density(tries.x, Batcher(), DRAWS)


@functools.partial(jax.jit, static_argnums=4)
def refit(proposal, tries, log_weights, inside, accelerated=False):
    return (
        Mixture.start(proposal).refit(tries, log_weights, inside, Batcher(accelerated=accelerated)).components
    )


def test_components_that_are_refitted_together_come_out_as_they_do_in_turn():
    proposal = standard(np.arange(1.0, 12) / 66)
    tries, log_proposal = draw(KEY, proposal)
    log_weights = stats.norm.logpdf(tries.x, 0.3, 0.8).sum(1) - log_proposal
    in_turn, together = (
        refit(proposal, tries, log_weights, np.ones(DRAWS, bool), each) for each in (False, True)
    )
    assert not np.allclose(in_turn.centre, proposal.centre)
    for first, second in zip(in_turn, together, strict=True):
        np.testing.assert_allclose(first, second, atol=1e-12)


def test_the_density_is_that_of_the_draws():
    rng, proposal, features = np.random.default_rng(0), standard([0.7, 0.3]), features_of(SIZE)
    factor = np.eye(SIZE) + 0.2 * rng.standard_normal(proposal.factor.shape)
    proposal = proposal._replace(
        centre=0.3 * rng.standard_normal(proposal.centre.shape),
        factor=factor,
        root=np.linalg.inv(factor),
        log_det=-np.linalg.slogdet(factor)[1],
        rows=0.8 * proposal.rows + 0.15 * features.earlier * rng.standard_normal(proposal.rows.shape),
    )
    tries, log_proposal = draw(KEY, proposal)
    weights = np.exp(stats.norm.logpdf(tries.x, 0, 0.7).sum(1) - log_proposal)
    assert weights.std() < 2
    assert abs(weights.mean() - 1) < SIGMAS * weights.std() / np.sqrt(DRAWS)


def test_one_component_learns_a_parabola():
    def log_density(x):
        straight = [x[:, 0], (x[:, 1] - x[:, 0] ** 2 / 2) / 0.2, (x[:, 2] - x[:, 0] * x[:, 1] / 2) / 0.5]
        return stats.norm.logpdf(straight).sum(0) - np.log(0.2 * 0.5)

    proposal = standard([1.0])
    for key in jax.random.split(KEY, 20):
        tries, log_proposal = draw(key, proposal)
        log_weights = log_density(tries.x) - log_proposal
        proposal = refit(proposal, tries, log_weights, jnp.ones(DRAWS, bool))
    # Only the defensive component and the wide copy, a fifth of the draws, are wasted.
    assert 1 / np.exp(2 * log_weights).mean() > 0.8


def test_a_few_draws_a_round_do_not_spoil_a_component_on_a_thin_sheet():
    """In units of its thickness the sheet bends far, and its cubic term gives the outer draws no weight."""
    proposal, features = standard([1.0]), features_of(SIZE)
    bend = 12.0 * ((features.low == 1) & (features.high == 1))
    eye = np.tile(np.eye(SIZE), (BLOCK, 1, 1))
    proposal = proposal._replace(
        root=eye, factor=eye, log_det=0 * proposal.log_det, rows=proposal.rows.at[1, 1].add(-bend)
    )

    def log_weights(key, count):
        tries, log_proposal = draw(key, proposal, count)
        x = tries.x.T
        return tries, stats.norm.logpdf([x[0], x[1] - 12 * x[0] ** 2 - x[0] ** 3, x[2]]).sum(0) - log_proposal

    def covered():
        """The mass of the target that the proposal shares."""
        return np.minimum(np.exp(log_weights(KEY, DRAWS)[1]), 1).mean()

    before = covered()
    for key in jax.random.split(KEY, 30):
        proposal = refit(proposal, *log_weights(key, 16), jnp.arange(DRAWS) < 16)
    assert covered() > before - SIGMAS * 0.5 / np.sqrt(DRAWS)


def test_the_error_of_the_mean_weight_is_the_scatter_of_the_batches():
    rng, slots = np.random.default_rng(0), num_slots(1)
    means, tries, worth = rng.uniform([[1], [500], [0.2]], [[2], [900], [0.5]], (3, 9))
    reservoir, totals = pool.Reservoir.empty(10, 1), pool.Totals.zero()
    for mean, count, value, scale in zip(means, tries, worth, rng.uniform(-5, 5, 9), strict=True):
        sums = Sums.zero()._replace(log_scale=scale, weight=mean * count / np.exp(scale))
        batch = pool.Contribution(np.zeros((slots, 1)), np.full(slots, -np.inf), sums, count, count, value)
        reservoir, totals = pool.keep(
            reservoir, totals, batch, 0.5, Domain(np.zeros(1), np.ones(1), (False,))
        )
    relative = means / np.average(means, weights=tries * worth)
    np.testing.assert_allclose(totals.variance, np.average((relative - 1) ** 2, weights=tries * worth) / 8)
