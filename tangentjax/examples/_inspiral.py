"""The gravitational-wave example: a post-Newtonian inspiral on a reduced basis.

The paper used a neural interpolant that is not public, so this waveform is built from its formulae.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.linalg import matmul
from tangentjax._projection.method import Projection
from tangentjax._target.target import Target
from tangentjax.examples._example import Example

_SOLAR_MASS_SECONDS = 4.925491e-6
_BOUNDS = np.array([7.3, 0.16]), np.array([8.9, 0.2])
_TRUTH = np.array([8.1, 0.18])
_DIMENSION = 173
_SIGNAL_TO_NOISE = 2.0  # weak enough that the posterior's wings fill the box, as in the paper
# Up to about the last stable orbit of the heaviest binary in the box.
_FREQUENCIES = np.linspace(30, 165, 256)


def _noise_power(frequency: np.ndarray) -> np.ndarray:
    """An analytic fit to Advanced LIGO's design curve, up to a factor."""
    x = frequency / 215
    return x**-4.14 - 5 * x**-2 + 111 * (1 - x**2 + x**4 / 2) / (1 + x**2 / 2)


def _phase(chirp_mass: jax.Array, eta: jax.Array) -> jax.Array:
    """The stationary-phase approximation to second post-Newtonian order."""
    series = jnp.array([
        1,
        3715 / 756 + 55 / 9 * eta,
        -16 * jnp.pi,
        15293365 / 508032 + 27145 / 504 * eta + 3085 / 72 * eta**2,
    ])  # fmt: skip
    # Each term is a power of v = (pi M f)^(1/3), whose part in f is the same for every binary.
    powers = np.array([-5, -3, -2, -1]) / 3
    coefficients = (
        3 / (128 * eta) * series * (jnp.pi * chirp_mass * eta**-0.6 * _SOLAR_MASS_SECONDS) ** powers
    )
    return matmul(coefficients, _FREQUENCIES ** powers[:, None])


def _whitened(theta: jax.Array) -> jax.Array:
    """Of unit norm, with the time and phase of coalescence fixed at zero."""
    phase = _phase(theta[0], theta[1])
    amplitude = _FREQUENCIES ** (-7 / 6) / np.sqrt(_noise_power(_FREQUENCIES))
    amplitude /= np.linalg.norm(amplitude)
    return jnp.concatenate([amplitude * jnp.cos(phase), amplitude * jnp.sin(phase)])


@functools.cache
def _reduced_basis() -> np.ndarray:
    """The leading singular vectors of waveforms with masses of about 3 to 30 suns."""
    training = np.random.default_rng(0).uniform([3.0, 0.1], [26.0, 0.25], (1500, 2))
    waveforms = np.asarray(jax.jit(jax.vmap(_whitened))(training), float)
    return np.linalg.svd(waveforms, full_matrices=False)[2][:_DIMENSION]


def _projected(basis: jax.Array, theta: jax.Array) -> jax.Array:
    return _SIGNAL_TO_NOISE * matmul(basis, _whitened(theta))


def gravitational_wave() -> Example:
    """Chirp mass and mass ratio of a black-hole binary, from a weak signal without noise."""
    alpha = jax.tree_util.Partial(_projected, jnp.asarray(_reduced_basis()))
    target = Target(alpha, alpha(jnp.asarray(_TRUTH)), bounds=_BOUNDS, names=["chirp mass", "eta"])
    return Example(target, _BOUNDS, _TRUTH, 1500, 150_000, Projection(0.7, "constant"), 30)
