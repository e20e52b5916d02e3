"""Work in float64 for a caller whose JAX is in float32, and hand the results back without rounding them."""

import contextlib
import contextvars
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

from tangentjax._core.status import FLOAT64_CURE
from tangentjax._core.trees import T, float_dtype, is_traced
from tangentjax._tracing.jaxprs import CONVERTED
from tangentjax._tracing.program import programs_in

F = TypeVar("F", bound=Callable[..., Any])

_widened = contextvars.ContextVar("widened", default=False)


class NarrowModelError(ValueError):
    """The user's code works in float32 only."""


def is_widened() -> bool:
    return _widened.get()


def calls_back(tree: Any) -> bool:
    return any(program.code.callbacks for program in programs_in(tree))


@contextlib.contextmanager
def in_float64(everywhere: bool) -> Iterator[None]:
    """On this thread, or `everywhere` for the while, since JAX calls back on other threads."""
    before, token = jax.enable_x64.get_global(), _widened.set(is_widened() or float_dtype() == np.float32)
    try:
        if everywhere:
            jax.config.update("jax_enable_x64", True)
        with jax.enable_x64(True):
            yield
    finally:
        _widened.reset(token)
        if everywhere:
            jax.config.update("jax_enable_x64", before)


def exported(result: T) -> T:
    """With NumPy's arrays for those of 64 bits, which JAX would round at their first use."""

    def export(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or leaf.dtype not in (np.float64, np.int64, np.complex128):
            return leaf
        return (
            leaf.astype(f"{leaf.dtype.kind}{leaf.dtype.itemsize // 2}")
            if is_traced(leaf)
            else np.asarray(leaf)
        )

    return jax.tree.map(export, result)


def in_own_precision(method: F) -> F:
    """For a method of samples, which may be in float64 while JAX is not."""

    @functools.wraps(method)
    def call(self: Any, *arguments: Any, **options: Any) -> Any:
        if self.log_weights.dtype != np.float64 or float_dtype() == np.float64:
            return method(self, *arguments, **options)
        with in_float64(calls_back(self)):
            with jax.core.eval_context():
                self = jax.device_put(self)
            return exported(method(self, *arguments, **options))

    return cast(F, call)


def _forget_conversions() -> None:
    if CONVERTED:
        gc.collect()
    if CONVERTED:
        jax.clear_caches()
        gc.collect()


def traced_apart(trace: Callable[[], T]) -> T:
    """`trace()` of the user's code within `in_float64`, kept apart from their own use of it in float32.

    JAX converts a NumPy array once, and gives that copy in either precision for as long as a trace holds it.
    If one of the user's own `jit`s holds it, only clearing JAX's caches lets it go. Tracing shows whether.
    """
    with jax.enable_x64(False), contextlib.suppress(Exception):
        trace()
    _forget_conversions()
    try:
        return trace()
    except (TypeError, ValueError) as error:
        raise NarrowModelError(
            "float32 loses digits that this fit needs, and with float64 parameters your code raised "
            f"{error!r}. It probably holds arrays that JAX made in float32. {FLOAT64_CURE}."
        ) from error
    finally:
        _forget_conversions()
