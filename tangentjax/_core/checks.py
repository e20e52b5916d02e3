"""Checks of options, which are never traced and so fail at once."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number. A float such as 1e5 is welcome."""
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()
    if not whole or value < least:
        raise ValueError(
            f"`{name}` must be a whole number of at least {least}, but is {value!r}. "
            "It sets array shapes, so under jax.jit mark it as static."
        )
    return int(value)


def count_or_none(name: str, value: Any) -> int | None:
    return None if value is None else count(name, value)


def one_of(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, but is {value!r}.")


def probability(name: str, value: float) -> None:
    if not 0 < float(value) < 1:
        raise ValueError(f"`{name}` is a probability between 0 and 1, such as 0.9, but is {value!r}.")


def key(value: Any) -> jax.Array:
    """A typed random key, from either of JAX's kinds."""
    dtype, shape = getattr(value, "dtype", None), getattr(value, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return value
    if dtype == "uint32" and shape == (2,):
        return jax.random.wrap_key_data(value)
    raise TypeError(f"`key` must be one JAX random key, such as jax.random.key(0), but is {value!r}.")
