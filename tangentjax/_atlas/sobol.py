"""Quasi-random numbers by index: Sobol's sequence with a random digital shift."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from .._core.chance import to_unit

_BITS = 22
# Joe and Kuo's (2008) primitive polynomials, as bits, with their first direction numbers.
_FIRST_AXES = (
    (3, (1,)),
    (7, (1, 3)),
    (11, (1, 3, 1)),
    (13, (1, 1, 1)),
    (19, (1, 1, 3, 3)),
    (25, (1, 3, 5, 13)),
    (37, (1, 1, 5, 5, 17)),
    (41, (1, 1, 5, 5, 5)),
    (47, (1, 1, 7, 11, 19)),
    (55, (1, 1, 5, 1, 1)),
    (59, (1, 1, 1, 3, 11)),
    (61, (1, 3, 5, 5, 31)),
)


def _extended(polynomial: int, first: tuple[int, ...]) -> list[int]:
    """By Sobol's recurrence (Bratley and Fox 1988)."""
    numbers, degree = list(first), len(first)
    while len(numbers) < _BITS:
        terms = (numbers[-lag] << lag for lag in range(1, degree + 1) if polynomial >> degree - lag & 1)
        numbers.append(functools.reduce(operator.xor, terms, numbers[-degree]))
    return numbers


@functools.cache
def _directions(size: int) -> np.ndarray:
    """(_BITS, size). SciPy has them all, but takes as long to import as a small fit takes to run."""
    if size <= 1 + len(_FIRST_AXES):
        numbers = np.array([[1] * _BITS, *(_extended(*axis) for axis in _FIRST_AXES)][:size], np.uint32)
        return numbers.T << 31 - np.arange(_BITS, dtype=np.uint32)[:, None]
    from scipy.stats import qmc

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
    return to_unit(bits)
