"""The mixture's draws and density across the branch cuts of periodic parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from tangentjax._geometry.whitening import fit_whitening
from tangentjax._proposal import branch_cuts
from tangentjax._target.space.domain import Domain

from .known import SIGMAS

COUNT = 200_000
WINDOW = Domain(jnp.array([1.0, -jnp.inf, -2.0]), jnp.array([3.0, 1.0, 4.0]), (True, False, True))
# By a corner of both branch cuts, and wide enough for some draws to go too far.
CENTRE, SPREAD = np.array([2.9, 0.0, -1.5]), np.array([0.8, 1.0, 2.4])


def test_the_density_over_all_images_is_that_of_the_draws_that_count():
    theta = CENTRE + SPREAD * np.random.default_rng(0).standard_normal((COUNT, 3))

    @jax.jit
    def wrap_and_weigh(theta):
        whitening = fit_whitening(theta[:8], jnp.ones(8, bool), WINDOW)  # a skewed one

        def density(x, count):
            values = jax.scipy.stats.norm.pdf(whitening.unwhiten(x), CENTRE, SPREAD).prod(1)
            return jnp.where(jnp.arange(len(x)) < count, values, jnp.nan)

        x, counts = branch_cuts.into_window(whitening.whiten(theta), whitening, WINDOW)
        return (
            whitening.unwhiten(x),
            counts,
            branch_cuts.at_images(density, 0.0, x, COUNT, whitening, WINDOW).sum(0),
        )

    wrapped, counts, density = map(np.asarray, wrap_and_weigh(theta))
    np.testing.assert_allclose(wrapped[counts], WINDOW.wrap(theta)[counts], atol=1e-12)
    assert (np.abs(wrapped - theta) > 1)[counts].any(1).mean() > 1 / 3

    # Weighed against a density that is even in both angles, each part of the torus has its share of the mass.
    weights = np.where(counts, stats.norm.pdf(wrapped[:, 1]) / 12 / density, 0)
    cells = np.floor((wrapped[:, 0] - 1) * 2) * 4 + np.floor((wrapped[:, 2] + 2) / 1.5)
    for cell in range(16):
        own = weights * (cells == cell)
        assert abs(own.mean() - stats.norm.cdf(1) / 16) < SIGMAS * own.std() / np.sqrt(COUNT)
