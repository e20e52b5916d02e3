"""The interface of a metric: all that optimisers, chains and charts need to know of a likelihood."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from tangentjax._core.linalg import diagonal_matrix
from tangentjax._core.trees import settings
from tangentjax._evaluation.derivatives import expand
from tangentjax._geometry.whitening import Whitening
from tangentjax._target.model import Model


class Expansion(NamedTuple):
    """About one point, in whitened coordinates."""

    coefficients: jax.Array  # (outputs, terms) of the prediction, or (terms, terms) of the misfit
    log_fit: jax.Array
    gradient: jax.Array  # (s,), of the log fit
    fisher: jax.Array  # (s, s)
    patch: jax.Array  # (s, s): the inverse covariance of the region over which the manifold is nearly flat
    christoffel: jax.Array  # (s, s, s): J_a . H_bc, or zeros if they are not known


@settings
class Metric(abc.ABC):
    """Derivatives are in units of a `scale` for each parameter, since raw squares overflow float32."""

    most_kept_outputs: int  # a sample costs as much as the outputs that a chart keeps

    is_learned: ClassVar[bool] = False  # from an optimiser's steps, since first derivatives do not give it

    @abc.abstractmethod
    def suits(self, model: Model) -> bool: ...

    @abc.abstractmethod
    def fit_and_slope(
        self, model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The log fit and its gradient."""

    @abc.abstractmethod
    def root(self, model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array) -> jax.Array:
        """(any, s): rows whose Gram matrix is the metric."""

    @abc.abstractmethod
    def expansion(self, model: Model, whitening: Whitening, theta: jax.Array, order: int) -> Expansion:
        """From derivatives up to `order`."""

    def outputs(self, model: Model, theta: jax.Array) -> jax.Array:
        """What is linearised."""
        return jnp.where(model.likelihood.counts, model.predict(theta), 0)

    def rows(self, model: Model, theta: jax.Array, scale: jax.Array) -> jax.Array:
        """(1 + s, outputs): those and their slopes."""
        rows = expand(model, model.predict, theta, diagonal_matrix(scale), scale, 1)
        return jnp.where(model.likelihood.counts, rows, 0)

    def secant_root(self, root: jax.Array, rows: jax.Array, miss: jax.Array, share: jax.Array) -> jax.Array:
        """The root, once the slopes in `rows` have gained the outer product of `share` and `miss`."""
        return root

    def keeps_outputs(self, model: Model) -> bool:
        """Whether charts hold `alpha` itself and leave the likelihood exact.

        With few data that costs little, and those are just the cases in which a fitted noise level or a
        non-Gaussian residual is far from quadratic.
        """
        return model.likelihood.ambient.size <= self.most_kept_outputs and not model.likelihood.is_plain

    def chart_orders(self, model: Model, order: int) -> tuple[int, int]:
        """Of a chart's derivatives and of its terms, if those up to `order` are wanted."""
        return order, order

    def chart_probes(self, model: Model) -> int:
        """The values that an expansion takes beside its derivatives."""
        return 0


def prediction_terms(model: Model, whitening: Whitening, theta: jax.Array, order: int) -> jax.Array:
    """The prediction's Taylor coefficients, (terms, d), without any second derivatives that fail."""
    outputs = expand(model, model.predict, theta, whitening.basis, whitening.scale, order)
    first_order = jnp.arange(len(outputs)) <= len(theta)
    return jnp.where(model.likelihood.counts & (first_order[:, None] | jnp.isfinite(outputs)), outputs, 0)
