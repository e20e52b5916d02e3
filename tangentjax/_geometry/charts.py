"""Taylor charts of the model, reduced so that using one costs nothing in the ambient dimension."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.linalg import matmul, num_terms, short_sum, taylor_terms
from tangentjax._evaluation import derivatives
from tangentjax._evaluation.calls import Calls
from tangentjax._geometry.metrics import metric_of
from tangentjax._geometry.whitening import Whitening
from tangentjax._target.likelihoods.likelihood import Likelihood
from tangentjax._target.model import Model


class Chart(NamedTuple):
    """An `Expansion` with its place. Stacked, the fields have a leading axis of slots."""

    centre: jax.Array  # (s,), whitened
    coefficients: jax.Array
    log_fit: jax.Array
    gradient: jax.Array
    fisher: jax.Array
    metric: jax.Array  # of its flat patch
    valid: jax.Array

    @classmethod
    def blank(cls, slots: int, size: int, shape: tuple[int, ...]) -> "Chart":
        vectors, matrices = jnp.zeros((slots, size)), jnp.tile(jnp.eye(size), (slots, 1, 1))
        coefficients, zeros = jnp.zeros((slots, *shape)), jnp.zeros(slots)
        return cls(vectors, coefficients, zeros, vectors, matrices, matrices, zeros > 0)


def kept_likelihood(model: Model) -> Likelihood | None:
    """The likelihood that charts of this model still have to apply, if they hold the prediction."""
    return model.likelihood if metric_of(model).keeps_outputs(model) else None


def chart_shape(model: Model, order: int) -> tuple[int, int]:
    terms = num_terms(model.size, order)
    return terms if kept_likelihood(model) is None else model.likelihood.ambient.size, terms


def chart_cost(model: Model, order: int) -> Calls:
    calls = derivatives.cost(model, order)
    return calls._replace(alpha=calls.alpha + metric_of(model).chart_probes(model))


def make_chart(model: Model, whitening: Whitening, theta: jax.Array, order: int) -> tuple[Chart, jax.Array]:
    """The chart from derivatives up to `order`, and its Christoffel symbols."""
    found = metric_of(model).expansion(model, whitening, theta, order)
    needed = found.log_fit, found.coefficients, found.gradient, found.patch
    valid = jnp.stack([jnp.isfinite(part).all() for part in needed]).all()
    chart = Chart(
        whitening.whiten(theta),
        found.coefficients,
        found.log_fit,
        found.gradient,
        found.fisher,
        found.patch,
        valid,
    )
    return chart, jnp.where(jnp.isfinite(found.christoffel).all(), found.christoffel, 0)


def chart_misfit(
    coefficients: jax.Array, step: jax.Array, theta: jax.Array, likelihood: Likelihood | None, order: int
) -> jax.Array:
    """At a step from one chart's centre. A kept likelihood's `log_varying` is left to the caller."""
    terms = taylor_terms(step, order)
    product = matmul(terms, coefficients.T)
    return short_sum(terms * product) if likelihood is None else likelihood.misfit(product, theta)
