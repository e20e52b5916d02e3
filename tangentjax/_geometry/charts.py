"""Taylor charts of the model, reduced so that using one costs nothing in the ambient dimension."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.factoring import invert_positive
from .._core.linalg import einsum, gram_matrix, matmul, num_terms, pair_index, taylor_terms
from .._target.derivatives import expand, expand_forward
from .._target.model import Model
from .._target.observation import Observation
from .frame import Frame

_MOST_KEPT_OUTPUTS = 128


class Chart(NamedTuple):
    centre: jax.Array  # in the frame
    coefficients: jax.Array  # (outputs, terms) of the prediction, or (terms, terms) of the Gram matrix
    log_fit: jax.Array
    gradient: jax.Array  # of log_fit
    fisher: jax.Array
    metric: jax.Array  # the inverse covariance of the patch over which the manifold is nearly flat
    valid: jax.Array
    flat: jax.Array  # whether it lies beside a pole, and so may only lower what other charts say


def keeps_outputs(model: Model) -> bool:
    """Whether charts hold `alpha` itself and leave the likelihood exact.

    With few data that costs little, and those are just the cases in which a fitted noise level or a
    non-Gaussian residual is far from quadratic.
    """
    return model.observation.ambient.size <= _MOST_KEPT_OUTPUTS and not model.observation.is_plain


def chart_shape(model: Model, order: int) -> tuple[int, int]:
    terms = num_terms(model.size, order)
    return model.observation.ambient.size if keeps_outputs(model) else terms, terms


def make_chart(model: Model, frame: Frame, theta: jax.Array, order: int) -> Chart:
    observation, size = model.observation, len(theta)
    first_order = jnp.arange(num_terms(size, order)) <= size

    def with_constant(prediction: jax.Array, point: jax.Array) -> jax.Array:
        point = model.domain.wrap(point)
        residual = observation.residual(prediction, point)
        return jnp.append(residual, observation.log_varying(point)) if observation.noise_varies else residual

    if keeps_outputs(model):
        outputs = expand(model, model.predict, theta, frame.basis, frame.scale, order)
        outputs = jnp.where(observation.counts & (first_order[:, None] | jnp.isfinite(outputs)), outputs, 0)

        def through_chart(x: jax.Array) -> jax.Array:
            return with_constant(matmul(taylor_terms(x, order), outputs), theta + matmul(frame.basis, x))

        rows = expand_forward(through_chart, jnp.zeros(size), jnp.eye(size), order)
    else:
        rows = expand(
            model, lambda x: with_constant(model.predict(x), x), theta, frame.basis, frame.scale, order
        )

    residuals = rows[:, : observation.ambient.size]
    gram = positive = gram_matrix(residuals)
    if observation.signature is not None:
        gram = gram_matrix(residuals, observation.signature)
    if observation.noise_varies:
        gram = gram.at[0].add(-rows[:, -1]).at[:, 0].add(-rows[:, -1])
    # Where only the second derivatives fail, the chart is of first order.
    kept = first_order | jnp.isfinite(gram).all()
    gram, positive = (jnp.where(kept & kept[:, None], matrix, 0) for matrix in (gram, positive))
    fisher = positive[1 : 1 + size, 1 : 1 + size]
    metric = _flat_patch(positive, size, order)
    valid = jnp.isfinite(gram).all() & jnp.isfinite(metric).all()
    coefficients = outputs.T if keeps_outputs(model) else gram
    log_fit, gradient = -0.5 * gram[0, 0], -gram[0, 1 : 1 + size]
    return Chart(
        frame.to_frame(theta), coefficients, log_fit, gradient, fisher, metric, valid, jnp.array(False)
    )


def _flat_patch(gram: jax.Array, size: int, order: int) -> jax.Array:
    """Solves M = I + E[J^T J], with the mean over N(centre, M^-1) and J from the chart."""
    metric = straight = gram[1 : 1 + size, 1 : 1 + size] + jnp.eye(size)
    if order == 1:
        return metric
    index = 1 + size + pair_index(size)
    bends = gram[index[:, :, None, None], index]

    def update(_: int, metric: jax.Array) -> jax.Array:
        # Undamped, this flips between too wide and too narrow. Damped, it is Heron's square root.
        return (metric + straight + einsum("acbd,cd->ab", bends, invert_positive(metric))) / 2

    return jax.lax.fori_loop(0, 12, update, metric)


def chart_misfit(
    coefficients: jax.Array, step: jax.Array, theta: jax.Array, observation: Observation | None, order: int
) -> jax.Array:
    """The squared residual at a step from one chart's centre. `observation` is set if it kept outputs.

    A Gram matrix has a varying normalisation folded in; kept outputs leave it to the caller.
    """
    terms = taylor_terms(step, order)
    product = matmul(terms, coefficients.T)
    return (terms * product).sum() if observation is None else observation.misfit(product, theta)
