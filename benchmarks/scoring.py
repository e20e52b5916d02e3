"""The score of a weighted sample: its mean Hellinger distance from a reference over all pair histograms."""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

NUM_SAMPLES = 100_000


def pair_histograms(samples, weights, box: np.ndarray) -> np.ndarray:
    """30 x 30 bins for each pair, or 100 for a lone parameter. Tails fall in the outermost bins."""
    samples = np.asarray(samples)
    size = samples.shape[1]
    bins = 100 if size == 1 else 30
    index = (
        np.floor((samples - box[0]) * (bins / (box[1] - box[0]))).clip(0, bins - 1).astype(np.int32).T.copy()
    )
    groups = itertools.combinations(range(size), min(size, 2))
    cells = (np.ravel_multi_index(index[list(group)], (bins,) * len(group)) for group in groups)
    return np.array([np.bincount(cell, weights, minlength=bins ** min(size, 2)) for cell in cells], float)


def mean_distance(first: np.ndarray, second: np.ndarray) -> float:
    first, second = (counts / counts.sum(1, keepdims=True) for counts in (first, second))
    return float(np.sqrt(np.maximum(1 - np.sqrt(first * second).sum(1), 0)).mean())


def sampling_noise(histograms: np.ndarray) -> float:
    """The distance that 100,000 independent draws have from the histograms they are drawn from."""
    rng = np.random.default_rng(1)
    shares = histograms / histograms.sum(1, keepdims=True)
    return float(np.mean([mean_distance(rng.multinomial(NUM_SAMPLES, shares), shares) for _ in range(10)]))


class Reference(NamedTuple):
    box: np.ndarray
    histograms: np.ndarray
    floor: float  # the score of 100,000 independent draws, with the reference's own noise
    pool: np.ndarray  # independent draws, to serve as bases

    @classmethod
    def read(cls, path: Path) -> "Reference":
        with np.load(path) as stored:
            return cls(stored["box"], stored["histograms"], float(stored["floor"]), stored["pool"])

    @classmethod
    def from_weighted(cls, samples: np.ndarray, weights: np.ndarray) -> "Reference":
        """From a large importance sample, whose two halves show its noise."""
        rng = np.random.default_rng(0)
        resampled = samples[rng.choice(len(samples), 200_000, p=weights / weights.sum())]
        box = np.quantile(resampled, [0.0005, 0.9995], axis=0)
        middle = len(samples) // 2
        halves = [
            pair_histograms(samples[part], weights[part], box)
            for part in (slice(middle), slice(middle, None))
        ]
        whole = sum(halves) / weights.sum()
        return cls(
            box, whole, float(np.hypot(sampling_noise(whole), mean_distance(*halves) / 2)), resampled[:2000]
        )

    @property
    def noise(self) -> float:
        return float(np.sqrt(max(self.floor**2 - sampling_noise(self.histograms) ** 2, 0)))

    def base(self, seed: int, count: int = 200) -> np.ndarray:
        return np.random.default_rng(seed).permutation(self.pool)[:count]

    def distance(self, samples, weights=None) -> float:
        return mean_distance(pair_histograms(samples, weights, self.box), self.histograms)

    def score(self, posterior) -> float:
        """In units of the floor."""
        return self.distance(posterior.samples, np.asarray(posterior.weights)) / self.floor
