"""The paper's three treatments of a prior, as coordinates in which the target is a restricted Gaussian."""

from typing import cast

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from tangentjax._geometry.tangent import extend_signature
from tangentjax._target.likelihoods.likelihood import LeastSquares
from tangentjax._target.model import Model, nan_to_impossible
from tangentjax._target.space.domain import Domain


class Coordinates:
    """Maps x to the model's working coordinates theta, through the normal CDF and then the quantiles."""

    def __init__(self, model: Model, normal_box: bool) -> None:
        self._model, self._normal_box = model, normal_box
        self._gaussian, self._quantile = model.prior.rows, model.prior.cube
        self._reweighted = (
            model.prior.function is not None and self._gaussian is None and self._quantile is None
        )
        flat = (False,) * model.size
        box = model.domain
        if self._quantile is not None:
            box = Domain(jnp.zeros_like(box.lower), jnp.ones_like(box.lower), flat)
        self._box = self.domain = box
        self._opened = box.bounded & ~box.wraps
        if normal_box:
            sides = jnp.where(self._opened, -jnp.inf, box.lower), jnp.where(self._opened, jnp.inf, box.upper)
            self.domain = Domain(*sides, box.periodic)

    def _corner_and_width(self) -> tuple[jax.Array, jax.Array]:
        return jnp.where(self._opened, self._box.lower, 0), jnp.where(self._opened, self._box.width, 1)

    def to_model(self, x: jax.Array) -> jax.Array:
        if self._normal_box:
            corner, width = self._corner_and_width()
            x = jnp.where(self._opened, corner + width * ndtr(x), x)
        if self._quantile is not None:
            x = self._quantile[0](x)
        return self._model.domain.wrap(x)

    def from_model(self, theta: jax.Array) -> jax.Array:
        x = theta if self._quantile is None else self._quantile[1](theta)
        if self._normal_box:
            corner, width = self._corner_and_width()
            margin = jnp.finfo(x.dtype).eps
            x = jnp.where(self._opened, ndtri(jnp.clip((x - corner) / width, margin, 1 - margin)), x)
        return x

    def residual(self, x: jax.Array) -> jax.Array:
        """The whitened, augmented map of eq:augmentedgaussian."""
        theta = self.to_model(x)
        parts = [cast(LeastSquares, self._model.likelihood).residual(self._model.predict(theta), theta)]
        if self._gaussian is not None:
            parts.append(self._gaussian(theta))
        if self._normal_box:
            parts.append(jnp.where(self._opened, x, 0))
        return jnp.concatenate(parts)

    def log_fit(self, x: jax.Array) -> jax.Array:
        residual = self.residual(x)
        return -0.5 * (residual**2 * extend_signature(self._model.likelihood.signature, len(residual))).sum()

    def log_rest(self, theta: jax.Array) -> jax.Array:
        """What the residual leaves out of the density, and so must come in as a weight."""
        rest = self._model.likelihood.log_varying(theta)
        return nan_to_impossible(rest + self._model.prior.log_smooth(theta) if self._reweighted else rest)

    def contains(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        return self.domain.contains(x) & self._model.domain.contains(theta)
