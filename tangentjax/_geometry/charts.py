"""Taylor charts of the model, reduced so that using one costs nothing in the ambient dimension."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.factoring import absolute_value, eigh, invert_positive
from .._core.linalg import einsum, gram_matrix, matmul, num_terms, pair_index, short_sum, taylor_terms
from .._target import derivatives
from .._target.derivatives import expand, expand_forward
from .._target.model import Calls, Model
from .._target.observation import Observation
from .frame import Frame
from .local import slope_and_curvature

# A sample costs as much as the outputs that a chart keeps. Squares have a Gram matrix to fall back on,
# and any other likelihood only its own quadratic, so there more are kept.
_MOST_KEPT_OUTPUTS = {"squares": 128, "general": 512, "scalar": 0}
_PATCH_STEPS = 12
_FLAT_DROP = 0.25  # in log density, at one deviation of a patch


class Chart(NamedTuple):
    centre: jax.Array  # (s,), in the frame
    coefficients: jax.Array  # (outputs, terms) of the prediction, or (terms, terms) of -2 log fit
    log_fit: jax.Array
    gradient: jax.Array  # (s,), of log_fit
    fisher: jax.Array  # (s, s)
    metric: jax.Array  # (s, s): the inverse covariance of the patch over which the manifold is nearly flat
    valid: jax.Array
    flat: jax.Array  # whether it lies beside a pole, and so may only lower what other charts say


def keeps_outputs(model: Model) -> bool:
    """Whether charts hold `alpha` itself and leave the likelihood exact.

    With few data that costs little, and those are just the cases in which a fitted noise level or a
    non-Gaussian residual is far from quadratic.
    """
    observation = model.observation
    plain = observation.form == "squares" and observation.is_plain
    return observation.ambient.size <= _MOST_KEPT_OUTPUTS[observation.form] and not plain


def charts_log_fit(model: Model) -> bool:
    """Whether a chart is the log likelihood's own quadratic, which is a form in the terms of first order."""
    return model.observation.form != "squares" and not keeps_outputs(model)


def chart_shape(model: Model, order: int) -> tuple[int, int]:
    terms = num_terms(model.size, order)
    return model.observation.ambient.size if keeps_outputs(model) else terms, terms


def make_chart(model: Model, frame: Frame, theta: jax.Array, order: int) -> tuple[Chart, jax.Array]:
    """The chart from derivatives up to `order`, and the Christoffel symbols J_a . H_bc, (s, s, s)."""
    by_form = _of_squares if model.observation.form == "squares" else _of_any_likelihood
    coefficients, log_fit, gradient, fisher, metric, christoffel = by_form(model, frame, theta, order)
    valid = jnp.isfinite(log_fit) & jnp.isfinite(coefficients).all() & jnp.isfinite(metric).all()
    valid &= jnp.isfinite(gradient).all()
    chart = Chart(
        frame.to_frame(theta), coefficients, log_fit, gradient, fisher, metric, valid, valid & False
    )
    return chart, jnp.where(jnp.isfinite(christoffel).all(), christoffel, 0)


def _outputs(model: Model, frame: Frame, theta: jax.Array, order: int) -> jax.Array:
    """The prediction's Taylor coefficients, (terms, d), without any second derivatives that fail."""
    outputs = expand(model, model.predict, theta, frame.basis, frame.scale, order)
    first_order = jnp.arange(len(outputs)) <= len(theta)
    return jnp.where(model.observation.counts & (first_order[:, None] | jnp.isfinite(outputs)), outputs, 0)


def _of_squares(model: Model, frame: Frame, theta: jax.Array, order: int) -> tuple[jax.Array, ...]:
    observation, size = model.observation, len(theta)

    def with_constant(prediction: jax.Array, point: jax.Array) -> jax.Array:
        outputs = observation.residual_and_varying if observation.noise_varies else observation.residual
        return outputs(prediction, model.domain.wrap(point))

    if keeps_outputs(model):
        outputs = _outputs(model, frame, theta, order)

        def through_chart(x: jax.Array) -> jax.Array:
            return with_constant(matmul(taylor_terms(x, order), outputs), theta + matmul(frame.basis, x))

        rows = expand_forward(through_chart, jnp.zeros(size), jnp.eye(size), order)
    else:
        rows = expand(
            model, lambda x: with_constant(model.predict(x), x), theta, frame.basis, frame.scale, order
        )

    residuals = rows[:, :-1] if observation.noise_varies else rows
    gram = positive = gram_matrix(residuals)
    if observation.signature is not None:
        gram = gram_matrix(residuals, observation.signature)
    if observation.noise_varies:
        gram = gram.at[0].add(-rows[:, -1]).at[:, 0].add(-rows[:, -1])
    # Where only the second derivatives fail, the chart is of first order.
    kept = (jnp.arange(len(gram)) <= size) | jnp.isfinite(gram).all()
    gram, positive = (jnp.where(kept & kept[:, None], matrix, 0) for matrix in (gram, positive))
    slopes = slice(1, 1 + size)
    christoffel = positive[slopes, 1 + size + pair_index(size)] if order == 2 else jnp.zeros((size,) * 3)
    coefficients = outputs.T if keeps_outputs(model) else gram
    metric = _flat_patch(positive, size, order)
    return coefficients, -0.5 * gram[0, 0], -gram[0, slopes], positive[slopes, slopes], metric, christoffel


def _of_any_likelihood(model: Model, frame: Frame, theta: jax.Array, order: int) -> tuple[jax.Array, ...]:
    """The observed information stands in for Fisher's."""
    size, outputs = len(theta), _outputs(model, frame, theta, order)

    def log_fit(x: jax.Array) -> jax.Array:
        point = model.domain.wrap(theta + matmul(frame.basis, x))
        return model.observation.log_fit(matmul(taylor_terms(x, order), outputs), point)

    value, (gradient, curvature) = log_fit(jnp.zeros(size)), slope_and_curvature(log_fit, size)
    curvature = jnp.where(jnp.isfinite(curvature).all(), curvature, 0)
    fisher = absolute_value(curvature)
    quadratic = jnp.block([[-2 * value[None, None], -gradient[None]], [-gradient[:, None], curvature]])
    coefficients = outputs.T if keeps_outputs(model) else quadratic

    def shortfall(x: jax.Array) -> jax.Array:
        point = theta + matmul(frame.basis, x)
        inside = model.domain.clip(model.domain.wrap(point))
        found = model.log_fit(inside) if _probes(model) else log_fit(x)
        expected = value + matmul(gradient - matmul(fisher, x) / 2, x)
        return jnp.where(model.domain.contains(model.domain.wrap(point)), expected - found, jnp.nan)

    return coefficients, value, gradient, fisher, _probed_patch(fisher, shortfall), jnp.zeros((size,) * 3)


def _probes(model: Model) -> bool:
    """Whether a chart takes further values, since its own derivatives cannot show how the manifold bends."""
    return model.observation.form == "scalar" and model.callable_anywhere


def chart_cost(model: Model, order: int) -> Calls:
    calls = derivatives.cost(model, order)
    return calls._replace(alpha=calls.alpha + 2 * model.size * _probes(model))


def _probed_patch(fisher: jax.Array, shortfall: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """Shortens each axis at both of whose ends the log fit falls short of its quadratic.

    Along a tangent to a bent ridge, the distance from the crest grows as the square of the step.
    """
    precisions, axes = eigh(fisher + jnp.eye(len(fisher)))
    steps = axes.T * jax.lax.rsqrt(precisions)[:, None]
    drops = jax.vmap(shortfall)(jnp.concatenate([steps, -steps])).reshape(2, -1)
    drop = jnp.nanmin(jnp.where(jnp.isfinite(drops), drops, jnp.nan), 0)
    stiffening = jnp.maximum(jnp.sqrt(jnp.where(drop > 0, drop, 0) / _FLAT_DROP) - 1, 0)
    return fisher + jnp.eye(len(fisher)) + matmul(axes * precisions * stiffening, axes.T)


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

    return jax.lax.fori_loop(0, _PATCH_STEPS, update, metric)


def chart_misfit(
    coefficients: jax.Array, step: jax.Array, theta: jax.Array, observation: Observation | None, order: int
) -> jax.Array:
    """-2 log fit at a step from one chart's centre. `observation` is set if it kept outputs.

    For kept squares, a varying normalisation is left to the caller, who needs it once for all charts.
    """
    terms = taylor_terms(step, order)
    product = matmul(terms, coefficients.T)
    if observation is None:
        return short_sum(terms * product)
    if observation.form == "squares":
        return observation.misfit(product, theta)
    return -2 * observation.log_fit(product, theta)
