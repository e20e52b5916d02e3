"""Measures what float32 does to the log density, by random rounding (Parker 1997).

The model runs a few times with its float32 numbers moved by their last bit, wherever such an error can grow.
In a float64 run those numbers are the user's own float32 arrays, whose digits are gone for good.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, flag
from tangentjax._core.trees import float_dtype
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._target.model import Model
from tangentjax._tracing.perturbing import holds_float32, perturbed
from tangentjax._tracing.program import programs_in

_TRIALS = 4
_LIMITS = {"float32": (Fault.ROUNDING, 0.03), "float64": (Fault.DIGITS_LOST, 0.1)}  # in log density
_USUAL_ERROR = 12**-0.5  # of a rounded number, in its last bit


def check_rounding(evaluator: Evaluator, theta: jax.Array) -> tuple[Any, Calls]:
    """The status that rounding deserves at a point of the posterior, and the calls that finding it took."""
    model = evaluator.model
    held = model.rounded_data or any(holds_float32(program.code) for program in programs_in(model))
    if not (held and model.callable_anywhere):
        return np.int32(0), Calls()
    return _check(evaluator.one_at_a_time, theta)


@stage
def _check(evaluator: Evaluator, theta: jax.Array) -> tuple[jax.Array, Calls]:
    def log_density(model: Model, theta: jax.Array) -> jax.Array:
        likelihood, point = model.likelihood, model.domain.wrap(theta)
        if model.rounded_data:
            data = likelihood.data.astype(np.float32).astype(theta.dtype)
            likelihood = dataclasses.replace(likelihood, data=data)
        log_fit = likelihood.log_fit(model.alpha(point), point)
        return log_fit + likelihood.log_fixed(point) + model.prior.log_smooth(point)

    values, calls = evaluator.map(
        lambda model, trial: perturbed(log_density, trial, model, theta),
        jnp.arange(1 + _TRIALS, dtype=jnp.uint32),
        grain=1,
    )
    changes = values[1:] - values[0]
    # A peak beside a wall may cross it now and then. That is reason to try float64, but none to give up.
    vanishes = ~jnp.isfinite(changes) & jnp.isfinite(values[0])
    is_broken = vanishes.any() if theta.dtype == np.float32 else vanishes.all()
    spread = _USUAL_ERROR * jnp.sqrt((jnp.nan_to_num(changes, posinf=0, neginf=0) ** 2).mean())
    fault, limit = _LIMITS[float_dtype().name]
    return flag(fault, is_broken | (spread > limit)), calls
