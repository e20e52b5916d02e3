"""Walks through JAX's traced code. Its records differ between versions, so only what all have is read."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

# JAX's own versions of the user's NumPy arrays, for as long as anything holds them. See `precision.py`.
CONVERTED: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def blank(atom: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype, weak_type=atom.aval.weak_type)


def is_inexact(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jax.dtypes.issubdtype(atom.aval.dtype, np.inexact)


def opened(program: Any) -> tuple[Jaxpr, Sequence[Any]]:
    """An inner program, and the constants that it holds."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """All of them, those of loops and inner calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def inner_constants(jaxpr: Jaxpr) -> Iterator[Any]:
    """Those that an inner `jit` closes over, which are no arguments of the whole."""
    for equation in equations(jaxpr):
        for value in equation.params.values():
            for part in filter(_is_program, value if isinstance(value, tuple) else [value]):
                yield from opened(part)[1]


def _is_program(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def run(equation: Any, inputs: Sequence[Any], **replaced: Any) -> list[Any]:
    """One equation, with some of its parameters `replaced`."""
    with equation.ctx.manager:
        outputs = equation.primitive.bind(
            *inputs, **equation.primitive.get_bind_params(equation.params | replaced)
        )
    return list(outputs) if equation.primitive.multiple_results else [outputs]


def interpret(
    jaxpr: Jaxpr, inputs: Sequence[Any], step: Callable[[int, Any, list[Any]], list[Any]]
) -> list[Any]:
    """Runs `step(index, equation, inputs)` for each equation. `inputs` begin with the constants."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for index, equation in enumerate(jaxpr.eqns):
        values.update(zip(equation.outvars, step(index, equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def needed_for(jaxpr: Jaxpr, outputs: list[Any]) -> Jaxpr:
    """The equations on which these outputs depend, whatever the effects of the others."""
    needed, kept = set(variables(outputs)), []
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            kept.append(equation)
            needed.update(variables(equation.invars))
    effects = set().union(*(equation.effects for equation in kept))
    return jaxpr.replace(outvars=outputs, eqns=kept[::-1], effects=effects)


def own_copy(constant: Any) -> Any:
    """The user may later change a NumPy array in place."""
    if isinstance(constant, jax.Array):
        return constant
    if isinstance(constant, np.ndarray) and type(constant) is not np.ndarray:
        CONVERTED[id(constant)] = constant
    return np.array(constant)


def with_own_constants(value: Any) -> Any:
    """Traced code, or a parameter of an equation, with its `own_copy` of each inner constant."""
    if type(value) is tuple:
        return tuple(map(with_own_constants, value))
    if not _is_program(value):
        return value
    jaxpr, constants = opened(value)
    if not constants and next(inner_constants(jaxpr), None) is None:
        return value
    steps = [
        each.replace(params={name: with_own_constants(part) for name, part in each.params.items()})
        for each in jaxpr.eqns
    ]
    jaxpr = jaxpr.replace(eqns=steps)
    return ClosedJaxpr(jaxpr, list(map(own_copy, constants))) if isinstance(value, ClosedJaxpr) else jaxpr
