"""Long data, as the coordinates of each call's whitened residual in a basis that grows with the calls."""

import dataclasses

import jax
import numpy as np

from tangentjax._active.densities import Densities, Known
from tangentjax._core.stages import stage
from tangentjax._target.likelihoods.ambient import Ambient
from tangentjax._target.likelihoods.likelihood import LeastSquares, Noise
from tangentjax._target.likelihoods.noise import Gaussian
from tangentjax._target.model import Model
from tangentjax._tracing.program import vector

LONG = 10_000  # data, beyond which the predictions are too many to hold
_MOST_VECTORS, _MOST_BYTES = 1023, 2**30
_NEGLIGIBLE = 1e-3  # of the noise


@stage
def _residual(likelihood: LeastSquares, prediction: jax.Array, theta: jax.Array) -> jax.Array:
    return likelihood.residual(prediction, theta)


class LongDensities(Densities):
    """For a quadratic misfit. What a full basis leaves is a last coordinate, so a call's fit is exact."""

    def __init__(self, model: Model) -> None:
        self._whole, size = model.likelihood, model.likelihood.ambient.size
        self._basis, self._count = np.empty((min(max(_MOST_BYTES // (8 * size), 16), _MOST_VECTORS), size)), 0
        zeros = jax.numpy.zeros(len(self._basis) + 1)
        ambient = Ambient.of(vector(len(zeros)))
        short = Noise(zeros, None, None, ambient, False, True, Gaussian(), 1 + zeros, None)
        super().__init__(dataclasses.replace(model, likelihood=short))
        self.poor_fit = model.likelihood.poor_fit

    def known(self, theta: np.ndarray, predictions: np.ndarray) -> Known:
        rows = [self._coordinates(*call) for call in zip(predictions, theta, strict=True)]
        return super().known(theta, np.reshape(rows, (len(theta), len(self._basis) + 1)))

    def _coordinates(self, prediction: np.ndarray, theta: np.ndarray) -> np.ndarray:
        rest, found = np.array(_residual(self._whole, prediction, theta)), np.zeros(len(self._basis) + 1)
        if not np.isfinite(rest @ rest):
            return found + np.nan
        basis = self._basis[: self._count]
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal
            found[: self._count] += (parts := basis @ rest)
            rest -= parts @ basis
        if (length := np.linalg.norm(rest)) > _NEGLIGIBLE:
            found[self._count] = length
            if self._count < len(self._basis):
                self._basis[self._count], self._count = rest / length, self._count + 1
        return found
