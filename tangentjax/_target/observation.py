"""The data and their noise, as one real vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from .._core.factoring import solve_lower, upper_root
from .._core.linalg import log_abs_diagonal
from .._core.trees import PyTree, float_dtype, record, static
from .function import Function
from .layout import Layout, as_arrays, describe, match_leaves, named_leaves
from .likelihoods import Gaussian, Likelihood


@dataclasses.dataclass(frozen=True)
class Ambient:
    """The shape of a prediction. Flat, a complex leaf is its real part followed by its imaginary part."""

    paths: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    is_complex: tuple[bool, ...]

    @classmethod
    def of(cls, prediction: PyTree, data: PyTree) -> "Ambient":
        """From the shapes that `alpha` returns, checked against the data."""
        if data is not None:
            prediction = jax.eval_shape(lambda tree: _stack_like(tree, list(named_leaves(data))), prediction)
        leaves = named_leaves(prediction)
        if not sum(leaf.size for leaf in leaves.values()):
            raise ValueError("`alpha` returned nothing. It must return the prediction of the data.")
        if data is not None:
            _check_data(named_leaves(data), leaves)
        kinds = tuple(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves.values())
        return cls(tuple(leaves), tuple(leaf.shape for leaf in leaves.values()), kinds)

    @property
    def size(self) -> int:
        return sum(
            math.prod(shape) * (1 + two) for shape, two in zip(self.shapes, self.is_complex, strict=True)
        )

    def flatten(self, tree: PyTree) -> jax.Array:
        leaves = named_leaves(_stack_like(tree, list(self.paths)))
        parts = []
        for path, is_complex in zip(self.paths, self.is_complex, strict=True):
            leaf = jnp.ravel(leaves[path])
            parts += [leaf.real, leaf.imag] if is_complex else [leaf]
        return jnp.concatenate(parts).astype(float_dtype())

    def spread(self, name: str, tree: PyTree) -> jax.Array:
        """One value for each real number, from one for each point or one for all."""
        shapes = dict(zip(self.paths, self.shapes, strict=True))
        leaves = match_leaves(name, _stack_like(as_arrays(tree), list(self.paths)), shapes, "`alpha` returns")
        if any(jnp.iscomplexobj(leaf) for leaf in leaves):
            raise ValueError(f"`{name}` must be real. It applies to real and imaginary parts alike.")
        parts = [jnp.tile(leaf.ravel(), 1 + two) for leaf, two in zip(leaves, self.is_complex, strict=True)]
        return jnp.concatenate(parts)

    def real_factor(self, factor: jax.Array) -> jax.Array:
        """A lower factor of the flat vector's covariance, from that of the points' covariance."""
        points = sum(map(math.prod, self.shapes))
        if factor.shape != (points, points):
            raise ValueError(
                f"`cov` has shape {factor.shape}, but `alpha` returns {points} points. "
                f"Give it shape {(points, points)}, or use `sigma`."
            )
        if len(self.paths) > 1:
            raise ValueError("`cov` needs `alpha` to return one array, so that its rows have an order.")
        if not self.is_complex[0]:
            if jnp.iscomplexobj(factor):
                raise ValueError("`cov` is complex, but `alpha` is real. Give a real `cov`.")
            return factor
        root = jnp.block([[factor.real, -factor.imag], [factor.imag, factor.real]])
        return upper_root(root.T).T


def _stack_like(tree: PyTree, paths: list[str]) -> PyTree:
    """A list of like arrays stands for one array, and the reverse, where the other side calls for it."""
    if paths == [""] and type(tree) in (list, tuple) and len({jnp.shape(item) for item in tree}) == 1:
        return jnp.stack([jnp.asarray(item) for item in tree])
    if hasattr(tree, "shape") and tree.shape[:1] == (len(paths),) and paths == [*map(str, range(len(paths)))]:
        return list(tree)
    return tree


def _check_data(data: dict[str, Any], prediction: dict[str, Any]) -> None:
    if set(data) != set(prediction):
        raise ValueError(
            f"`data` is {describe(data)}, but `alpha` returns {describe(prediction)}. "
            "Give both the same structure."
        )
    for path, leaf in prediction.items():
        if data[path].shape != leaf.shape and not data[path].size == leaf.size == 1:
            raise ValueError(
                f"`data` has shape {data[path].shape}{path and f' at {path!r}'}, but `alpha` returns shape "
                f"{leaf.shape}. Reshape one of them so that they agree."
            )
        if jnp.iscomplexobj(data[path]) and not jnp.iscomplexobj(leaf):
            raise ValueError("`data` is complex, but `alpha` is real. Make `alpha` return complex values.")


@record
class Observation:
    data: jax.Array
    sigma: jax.Array | Function
    cov_factor: jax.Array | None
    excluded: jax.Array | None
    signature: jax.Array | None
    likelihood: Likelihood
    ambient: Ambient = static()
    layout: Layout = static()

    @property
    def noise_varies(self) -> bool:
        return isinstance(self.sigma, Function)

    @property
    def is_plain(self) -> bool:
        """Whether the residual is linear in the prediction and otherwise free of the parameters."""
        return isinstance(self.likelihood, Gaussian) and not self.noise_varies

    @property
    def counts(self) -> Any:
        """Whether each point counts."""
        return True if self.excluded is None else ~self.excluded

    def _sigma(self, theta: jax.Array) -> jax.Array:
        if not isinstance(self.sigma, Function):
            return self.sigma
        sigma = self.ambient.spread("sigma", self.sigma(self.layout.unflatten(theta)))
        return self._blank(sigma.astype(theta.dtype), 1)

    def _blank(self, values: jax.Array, filler: Any) -> jax.Array:
        return values if self.excluded is None else jnp.where(self.excluded, filler, values)

    def residual(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        """The paper's W (alpha - beta_*), or its like for another ambient density."""
        residual = self.likelihood.residual(self._blank(prediction, self.data), self.data, self._sigma(theta))
        if self.cov_factor is not None:
            residual = solve_lower(self.cov_factor, residual)
        return residual

    def signed(self, residual: jax.Array) -> jax.Array:
        return residual if self.signature is None else self.signature * residual

    def log_constant(self, theta: jax.Array) -> jax.Array:
        """The likelihood's normalisation. It depends on `theta` only if the noise does."""
        terms = self.likelihood.log_constant(self.data, self._sigma(theta))
        total = self._blank(jnp.broadcast_to(terms, self.data.shape), 0).sum()
        return total if self.cov_factor is None else total - log_abs_diagonal(self.cov_factor)

    def log_varying(self, theta: jax.Array) -> jax.Array:
        """The normalisation if it depends on `theta`, else zero: a large constant only costs digits."""
        return self.log_constant(theta) if self.noise_varies else jnp.zeros((), theta.dtype)

    def log_fixed(self, theta: jax.Array) -> jax.Array:
        """The rest of the normalisation."""
        return jnp.zeros((), theta.dtype) if self.noise_varies else self.log_constant(theta)

    def misfit(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        """The squared residual, in the ambient metric."""
        residual = self.residual(prediction, theta)
        return (residual * self.signed(residual)).sum()

    def log_fit(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        """The log likelihood less `log_fixed`."""
        return self.log_varying(theta) - 0.5 * self.misfit(prediction, theta)
