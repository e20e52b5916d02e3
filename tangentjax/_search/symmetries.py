"""Guesses at copies of a point: angles turned, signs changed, and labels exchanged.

A true copy has the same density as the original, so one value tests each guess.
"""

import jax
import jax.numpy as jnp

from .._target.domain import Domain

_LONGEST_BLOCK, _MOST_STRIDE = 6, 6


def guess_copies(key: jax.Array, domain: Domain, theta: jax.Array) -> jax.Array:
    """One guess for each of the (n, s) points, within the bounds."""
    count, size = theta.shape
    unit = jax.random.uniform(key, (count, size + 7))
    each, (kind, first, second, length, stride, first_kind, crowd) = (
        unit[:, :size],
        unit[:, size:].T[..., None],
    )
    axis = jnp.arange(size)

    # Some parameters are reflected or shifted, and then any angle may turn by quarters or change sign.
    chosen = (axis == jnp.floor(first * size)) | (each < crowd**2 / 2)
    middle = jnp.where(domain.bounded & (first_kind < 0.6), (domain.lower + domain.upper) / 2, 0)
    shifted = domain.lower + (theta - domain.lower + domain.width / 2) % domain.width
    changed = jnp.where(domain.bounded & (first_kind < 0.25), shifted, 2 * middle - theta)
    changed = jnp.where(chosen & (kind < 0.3 + 0.15 * (not any(domain.periodic))), changed, theta)
    quarters = jnp.array([0, 0, 0, 2, 2, 2, 1, 3], theta.dtype)[jnp.int32(each * 64) % 8]
    changed = domain.wrap(jnp.where(domain.wraps, changed + domain.width * quarters / 4, changed))

    # Labels lie in blocks, as in (a1, b1, a2, b2), or in strides, as in (a1, a2, b1, b2).
    def below(unit: jax.Array, limit: jax.Array | int) -> jax.Array:
        return jnp.int32(unit * limit)

    strided = first_kind < 0.5
    step = jnp.where(strided, 2 + below(stride, max(min(_MOST_STRIDE, size // 2) - 1, 1)), 1)
    longest = jnp.where(strided, size // step, min(_LONGEST_BLOCK, size // 2))
    members = jnp.where(crowd < 0.4, longest - below(length, 2), 1 + below(length, longest)).clip(1)
    gap = jnp.where(strided, 1 + below(second, step - 1), members * (1 + below(second, size // members - 1)))
    start = below(first, size - gap - (members - 1) * step)

    def in_block(start: jax.Array) -> jax.Array:
        return (axis >= start) & ((axis - start) % step == 0) & (axis - start < members * step)

    source = (axis + gap * in_block(start) - gap * in_block(start + gap)).clip(0, size - 1)
    guess = jnp.where(kind < 0.45, changed, jnp.take_along_axis(theta, source, 1))
    guess = domain.wrap(guess)
    return jnp.where(domain.contains(guess)[:, None], guess, theta)
