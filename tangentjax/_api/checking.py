"""A posterior's best fit, and what its summary may say of the fit unasked."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.trees import PyTree, float_dtype
from tangentjax._posterior import optimum, pointwise, quality
from tangentjax._posterior.quality import Quality
from tangentjax._target.model import FEW_PARAMETERS, Model
from tangentjax._tracing.precision import calls_back

if TYPE_CHECKING:
    from tangentjax._api.posterior import Posterior

# Draws for a predictive check and for a start, by whether the model is dear.
_CHECK_DRAWS, _START_DRAWS = {False: 1000, True: 200}, {False: 1000, True: 32}


@dataclasses.dataclass(frozen=True, repr=False)
class BestFit:
    """The highest point found. The fields after the first two are None where they do not apply."""

    parameters: PyTree
    log_likelihood: float
    chi_squared: float | None
    dof: int | None  # the data less the free parameters
    p_value: float | None  # the chance of a worse fit if the model is right
    parts: dict[str, float] | None  # the chi-squared of each array of data
    evaluations: int  # that this took
    _text: str

    def __repr__(self) -> str:
        return self._text


def _typical(posterior: "Posterior", model: Model, count: int) -> np.ndarray:
    """Working points of equal weight. They are picked in NumPy, which waits for no compiler."""
    log_weights = np.asarray(posterior.log_weights, float)
    below = np.cumsum(np.exp(log_weights - log_weights.max()))
    index = np.searchsorted(below, below[-1] * (np.arange(count) + 0.5) / count)
    return np.asarray(pointwise.to_working(model, np.asarray(posterior._flat)[index]))


def _highest_chart(posterior: "Posterior", objective: Model) -> tuple[np.ndarray, float]:
    """The run has called the model at each chart's centre, and the search's peaks are among those."""
    assert posterior._atlas is not None
    whitening, charts = jax.device_get(
        (posterior._atlas.surrogate.whitening, posterior._atlas.surrogate.charts)
    )
    theta = np.clip(whitening.centre + charts.centre @ whitening.basis.T, *objective.domain.walls)
    log_fits = np.where(charts.valid, charts.log_fit, -np.inf)
    return optimum.highest(objective, theta.astype(float_dtype()), log_fits.astype(float_dtype()))


def _start(posterior: "Posterior", objective: Model) -> tuple[np.ndarray, int]:
    """And the calls that it took."""
    if posterior._atlas is not None:
        return _highest_chart(posterior, objective)[0], 0
    count = _START_DRAWS[objective.is_dear]
    return optimum.highest(objective, _typical(posterior, objective, count))[0], count


def _summit(posterior: "Posterior", model: Model, prior: bool) -> tuple[Any, int]:
    objective = optimum.with_objective(model, prior)
    start, calls = _start(posterior, objective)
    has_budget = "max_evaluations" in posterior.diagnostics._words
    theta, more = optimum.climb(objective, start, lambda count: _typical(posterior, model, count), has_budget)
    return np.asarray(model.domain.wrap(jnp.asarray(theta))), calls + more


def _checked(found: Quality, posterior: "Posterior", model: Model, count: int) -> Quality:
    if not count or not quality.needs_check(found, model):
        return found
    return quality.with_check(found, model, _typical(posterior, model, count))


def best_fit(posterior: "Posterior", model: Model, prior: bool, check_draws: int | None) -> BestFit:
    theta, calls = _summit(posterior, model, prior)
    if check_draws is None:
        check_draws = 0 if model.is_foreign else _CHECK_DRAWS[model.is_dear]
    found = _checked(quality.at_point(model, theta), posterior, model, check_draws)
    flat: Any = np.asarray(model.coordinates.to_user(theta))
    shown = np.flatnonzero(model.layout.is_shared)
    width = max((len(model.layout.names[index]) for index in shown), default=0)
    lines = [f"{model.layout.names[index]:{width}}  {flat[index]:.7g}" for index in shown]
    lines += [f"log likelihood {found.log_likelihood:.2f}"] * (found.chi_squared is not None)
    return BestFit(
        model.layout.unflatten(flat),
        found.log_likelihood,  # type: ignore[arg-type]
        found.chi_squared,
        found.dof,
        found.p_value,
        {name: value for name, value, _ in found.parts} or None,
        calls + 1 + found.check_draws,
        "\n".join([*lines, *found.lines()]),
    )


def unasked(posterior: "Posterior", model: Model) -> Quality | None:
    """Printing never runs code outside JAX, nor optimises a dear model."""
    if model.callable_anywhere and not pointwise.outline(model).observations:
        return None
    may_call, likelihood = model.callable_anywhere and not calls_back(model), model.likelihood
    if not may_call and not (posterior._atlas and likelihood.is_plain and likelihood.signature is None):
        return Quality() if model.callable_anywhere else None
    if may_call and model.size > FEW_PARAMETERS:  # where the top is far from typical, and so says little
        found = Quality()
    elif may_call and not model.is_dear:
        found = quality.at_point(model, _summit(posterior, model, True)[0])
    else:
        objective = optimum.with_objective(model, True)
        if may_call:
            found = quality.at_point(model, _start(posterior, objective)[0])
        else:
            found = quality.from_log_fit(model, _highest_chart(posterior, objective)[1])
        # The run's own search climbs the density in working coordinates.
        is_top = objective is model and posterior._atlas is not None and model.callable_anywhere
        found = dataclasses.replace(found, is_top=is_top)
    found = _checked(found, posterior, model, may_call * _CHECK_DRAWS[model.is_dear])
    return None if found == Quality() else found
