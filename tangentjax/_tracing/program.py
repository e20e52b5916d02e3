"""A function traced once, as a pytree: its arrays are leaves, and its code is known by what it computes."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from tangentjax._core.stages import inside_trace, stage
from tangentjax._core.trees import PyTree, float_dtype, is_traced, record, static
from tangentjax._tracing.fingerprint import callbacks_in, key_of, rules_of, runs_on_any_thread
from tangentjax._tracing.function import Function
from tangentjax._tracing.jaxprs import needed_for, own_copy, with_own_constants

F = TypeVar("F", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """Equal code is one object, so JAX's caches compare it by identity."""

    jaxpr: Jaxpr  # of the constants and then the arguments
    outputs: Any  # their structure

    rules: frozenset[str]  # digests of what its custom derivative rules compute
    known: dict[Any, Any] = dataclasses.field(default_factory=dict)  # see `once_for_each`

    @functools.cached_property
    def callbacks(self) -> tuple[Any, ...]:
        return tuple(callbacks_in(self.jaxpr))

    @functools.cached_property
    def foreign(self) -> tuple[Any, ...]:
        """Those of `BlackBox`es, which a stage serves."""
        return tuple(each for each in self.callbacks if getattr(each, "is_foreign", False))

    @functools.cached_property
    def is_reentrant(self) -> bool:
        return runs_on_any_thread(self.jaxpr)


_KNOWN: weakref.WeakValueDictionary[Hashable, Code] = weakref.WeakValueDictionary()


def once_for_each(function: F) -> F:
    """Caches a function of a `Code` and of plain values, for just as long as that code lives."""

    @functools.wraps(function)
    def cached(code: Code, *others: Hashable) -> Any:
        if (key := (function, *others)) not in code.known:
            code.known[key] = function(code, *others)
        return code.known[key]

    return cast(F, cached)


def vector(size: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((size,), float_dtype())


@record
class Program:
    constants: tuple[Any, ...]
    code: Code = static()

    @classmethod
    def trace(
        cls, function: Callable[..., PyTree], held: PyTree, *arguments: PyTree, effects: bool = True
    ) -> "Program":
        """`function(held, *arguments)` as a function of the arguments, without its dead code.

        The arrays of `held`, and those that `function` closes over, become the constants. Unless `effects`
        is set, a callback that no output needs counts as dead.
        """
        leaves, structure = jax.tree.flatten(held)
        # A new lambda, since JAX would remember what the same function object computed last time.
        with jax.default_matmul_precision(jax.config.values["jax_default_matmul_precision"] or "highest"):
            traced, shapes = jax.make_jaxpr(
                lambda leaves, *rest: function(jax.tree.unflatten(structure, leaves), *rest),
                return_shape=True,
            )(leaves, *arguments)
        # Only the user's own code can bring new rules, and tracing them takes time.
        parts = jax.tree.leaves(held, lambda part: isinstance(part, Program | Function))
        rules = frozenset(rule for part in programs_in(held) for rule in part.code.rules)
        if not programs_in(held) or any(isinstance(part, Function) for part in parts):
            rules |= rules_of(traced.jaxpr)
        jaxpr = traced.jaxpr.replace(constvars=[], invars=[*traced.jaxpr.constvars, *traced.jaxpr.invars])
        constants = [*map(own_copy, traced.consts), *leaves]
        kept = [index >= len(constants) for index in range(len(jaxpr.invars))]
        jaxpr, used = dce_jaxpr(jaxpr if effects else needed_for(jaxpr, jaxpr.outvars), True, kept)
        outputs = jax.tree.structure(shapes)
        key = key_of(jaxpr), outputs, rules
        constants = [constant for constant, is_used in zip(constants, used, strict=False) if is_used]
        return cls(tuple(constants), _KNOWN.setdefault(key, Code(with_own_constants(jaxpr), outputs, rules)))

    def __call__(self, *arguments: PyTree) -> PyTree:
        # Another program takes this one in whole. With nothing to compute, nothing is compiled.
        if inside_trace((self, arguments)) or not self.code.jaxpr.eqns:
            return _interpreted(self, arguments)
        return _compiled(self, arguments)

    def evaluate(self, *arguments: PyTree) -> PyTree:
        """A call whose results are NumPy's unless it holds tracers, even inside a `jit`."""
        if is_traced((self, arguments)):
            return self(*arguments)
        with jax.core.eval_context():
            return jax.tree.map(np.asarray, self(*arguments))

    @property
    def shapes(self) -> PyTree:
        """Of the outputs."""
        avals = (variable.aval for variable in self.code.jaxpr.outvars)
        return self.code.outputs.unflatten([jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals])  # type: ignore[attr-defined]


def _interpreted(program: Program, arguments: PyTree) -> PyTree:
    results = jax.core.eval_jaxpr(program.code.jaxpr, (), *program.constants, *jax.tree.leaves(arguments))
    return program.code.outputs.unflatten(results)


_compiled = stage(_interpreted)


def programs_in(tree: PyTree) -> list[Program]:
    parts = jax.tree.leaves(tree, lambda part: isinstance(part, Program))
    return [part for part in parts if isinstance(part, Program)]


def is_reentrant(tree: PyTree) -> bool:
    """Whether several threads may run its programs at once."""
    return all(program.code.is_reentrant for program in programs_in(tree))
