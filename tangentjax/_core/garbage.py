"""Pauses Python's garbage collector during a long trace."""

import contextlib
import functools
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collection(traced: str) -> Iterator[None]:
    """Tracing makes many objects that live on, and looking for garbage among them slows it by a tenth."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            _promote_once(traced)
            gc.enable()


@functools.cache
def _promote_once(traced: str) -> None:
    """Moves all objects to the oldest generation, or they would be searched twice on their way there.

    The collector does not count them towards its next full search, so doing this often would pile up garbage.
    It is done once for each kind of thing `traced`.
    """
    if not gc.get_freeze_count():
        gc.freeze()
        gc.unfreeze()
