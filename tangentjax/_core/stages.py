"""`jit` for the stages of a call, and threads for those that XLA would keep on one core."""

import functools
import inspect
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from tangentjax._core import foreign
from tangentjax._core.trees import PyTree, is_traced, take

F = TypeVar("F", bound=Callable[..., Any])

# Compiled code takes memory maps, of which Linux allows a process 65,530. XLA crashes when they run out.
KEPT_PROGRAMS = 10

_MOST_SHARDS = 4  # smaller ones would spend their time on setting up
_nothing = jax.jit(lambda: 0)


def inside_trace(arguments: PyTree) -> bool:
    """Whether JAX code on these arguments is traced, as it is inside a `jit` even if they are concrete."""
    return is_traced((_nothing(), arguments))


def _foreign(structure: Any) -> set[Any]:
    """The foreign callbacks that the static parts of a pytree hold."""
    static = (structure.node_data() or (None, None))[1]
    own = (
        each for part in (static if type(static) is tuple else ()) for each in getattr(part, "foreign", ())
    )
    return set(own).union(*map(_foreign, structure.children()))


def stage(function: F | None = None, *, static: tuple[str, ...] = (), **options: Any) -> Any:
    """`jax.jit`, but it keeps only its latest programs, and serves foreign code on the main thread.

    A stage takes its arguments by position. Those named in `static` are compiled in.
    """
    if function is None:
        return functools.partial(stage, static=static, **options)
    places = tuple(i for i, name in enumerate(inspect.signature(function).parameters) if name in static)

    @functools.lru_cache(KEPT_PROGRAMS)
    def program(signature: Any) -> Any:
        # JAX keeps compiled code for as long as its function lives, so each signature gets its own function.
        own = functools.wraps(function)(lambda *arguments: function(*arguments))
        return jax.jit(own, static_argnums=places, **options), _foreign(signature[0])

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten([x for i, x in enumerate(arguments) if i not in places])
        types = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
        signature = structure, types, *(arguments[place] for place in places)
        jitted, callbacks = program(signature)
        if callbacks and not inside_trace(leaves):
            return foreign.serving(callbacks, functools.partial(for_another_thread(jitted), *arguments))
        return jitted(*arguments)

    return cast(F, call)


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def num_threads(arguments: PyTree) -> int:
    """That a plain call on these arguments can keep busy: the cores, if they lie on one CPU device."""
    if inside_trace(arguments):
        return 1
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    platforms = [device.platform for device in {device for array in arrays for device in array.devices()}]
    return num_cores() if platforms == ["cpu"] and not jax.config.values["jax_disable_jit"] else 1


def num_shards(arguments: PyTree) -> int:
    """Into how many tasks a plain call deals its points: a power of two."""
    return 1 << min(num_threads(arguments), _MOST_SHARDS).bit_length() - 1


def for_another_thread(function: F) -> F:
    """`function` to its very end, under the settings that this thread has made in a `with`."""
    x64, precision, device = (
        jax.config.values[f"jax_{name}"]
        for name in ("enable_x64", "default_matmul_precision", "default_device")
    )

    def run(*arguments: Any) -> Any:
        with jax.enable_x64(x64), jax.default_matmul_precision(precision), jax.default_device(device):
            return jax.block_until_ready(function(*arguments))

    return cast(F, run)


def side_by_side(step: Any, tasks: Sequence[PyTree], *shared: Any) -> list[PyTree]:
    """`step(task, *shared)` for each of the tasks, which are alike and hold only arrays.

    XLA keeps a loop of small operations on one core, and runs one thread's calls in turn. So on a CPU a plain
    call gives each task a thread.
    """
    if inside_trace((tasks, shared)):
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *tasks)
        results = jax.lax.map(lambda task: step(task, *shared), stacked)
        return [take(results, index) for index in range(len(tasks))]
    if len(tasks) == 1 or num_threads((tasks, shared)) == 1:
        return [step(task, *shared) for task in tasks]
    # This compiles the stage for all, and returns once the work has begun.
    first = step(tasks[0], *shared)
    with ThreadPoolExecutor(len(tasks) - 1) as threads:
        return [first, *threads.map(for_another_thread(lambda task: step(task, *shared)), tasks[1:])]
