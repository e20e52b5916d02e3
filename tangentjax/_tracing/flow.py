"""How values flow through a program: what depends on its arguments, at what cost, and how to run it anew."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from tangentjax._tracing.jaxprs import blank, equations, interpret, needed_for, run, variables
from tangentjax._tracing.program import Code, Program, once_for_each

# Work is counted in operations on one number. A step of a loop costs this many beyond its body.
_LOOP_STEP = 50
_UNBOUNDED = {"while", "pure_callback", "io_callback", "ffi_call"}
_FACTORISATIONS = {"cholesky", "lu", "qr", "eigh", "eig", "svd"}
# These only move numbers, and the compiler fuses them away.
_FREE = {"broadcast_in_dim", "convert_element_type", "iota", "reshape", "slice", "squeeze", "stop_gradient"}
# Less work than this on constants alone is cheaper to repeat than to compile apart.
_WORTH_HOISTING = 1e6


def size_of(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def arguments_of(program: Program) -> list[jax.ShapeDtypeStruct]:
    return [blank(variable) for variable in program.code.jaxpr.invars[len(program.constants) :]]


def with_values(program: Program, given: dict[Any, Any], *arguments: Any) -> Any:
    """The program's outputs if some of its intermediate variables had the `given` values."""

    def step(_: int, equation: Any, inputs: list[Any]) -> list[Any]:
        return [given.get(*pair) for pair in zip(equation.outvars, run(equation, inputs), strict=True)]

    return program.code.outputs.unflatten(
        interpret(program.code.jaxpr, (*program.constants, *arguments), step)
    )


def _work(equation: Any) -> float:
    name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
    if name in _UNBOUNDED:
        return math.inf
    if inner:
        body = sum(_work(each) for jaxpr in inner for each in jaxpr.eqns)
        return equation.params.get("length", math.inf) * (body + _LOOP_STEP) if name == "scan" else body
    size = max(map(size_of, (*equation.invars, *equation.outvars)), default=0)
    if name == "dot_general":  # m k, k n and m n entries
        return math.prod(map(size_of, (*equation.invars, *equation.outvars))) ** 0.5
    return (
        0 if name in _FREE else size * (equation.invars[0].aval.shape[-1] if name in _FACTORISATIONS else 1)
    )


@once_for_each
def operations(code: Code) -> float:
    """Roughly those of one call, with each step of a loop; infinite if they cannot be known."""
    return sum(map(_work, code.jaxpr.eqns))


@once_for_each
def factorises(code: Code) -> bool:
    return any(equation.primitive.name in _FACTORISATIONS for equation in equations(code.jaxpr))


class Flow:
    """Questions about the outputs of one program."""

    def __init__(self, program: Program) -> None:
        self._jaxpr = jaxpr = program.code.jaxpr
        self.outputs = program.code.outputs.unflatten(jaxpr.outvars)  # its variables, in their structure
        self.varying = set(jaxpr.invars[len(program.constants) :])
        for equation in jaxpr.eqns:
            if not self.varying.isdisjoint(variables(equation.invars)):
                self.varying.update(equation.outvars)

    def place_of(self, output: Any) -> int:
        """Among the flat outputs."""
        return [id(each) for each in self._jaxpr.outvars].index(id(output))

    def varies(self, outputs: Any) -> bool:
        """Whether any of these depends on the arguments."""
        return not self.varying.isdisjoint(variables(jax.tree.leaves(outputs)))

    def work(self, outputs: Any) -> float:
        """Roughly the operations that each new argument costs for these; infinite if it cannot be known."""
        equations = needed_for(self._jaxpr, jax.tree.leaves(outputs)).eqns
        return sum(_work(equation) for equation in equations if self.varies(equation.outvars))


def constant_indices(program: Program) -> Iterator[tuple[tuple[int, ...], int, int]]:
    """The constant indices into arrays that depend on the arguments: shape, axis length and index."""
    steps = program.code.jaxpr.eqns
    # An index past the end is the one that is not resolved at once, but wrapped by a `select_n`.
    wrapped = {id(e.outvars[0]): e.invars[1] for e in steps if e.primitive.name == "select_n"}
    flow = Flow(program)
    for step in steps:
        if step.primitive.name == "dynamic_slice" and flow.varies(step.invars[0]):
            shape = blank(step.invars[0]).shape
            for length, start in zip(shape, step.invars[1:], strict=True):
                yield shape, length, np.asarray(getattr(wrapped.get(id(start)), "val", 0)).item()


def hoisted(program: Program) -> Program:
    """The same function, with dear work on its constants alone done once, now.

    The constants are arguments of the compiled code, so the compiler cannot fold them.
    """
    ahead = _worth_hoisting(program.code, len(program.constants))
    if not ahead:
        return program
    jaxpr, blanks = needed_for(program.code.jaxpr, list(ahead)), arguments_of(program)

    def compute(constants: tuple[Any, ...]) -> list[Any]:
        return jax.core.eval_jaxpr(
            jaxpr, (), *constants, *(jax.numpy.zeros(x.shape, x.dtype) for x in blanks)
        )

    def rest(held: tuple[Program, list[Any]], *arguments: Any) -> Any:
        return with_values(held[0], dict(zip(ahead, held[1], strict=True)), *arguments)

    return Program.trace(rest, (program, Program.trace(compute, program.constants).evaluate()), *blanks)


@once_for_each
def _worth_hoisting(code: Code, num_constants: int) -> tuple[Any, ...]:
    flow = Flow(Program((None,) * num_constants, code))
    steady = [e for e in code.jaxpr.eqns if not flow.varies(e.outvars) and not e.effects and _work(e)]
    if sum(map(_work, steady)) < _WORTH_HOISTING:
        return ()
    # What the rest reads, seen through the operations that are free.
    made, read = (
        {variable for equation in steady for variable in equation.outvars},
        set(variables(code.jaxpr.outvars)),
    )
    for equation in reversed(code.jaxpr.eqns):
        if made.isdisjoint(equation.outvars) and (equation.effects or not read.isdisjoint(equation.outvars)):
            read.update(variables(equation.invars))
    return tuple(variable for equation in steady for variable in equation.outvars if variable in read)
