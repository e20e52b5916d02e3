"""`jit` for the stages of a call, with the compiler options that shorten the first one."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from . import rehearsal
from .trees import PyTree, is_traced

F = TypeVar("F", bound=Callable[..., Any])

# On a CPU the older code generator compiles in three fifths of the time, and its code is nearly as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}
# How hard LLVM tries, by how much of a run a stage takes. The model's own code gets its full effort.
_LLVM = {
    "brief": {"xla_backend_optimization_level": 0},
    "usual": {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True},
    "model": {},
}
_nothing = jax.jit(lambda: 0)


@functools.cache
def _has_quick_compiler() -> bool:
    try:
        with jax.core.eval_context():
            jax.jit(lambda: 0, compiler_options=_QUICK | _LLVM["usual"])()
    except jax.errors.JaxRuntimeError:  # later versions have no such option
        return False
    return jax.default_backend() == "cpu"


def inside_trace(arguments: PyTree) -> bool:
    """Whether JAX code on these arguments is traced, as it is inside a `jit` even if they are concrete."""
    return is_traced((_nothing(), arguments))


def stage(function: F | None = None, *, work: str = "usual", **options: Any) -> Any:
    """A decorator, with or without the options of `jax.jit`. `work` is "brief", "usual" or "model"."""
    if function is None:
        return functools.partial(stage, work=work, **options)
    nested = jax.jit(function, **options)
    quick = jax.jit(function, compiler_options=_QUICK | _LLVM[work], **options)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if rehearsal.is_rehearsing():
            rehearsal.compile_ahead(quick if _has_quick_compiler() else nested, arguments, keywords)
        # Only an outermost jit may have compiler options.
        outermost = not inside_trace((arguments, keywords)) and _has_quick_compiler()
        return (quick if outermost else nested)(*arguments, **keywords)

    return cast(F, call)
