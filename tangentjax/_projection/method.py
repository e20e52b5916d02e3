"""Upsampling by tangent bundle projection."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from tangentjax._core import checks
from tangentjax._core.stages import stage
from tangentjax._core.status import Fault, flag
from tangentjax._core.trees import is_traced
from tangentjax._evaluation import derivatives
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._geometry.base import Base, for_plots
from tangentjax._posterior.draws import Draws
from tangentjax._projection import mini as minis
from tangentjax._projection import tuning
from tangentjax._projection.coordinates import Coordinates
from tangentjax._projection.drawing import draw
from tangentjax._projection.seeding import Seeds, seed
from tangentjax._target.likelihoods.likelihood import LeastSquares
from tangentjax._target.model import Model

_ERROR_LIMIT = 0.15


@jax.tree_util.register_pytree_node_class
class Projection:
    """The method of Chua (2020), as published: each base point seeds weighted samples in its tangent space.

    Args:
        epsilon: The spread of those samples. If left out, it is set from the measured linearisation error.
        compactness: What sets each point's spread: "curvature" (eq:simplecompactness, which needs second
            derivatives), "metric" (its first term alone) or "constant".
        boundary: "replace" turns a sample outside the bounds into a copy of its base point. "normal" maps
            each finite side of the box to a line by the normal CDF.
        max_base: A longer base is thinned to this many points.
    """

    def __init__(
        self,
        epsilon: Any = None,
        compactness: str = "curvature",
        *,
        boundary: str = "replace",
        max_base: int = 10_000,
    ) -> None:
        if epsilon is not None and not is_traced(epsilon) and not 0 < float(epsilon) < float("inf"):
            raise ValueError(
                f"`epsilon` must be positive and finite, but is {epsilon!r}. Leave it out to tune it."
            )
        checks.one_of("compactness", compactness, ("curvature", "metric", "constant"))
        checks.one_of("boundary", boundary, ("replace", "normal"))
        self.epsilon = epsilon if epsilon is None or is_traced(epsilon) else float(epsilon)
        self.compactness, self.boundary = compactness, boundary
        self.max_base = checks.count("max_base", max_base)

    def __repr__(self) -> str:
        return f"Projection({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def tree_flatten(self) -> tuple[tuple[Any], tuple[str, str, int]]:
        return (self.epsilon,), (self.compactness, self.boundary, self.max_base)

    @classmethod
    def tree_unflatten(cls, options: tuple[str, str, int], leaves: tuple[Any]) -> "Projection":
        self = object.__new__(cls)
        self.epsilon, self.compactness, self.boundary, self.max_base = *leaves, *options
        return self


def order_of(method: Projection, model: Model) -> int:
    """The order of the derivatives that it takes. Refuses a model that it cannot serve."""
    if not isinstance(model.likelihood, LeastSquares):
        raise ValueError(
            "Projection needs a residual for each datum, as `sigma`, `cov` and the ready-made likelihoods "
            "give, but this target has only a log likelihood. Leave `method` out, to use tj.Atlas()."
        )
    return min(2 if method.compactness == "curvature" else 1, model.highest_order)


def project(key: jax.Array, evaluator: Evaluator, base: Base, method: Projection, num_samples: int) -> Draws:
    thin_key, audit_key, draw_key, plot_key = _keys(key)
    most, normal_box = min(method.max_base, num_samples), method.boundary == "normal"
    seeded = seed(thin_key, evaluator, base, most, normal_box, order_of(method, evaluator.model))
    draws = _spread(audit_key, draw_key, evaluator, *seeded, method, num_samples)
    return dataclasses.replace(draws, base=for_plots(plot_key, base))


@stage
def _keys(key: jax.Array) -> tuple[jax.Array, ...]:
    return *jax.random.split(key, 3), jax.random.fold_in(key, 1)


@stage(static=("num_samples",))
def _spread(
    audit_key: jax.Array,
    draw_key: jax.Array,
    evaluator: Evaluator,
    seeds: Seeds,
    weights: jax.Array,
    calls: Calls,
    method: Projection,
    num_samples: int,
) -> Draws:
    model, batcher = evaluator.model, evaluator.batcher
    (count, size), order = seeds.x.shape, order_of(method, model)
    coordinates = Coordinates(model, method.boundary == "normal")
    scale = minis.compactness_scale(seeds.mini, method.compactness)

    # Below this compactness the weights alone would waste about a third of the samples.
    loosest = 0.7 * size**0.5

    def compactness(epsilon: jax.Array) -> jax.Array:
        floor = 0.1 * loosest if method.epsilon is None else 0
        return minis.admissible(seeds.mini, jnp.maximum(scale / epsilon, floor))

    audit = tuning.auditor(audit_key, evaluator, coordinates, seeds, weights, compactness)
    if method.epsilon is None:
        widest = jnp.minimum(jnp.median(scale) / loosest, 0.1 * jnp.median(scale / seeds.mini.metric_term))
        found = tuning.tune(audit, widest, count)
    else:
        found = audit(jnp.asarray(method.epsilon, scale.dtype))

    theta, log_weights, moved, ratios = draw(
        draw_key, model, coordinates, seeds, compactness(found.epsilon), num_samples, batcher
    )
    # When the count does not divide the samples, the points with one sample more must not weigh more.
    each = (num_samples - jnp.arange(count) + count - 1) // count
    log_weights += jnp.resize(jnp.log(weights * each[0] / each), (num_samples,))

    log_density = seeds.log_fit + seeds.log_rest
    middle, high = jnp.quantile(log_density, jnp.array([0.5, 0.9]))
    status = (
        flag(Fault.BASE_NOT_FINITE, ~jnp.isfinite(log_density).all())
        | flag(Fault.FOREIGN_BASE, jnp.maximum(high - middle, found.climb) > 6 + size)
        | flag(Fault.LARGE_ERROR, ~(found.error < _ERROR_LIMIT))
        | flag(Fault.UNDEFINED_REGION, found.undefined)
        | flag(Fault.NOT_SPREAD, moved.mean() < 0.25)
    )
    how = derivatives.describe(model, order)
    return Draws(
        theta,
        log_weights,
        found.error,
        status,
        calls.plus(Calls(found.calls)),
        how,
        epsilon=found.epsilon,
        error_ratios=ratios if order == 2 else None,
    )
