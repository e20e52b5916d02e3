"""What the model predicts at draws from the posterior, beside the data."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from tangentjax._core.batching import Batcher
from tangentjax._core.stages import stage
from tangentjax._core.trees import PyTree
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._posterior import pointwise
from tangentjax._target.likelihoods.observations import Observation
from tangentjax._target.model import Model

_CURE = "Apply your own model to `posterior.resample(key, num_draws)`"
_PLOTTED = pointwise.Fields(("expected", "sigma", "limit", "residual", "conditional"))


class Series(NamedTuple):
    """The real or the imaginary part of one leaf of the data. Points that are left out hold NaN."""

    path: str
    part: str  # "real" or "imaginary", or empty if the leaf is real
    residual_kind: str
    data: np.ndarray
    sigma: np.ndarray  # NaN where the noise has no scale of its own
    limit: np.ndarray  # 1 at an upper limit, -1 at a lower one, and otherwise 0
    residual: np.ndarray
    draws: np.ndarray  # (num_draws, *data.shape)
    trend: np.ndarray | None  # a Gaussian process's mean. `draws` are then of each point given the others


def require_function(model: Model) -> None:
    if not model.callable_anywhere:
        raise ValueError(f"This posterior was made from `Tangents`, so there is no `alpha` to call. {_CURE}.")


def _lacks_prediction() -> ValueError:
    return ValueError(
        f"This target has only a log likelihood, and so no prediction. {_CURE} (for NumPyro, with its "
        "`Predictive`), or build the target as tj.Target(alpha, data, ...)."
    )


@stage(static=("batcher",))
def _evaluate(model: Model, points: jax.Array, batcher: Batcher) -> jax.Array:
    return Evaluator(model, batcher).map(Model.predict, jax.vmap(model.coordinates.from_user)(points))[0]


def predict(model: Model, points: jax.Array, batcher: Batcher) -> PyTree:
    """`alpha` at the user's (n, s) points, in the data's structure with the points along the first axis."""
    require_function(model)
    if not model.likelihood.has_prediction:
        raise _lacks_prediction()
    ambient = model.likelihood.ambient
    batcher.require(
        2 * len(points) * ambient.size * points.dtype.itemsize,
        f"Holding {len(points):,} predictions",
        "Lower `num_draws`",
    )
    return ambient.unflatten(_evaluate(model, points, batcher))


def beside_data(model: Model, points: jax.Array) -> list[Series]:
    """The data against the predictions at the user's (n, s) points."""
    require_function(model)
    outline = pointwise.outline(model).observations
    if not outline and not model.likelihood.has_prediction:
        raise _lacks_prediction()
    if all(observation.expected is None for observation in outline):
        raise ValueError(
            "This target's prediction is not of the data themselves, so the two cannot share a plot. Plot "
            "`posterior.predict(key)` yourself."
        )
    drawn = pointwise.reports(model, pointwise.to_working(model, points), jax.random.key(0), _PLOTTED)
    pairs = zip(pointwise.data_of(model), drawn, strict=True)
    return [_series(given, found) for given, found in pairs if found.expected is not None]


def _series(given: Observation, found: Observation) -> Series:
    shown = np.where(given.counts, 1, np.nan)

    def median(draws: np.ndarray | None, absent: float = np.nan) -> np.ndarray:
        return shown * (absent if draws is None else np.median(draws, 0))

    draws, trend = found.expected, None
    if found.conditional is not None:
        # One deviate serves all the points of a draw, so that the bands' edges carry no noise of their own.
        deviates = np.random.default_rng(0).permutation(ndtri((np.arange(len(draws)) + 0.5) / len(draws)))
        mean, spread = found.conditional
        draws, trend = shown * (mean + (deviates * spread.T).T), median(draws)
    columns = shown * given.data, median(found.sigma), median(found.limit, 0), median(found.residual)
    return Series(found.name, found.part, found.residual_kind, *columns, draws, trend)
