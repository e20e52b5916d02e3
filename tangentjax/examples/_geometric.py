"""The paper's examples in closed form."""

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._projection.method import Projection
from tangentjax._target.target import Target
from tangentjax.examples._example import Example

_PARABOLA_BOUNDS = np.array([-3.0]), np.array([3.0])


def _parabola(x: jax.Array) -> jax.Array:
    return jnp.concatenate([x, x**2])


def parabola() -> Example:
    """A unit Gaussian about (1, 2), restricted to y = x^2."""
    target = Target(_parabola, [1, 2], bounds=_PARABOLA_BOUNDS, names=["x"])
    return Example(target, _PARABOLA_BOUNDS, np.zeros(1), 200, 100_000, Projection(0.07), 100)


def _ray(xi: jax.Array) -> jax.Array:
    return jnp.concatenate([jnp.sqrt(xi**4 - 3 * xi**2 - 2 * xi + 5), jnp.zeros_like(xi)])


def parabola_redux() -> Example:
    """The same density from a flat manifold, whose metric vanishes at the density's stationary points."""
    target = Target(_ray, bounds=_PARABOLA_BOUNDS, names=["xi"])
    return Example(target, _PARABOLA_BOUNDS, np.zeros(1), 200, 100_000, Projection(0.005), 100)


def _klein(theta: jax.Array) -> jax.Array:
    r, psi, phi = theta
    flat = jnp.array([
        (1 + r * jnp.cos(psi)) * jnp.cos(phi),
        (1 + r * jnp.cos(psi)) * jnp.sin(phi),
        r * jnp.sin(psi) * jnp.cos(phi / 2),
        r * jnp.sin(psi) * jnp.sin(phi / 2),
        0,
    ])  # fmt: skip
    # The paper's rotation is arbitrary. This one is two reflections.
    for mirror in (np.ones(5), np.arange(5.0)):
        flat -= 2 * mirror * (flat * mirror).sum() / (mirror**2).sum()
    return flat / 2


def klein(long_base: bool = False) -> Example:
    """Klein bottles of varying size in five dimensions, with the paper's short or long base."""
    truth = np.array([3, np.pi / 4, np.pi / 2])
    bounds = np.array([2.0, 0, 0]), np.array([8, 2 * np.pi, 2 * np.pi])
    target = Target(_klein, _klein(jnp.asarray(truth)), bounds=bounds, names=["r", "psi", "phi"])
    num_base, epsilon = (2000, 0.1) if long_base else (200, 0.15)
    return Example(target, bounds, truth, num_base, 100_000, Projection(epsilon), 30)


def _beta(shape: jax.Array, xi: jax.Array) -> jax.Array:
    logs = jnp.concatenate([jnp.log(xi), jnp.log1p(-xi)])
    # The first entry is imaginary in the paper. Its sign is in the signature here.
    return jnp.sqrt(-2 * jnp.concatenate([logs.sum(keepdims=True), shape * logs]))


def beta(a: float = 0.8, b: float = 0.8) -> Example:
    """The beta distribution, through an ambient metric of signature (-, +, +). The paper also has (2, 4)."""
    bounds = np.zeros(1), np.ones(1)
    alpha = jax.tree_util.Partial(_beta, jnp.array([a, b], float))
    target = Target(alpha, bounds=bounds, signature=[-1, 1, 1], names=["xi"])
    return Example(
        target, bounds, np.full(1, 0.4), 1000, 100_000, Projection(0.15 if a + b < 2 else 0.03), 100
    )
