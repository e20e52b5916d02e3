"""What the pools of multiprocessing, `concurrent.futures`, MPI and Dask do each in their own way."""

from collections.abc import Callable
from typing import Any

_USUAL_WORKERS = 32


def workers_of(pool: Any) -> int:
    """How many calls it runs at once, where it can tell."""
    if pool is None:
        return 1
    if hasattr(client := getattr(pool, "_client", pool), "nthreads"):  # Dask's, which may still be starting
        return sum(client.nthreads().values()) or _USUAL_WORKERS
    counts = (getattr(pool, name, None) for name in ("num_workers", "_max_workers", "_processes", "size"))
    return next((count for count in counts if isinstance(count, int) and count > 0), _USUAL_WORKERS)


def can_submit(pool: Any) -> bool:
    return hasattr(pool, "submit") or hasattr(pool, "apply_async")


def submit(pool: Any, function: Callable[[Any], Any], task: Any, done: Callable[[Any], None]) -> Any:
    """Starts one call, and returns a handle. `done` gets the result, or its future, or an exception."""
    if not hasattr(pool, "submit"):
        return pool.apply_async(function, (task,), callback=done, error_callback=done)
    future = pool.submit(function, task)
    future.add_done_callback(done)
    return future


def withdraw(handle: Any) -> bool:
    """Whether the call had yet to start, and now never will."""
    return hasattr(handle, "running") and handle.cancel()


def result_of(returned: Any) -> Any:
    """Of what `done` got, or what a `map` gave. It raises what went wrong in the pool itself."""
    if isinstance(returned, BaseException):
        raise returned
    return returned.result() if hasattr(returned, "result") else returned
