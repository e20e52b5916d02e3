"""Runs traced code with its float32 numbers moved by their last bit, wherever such an error can grow."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from tangentjax._core.trees import PyTree, float_dtype
from tangentjax._tracing.jaxprs import equations, interpret, opened, run
from tangentjax._tracing.program import Code, once_for_each

_MAGNIFYING = {"add", "sub", "rem", "sin", "cos", "tan", "exp", "convert_element_type"}
_EXACT_BITS = 12  # an array whose entries end in so many zeros between them, and two each, was never rounded


@once_for_each
def holds_float32(code: Code) -> bool:
    return any(_is_float32(atom.aval) for each in equations(code.jaxpr) for atom in each.invars)


def _is_float32(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.float32


def perturbed(function: Callable[..., jax.Array], trial: jax.Array, *arguments: PyTree) -> jax.Array:
    """`function(*arguments)`, rounded another way in each `trial`. Trial zero moves nothing."""
    traced = jax.make_jaxpr(function)(*arguments)
    return _jittered(traced.jaxpr, [*traced.consts, *jax.tree.leaves(arguments)], trial, itertools.count())[0]


def _jittered(jaxpr: Jaxpr, inputs: Sequence[Any], trial: jax.Array, places: Any) -> list[Any]:
    def step(_: int, equation: Any, operands: list[Any]) -> list[Any]:
        name, inner = equation.primitive.name, equation.params.get("jaxpr")
        if name == "jit" and inner is not None:
            own, constants = opened(inner)
            return _jittered(own, [*constants, *operands], trial, places)
        if name in _MAGNIFYING or any(jaxprs_in_params(equation.params)):
            pairs = zip(operands, equation.invars, strict=True)
            operands = [_moved(x, trial, next(places)) if _is_float32(atom.aval) else x for x, atom in pairs]
        return run(equation, operands)

    return interpret(jaxpr, inputs, step)


def _moved(x: Any, trial: jax.Array, place: int) -> jax.Array:
    """Up or down by its last bit, as a hash of it decides. Trial zero moves nothing."""
    x = jnp.asarray(x, np.float32)
    bits = jax.lax.bitcast_convert_type(x, jnp.uint32)
    mixed = (bits ^ (trial + np.uint32(place << 4)) * np.uint32(0x9E3779B9)) * np.uint32(0x85EBCA6B)
    moves = (trial > 0) & jnp.isfinite(x) & (x != 0)
    if float_dtype() == np.float64:
        moves &= (bits << np.uint32(32 - max(2, -(-_EXACT_BITS // max(x.size, 1))))).any()
    return jnp.where(moves, jax.lax.bitcast_convert_type(bits + 2 * (mixed >> 31) - 1, np.float32), x)
