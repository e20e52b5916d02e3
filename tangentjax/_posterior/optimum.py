"""The top of the posterior, or of the likelihood, by a local optimisation from the highest known point."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from tangentjax._core.stages import stage
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._search.optimiser.multistart import SLOTS, STEPS, Multistart, Starts
from tangentjax._search.state import UNLIMITED
from tangentjax._target.model import FEW_PARAMETERS, Model, Prior, nan_to_impossible
from tangentjax._target.space.coordinates import Coordinates
from tangentjax._tracing.flow import Flow
from tangentjax._tracing.program import Program, vector

_TOLERANCE = {False: 1e-10, True: 1e-5}  # in log density, by whether derivatives come from differences
_MOST_GRADIENTS, _SCALE_DRAWS = 3000, 200


def with_objective(model: Model, prior: bool) -> Model:
    """The model whose density in working coordinates is the user's posterior, or their likelihood."""
    coordinates, point = model.coordinates, vector(model.size)

    def of_user(held: tuple[Prior, Coordinates], theta: jax.Array) -> jax.Array:
        return held[0].log_smooth(theta) - held[1].log_jacobian(theta)

    def within_support(held: Prior, theta: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(held.log_smooth(theta)), jnp.zeros((), theta.dtype), -jnp.inf)

    slope = Program.trace(Coordinates.log_jacobian, coordinates, point, effects=False)
    # A prior transform in foreign code has no density that could be climbed.
    if prior and not slope.code.foreign:
        if not (flow := Flow(slope)).varies(flow.outputs):
            return model  # whose optimiser the run has compiled
        function = Program.trace(of_user, (model.prior, coordinates), point)
    elif model.prior.function is None:
        return model
    else:
        function = Program.trace(within_support, model.prior, point)
    return dataclasses.replace(model, prior=dataclasses.replace(model.prior, function=function))


@stage
def _heights(model: Model, theta: jax.Array, log_fits: jax.Array) -> jax.Array:
    return nan_to_impossible(log_fits + jax.vmap(model.prior.log_density)(theta))


@stage
def _log_fits(model: Model, theta: jax.Array) -> jax.Array:
    return Evaluator(model).map(Model.log_fit, theta)[0]


def highest(model: Model, theta: Any, log_fits: Any = None) -> tuple[np.ndarray, float]:
    """Of these points, with its log fit. Each takes a call of the model, unless its log fit is given."""
    log_fits = _log_fits(model, theta) if log_fits is None else log_fits
    index = np.argmax(np.asarray(_heights(model, theta, log_fits)))
    return np.asarray(theta)[index], float(np.asarray(log_fits)[index])


def climb(
    model: Model, start: np.ndarray, draws: Callable[[int], np.ndarray], has_budget: bool
) -> tuple[np.ndarray, int]:
    """The summit above `start`, and the evaluations that it took. `draws` gives some of the posterior's."""
    if model.size > FEW_PARAMETERS and model.can_reverse and model.derivatives != "differences":
        return _by_gradients(model, start, draws(_SCALE_DRAWS).std(0))
    everywhere, tolerance = np.tile(start, (SLOTS, 1)), _TOLERANCE[model.derivatives == "differences"]
    fields: tuple[Any, ...] = (
        everywhere,
        np.int32(STEPS * (np.arange(SLOTS) == 0)),
        np.zeros_like(everywhere),
        np.full(SLOTS, tolerance, start.dtype),
        np.full_like(everywhere, np.inf),
    )
    ends = Multistart().run(Evaluator(model, has_budget=has_budget), Starts(*fields), np.int32(UNLIMITED))
    return np.asarray(ends.local.theta)[0], int(ends.calls.evaluations(model.size))


_with_gradient = stage(lambda model, theta: jax.value_and_grad(model.log_density)(theta))


def _by_gradients(model: Model, start: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, int]:
    """L-BFGS-B, since a dense metric of many parameters is too dear."""
    scale, height = np.where(scale > 0, scale, 1), float(_with_gradient(model, start)[0])

    def depth(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = jax.device_get(_with_gradient(model, (start + scale * x).astype(start.dtype)))
        if not (np.isfinite(value) and np.isfinite(slope).all()):  # SciPy's line search needs a number
            return float(model.size), np.zeros_like(x)
        return height - float(value), -scale * slope.astype(float)

    walls = optimize.Bounds(*((np.asarray(wall) - start) / scale for wall in model.domain.walls))
    options = {"maxfun": _MOST_GRADIENTS, "ftol": 1e-12}
    found = optimize.minimize(
        depth, np.zeros(len(start)), jac=True, bounds=walls, method="L-BFGS-B", options=options
    )
    return (start + scale * found.x).astype(start.dtype), 2 * (found.nfev + 1)
