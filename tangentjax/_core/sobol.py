"""Quasi-random numbers by index: Sobol's sequence with a random digital shift."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

_BITS = 22


@functools.cache
def _directions(size: int) -> np.ndarray:
    """(_BITS, size), those of Joe and Kuo (2008)."""
    from scipy.stats import qmc  # which takes a second

    engine = qmc.Sobol(size, scramble=False, bits=32)
    rows = []
    # SciPy runs in Gray-code order, where point 2^(k+1) - 1 is direction number k.
    for bit in range(_BITS):
        engine.random(1) if bit == 0 else engine.fast_forward(2**bit - 1)
        rows.append(engine.random(1)[0])
    return (np.array(rows) * 2**32).astype(np.uint32)


def uniforms(shift: jax.Array, index: jax.Array) -> jax.Array:
    """One point of the open unit cube, with a coordinate for each of the random uint32 in `shift`.

    Each point alone is exactly uniform, and any first stretch of them is evenly spread.
    """
    index = index.astype(jnp.uint32)
    used = index >> np.arange(_BITS, dtype=np.uint32) & 1
    bits = jnp.bitwise_xor.reduce(used[:, None] * _directions(len(shift)), axis=0)
    # Past the end of the table the sequence starts again, under another shift.
    bits ^= shift + (index >> _BITS) * (shift >> 1 | 1)
    kept = min(jnp.finfo(jnp.result_type(float)).nmant, 32)
    return ((bits >> (32 - kept)).astype(float) + 0.5) / 2.0**kept


def to_normal(unit: jax.Array) -> jax.Array:
    """Standard normal numbers from uniform ones."""
    return 2**0.5 * jax.lax.erf_inv(2 * unit - 1)
