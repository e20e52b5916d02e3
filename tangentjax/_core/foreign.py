"""Runs a stage's foreign code on the main thread, which alone hears Ctrl-C.

JAX calls back on any of its threads, while the caller waits where no signal reaches it, and it turns an
exception into text. So the stage goes to another thread, and the main one serves its calls. After an
exception those get NaN, which ends the stage at once, and the exception goes on as it was.
"""

import contextlib
import queue
import threading
from collections.abc import Callable, Collection, Hashable, Iterator
from concurrent import futures
from typing import Any, TypeVar

T = TypeVar("T")

_PATIENCE_SECONDS = 0.05


class _Desk:
    def __init__(self) -> None:
        self.requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.is_closed = self.has_failed = False


_desks: dict[Hashable, _Desk] = {}  # by the callbacks that each serves


@contextlib.contextmanager
def registered(table: dict[Any, T], callbacks: Collection[Hashable], value: T) -> Iterator[None]:
    """Holds `value` in the table for each of the callbacks, where any thread can find it."""
    try:
        table.update(dict.fromkeys(callbacks, value))
        yield
    finally:
        for callback in callbacks:
            table.pop(callback, None)


def serving(callbacks: Collection[Hashable], work: Callable[[], T]) -> T:
    """`work()`, whose `callbacks` make their calls through `request`."""
    if threading.current_thread() is not threading.main_thread():
        return work()
    desk = _Desk()
    with registered(_desks, callbacks, desk), futures.ThreadPoolExecutor(1) as worker:
        try:
            job = worker.submit(work)
            job.add_done_callback(lambda _: desk.requests.put(None))
            for call, reply in iter(desk.requests.get, None):
                reply.set_result(call())
        except BaseException:
            desk.has_failed = True
            raise
        finally:
            desk.is_closed = True
    return job.result()


def request(callback: Hashable, call: Callable[[], T], undefined: Callable[[], T]) -> T:
    """`call()` on the serving thread if there is one, or `undefined()` once that has failed."""
    desk = _desks.get(callback)
    if desk is None:
        return call()
    reply: futures.Future[T] = futures.Future()
    desk.requests.put((call, reply))
    while not (desk.is_closed or reply.done()):
        futures.wait([reply], _PATIENCE_SECONDS)
    return reply.result() if reply.done() else undefined() if desk.has_failed else call()
