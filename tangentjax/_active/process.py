"""A Gaussian process with one kernel for all its outputs (Rasmussen and Williams 2006, chapters 2 and 5).

    k(z, z') = sum_{c, f} a_cf / (1 + f |M_c (z - z')|^2) + b_0 + b_1 z.z' + b_2 (z.z')^2

Each M_c is a full matrix, so a term can ignore parameters, and a model that is a sum of parts can be learnt
part by part. Each has a coarse and a fine scale f. The polynomial holds what is linear. A point's noise is
n_0 + n_1 times its own `slack`.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

_JITTER = 1e-11  # of the diagonal, which keeps a factorisation in float64 possible
_LOG_LIMIT = 30.0
FINENESS = (1.0, 16.0)


class Kernel(NamedTuple):
    metrics: np.ndarray  # (terms, e, e)
    log_scales: np.ndarray  # (2 terms + 5,): of a, b and n

    @classmethod
    def guess(cls, rng: np.random.Generator, axes: np.ndarray, terms: int) -> "Kernel":
        """`axes` takes z to the parameters over their spreads. The terms start unlike, or they stay alike."""
        size = len(axes)
        lengths = np.exp(0.7 * rng.standard_normal((terms, size, 1)))
        metrics = 0.4 / size**0.5 * lengths * np.stack([axes] * (terms - 1) + [np.eye(size)])
        return cls(metrics, np.r_[np.tile([0.0, -8.0], terms), 0.0, 0.0, -4.0, -9.0, -6.0])

    def parts(self, z: np.ndarray, other: np.ndarray) -> list[np.ndarray]:
        """Each term but for its scale, (n, m)."""
        squares = (_squared_distances(z @ each.T, other @ each.T) for each in self.metrics)
        return [(1 / fine) / (1 / fine + each) for each in squares for fine in FINENESS]

    def between(self, z: np.ndarray, other: np.ndarray, parts: list[np.ndarray] | None = None) -> np.ndarray:
        *scales, constant, linear, square, _, _ = np.exp(self.log_scales)
        products = z @ other.T / z.shape[1]
        total = constant + products * (linear + square * products)
        for scale, part in zip(scales, parts or self.parts(z, other), strict=True):
            total += scale * part
        return total

    def diagonal(self, z: np.ndarray) -> np.ndarray:
        *scales, constant, linear, square, _, _ = np.exp(self.log_scales)
        products = (z**2).mean(1)
        return sum(scales) + constant + products * (linear + square * products)

    def noise(self, z: np.ndarray, slack: Any = 0.0) -> np.ndarray:
        return np.exp(self.log_scales[-2]) + np.exp(self.log_scales[-1]) * slack + _JITTER * self.diagonal(z)


def _squared_distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """As one product of matrices."""
    return np.c_[x, (x**2).sum(1), np.ones(len(x))] @ np.c_[-2 * y, np.ones(len(y)), (y**2).sum(1)].T


def _inverse(lower: np.ndarray) -> np.ndarray:
    half = linalg.lapack.dpotri(lower, lower=True)[0]
    return half + np.tril(half, -1).T


def _loss(kernel: Kernel, z: np.ndarray, y: np.ndarray, slack: np.ndarray) -> tuple[float, Kernel]:
    """The negative log marginal likelihood of an output, with their one scale at its best; its gradient."""
    parts, scales = kernel.parts(z, z), np.exp(kernel.log_scales)
    gram = kernel.between(z, z, parts)
    gram[np.diag_indices(len(z))] += kernel.noise(z, slack)
    lower, failed = linalg.lapack.dpotrf(gram, lower=True)
    if failed:
        return 1e30, Kernel(0 * kernel.metrics, 0 * scales)
    inverse, solved = _inverse(lower), linalg.cho_solve((lower, True), y, check_finite=False)
    fit = max((solved * y).sum(), 1e-200)
    pull = (inverse - len(z) / fit * solved @ solved.T) / 2
    metrics, sums = np.zeros_like(kernel.metrics), []
    for index, part in enumerate(parts):
        (term, level), weighted = divmod(index, len(FINENESS)), pull * part
        sums.append(weighted.sum())
        weighted *= part
        x = z @ kernel.metrics[term].T
        metrics[term] += (
            4 * FINENESS[level] * scales[index] * (weighted @ x - weighted.sum(1)[:, None] * x).T @ z
        )
    products, own, near = z @ z.T / z.shape[1], np.diag(pull), (z**2).mean(1)
    sums += [pull.sum(), (pull * products).sum(), (pull * products**2).sum(), own.sum(), own @ slack]
    jitter = _JITTER * np.r_[[own.sum()] * (len(parts) + 1), own @ near, own @ near**2, 0, 0]
    value = len(z) / 2 * np.log(fit) + np.log(np.diag(lower)).sum()
    return value, Kernel(metrics, scales * (sums + jitter))


def tuned(
    kernel: Kernel, z: np.ndarray, y: np.ndarray, slack: np.ndarray, steps: int
) -> tuple[Kernel, float]:
    """After so many steps of L-BFGS, and its loss. The prior on the metrics counts less with more outputs."""
    count, weight = kernel.metrics.size, 2.0 / min(y.shape[1], 8)
    # A step in a metric is measured against its present size, and so is like one in a logarithm.
    unit = np.maximum(np.sqrt((kernel.metrics**2).mean((1, 2), keepdims=True)), 1e-3)

    def unpacked(flat: np.ndarray) -> Kernel:
        return Kernel(unit * flat[:count].reshape(kernel.metrics.shape), flat[count:])

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        trial = unpacked(flat)
        value, slope = _loss(trial, z, y, slack)
        pull = unit * (slope.metrics + weight * trial.metrics)
        return value + weight / 2 * (trial.metrics**2).sum(), np.r_[pull.ravel(), slope.log_scales]

    start = np.r_[(kernel.metrics / unit).ravel(), kernel.log_scales - kernel.log_scales.max()]
    bounds = [(None, None)] * count + [(-_LOG_LIMIT, 8.0)] * len(kernel.log_scales)
    options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-5}
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return unpacked(found.x), float(found.fun)


class Process:
    """Conditioned on `y` (n, k) at `z` (n, e). Its variances are in units that `innovations` give."""

    def __init__(self, kernel: Kernel, z: np.ndarray, y: np.ndarray, slack: np.ndarray) -> None:
        self.kernel, self.z = kernel, z
        gram = kernel.between(z, z)
        gram[np.diag_indices(len(z))] += kernel.noise(z, slack)
        self._root = linalg.lapack.dtrtri(linalg.cholesky(gram, lower=True), lower=True)[0]
        solved = self._root.T @ (self._root @ y)
        # Each point's error if it were left out, over its deviation.
        self.innovations = solved / (self._root**2).sum(0)[:, None] ** 0.5
        *self.scales, constant, linear, square, _, _ = np.exp(kernel.log_scales)
        size = z.shape[1]
        factors = np.repeat([constant, linear / size, square / size**2], [1, size, size**2])
        self.weights = solved  # of the kernel's parts
        self.polynomial = factors[:, None] * (_monomials(z).T @ solved)

    def mean(self, z: np.ndarray) -> np.ndarray:
        total, *others = self.kernel.parts(z, self.z)
        total *= self.scales[0]
        for scale, part in zip(self.scales[1:], others, strict=True):
            part *= scale
            total += part
        return total @ self.weights + _monomials(z) @ self.polynomial

    def explained(self, z: np.ndarray) -> np.ndarray:
        """F, (m, n), such that the covariance at these points is k(z, z) - F F'."""
        return linalg.blas.dtrmm(1.0, self._root, self.kernel.between(z, self.z).T, lower=True).T

    def variance(self, z: np.ndarray, explained: np.ndarray, slack: Any = 0.0) -> np.ndarray:
        """With the noise, which stands for what the kernel cannot follow."""
        return np.maximum(self.kernel.diagonal(z) - (explained**2).sum(1), 0) + self.kernel.noise(z, slack)


def _monomials(z: np.ndarray) -> np.ndarray:
    return np.c_[np.ones(len(z)), z, (z[:, :, None] * z[:, None]).reshape(len(z), z.shape[1] ** 2)]
