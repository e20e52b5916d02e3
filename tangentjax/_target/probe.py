"""What can be learned about a model by tracing it, without running it."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax

from .fingerprint import equations
from .program import Code, Program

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
    *constants, point = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in code.jaxpr.in_avals)  # type: ignore[attr-defined]
    return Program(tuple(constants), code), point


@functools.lru_cache(maxsize=256)
def choose_route(code: Code, asked: str, is_scalar: bool) -> Route:
    """The cheapest that works, unless a mode is `asked` for."""
    shapes = _inputs(code)

    def allows(*transforms: Callable[..., Any]) -> bool:
        def derivative(program: Program, point: jax.Array) -> jax.Array:
            return functools.reduce(lambda f, transform: transform(f), transforms, lambda x: program(x))(
                point
            )

        try:
            jax.eval_shape(derivative, *shapes)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def gradient(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.grad(lambda x: function(x).sum())

    is_short = asked == "forward" or sum(1 for _ in _array_bytes(code.jaxpr)) <= _MOST_NESTED_OPERATIONS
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


def _array_bytes(jaxpr: Any) -> Iterator[int]:
    for equation in equations(jaxpr):
        for variable in equation.outvars:
            if hasattr(variable.aval, "shape"):
                yield math.prod(variable.aval.shape) * variable.aval.dtype.itemsize


@functools.lru_cache(maxsize=256)
def call_bytes(code: Code) -> int:
    """Memory that one more point adds to a batch: the growth of the largest array between two batch sizes."""
    program, point = _inputs(code)

    def sizes(batch: int) -> list[int]:
        points = jax.ShapeDtypeStruct((batch, *point.shape), point.dtype)
        batched = jax.make_jaxpr(jax.vmap(lambda program, x: program(x), (None, 0)))(program, points)
        return list(_array_bytes(batched.jaxpr))

    growth = (large - small for small, large in zip(sizes(2), sizes(3), strict=False))
    return _LIVE_ARRAYS * max([point.size * point.dtype.itemsize, *growth])


def unused_leaves(function: Callable[[Any], Any], tree: Any) -> list[bool]:
    """For each leaf of the argument, whether the function ignores it."""
    jaxpr = jax.make_jaxpr(function)(tree).jaxpr
    read = {id(variable) for equation in jaxpr.eqns for variable in equation.invars}
    read |= {id(variable) for variable in jaxpr.outvars}
    return [id(variable) not in read for variable in jaxpr.invars]
