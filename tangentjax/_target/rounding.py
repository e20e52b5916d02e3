"""Measures what float32 does to the log density, by random rounding (Parker 1997).

The model runs a few times with its float32 numbers moved by their last bit, wherever such an error can grow.
In a float64 run those numbers are the user's own float32 arrays, whose digits are gone for good.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from .._core.stages import stage
from .._core.status import Fault, flag
from .._core.trees import float_dtype
from .jaxprs import equations, interpret, opened, run
from .model import Calls, Model
from .program import Code, once_for_each, programs_in

_TRIALS = 4
_LIMITS = {"float32": (Fault.ROUNDING, 0.03), "float64": (Fault.DIGITS_LOST, 0.1)}  # in log density
_USUAL_ERROR = 12**-0.5  # of a rounded number, in its last bit
_MAGNIFYING = {"add", "sub", "rem", "sin", "cos", "tan", "exp", "convert_element_type"}
_EXACT_BITS = 12  # an array whose entries end in so many zeros between them, and two each, was never rounded


def check_rounding(model: Model, theta: jax.Array) -> tuple[Any, Calls]:
    """The status that rounding deserves at a point of the posterior, and the calls that finding it took."""
    held = model.rounded_data or any(_holds_float32(program.code) for program in programs_in(model))
    if not (held and model.callable_anywhere):
        return np.int32(0), Calls()
    return _check(model, theta), Calls(1 + _TRIALS)


@once_for_each
def _holds_float32(code: Code) -> bool:
    return any(_is_float32(atom.aval) for each in equations(code.jaxpr) for atom in each.invars)


def _is_float32(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.float32


@stage(work="brief")
def _check(model: Model, theta: jax.Array) -> jax.Array:
    def log_density(model: Model, theta: jax.Array) -> jax.Array:
        observation, point = model.observation, model.domain.wrap(theta)
        if model.rounded_data:
            data = observation.data.astype(np.float32).astype(theta.dtype)
            observation = dataclasses.replace(observation, data=data)
        log_fit = observation.log_fit(model.alpha(point), point)
        return log_fit + observation.log_fixed(point) + model.prior.log_smooth(point)

    traced = jax.make_jaxpr(log_density)(model, theta)
    inputs = [*traced.consts, *jax.tree.leaves((model, theta))]
    values = jax.lax.map(
        lambda trial: _jittered(traced.jaxpr, inputs, trial, itertools.count())[0],
        jnp.arange(1 + _TRIALS, dtype=jnp.uint32),
    )
    changes = values[1:] - values[0]
    # A peak beside a wall may cross it now and then. That is reason to try float64, but none to give up.
    vanishes = ~jnp.isfinite(changes) & jnp.isfinite(values[0])
    is_broken = vanishes.any() if theta.dtype == np.float32 else vanishes.all()
    spread = _USUAL_ERROR * jnp.sqrt((jnp.nan_to_num(changes, posinf=0, neginf=0) ** 2).mean())
    fault, limit = _LIMITS[float_dtype().name]
    return flag(fault, is_broken | (spread > limit))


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
