"""Compiles the stages of a plain call side by side, ahead of their use.

Tracing holds Python's lock and compiling does not. So the call is first traced as a whole, and each stage
that the trace meets goes to another thread. JAX's own caches then serve the real call, which starts at once
and waits only at a stage that is not ready.
"""

import collections
import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

import jax

from .garbage import without_collection
from .inlining import setting

_MOST_THREADS = 4  # more would only wait for the tracing


class _Compilers(NamedTuple):
    threads: futures.ThreadPoolExecutor
    jobs: dict[Any, list[futures.Future[Any]]]  # of each jitted stage


_compilers: contextvars.ContextVar[_Compilers | None] = contextvars.ContextVar("compilers", default=None)
_rehearsing = contextvars.ContextVar("rehearsing", default=False)


@contextlib.contextmanager
def _without_locations() -> Iterator[None]:
    """Lowered code would carry a traceback for each operation, which the compiler then copies about."""
    name = "jax_traceback_in_locations_limit"
    limit = jax.config.values.get(name)
    if limit:
        jax.config.update(name, 0)
    try:
        yield
    finally:
        if limit:
            jax.config.update(name, limit)


def _with_deep_stack(function: Callable[..., Any], *arguments: Any) -> None:
    """CPython maps its stack in small pieces and unmaps each on leaving it, as tracing does all the time.

    This frame claims just over half of a large piece, which leaves the rest to the calls within it.
    """
    function(*arguments)


_with_deep_stack.__code__ = _with_deep_stack.__code__.replace(co_stacksize=2**16)


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def compilers() -> Iterator[None]:
    """The threads for `rehearse`, none of which outlives the block."""
    # A persistent cache most likely holds the stages, and the extra trace would only delay them.
    if num_cores() == 1 or jax.config.values["jax_compilation_cache_dir"]:
        yield
        return
    threads = futures.ThreadPoolExecutor(min(num_cores(), _MOST_THREADS))
    try:
        with setting(_compilers, _Compilers(threads, collections.defaultdict(list))):
            yield
        threads.shutdown()
    finally:
        threads.shutdown(cancel_futures=True)


def rehearse(jitted: Any, *arguments: Any) -> None:
    """Starts to compile the stages that `jitted` calls, if there are `compilers` and it is new to JAX."""
    if _compilers.get() is not None:
        with setting(_rehearsing, True), without_collection("stages"), _without_locations():
            _with_deep_stack(jitted.trace, *arguments)


def is_rehearsing() -> bool:
    return _rehearsing.get()


def compile_ahead(jitted: Any, arguments: tuple[Any, ...]) -> None:
    """A failure is left for the real call to meet."""

    def shape_of(leaf: Any) -> Any:
        traced = isinstance(leaf, jax.core.Tracer)
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type) if traced else leaf

    at_work = _compilers.get()
    assert at_work is not None
    arguments = jax.tree.map(shape_of, arguments)
    # A stage inside this one is compiled as part of it.
    with setting(_rehearsing, False), jax.core.eval_context():
        lowered = jitted.lower(*arguments)
    at_work.jobs[jitted].append(at_work.threads.submit(lowered.compile))


def wait_for(jitted: Any) -> None:
    """JAX would otherwise compile a stage again while a thread is still at it."""
    at_work = _compilers.get()
    if at_work is not None and jitted in at_work.jobs:
        # The later ones are mostly repeats, and may be far back in the queue.
        first, *later = at_work.jobs[jitted]
        futures.wait([first, *(job for job in later if job.running())])
