"""Compiles the stages of a plain call side by side, before it runs.

Tracing holds Python's lock and compiling does not. So the call is first traced as a whole, and each stage
that the trace meets goes to another thread. JAX's own caches then serve the real call.
"""

import contextlib
import contextvars
import gc
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

_MOST_THREADS = 4  # more would only wait for the tracing
_compilers: contextvars.ContextVar[ThreadPoolExecutor | None] = contextvars.ContextVar("pool", default=None)


@contextlib.contextmanager
def _compiling_on(threads: ThreadPoolExecutor | None) -> Iterator[None]:
    token = _compilers.set(threads)
    try:
        yield
    finally:
        _compilers.reset(token)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects that live on, and looking for garbage among them slows it by a tenth."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def rehearse(jitted: Any, *arguments: Any) -> None:
    """Returns once the stages that `jitted` calls are compiled, and at once if JAX has traced it before."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # A persistent cache most likely holds the stages, and the extra trace would only delay them.
    if cores == 1 or jax.config.values["jax_compilation_cache_dir"]:
        return
    threads = ThreadPoolExecutor(min(cores, _MOST_THREADS))
    try:
        with _compiling_on(threads), _without_collection():
            jitted.trace(*arguments)
        threads.shutdown()
    finally:
        threads.shutdown(cancel_futures=True)


def is_rehearsing() -> bool:
    return _compilers.get() is not None


def compile_ahead(jitted: Any, arguments: tuple[Any, ...]) -> None:
    """A failure is left for the real call to meet."""

    def shape_of(leaf: Any) -> Any:
        traced = isinstance(leaf, jax.core.Tracer)
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type) if traced else leaf

    threads = _compilers.get()
    assert threads is not None
    arguments = jax.tree.map(shape_of, arguments)
    # A stage inside this one is compiled as part of it.
    with _compiling_on(None), jax.core.eval_context():
        lowered = jitted.lower(*arguments)
    threads.submit(lowered.compile)
