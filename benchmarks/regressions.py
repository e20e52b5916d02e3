"""More regressions, as a guard against tuning to the reference suite.

The models, parameter values and noise levels are those of NIST's nonlinear regressions; the data are
simulated on regular grids. As in the reference suite, the prior is flat over six deviations each way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import tangentjax as tj


class Regression(NamedTuple):
    target: tj.Target
    init: np.ndarray
    truth: np.ndarray


def _decays(b, x):
    return sum(b[k] * jnp.exp(-b[k + 1] * x) for k in range(0, len(b), 2))


def _bump(b, x):
    return b[0] * jnp.exp(-(((x - b[1]) / b[2]) ** 2))


def _cycle(period, cosine, sine, x):
    return cosine * jnp.cos(2 * jnp.pi * x / period) + sine * jnp.sin(2 * jnp.pi * x / period)


def _ageing(b, index):
    weeks = np.array([1, 2, 4, 8, 16, 32, 48, 64])[index.astype(int) % 8]
    degrees = np.array([180, 225, 250, 275])[index.astype(int) // 32]
    return b[0] - b[1] * weeks * jnp.exp(-b[2] * degrees)


# name: (model, parameters, noise, grid)
_SPECIFICATIONS = {
    "Misra1a": (lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)), [239, 5.5e-4], 0.1, (78, 760, 14)),
    "Eckerle4": (
        lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
        [1.55, 4.09, 451.5], 6.8e-3, (400, 500, 35),
    ),
    "MGH10": (lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])), [5.61e-3, 6181, 345.2], 2.6, (50, 125, 16)),
    "Bennett5": (
        lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]), [-2523, 46.7, 0.932], 1.9e-3, (7.4, 12.3, 154),
    ),
    "Nelson": (_ageing, [2.59, 5.6e-9, -0.0577], 0.174, (0, 127, 128)),
    "MGH17": (
        lambda b, x: b[0] + _decays(b[1:], x), [0.375, 1.94, 0.01287, -1.46, 0.0221], 1.4e-3, (0, 320, 33),
    ),
    "Lanczos3": (_decays, [0.0868, 0.955, 0.844, 2.95, 1.58, 4.99], 3e-5, (0, 1.15, 24)),
    "Hahn1": (
        lambda b, x: jnp.polyval(b[3::-1], x) / (1 + x * jnp.polyval(b[:3:-1], x)),
        [1.078, -0.1227, 4.086e-3, -1.426e-6, -5.761e-3, 2.405e-4, -1.231e-7], 0.082, (14, 851, 236),
    ),
    "Gauss3": (
        lambda b, x: _decays(b[:2], x) + _bump(b[2:5], x) + _bump(b[5:], x),
        [98.9, 0.0109, 100.7, 111.6, 23.3, 73.7, 147.8, 19.7], 2.27, (1, 250, 250),
    ),
    "ENSO": (
        lambda b, x: b[0] + _cycle(12, b[1], b[2], x) + _cycle(*b[3:6], x) + _cycle(*b[6:], x),
        [10.5, 3.08, 0.53, 44.3, -1.62, 0.53, 26.9, 0.21, 1.50], 2.23, (1, 168, 168),
    ),
}  # fmt: skip
NAMES = tuple(_SPECIFICATIONS)


def regression(name: str) -> Regression:
    model, truth, sigma, grid = _SPECIFICATIONS[name]
    x, truth = np.linspace(*grid), np.array(truth)

    def alpha(b):
        return model(b, x)

    jacobian = np.asarray(jax.jacfwd(alpha)(truth)) / sigma
    spread = np.linalg.norm(np.linalg.inv(np.linalg.qr(jacobian, mode="r")), axis=1)
    data = alpha(truth) + sigma * np.random.default_rng(0).standard_normal(len(x))
    target = tj.Target(alpha, data, sigma, bounds=(truth - 6 * spread, truth + 6 * spread))
    return Regression(target, truth + 0.5 * spread * (-1.0) ** np.arange(len(truth)), truth)
