"""The factor that exchanges a target's prior for another."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from tangentjax._core.trees import PyTree
from tangentjax._target.model import Model


def prior_ratio(model: Model, log_prior: Callable[[PyTree], jax.Array]) -> Callable[[PyTree], jax.Array]:
    """The log of the new prior over the model's own, which if flat is one over the volume of the bounds."""
    if not callable(log_prior):
        raise TypeError(f"`log_prior` must be a function of the parameters, not {type(log_prior).__name__}.")

    def log_ratio(parameters: PyTree) -> jax.Array:
        new = jnp.asarray(log_prior(parameters))
        if new.size != 1:
            raise ValueError(f"`log_prior` must return one number, but returns shape {new.shape}. Sum it.")
        theta = model.coordinates.from_user(model.layout.flatten("samples", parameters))
        return new - model.prior.log_density(theta) + model.coordinates.log_jacobian(model.domain.wrap(theta))

    return log_ratio
