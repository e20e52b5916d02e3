"""What can be learned about a model by tracing it, without running it."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from tangentjax._tracing.fingerprint import is_ordinary
from tangentjax._tracing.flow import size_of
from tangentjax._tracing.jaxprs import blank, equations, variables
from tangentjax._tracing.program import Code, Program, once_for_each

# Beyond this many outputs, one reverse pass for each costs far more than differences of the function.
_MOST_REVERSE_PASSES = 1000
# XLA takes minutes and gigabytes over the second derivatives of a longer program, such as IMRPhenomD.
_MOST_NESTED_OPERATIONS = 1000
# The compiler fuses most intermediate arrays away; this many of the largest are taken to be alive at once.
_LIVE_ARRAYS = 2


class Route(NamedTuple):
    """How a model is differentiated. The fields are those of `Model`."""

    derivatives: str
    nests: bool
    can_reverse: bool


def _inputs(code: Code) -> tuple[Program, jax.ShapeDtypeStruct]:
    """Stand-ins for a program of one vector, and for that vector."""
    *constants, point = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in code.jaxpr.in_avals)
    return Program(tuple(constants), code), point


@once_for_each
def choose_route(code: Code, asked: str, is_scalar: bool) -> Route:
    """The cheapest that works, unless a mode is `asked` for."""
    shapes, operations = _inputs(code), list(equations(code.jaxpr))

    def allows(*transforms: Callable[..., Any]) -> bool:
        def derivative(program: Program, point: jax.Array) -> jax.Array:
            return functools.reduce(lambda f, transform: transform(f), transforms, lambda x: program(x))(
                point
            )

        if is_ordinary(code.jaxpr):  # a trial is slow
            return True
        try:
            jax.eval_shape(derivative, *shapes)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def gradient(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.grad(lambda x: function(x).sum())

    is_short = asked == "forward" or len(operations) <= _MOST_NESTED_OPERATIONS
    reverse = asked in ("auto", "reverse") and allows(gradient)
    if reverse and is_scalar:
        return Route("reverse", is_short and allows(gradient, jax.jacfwd), True)
    if asked in ("auto", "forward"):
        nests = is_short and allows(jax.jacfwd, jax.jacfwd)
        if nests or allows(jax.jacfwd):
            return Route("forward", nests, reverse)
    if reverse and (asked == "reverse" or shapes[0].shapes.size <= _MOST_REVERSE_PASSES):
        return Route("reverse", False, True)
    if asked in ("forward", "reverse"):
        raise ValueError(f'JAX cannot differentiate `alpha` in {asked} mode. Pass derivatives="auto".')
    return Route("differences", False, reverse)


def _varying_bytes(jaxpr: Any, inputs: list[Any]) -> Iterator[int]:
    """Of each array that depends on these inputs. In a loop, any may."""
    varying = set(inputs)
    for equation in jaxpr.eqns:
        if varying.isdisjoint(variables(equation.invars)):
            continue
        varying.update(equation.outvars)
        yield from (size_of(x) * x.aval.dtype.itemsize for x in equation.outvars if hasattr(x.aval, "dtype"))
        for inner in jaxprs_in_params(equation.params):
            entering = list(inner.invars)
            if equation.primitive.name == "jit":
                pairs = zip(entering, equation.invars, strict=True)
                entering = [own for own, outer in pairs if not varying.isdisjoint(variables([outer]))]
            yield from _varying_bytes(inner, entering)


@once_for_each
def call_bytes(code: Code) -> int:
    """Memory that one more point adds to a batch, judged by the largest array that depends on the point."""
    point = code.jaxpr.invars[-1]
    own = size_of(point) * blank(point).dtype.itemsize
    return _LIVE_ARRAYS * max([own, *_varying_bytes(code.jaxpr, [point])])


@once_for_each
def work_of(code: Code) -> float:
    """The numbers that one call reads and writes, or infinity if it has a loop."""
    steps = list(equations(code.jaxpr))
    if any(step.primitive.name in ("scan", "while") for step in steps):
        return math.inf
    return sum(size_of(atom) for step in steps for atom in (*step.invars, *step.outvars))


@once_for_each
def is_precise(code: Code) -> bool:
    """Whether it is all in double precision, and neither iterates to a tolerance nor calls foreign code."""

    def is_noisy(step: Any) -> bool:
        name, dtypes = step.primitive.name, (getattr(x.aval, "dtype", int) for x in step.outvars)
        is_single = any(jnp.issubdtype(x, jnp.inexact) and jnp.finfo(x).bits < 64 for x in dtypes)
        return is_single or name in ("while", "ffi_call") or "callback" in name

    return not any(map(is_noisy, equations(code.jaxpr)))


def unused_leaves(function: Callable[[Any], Any], tree: Any) -> list[bool]:
    """For each leaf of the argument, whether the function ignores it."""
    jaxpr = jax.make_jaxpr(function)(tree).jaxpr
    read = {id(variable) for equation in jaxpr.eqns for variable in equation.invars}
    read |= {id(variable) for variable in jaxpr.outvars}
    return [id(variable) not in read for variable in jaxpr.invars]
