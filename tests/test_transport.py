"""The parts of the chains' regime, each against an exact answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from tangentjax._target.space.coordinates import Coordinates
from tangentjax._target.space.domain import Domain
from tangentjax._transport.bridge import Bridge
from tangentjax._transport.fitting import Fitter
from tangentjax._transport.line import Line
from tangentjax._transport.maps import log_normal
from tangentjax._transport.scored import Scored
from tangentjax._transport.store import Store

from .known import SIGMAS


def test_the_line_opens_every_kind_of_wall():
    line = Line.of(
        Domain(jnp.array([-2, 1, -np.inf, -np.inf]), jnp.array([5, np.inf, 3, np.inf]), (False,) * 4)
    )
    for y in np.outer([-4, -0.5, 0, 2], np.ones(4)):
        theta, log_slope = line.to_box(jnp.array(y))
        np.testing.assert_allclose(line.from_box(theta), y, atol=1e-9)
        assert log_slope == pytest.approx(np.linalg.slogdet(jax.jacfwd(line.to_box)(y)[0])[1])


def test_a_fitted_map_is_invertible_and_undoes_a_funnel_of_blocks():
    def log_density(y):
        v = (y[1:] * jnp.exp(-y[0])).reshape(-1, 2)
        return (
            log_normal(jnp.r_[y[0] / 0.5, v[:, 0], (v[:, 1] - v[:, 0]) / 0.3])
            - 200 * y[0]
            - np.log(0.5 * 0.3**100)
        )

    z = np.random.default_rng(0).standard_normal((2048, 201))
    v = np.stack([z[:, 1::2], z[:, 1::2] + 0.3 * z[:, 2::2]], -1).reshape(2048, -1)
    y, fitter = jnp.c_[z[:, 0] / 2, v * np.exp(z[:, :1] / 2)], Fitter(rank=8)
    draws = Scored(y[:1024], jax.vmap(jax.grad(log_density))(y[:1024]), jnp.full(1024, 1 / 1024))
    start = fitter.start(jnp.zeros(201), jnp.ones(201))
    transport, _ = jax.jit(fitter.fit, static_argnums=2)(start, draws, (1, 200), jnp.array(True))

    z = jax.vmap(transport.inverse)(y[1024:])
    again, log_det = jax.vmap(transport.forward)(z)
    np.testing.assert_allclose(again, y[1024:], atol=1e-9)
    assert log_det[0] == pytest.approx(np.linalg.slogdet(jax.jacrev(transport.forward)(z[0])[0])[1])
    # The Kullback-Leibler divergence. Without the blocks it would be 125, and without the hub about 50.
    assert (jax.vmap(log_density)(y[1024:]) + log_det - log_normal(z)).mean() < 5


@pytest.mark.parametrize("width", [0.5, 4.0])
def test_a_bridge_and_its_error(width):
    """Log ratios that are normal on both sides, between masses that differ by e^700."""
    normals = np.random.default_rng(0).standard_normal((100, 2, 64, 32))
    normals[:, 1, 40:] = np.nan
    upper, lower = 700 + width**2 / 2 + width * normals[:, 0], 700 - width**2 / 2 + width * normals[:, 1]
    bridges = jax.vmap(lambda *sides: Bridge.between(*sides, 1.0))(upper, lower)
    scores = (bridges.log_ratio - 700) / jax.vmap(lambda bridge: bridge.error)(bridges)
    assert abs(scores.mean()) < SIGMAS / 10 and abs(scores.std() - 1) < SIGMAS / np.sqrt(200)


def test_a_bridge_without_overlap_says_so():
    normals = np.random.default_rng(0).standard_normal((2, 64, 32))
    assert Bridge.between(200 + 20 * normals[0], -200 + 20 * normals[1], 1.0).error == np.inf


@pytest.mark.parametrize("memory", [0.3, 0.9])
def test_the_effective_size_of_autoregressive_chains(memory):
    draws = signal.lfilter([1], [1, -memory], np.random.default_rng(0).standard_normal((1200, 32, 1)), 0)[
        200:
    ]
    order = np.random.default_rng(1).permutation(1000)  # a store is not in the order of time
    store = Store(jnp.array(1e6 + draws[order]), jnp.zeros(1000, int), jnp.array(order))
    ess = store.precision(0, Coordinates(Domain(jnp.zeros(1), jnp.full(1, np.inf), (False,))), np.False_).ess
    assert ess == pytest.approx(32_000 * (1 - memory) / (1 + memory), rel=SIGMAS * np.sqrt(2 / 512))
