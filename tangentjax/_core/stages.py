"""`jit` for the stages of a call, with the compiler options that shorten the first one."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from . import rehearsal, shelf
from .inlining import inlined, is_inlining, map_rows, staged
from .lean import computed_once
from .trees import PyTree, is_traced, take

F = TypeVar("F", bound=Callable[..., Any])

# On a CPU the older code generator compiles in three fifths of the time, and its code is nearly as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
# This pass undoes `computed_once` before fusion. But a barrier left in a small loop aborts the compiler, so
# it is skipped only for "accounts": stages that hold none of the user's code, and no barrier in a loop.
_BARRIER_PASS = "cse_barrier_expander"
# This one splits each sum into several kernels, a tenth of all compiling. Only long sums need its accuracy.
_PAIRWISE_PASS, _LONGEST_PLAIN_SUM = "tree_reduction_rewriter", 2**14
_NO_EFFORT = {"xla_backend_optimization_level": 0}
_SOME_EFFORT = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
# How hard LLVM tries, by how much of a run a stage takes. The model's own code gets its full effort.
_LLVM: dict[str, dict[str, Any]] = {
    "accounts": _NO_EFFORT,
    "brief": _NO_EFFORT,
    "usual": _SOME_EFFORT | {"xla_cpu_prefer_vector_width": 128},
    "heavy": _SOME_EFFORT,
    "model": {},
}
_MOST_HANDS = 4  # smaller ones would spend their time on setting up
_nothing = jax.jit(lambda: 0)


def _compiler_options(work: str, skipped: tuple[str, ...]) -> dict[str, Any]:
    return _QUICK | _LLVM[work] | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {})


def _longest_axis(arguments: PyTree) -> int:
    return max((n for leaf in jax.tree.leaves(arguments) for n in getattr(leaf, "shape", ())), default=0)


def _skipped_passes(work: str, arguments: PyTree) -> tuple[str, ...]:
    plain_sums = _LLVM[work] is _NO_EFFORT and _longest_axis(arguments) <= _LONGEST_PLAIN_SUM
    return (_BARRIER_PASS,) * (work == "accounts") + (_PAIRWISE_PASS,) * plain_sums


@functools.cache
def _has_quick_compiler() -> bool:
    try:
        with jax.core.eval_context():
            options = _compiler_options("accounts", _skipped_passes("accounts", ())) | _LLVM["usual"]
            jax.jit(lambda: computed_once(0), compiler_options=options)()
    except jax.errors.JaxRuntimeError:  # later versions have no such option
        return False
    return jax.default_backend() == "cpu"


def inside_trace(arguments: PyTree) -> bool:
    """Whether JAX code on these arguments is traced, as it is inside a `jit` even if they are concrete."""
    return is_inlining() or is_traced((_nothing(), arguments))


def _calls_python(arguments: PyTree) -> bool:
    """Whether they hold code with rules of its own, which JAX runs later and which may hold loops."""
    parts = jax.tree.leaves(arguments, lambda part: hasattr(type(part), "calls_python"))
    return any(hasattr(type(part), "calls_python") and part.calls_python for part in parts)


def _inlined_if_safe(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with contextlib.nullcontext() if _calls_python(arguments) else inlined():
            return function(*arguments)

    return call


def stage(
    function: F | None = None,
    *,
    work: str | Callable[..., str] = "usual",
    static: tuple[str, ...] = (),
    **options: Any,
) -> Any:
    """A decorator, with or without options. A stage takes its arguments by position.

    Args:
        work: A key of `_LLVM`, or a function of the arguments that gives one.
        static: The arguments that are compiled in.
        options: Others for `jax.jit`.
    """
    if function is None:
        return functools.partial(stage, work=work, static=static, **options)
    places = tuple(i for i, name in enumerate(inspect.signature(function).parameters) if name in static)
    body = _inlined_if_safe(function)
    nested = jax.jit(body, static_argnums=places, **options)

    @functools.cache
    def outermost(work: str, skipped: tuple[str, ...]) -> tuple[Any, tuple[str, ...]]:
        """Only that may have compiler options. The passes that it does skip come second."""
        if not _has_quick_compiler():
            return nested, ()
        chosen = _compiler_options(work, skipped)
        return jax.jit(body, static_argnums=places, compiler_options=chosen, **options), skipped

    def jitted_for(arguments: tuple[Any, ...]) -> tuple[Any, tuple[str, ...]]:
        kind = work(*arguments) if callable(work) else work
        return outermost(kind, _skipped_passes(kind, arguments))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        jitted, skipped = jitted_for(arguments)
        if rehearsal.is_rehearsing():
            rehearsal.compile_ahead(jitted, arguments)
        if inside_trace(arguments):
            return staged(nested)(*arguments)
        rehearsal.wait_for(jitted)
        return shelf.run(jitted, skipped, places, arguments) if shelf.is_open() else jitted(*arguments)

    cast(Any, call).jitted_for = jitted_for
    return cast(F, call)


def num_threads(arguments: PyTree) -> int:
    """That a plain call on these arguments can keep busy: the cores, if they lie on one CPU device."""
    if inside_trace(arguments):
        return rehearsal.num_cores() if rehearsal.is_rehearsing() and jax.default_backend() == "cpu" else 1
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))
    platforms = [device.platform for device in {device for array in arrays for device in array.devices()}]
    return rehearsal.num_cores() if platforms == ["cpu"] and not jax.config.values["jax_disable_jit"] else 1


def num_hands(arguments: PyTree) -> int:
    """Into how many tasks a plain call deals its points: a power of two."""
    return 1 << min(num_threads(arguments), _MOST_HANDS).bit_length() - 1


def side_by_side(step: Any, tasks: Sequence[PyTree], *shared: Any) -> list[PyTree]:
    """`step(task, *shared)` for each of the tasks, which are alike and hold only arrays.

    XLA keeps a loop of small operations on one core, and runs one thread's calls in turn. So on a CPU a plain
    call gives each task a thread.
    """
    if inside_trace((tasks, shared)):
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *tasks)
        results = map_rows(lambda task: step(task, *shared), stacked)
        return [take(results, index) for index in range(len(tasks))]
    if len(tasks) == 1 or num_threads((tasks, shared)) == 1:
        return [step(task, *shared) for task in tasks]
    x64, precision, device = (
        jax.config.values[f"jax_{name}"]
        for name in ("enable_x64", "default_matmul_precision", "default_device")
    )

    def run(task: PyTree) -> PyTree:
        # A new thread has none of the settings that the caller made in a `with`.
        with jax.enable_x64(x64), jax.default_matmul_precision(precision), jax.default_device(device):
            return jax.block_until_ready(step(task, *shared))

    # This compiles the stage for all, and returns once the work has begun.
    first = step(tasks[0], *shared)
    with ThreadPoolExecutor(len(tasks) - 1) as threads:
        return [first, *threads.map(run, tasks[1:])]
