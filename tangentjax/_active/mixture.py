"""A mixture of Student's laws, fitted to points by expectation maximisation."""

from typing import NamedTuple

import numpy as np
from scipy import special

_DEGREES = 12.0


class Mixture(NamedTuple):
    shares: np.ndarray  # (k,)
    means: np.ndarray  # (k, s)
    roots: np.ndarray  # (k, s, s), lower triangular

    @classmethod
    def seeded(cls, rng: np.random.Generator, points: np.ndarray, count: int) -> "Mixture":
        """By k-means++ in whitened coordinates (Arthur and Vassilvitskii 2007)."""
        root = root_of(points)
        z, nearest, chosen = np.linalg.solve(root, (points - points.mean(0)).T).T, np.ones(len(points)), []
        for _ in range(count):
            chosen.append(rng.choice(len(z), p=nearest / nearest.sum()))
            distances = ((z - z[chosen[-1]]) ** 2).sum(1) + 1e-12
            nearest = np.minimum(nearest, distances) if len(chosen) > 1 else distances
        return cls(np.full(count, 1 / count), points[chosen], np.tile(root / 2, (count, 1, 1)))

    def log_parts(self, points: np.ndarray) -> np.ndarray:
        (count, size), inverse = self.means.shape, np.linalg.inv(self.roots)
        offsets = np.einsum("kij,kj->ki", inverse, self.means - self.means[0])
        z = (points - self.means[0]) @ inverse.reshape(-1, size).T - offsets.ravel()
        z = z.reshape(len(points), count, size)
        constant = special.gammaln((_DEGREES + size) / 2) - special.gammaln(_DEGREES / 2)
        constant += np.log(np.diagonal(inverse, 0, 1, 2)).sum(1) - size / 2 * np.log(_DEGREES * np.pi)
        tails = np.log1p(np.einsum("nki,nki->nk", z, z) / _DEGREES)
        return np.log(self.shares) + constant - (_DEGREES + size) / 2 * tails

    def steps(self, rng: np.random.Generator, which: np.ndarray) -> np.ndarray:
        """A draw from each of these components, less its mean."""
        z = rng.standard_normal((len(which), self.means.shape[1]))
        z /= np.sqrt(rng.chisquare(_DEGREES, (len(which), 1)) / _DEGREES)
        return np.einsum("nij,nj->ni", self.roots[which], z)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        which = rng.choice(len(self.shares), count, p=self.shares)
        return self.means[which] + self.steps(rng, which)

    def refitted(self, points: np.ndarray, steps: int) -> "Mixture":
        """As if the components were normal, so that the tails come out heavier than the points'."""
        size, least = points.shape[1], 1e-5 * root_of(points)
        for _ in range(steps):
            belonging = special.softmax(self.log_parts(points), 1).T
            belonging = belonging[belonging.sum(1) > min(2.0, belonging.sum(1).max() / 2)]
            mass = belonging.sum(1)
            means = belonging @ points / mass[:, None]
            near = [each > 1e-3 * each.max() for each in belonging]
            offsets = (
                (points[on] - mean, own[on]) for mean, own, on in zip(means, belonging, near, strict=True)
            )
            scatters = np.array([(x.T * own) @ x for x, own in offsets])
            # A component of few points borrows the shape of the others.
            pooled = scatters.sum(0) / mass.sum() + least @ least.T
            covariances = (scatters + size / 4 * pooled) / (mass + size / 4)[:, None, None]
            covariances *= 1 + 1e-12 * np.eye(size)
            self = Mixture(mass / mass.sum(), means, np.linalg.cholesky(0.92 * covariances))
        return self


def log_total(parts: np.ndarray) -> np.ndarray:
    """Of each row of finite logarithms, several times as fast as SciPy's."""
    top = parts.max(1)
    return top + np.log(np.exp(parts - top[:, None]).sum(1))


def root_of(points: np.ndarray) -> np.ndarray:
    """Of their covariance, which is kept from being singular."""
    spread = points.std(0) + 1e-13 * np.abs(points).max(0) + 1e-150
    z = (points - points.mean(0)) / spread
    return spread[:, None] * np.linalg.cholesky(z.T @ z / len(z) + 1e-12 * np.eye(len(spread)))
