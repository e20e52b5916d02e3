"""A function traced once, as a pytree: its arrays are leaves, and its code is known by what it computes."""

import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr

from .._core.inlining import jit
from .._core.trees import PyTree, float_dtype, is_traced, record, static
from .fingerprint import is_ordinary, key_of, runs_on_any_thread


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """Equal code is one object, so JAX's caches compare it by identity."""

    jaxpr: Jaxpr  # of the constants and then the arguments
    outputs: Any  # their structure

    @functools.cached_property
    def lasting_name(self) -> str | None:
        """The same in any process. Code with a callback or a custom rule has none."""
        text = repr((key_of(self.jaxpr, []), self.outputs))
        return (
            hashlib.sha256(text.encode()).hexdigest() if self.is_ordinary and " at 0x" not in text else None
        )

    @functools.cached_property
    def is_ordinary(self) -> bool:
        return is_ordinary(self.jaxpr)

    @functools.cached_property
    def is_reentrant(self) -> bool:
        return runs_on_any_thread(self.jaxpr)


_KNOWN: weakref.WeakValueDictionary[Hashable, Code] = weakref.WeakValueDictionary()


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
        jaxpr = traced.jaxpr.replace(constvars=[], invars=[*traced.jaxpr.constvars, *traced.jaxpr.invars])
        constants = [*map(_own_copy, traced.consts), *leaves]
        kept = [index >= len(constants) for index in range(len(jaxpr.invars))]
        jaxpr, used = dce_jaxpr(jaxpr if effects else needed_for(jaxpr, jaxpr.outvars), True, kept)
        outputs = jax.tree.structure(shapes)
        key = key_of(jaxpr, traced.consts), outputs
        constants = [constant for constant, is_used in zip(constants, used, strict=False) if is_used]
        return cls(tuple(constants), _KNOWN.setdefault(key, Code(jaxpr, outputs)))

    @functools.partial(jit, inline=True)
    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._run(*arguments)

    def _run(self, *arguments: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(self.code.jaxpr, (), *self.constants, *jax.tree.leaves(arguments))
        return self.code.outputs.unflatten(results)

    def evaluate(self, *arguments: PyTree) -> PyTree:
        """A call whose results are NumPy's unless it holds tracers, even inside a `jit`."""
        call = self if self.code.jaxpr.eqns else self._run  # with nothing to compute, compile nothing
        if is_traced((self, arguments)):
            return call(*arguments)
        with jax.core.eval_context():
            return jax.tree.map(np.asarray, call(*arguments))

    @property
    def calls_python(self) -> bool:
        """Whether it may, through a callback or a custom rule."""
        return not self.code.is_ordinary

    @property
    def shapes(self) -> PyTree:
        """Of the outputs."""
        avals = (variable.aval for variable in self.code.jaxpr.outvars)
        return self.code.outputs.unflatten([jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals])  # type: ignore[attr-defined]


def programs_in(tree: PyTree) -> list[Program]:
    parts = jax.tree.leaves(tree, lambda part: isinstance(part, Program))
    return [part for part in parts if isinstance(part, Program)]


def is_reentrant(tree: PyTree) -> bool:
    """Whether several threads may run its programs at once."""
    return all(program.code.is_reentrant for program in programs_in(tree))


def _own_copy(constant: Any) -> Any:
    """A NumPy array may later be changed in place."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)


def needed_for(jaxpr: Jaxpr, outputs: list[Any]) -> Jaxpr:
    """The equations on which these outputs depend, whatever the effects of the others."""
    needed, kept = {atom for atom in outputs if not isinstance(atom, Literal)}, []
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            kept.append(equation)
            needed.update(atom for atom in equation.invars if not isinstance(atom, Literal))
    effects = set().union(*(equation.effects for equation in kept))
    return jaxpr.replace(outvars=outputs, eqns=kept[::-1], effects=effects)
