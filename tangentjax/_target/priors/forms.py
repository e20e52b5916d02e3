"""Priors whose form `Projection` can use. Each is also an ordinary `log_prior`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from tangentjax._core.factoring import cholesky, log_abs_determinant, solve_lower
from tangentjax._core.linalg import log_abs_diagonal
from tangentjax._core.trees import PyTree, float_dtype, is_traced
from tangentjax._target.quantities import plain
from tangentjax._target.space.layout import Layout, array_module, as_arrays


@jax.tree_util.register_pytree_node_class
class GaussianPrior:
    """A normal prior, given by `sigma` (shaped like the parameters) or, for one array of them, `cov`."""

    def __init__(self, mean: PyTree, sigma: PyTree = None, *, cov: PyTree = None) -> None:
        if (sigma is None) == (cov is None):
            raise ValueError("GaussianPrior takes exactly one of `sigma` and `cov`.")
        self.mean, self.sigma, self.cov = plain("mean", mean), plain("sigma", sigma), plain("cov", cov)
        if is_traced((sigma, cov)):
            return
        if not all(np.all((leaf > 0) & np.isfinite(leaf)) for leaf in jax.tree.leaves(self.sigma)):
            raise ValueError("The `sigma` of a GaussianPrior must be positive and finite.")
        if cov is not None and not _is_covariance(np.asarray(self.cov)):
            raise ValueError("The `cov` of a GaussianPrior must be square, symmetric and positive definite.")

    def _whiten(self, parameters: PyTree) -> tuple[jax.Array, jax.Array]:
        """The rows that this prior adds to the paper's augmented map, and the log of their scale."""
        layout = Layout.of(parameters)
        offset = layout.flatten("parameters", parameters) - layout.broadcast("mean", self.mean)
        if self.cov is None:
            sigma = layout.broadcast("sigma", self.sigma)
            return offset / sigma, jnp.log(sigma).sum()
        if layout.paths != ("",) or self.cov.shape != (layout.size, layout.size):
            raise ValueError(
                f"The `cov` of a GaussianPrior has shape {self.cov.shape}. It needs the parameters in one "
                f"array and shape {(layout.size, layout.size)}; for a tree of parameters, give `sigma`."
            )
        factor = cholesky(jnp.asarray(self.cov, float_dtype()))
        return solve_lower(factor, offset), log_abs_diagonal(factor)

    def _moments(self, layout: Layout) -> tuple[Any, Any]:
        """Each parameter's mean and deviation."""
        mean = layout.broadcast("mean", self.mean)
        if self.cov is None:
            return mean, layout.broadcast("sigma", self.sigma)
        return mean, array_module(self.cov).diag(self.cov) ** 0.5

    def __call__(self, parameters: PyTree) -> jax.Array:
        residual, log_scale = self._whiten(as_arrays(parameters))
        return jax.scipy.stats.norm.logpdf(residual).sum() - log_scale

    def tree_flatten(self) -> tuple[PyTree, None]:
        return (self.mean, self.sigma, self.cov), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: PyTree) -> "GaussianPrior":
        self = object.__new__(cls)
        self.mean, self.sigma, self.cov = leaves
        return self


def _is_covariance(matrix: np.ndarray) -> bool:
    if matrix.ndim != 2 or len(matrix) != len(matrix.T) or not np.all(np.diag(matrix) > 0):
        return False
    correlation = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    return np.allclose(correlation, correlation.T, atol=1e-5) and np.linalg.eigvalsh(correlation)[0] > 0


@jax.tree_util.register_pytree_node_class
class QuantilePrior:
    """The prior that `quantile` makes from the unit cube: the paper's inverse Rosenblatt transformation.

    `quantile` takes numbers in (0, 1), in the parameters' structure, and returns parameters. If each
    parameter depends on its own number alone it is inverted numerically; if not, give its inverse as `cdf`.
    """

    def __init__(self, quantile: Callable[..., PyTree], cdf: Callable[..., PyTree] | None = None) -> None:
        if not callable(quantile):
            raise TypeError("`quantile` must be one function from the unit cube to all the parameters.")
        self.quantile, self.cdf = quantile, cdf

    def _from_cube(self, layout: Layout, unit: jax.Array) -> jax.Array:
        return layout.flatten("quantile", self.quantile(layout.unflatten(unit)))

    def _to_cube(self, layout: Layout, theta: jax.Array) -> jax.Array:
        """NaN outside the prior's support."""
        if self.cdf is not None:
            unit = layout.flatten("cdf", self.cdf(layout.unflatten(theta)))
            return jnp.where((unit > 0) & (unit < 1), unit, jnp.nan)
        separable = _is_separable(lambda unit: self._from_cube(layout, unit), layout.size)
        if not is_traced(separable) and not separable:
            raise ValueError(
                "`quantile` couples the parameters, so pass its inverse to QuantilePrior as `cdf`."
            )
        reach = 8.0 if theta.dtype == jnp.float64 else 5.0  # ndtr rounds to 1 beyond this
        goal = jax.lax.stop_gradient(theta)

        def bisect(step: jax.Array, z: jax.Array) -> jax.Array:
            return z + jnp.sign(goal - self._from_cube(layout, ndtr(z))) * reach / 2 * 0.5**step

        z = jax.lax.fori_loop(0, 20, bisect, jnp.zeros_like(theta))
        inside = (jnp.abs(z) < reach * (1 - 2.0**-19)) & separable
        # Two Newton steps polish the root, and carry its first and second derivatives.
        for _ in range(2):
            value, slope = jax.jvp(lambda z: self._from_cube(layout, ndtr(z)), (z,), (jnp.ones_like(z),))
            z = z + (theta - value) / slope
        return jnp.where(inside, ndtr(z), jnp.nan)

    def __call__(self, parameters: PyTree) -> jax.Array:
        layout = Layout.of(as_arrays(parameters))
        unit = self._to_cube(layout, layout.flatten("parameters", parameters))
        log_volume = log_abs_determinant(jax.jacfwd(lambda unit: self._from_cube(layout, unit))(unit))
        return jnp.where(jnp.isfinite(unit).all(), -log_volume, -jnp.inf)

    def tree_flatten(self) -> tuple[PyTree, None]:
        return (self.quantile, self.cdf), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: PyTree) -> "QuantilePrior":
        self = object.__new__(cls)
        self.quantile, self.cdf = leaves
        return self


def _is_separable(function: Callable[[jax.Array], jax.Array], size: int) -> jax.Array:
    """Whether the Jacobian is diagonal at a generic point. Concrete, unless the function holds tracers."""
    with jax.ensure_compile_time_eval():
        jacobian = jax.jacfwd(function)(jnp.linspace(0.31, 0.63, size))
        return ((jacobian == 0) | jnp.eye(size, dtype=bool)).all()
