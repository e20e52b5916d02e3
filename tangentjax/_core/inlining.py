"""Traces a stage with the functions of `jax.numpy` inlined, and holds the loops that are safe there.

Each of those functions is a `jit`, which JAX traces and lowers apart for every shape. `jax.disable_jit`
spares that, but would unroll the loops of `jax.lax`. So the package takes its loops from here, and any inner
`jit` whose trace is worth keeping.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])

# None outside `inlined`, and False within it while JAX sets up a loop.
_inlining: contextvars.ContextVar[bool | None] = contextvars.ContextVar("inlining", default=None)


@contextlib.contextmanager
def setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def _switched(on: bool) -> Iterator[None]:
    with setting(_inlining, on), jax.disable_jit(on):
        yield


def is_inlining() -> bool:
    return _inlining.get() is True


def inlined() -> contextlib.AbstractContextManager[None]:
    """For code that is being traced. It changes nothing for a user who has turned `jit` off to debug."""
    return contextlib.nullcontext() if jax.config.values["jax_disable_jit"] else _switched(True)


def _within(function: F, on: bool) -> F:
    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if _inlining.get() is None:
            return function(*arguments, **options)
        with _switched(on):
            return function(*arguments, **options)

    return cast(F, call)


def staged(function: F) -> F:
    """`function` with `jit` on again."""
    return _within(function, False)


def jit(function: F, **options: Any) -> F:
    return staged(cast(F, jax.jit(_within(function, True), **options)))


def _with_bodies(loop: F, *places: int) -> F:
    def call(*arguments: Any, **options: Any) -> Any:
        return loop(
            *(_within(each, True) if i in places else each for i, each in enumerate(arguments)), **options
        )

    return staged(cast(F, call))


fori_loop = _with_bodies(jax.lax.fori_loop, 2)
while_loop = _with_bodies(jax.lax.while_loop, 0, 1)
scan = _with_bodies(jax.lax.scan, 0)
map_rows = _with_bodies(jax.lax.map, 0)
