"""Faults that depend on values: bits under a trace, errors and warnings in a plain call."""

import os
import sys
import warnings
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.advice import FLOAT64_CURE, advice
from tangentjax._core.faults import FATAL, Fault
from tangentjax._core.trees import is_traced


class PosteriorWarning(UserWarning):
    """A result came out, but should not be trusted. The message says why, and what to do."""


class FaultError(ValueError):
    """A run gave up, after so many `calls`."""

    def __init__(self, status: int, detail: str = "", calls: Any = ()) -> None:
        super().__init__(" ".join([*reasons(status), detail]).strip())
        self.status, self.calls = status, calls

    def __reduce__(self) -> Any:
        return ValueError, self.args


def flag(fault: Fault, condition: Any) -> jax.Array:
    return jnp.int32(condition) * np.int32(fault)


def is_fatal(status: jax.Array) -> jax.Array:
    return status & FATAL != 0


def reasons(status: Any, words: Collection[str] = ()) -> tuple[str, ...]:
    """The faults in words; for a batch, those of any member. A fatal one hides its consequences.

    `words` say what the run was, and so which cures apply: see `advice.py`.
    """
    bits = int(np.bitwise_or.reduce(np.ravel(status)))
    if np.ndim(status) == 0 and (fatal := bits & FATAL):
        bits &= fatal & -fatal | Fault.ROUNDING.value
    return advice(bits, words)


def raise_if_fatal(status: jax.Array, detail: str = "", calls: Any = ()) -> None:
    if not is_traced(status) and int(status) & FATAL:
        raise FaultError(int(status), detail, calls)


def announce(status: jax.Array, words: Collection[str]) -> None:
    """Raises or warns, unless under a trace."""
    raise_if_fatal(status)
    if not is_traced(status) and int(status):
        hint = "float32" in words and not int(status) & (
            Fault.ROUNDING | Fault.CAPPED | Fault.SEARCH_UNFINISHED
        )
        warn(
            " ".join(reasons(status, words))
            + hint * f" This ran in float32, which may be the cause. {FLOAT64_CURE}."
        )


def warn(message: str) -> None:
    """Warns at the caller's line, so that Python's once-a-line filter tells their calls apart."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PosteriorWarning, stacklevel=level)
