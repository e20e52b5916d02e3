"""What an export needs from the model, and whether it may have that unasked."""

import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from tangentjax._api import resampling
from tangentjax._core import checks
from tangentjax._core.stages import stage
from tangentjax._output import arviz_export
from tangentjax._output.extras import require
from tangentjax._posterior import pointwise
from tangentjax._target.model import Model
from tangentjax._tracing.precision import calls_back

if TYPE_CHECKING:
    from tangentjax._api.posterior import Posterior

_EXPORTED = pointwise.Fields(("log_likelihood", "replica"))
_FEW_DRAWS = 1000  # enough for leave-one-out
_MOST_ENTRIES = 2**24  # of a group with one for each draw and datum


def to_arviz(posterior: "Posterior", key: jax.Array, count: int | None, with_data: bool, merge: bool) -> Any:
    require("arviz", "arviz")  # before any call of the model
    sampled = posterior._sampled
    model = sampled._model if with_data and sampled._model and sampled._model.callable_anywhere else None
    given = [] if model is None else pointwise.data_of(model)
    if count is None:
        count = max(int(posterior.diagnostics.ess), 1)
        if model is not None and given:
            is_slow = model.is_dear or model.observer_calls_back
            most = _FEW_DRAWS if is_slow else _MOST_ENTRIES // sum(x.data.size for x in given)
            count = min(count, max(most, _FEW_DRAWS))
    count, drawn = checks.count("num_samples", count), []
    if model is not None and given:
        if model.is_foreign:
            warnings.warn(
                f"`to_arviz` calls the model {count:,} times, once for each draw, for the data's log "
                "likelihoods and predictive draws. Lower `num_samples`, or pass pointwise=False for none.",
                stacklevel=4,
            )
        theta = pointwise.to_working(model, sampled._resampled(key, count))
        drawn = pointwise.reports(model, theta, jax.random.fold_in(key, 1), _EXPORTED)
    return arviz_export.to_arviz(posterior._layout, posterior.resample(key, count), given, drawn, merge)


@stage
def _log_priors(model: Model, points: jax.Array) -> jax.Array:
    def at(point: jax.Array) -> jax.Array:
        theta = model.coordinates.from_user(point)
        return model.prior.log_density(theta) - model.coordinates.log_jacobian(model.domain.wrap(theta))

    return jax.lax.map(at, points, batch_size=1000)


def minus_log_posterior(posterior: "Posterior", insist: bool) -> np.ndarray | None:
    """At each sample, with the prior scaled to one at its highest. None if that is unknown, or too dear."""
    model, atlas = posterior._model, posterior._atlas
    has_charts = atlas is not None and not atlas.detached
    can_call = model is not None and model.callable_anywhere
    if posterior._is_reweighted or not (has_charts or can_call):
        if insist:
            raise ValueError(
                "`loglikes` needs the posterior as it was sampled, with its target. Export before `reweight` "
                "or `with_prior`, and load a file with tj.load(path, target=target)."
            )
        return None
    if model is not None and can_call and not insist:
        is_free = atlas is not None and not atlas.true_share and not calls_back(model.coordinates)
        is_dearer = model.is_dear and posterior.diagnostics.evaluations < len(posterior.log_weights)
        if not is_free and (calls_back(model) or is_dearer):
            return None
    if has_charts:
        values = posterior.log_density(posterior.samples) + posterior.log_evidence + posterior._log_prior_mass
    else:
        values = resampling.log_densities(model, posterior._flat)
    priors = np.asarray(
        -posterior._domain.log_volume() if model is None else _log_priors(model, posterior._flat)
    )
    values = priors[np.isfinite(priors)].max() - np.asarray(values, float)
    # A sample that has been rounded onto the end of its support has no density of its own.
    return np.where(np.isfinite(values), values, values[np.isfinite(values)].max())
