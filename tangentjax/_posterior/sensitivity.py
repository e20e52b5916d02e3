"""Derivatives of a posterior in the model's arrays, by the score function (Fisher's identity).

With the samples held fixed, a change in the model changes only their weights. So nothing is differentiated
through the search, and a run that is not differentiated pays nothing.
"""

from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp

from tangentjax._core.batching import Batcher
from tangentjax._core.gradients import moving
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._target.model import Model


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_weight_change(batcher: Batcher, model: Model, theta: jax.Array, log_weights: jax.Array) -> jax.Array:
    """Zero for each of the (n, s) samples, with the derivative of its log density."""
    return jnp.zeros_like(log_weights)


def _tangent(batcher: Batcher, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    model, theta, log_weights = primals
    if moving(tangents[0].prior.domain):
        raise TypeError(
            "A posterior cannot be differentiated in `bounds`, which would move its samples. Give the "
            "range as a (low, high) pair in `prior`, or wrap it in jax.lax.stop_gradient."
        )
    if not model.callable_anywhere or model.derivatives == "differences":
        raise TypeError(
            "A posterior can be differentiated only if JAX can differentiate `alpha`, which rules out "
            '`BlackBox`, `Tangents` and derivatives="differences". Write the model in JAX.'
        )
    leaves, structure = cast(tuple[list[Any], Any], jax.tree.flatten(model))
    changes = structure.flatten_up_to(tangents[0])
    places = [index for index, change in enumerate(changes) if moving(change)]
    # A sample without weight may lie where the model is NaN.
    points = jnp.where(jnp.isfinite(log_weights)[:, None], theta, theta[jnp.argmax(log_weights)])

    def log_densities(moved: list[jax.Array]) -> jax.Array:
        replaced = dict(zip(places, moved, strict=True))
        changed = structure.unflatten([replaced.get(index, leaf) for index, leaf in enumerate(leaves)])
        # Recomputing keeps reverse mode from storing every sample's intermediate values.
        return Evaluator(changed, batcher).map(jax.checkpoint(Model.log_density), points)[0]

    if not places:
        return log_weight_change(batcher, *primals), jnp.zeros_like(log_weights)
    change = jax.jvp(log_densities, ([leaves[i] for i in places],), ([changes[i] for i in places],))[1]
    return log_weight_change(batcher, *primals), change


log_weight_change.defjvp(_tangent, symbolic_zeros=True)
