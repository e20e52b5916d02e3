"""What can be learned about a model by tracing it, without running it."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend

_Flat = Callable[[jax.Array], jax.Array]
# Beyond this many outputs, one reverse pass for each costs far more than differences of the function.
_MOST_REVERSE_PASSES = 1000
# XLA takes minutes and gigabytes over the second derivatives of a longer program, such as IMRPhenomD.
_MOST_NESTED_OPERATIONS = 1000
# The compiler fuses most intermediate arrays away; this many of the largest are taken to be alive at once.
_LIVE_ARRAYS = 2


def _traces(function: Callable[..., Any], point: jax.ShapeDtypeStruct) -> bool:
    try:
        jax.eval_shape(function, point)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def choose_derivatives(
    function: _Flat, point: jax.ShapeDtypeStruct, size: int, asked: str
) -> tuple[str, bool]:
    """The cheapest mode that works for `size` outputs, and whether `jax.grad` works."""
    forward = asked in ("auto", "forward") and _traces(jax.jacfwd(function), point)
    reverse = asked in ("auto", "reverse") and _traces(jax.grad(lambda x: function(x).sum()), point)
    if asked == "auto":
        cheap_reverse = reverse and size <= _MOST_REVERSE_PASSES
        return "forward" if forward else "reverse" if cheap_reverse else "differences", reverse
    if asked != "differences" and not (forward or reverse):
        raise ValueError(f'JAX cannot differentiate `alpha` in {asked} mode. Pass derivatives="auto".')
    return asked, reverse


def nests_forward(function: _Flat, point: jax.ShapeDtypeStruct, asked: str) -> bool:
    """Whether to take second derivatives by forward mode twice over."""
    operations = sum(1 for _ in _array_bytes(jax.make_jaxpr(function)(point).jaxpr))
    return (asked == "forward" or operations <= _MOST_NESTED_OPERATIONS) and _traces(
        jax.jacfwd(jax.jacfwd(function)), point
    )


def _array_bytes(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        for variable in equation.outvars:
            if hasattr(variable.aval, "shape"):
                yield math.prod(variable.aval.shape) * variable.aval.dtype.itemsize
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _array_bytes(inner)


def call_bytes(function: _Flat, point: jax.ShapeDtypeStruct) -> int:
    """Memory that one more point adds to a batch: the growth of the largest array between two batch sizes."""

    def sizes(batch: int) -> list[int]:
        points = jax.ShapeDtypeStruct((batch, *point.shape), point.dtype)
        return list(_array_bytes(jax.make_jaxpr(jax.vmap(function))(points).jaxpr))

    growth = (large - small for small, large in zip(sizes(2), sizes(3), strict=False))
    return _LIVE_ARRAYS * max(growth, default=point.size * point.dtype.itemsize)


def unused_leaves(function: Callable[[Any], Any], tree: Any) -> list[bool]:
    """For each leaf of the argument, whether the function ignores it."""
    jaxpr = jax.make_jaxpr(function)(tree).jaxpr
    read = {id(variable) for equation in jaxpr.eqns for variable in equation.invars}
    read |= {id(variable) for variable in jaxpr.outvars}
    return [id(variable) not in read for variable in jaxpr.invars]
