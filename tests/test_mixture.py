"""The bent components: their draws, their density, and their fit."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from tangentjax._atlas import fitting, mixture
from tangentjax._atlas.mixture import Density, Mixture, features_of
from tangentjax._core.batching import Batcher

from .known import KEY, SIGMAS

SIZE, DRAWS = 3, 8192


def standard(masses):
    blank = Mixture.defensive(mixture.BLOCK, SIZE)
    return blank._replace(mass=blank.mass.at[1 : 1 + len(masses)].set(np.array(masses)))


@jax.jit
def draw(key, proposal):
    shifts = jax.random.bits(key, (mixture.BLOCK, 1 + SIZE), jnp.uint32)
    tries = mixture.draw(shifts, 0.5, proposal, jnp.zeros(mixture.BLOCK, jnp.int32), DRAWS, DRAWS, Batcher())
    return tries, Density.of(proposal, Batcher()).log_density(tries.x, Batcher(), DRAWS)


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

    proposal, refit = standard([1.0]), jax.jit(fitting.refit)
    for key in jax.random.split(KEY, 20):
        tries, log_proposal = draw(key, proposal)
        log_weights = log_density(tries.x) - log_proposal
        proposal = refit(proposal, tries, log_weights, jnp.ones(DRAWS, bool))
    # Only the defensive component and the wide copy, a fifth of the draws, are wasted.
    assert 1 / np.exp(2 * log_weights).mean() > 0.8
