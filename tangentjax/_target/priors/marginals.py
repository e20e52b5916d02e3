"""The prior of one array of parameters, in working coordinates where it is tame.

What is straight stays straight: a uniform prior is scaled to the unit box, and a normal one is standardised.
The box does not move with the prior's parameters, so the evidence can be differentiated in them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.factoring import invert_lower
from tangentjax._core.linalg import apply, log_abs_diagonal

Map = Callable[[jax.Array], jax.Array]
Shape = tuple[int, ...]
LINE, UNIT = (-np.inf, np.inf), (0.0, 1.0)
NUM_DRAWS = 512  # from a prior that may have modes of its own, as starts for the search
_UNIT_MOMENTS = 0.5, 12**-0.5


class Marginal(NamedTuple):
    """Lives only while a program is traced. z is the working array, and x the user's."""

    shape: Shape  # of z
    forward: Map
    inverse: Map
    log_slope: Map  # log |dx / dz|, summed, as a function of z
    log_density: Map | None  # of z, summed; None if it is flat on the unit box
    moments: Callable[[], tuple[Any, Any]]  # the rough centre and spread of z
    box: tuple[Any, Any] = LINE  # of z
    support: tuple[Any, Any] = LINE  # of x
    is_linear: bool = False
    is_circular: bool = False
    is_implicit: bool = False  # whether `inverse` and `log_slope` take a solver
    draws: Callable[[], Any] | None = None  # (NUM_DRAWS, *shape), of z

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def total(terms: Any, shape: Shape) -> jax.Array:
    return jnp.broadcast_to(terms, shape).sum()


def kept_within(x: jax.Array, low: Any, high: Any) -> jax.Array:
    """Undoes rounding past a bound, and leaves the derivatives as they are."""
    return x + jax.lax.stop_gradient(jnp.clip(x, low, high) - x)


def fixed(value: Any) -> Marginal:
    return Marginal(
        (0,),
        lambda z: jnp.asarray(value, z.dtype),
        lambda x: jnp.zeros(0, x.dtype),
        lambda z: jnp.zeros((), z.dtype),
        None,
        lambda: (0.0, 0.0),
        support=(value, value),
    )


def affine(origin: Any, step: Any, shape: Shape) -> Marginal:
    """x = origin + step z. The density is the caller's to give."""
    return Marginal(
        shape,
        lambda z: origin + step * z,
        lambda x: (x - origin) / step,
        lambda z: total(jnp.log(step), shape),
        None,
        lambda: (0.0, 1.0),
        is_linear=True,
    )


def uniform(low: Any, high: Any, shape: Shape) -> Marginal:
    return Marginal(
        shape,
        lambda z: kept_within(low + (high - low) * z, low, high),
        lambda x: (x - low) / (high - low),
        lambda z: total(jnp.log(high - low), shape),
        None,
        lambda: _UNIT_MOMENTS,
        UNIT,
        (low, high),
        True,
    )


def straight(low: Any, high: Any, scale: Any, shape: Shape) -> Marginal:
    """A linear map of a range that may be open: to the unit box, or in units of `scale` from its one end."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    start, end = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
    line = affine(jnp.where(has_low, start, end), jnp.where(has_low & has_high, end - start, scale), shape)
    return line._replace(
        forward=lambda z: kept_within(line.forward(z), low, high),
        box=(jnp.where(has_low, 0, -jnp.inf), jnp.where(has_high, 1.0 * has_low, jnp.inf)),
        support=(low, high),
    )


def _log_standard_normal(z: jax.Array) -> jax.Array:
    return -0.5 * (z**2).sum() - 0.5 * z.size * math.log(2 * math.pi)


def normal(loc: Any, scale: Any, shape: Shape) -> Marginal:
    return affine(loc, scale, shape)._replace(log_density=_log_standard_normal)


def correlated_normal(loc: Any, factor: Any, shape: Shape) -> Marginal:
    """`factor` is the covariance's lower Cholesky factor, over the last axis."""
    return Marginal(
        shape,
        lambda z: loc + apply(factor, z),
        lambda x: apply(invert_lower(factor), x - loc),
        lambda z: total(log_abs_diagonal(factor), shape[:-1]),
        _log_standard_normal,
        lambda: (0.0, 1.0),
    )


def then(first: Marginal, forward: Map, inverse: Map, log_slope: Map, support: tuple[Any, Any]) -> Marginal:
    """The law of forward(x). The working coordinates, and so their density, stay as they are."""
    return first._replace(
        forward=lambda z: kept_within(forward(first.forward(z)), *support),
        inverse=lambda x: first.inverse(inverse(x)),
        log_slope=lambda z: first.log_slope(z) + log_slope(first.forward(z)).sum(),
        support=support,
        is_linear=False,
    )


def shifted(first: Marginal, loc: Any, scale: Any, shape: Shape) -> Marginal:
    line, (low, high) = affine(loc, scale, shape), first.support
    ends = jax.lax.stop_gradient((loc + scale * low, loc + scale * high))
    moved = then(first, line.forward, line.inverse, line.log_slope, ends)
    return moved._replace(is_linear=first.is_linear)


def arcsinh(loc: Any, scale: Any, shape: Shape) -> Marginal:
    """Straight near `loc` and logarithmic far from it, which gives a power law exponential tails."""
    return Marginal(
        shape,
        lambda z: loc + scale * jnp.sinh(z),
        lambda x: jnp.arcsinh((x - loc) / scale),
        lambda z: (jnp.log(scale) + jnp.logaddexp(z, -z) - math.log(2)).sum(),
        None,
        lambda: (0.0, 1.0),
    )


def with_density(chart: Marginal, log_prob: Map) -> Marginal:
    """`log_prob` is of x."""
    return chart._replace(log_density=lambda z: log_prob(chart.forward(z)).sum() + chart.log_slope(z))


def straightened(marginal: Marginal) -> Marginal:
    """The same law on a linear map of its support, as a periodic parameter needs."""
    if marginal.is_linear:
        return marginal

    def log_prob(x: jax.Array) -> jax.Array:
        z = marginal.inverse(x)
        return (0 if marginal.log_density is None else marginal.log_density(z)) - marginal.log_slope(z)

    line = straight(*marginal.support, 1.0, marginal.shape)._replace(moments=lambda: _UNIT_MOMENTS)
    return with_density(line, log_prob)
