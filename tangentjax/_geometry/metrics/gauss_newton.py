"""The metric J^T J of a residual r, which is Fisher's for Gaussian noise.

A chart holds the Gram matrix of the columns [r, J, H], and so gives |r|^2 at a cost free of the data's
length.
"""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp

from tangentjax._core.factoring import add_roots, gram_root, invert_positive, shortened, solve_root
from tangentjax._core.linalg import (
    diagonal_matrix,
    einsum,
    gram_matrix,
    matmul,
    outer,
    pair_index,
    taylor_terms,
)
from tangentjax._core.trees import settings
from tangentjax._evaluation.derivatives import expand, expand_forward
from tangentjax._geometry.metrics.metric import Expansion, Metric, prediction_terms
from tangentjax._geometry.whitening import Whitening
from tangentjax._target.likelihoods.likelihood import LeastSquares
from tangentjax._target.model import Model


def _squares(model: Model) -> LeastSquares:
    return cast(LeastSquares, model.likelihood)


@settings
class GaussNewton(Metric):
    most_kept_outputs: int = 128
    most_qr_rows: int = 16384  # beyond which QR costs more than the Jacobian, and the Gram matrix serves
    patch_steps: int = 12  # of the iteration that finds the flat patch

    def suits(self, model: Model) -> bool:
        return isinstance(model.likelihood, LeastSquares)

    def outputs(self, model: Model, theta: jax.Array) -> jax.Array:
        """The residual, and the likelihood's normalisation."""
        return _squares(model).residual_and_varying(model.predict(theta), model.domain.wrap(theta))

    def rows(self, model: Model, theta: jax.Array, scale: jax.Array) -> jax.Array:
        return expand(model, partial(self.outputs, model), theta, diagonal_matrix(scale), scale, 1)

    def fit_and_slope(
        self, model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        signed = _squares(model).signed(rows[0, :-1])
        return rows[0, -1] - 0.5 * (rows[0, :-1] * signed).sum(), rows[1:, -1] - matmul(rows[1:, :-1], signed)

    def root(self, model: Model, rows: jax.Array, theta: jax.Array, scale: jax.Array) -> jax.Array:
        jacobian = rows[1:, :-1]
        if jacobian.shape[1] > self.most_qr_rows:
            return gram_root(gram_matrix(jacobian))
        return shortened(jacobian.T)

    def secant_root(self, root: jax.Array, rows: jax.Array, miss: jax.Array, share: jax.Array) -> jax.Array:
        # The part of the miss in the tangent plane changes the root's rows, and the rest adds one.
        tangent = solve_root(root, matmul(rows[1:, :-1], miss[:-1]), transposed=True)
        normal = jnp.sqrt(jnp.maximum((miss[:-1] ** 2).sum() - (tangent**2).sum(), 0))
        return add_roots(root + outer(tangent, share), normal * share[None])

    def expansion(self, model: Model, whitening: Whitening, theta: jax.Array, order: int) -> Expansion:
        likelihood, size, basis = _squares(model), len(theta), whitening.basis

        def with_constant(prediction: jax.Array, point: jax.Array) -> jax.Array:
            outputs = likelihood.residual_and_varying if likelihood.noise_varies else likelihood.residual
            return outputs(prediction, model.domain.wrap(point))

        if self.keeps_outputs(model):
            outputs = prediction_terms(model, whitening, theta, order)

            def through_chart(x: jax.Array) -> jax.Array:
                return with_constant(matmul(taylor_terms(x, order), outputs), theta + matmul(basis, x))

            rows = expand_forward(through_chart, jnp.zeros(size), jnp.eye(size), order)
        else:
            rows = expand(
                model, lambda x: with_constant(model.predict(x), x), theta, basis, whitening.scale, order
            )
        residuals = rows[:, :-1] if likelihood.noise_varies else rows
        gram = positive = gram_matrix(residuals)
        if likelihood.signature is not None:
            gram = gram_matrix(residuals, likelihood.signature)
        if likelihood.noise_varies:
            gram = gram.at[0].add(-rows[:, -1]).at[:, 0].add(-rows[:, -1])
        # Where only the second derivatives fail, the chart is of first order.
        kept = (jnp.arange(len(gram)) <= size) | jnp.isfinite(gram).all()
        gram, positive = (jnp.where(kept & kept[:, None], matrix, 0) for matrix in (gram, positive))
        slopes = slice(1, 1 + size)
        return Expansion(
            outputs.T if self.keeps_outputs(model) else gram,
            -0.5 * gram[0, 0],
            -gram[0, slopes],
            positive[slopes, slopes],
            self._flat_patch(positive, size, order),
            positive[slopes, 1 + size + pair_index(size)] if order == 2 else jnp.zeros((size,) * 3),
        )

    def _flat_patch(self, gram: jax.Array, size: int, order: int) -> jax.Array:
        """Solves M = I + E[J^T J], with the mean over N(centre, M^-1) and J from the chart."""
        straight = gram[1 : 1 + size, 1 : 1 + size] + jnp.eye(size)
        if order == 1:
            return straight
        index = 1 + size + pair_index(size)
        bends = gram[index[:, :, None, None], index]

        def update(_: int, metric: jax.Array) -> jax.Array:
            # Undamped, this flips between too wide and too narrow. Damped, it is Heron's square root.
            return (metric + straight + einsum("acbd,cd->ab", bends, invert_positive(metric))) / 2

        return jax.lax.fori_loop(0, self.patch_steps, update, straight)
