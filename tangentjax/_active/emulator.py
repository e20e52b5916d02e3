"""The emulator: which calls it learns from, and how its process gives a prediction and a log fit."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, spatial

from tangentjax._active.densities import Densities, Known
from tangentjax._active.mixture import root_of
from tangentjax._active.process import Kernel, Process, tuned
from tangentjax._core.trees import settings


class Frame(NamedTuple):
    """Whitened coordinates z of embedded points."""

    centre: np.ndarray
    root: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) @ np.linalg.inv(self.root).T


class Emulator(NamedTuple):
    """The prediction is `origin + scores @ basis`, and the process gives the scores."""

    densities: Densities
    frame: Frame
    process: Process
    origin: np.ndarray  # (d,)
    basis: np.ndarray  # (k, d)
    quadratic: tuple[float, np.ndarray] | None  # the log fit at the origin and its slope, if that is all
    radius: float  # in z, of the trust region
    sites: np.ndarray  # z of the calls, with those first where the model is defined
    num_defined: int
    best: np.ndarray  # the scores of the best call
    rows: np.ndarray  # of the calls that it learnt from
    slack: np.ndarray  # of those among them that are good, and zero for the others
    num_good: int  # they come first
    reach: float = np.inf  # from a good call, in the kernel's metric, beyond which it does not cover

    @property
    def metric(self) -> np.ndarray:
        return np.concatenate(self.process.kernel.metrics).T

    def remoteness(self, z: np.ndarray) -> np.ndarray:
        """The distance from the nearest good call, in the kernel's metric."""
        return spatial.distance.cdist(z @ self.metric, self.process.z[: self.num_good] @ self.metric).min(1)

    def z(self, theta: np.ndarray) -> np.ndarray:
        return self.frame(self.densities.embed(theta))

    def covers(self, z: np.ndarray) -> np.ndarray:
        """Whether they lie in the trust region, and the nearest call found the model defined."""
        inside = (z**2).sum(1) <= self.radius**2
        if np.isfinite(self.reach):
            inside &= self.remoteness(z) <= self.reach
        if self.num_defined == len(self.sites):
            return inside
        return inside & (((self.sites**2).sum(1) - 2 * z @ self.sites.T).argmin(1) < self.num_defined)

    def read(self, scores: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The log fit."""
        if self.quadratic is not None:
            return self.quadratic[0] + scores @ self.quadratic[1] - (scores**2).sum(1) / 2
        pieces = np.array_split(np.arange(len(theta)), 1 + len(theta) * len(self.origin) // 2**22)
        fits = [self.densities.log_fit(self.origin + scores[on] @ self.basis, theta[on]) for on in pieces]
        return np.concatenate(fits)

    def log_fit(self, theta: np.ndarray) -> np.ndarray:
        """-inf where it does not cover."""
        z, result = self.z(theta), np.full(len(theta), -np.inf)
        # Small pieces stay in the processor's cache.
        pieces = np.array_split(z, 1 + len(z) * len(self.process.z) // 2**16)
        if len(z) and (on := np.concatenate([self.covers(piece) for piece in pieces])).any():
            result[on] = self.read(np.concatenate([self.process.mean(x) for x in pieces])[on], theta[on])
        return result

    def curvatures(self, samples: np.ndarray) -> np.ndarray:
        """(s,): how fast the prediction's tangent turns along each axis, where the data measure that axis."""
        steps = np.diag(1 / np.linalg.norm(np.linalg.inv(root_of(samples)), axis=0))
        middle = samples[np.argmax(self.log_fit(samples))]
        ahead, here, behind = (self.process.mean(self.z(middle + sign * steps)) for sign in (1, 0, -1))
        first, second = (np.linalg.norm(x, axis=1) for x in ((ahead - behind) / 2, ahead + behind - 2 * here))
        return np.where(first > 0.5, second / np.maximum(first, 0.5), 0) / np.diag(steps)

    def doubts(self, theta: np.ndarray, explained: np.ndarray, count: int, may_hope: bool) -> np.ndarray:
        """(n, 2 count) errors that the log fit may have, after those of the nearest calls when left out."""
        z, process = self.z(theta), self.process
        distances = spatial.distance.cdist(z @ self.metric, process.z @ self.metric, "sqeuclidean")
        count = min(count, len(process.z))
        nearest = np.argpartition(distances, count - 1, 1)[:, :count]
        # Among calls that were fitted loosely, a prediction is as loose.
        variance = process.variance(z, explained, self.slack[nearest].mean(1))
        scores, deviation = process.mean(z), np.sqrt(variance)[:, None]
        changes = (sign * deviation * process.innovations[each] for each in nearest.T for sign in (1, -1))
        fits = np.transpose([self.read(scores + change, theta) for change in changes])
        if may_hope:  # an error of that size may point just at the best fit, and so hide a mode
            size = deviation * np.linalg.norm(process.innovations, axis=1)[nearest].mean(1, keepdims=True)
            way = self.best - scores
            share = np.minimum(size / (np.linalg.norm(way, axis=1, keepdims=True) + 1e-300), 1)
            fits[:, 1] = self.read(scores + share * way, theta)
        if self.num_defined < len(self.sites):
            nearest = np.argsort(spatial.distance.cdist(z, self.sites), 1)[:, :count]
            fits[:, ::2][nearest >= self.num_defined] = -np.inf
        return np.nan_to_num(fits - self.read(scores, theta)[:, None], nan=-1e30, neginf=-1e30)


@settings
class Teacher:
    """Distances are between predictions, in units of the median one among the calls that are good."""

    terms: int = 2  # of the kernel
    slack_from: float = 2.0  # the distance beyond which a call need not be fitted closely
    farthest: float = 8.0  # beyond which it counts only among the particles, and as if it were at this one
    most_points: int = 2500
    tuning_points: tuple[int, int] = (320, 1000)  # half of the calls, but within these
    tuning_steps: int = 25
    most_scores: int = 96
    neglected: float = 1e-9  # the share of the predictions' variance that the scores may leave out
    trust: float = 1.5  # the trust region's radius, over that of the particles and the good calls
    reach: float = 3.0  # of a result from the good calls, over the gap between most of them
    least_reach: float = 0.5  # in the kernel's lengths

    def teach(
        self,
        rng: np.random.Generator,
        densities: Densities,
        known: Known,
        height: np.ndarray,
        particles: np.ndarray,
        kernel: Kernel | None,
    ) -> tuple[Emulator, Kernel]:
        """`height` is each call's log density above the particles' floor. `kernel` is of embedded points."""
        sites, is_defined = densities.embed(known.theta), np.isfinite(known.log_fit)
        size = sites.shape[1]
        order = np.argsort(-np.where(is_defined, height, -np.inf), kind="stable")[: is_defined.sum()]
        good = order[: max(2 * size + 2, (height > 0).sum())]
        cloud = densities.embed(particles)
        cloud = np.r_[cloud, np.resize(sites[good], (len(cloud) // 4, size))]
        frame = Frame(cloud.mean(0), root_of(cloud))
        z, extent = frame(sites), np.linalg.norm(frame(cloud), axis=1).max()

        best = order[np.argmax(known.log_fit[order])]
        changes = np.clip(known.predictions[order] - known.predictions[best], -1e100, 1e100)
        features = densities.whitened(known.predictions[best], known.theta[best], changes)
        middle = np.median(features[: min(len(good), 64)], 0)
        distance = np.linalg.norm(features - middle, axis=1)
        # Where most calls lie on one plateau, the best ones set the scale.
        leading = np.argsort(-known.log_fit[good])[: max(len(good) // 4, 2)]
        typical = max(np.median(distance[: len(good)]), np.quantile(distance[leading], 0.8) / 2)
        distance /= typical or distance.max() or 1.0
        is_used = (distance < self.farthest) | (np.linalg.norm(z[order], axis=1) < self.trust * extent)
        used = np.flatnonzero(is_used & (np.linalg.norm(z[order], axis=1) < self.farthest * extent))
        used = used[: self.most_points]
        shrink = 1 / np.maximum(distance[used, None] / self.farthest, 1)
        slack = np.maximum(np.minimum(distance[used], 2 * self.farthest) / self.slack_from - 1, 0) ** 4
        scores, basis = self._principal(shrink * features[used], shrink * changes[used])

        own, mean = z[order[used]], np.median(scores, 0)
        origin, scores = known.predictions[best] + mean @ basis, scores - mean
        kernel = self._kernel(rng, frame, kernel, own, scores, slack)
        quadratic = None
        if densities.is_quadratic:
            residual = densities.residual(origin, known.theta[best])
            directions = densities.whitened(origin, known.theta[best], basis)
            quadratic = -residual @ residual / 2, -directions @ residual
        emulator = Emulator(
            densities,
            frame,
            Process(kernel, own, scores, slack),
            origin,
            basis,
            quadratic,
            self.trust * extent,
            np.r_[z[is_defined], z[~is_defined & (np.linalg.norm(z, axis=1) < 2 * self.trust * extent)]],
            len(order),
            -mean,
            order[used],
            slack * (used < len(good)),
            max(int((used < len(good)).sum()), 1),
        )
        return emulator, kernel._replace(metrics=kernel.metrics @ np.linalg.inv(frame.root))

    def confined(self, emulator: Emulator, times: float = 1.0) -> Emulator:
        """To the neighbourhood of the good calls. Mass that it shows elsewhere is a guess, and no result."""
        good = emulator.process.z[: emulator.num_good] @ emulator.metric
        apart = spatial.KDTree(good).query(good, [2])[0] if len(good) > 1 else 0
        return emulator._replace(reach=times * max(self.reach * np.quantile(apart, 0.9), self.least_reach))

    def _principal(self, features: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores on the features' principal axes, and the change of the prediction along each."""
        if features.shape[1] > len(features):
            variances, left = linalg.eigh(features @ features.T)
            left, sizes = left[:, ::-1], np.sqrt(np.maximum(variances[::-1], 0))
        else:
            left, sizes, _ = linalg.svd(features, full_matrices=False)
        count = np.clip((sizes**2 > self.neglected * sizes[0] ** 2).sum(), 1, self.most_scores)
        left, sizes = left[:, :count], sizes[:count]
        return left * sizes, (left / np.where(sizes > 0, sizes, np.inf)).T @ changes

    def _kernel(
        self,
        rng: np.random.Generator,
        frame: Frame,
        last: Kernel | None,
        z: np.ndarray,
        scores: np.ndarray,
        slack: np.ndarray,
    ) -> Kernel:
        """The better of the last one and a new guess, after each has been tuned."""
        least, most = self.tuning_points
        some = rng.permutation(len(z))[: np.clip(len(z) // 2, least, most)]
        axes = frame.root / np.linalg.norm(frame.root, axis=1, keepdims=True)
        starts = [] if last is None else [last._replace(metrics=last.metrics @ frame.root)]
        # With many points a guess takes long, and does not catch up.
        starts += [Kernel.guess(rng, axes, self.terms)] * (last is None or len(some) <= 1.5 * least)
        steps = round(self.tuning_steps * (3 if last is None else np.clip(least / len(some), 1, 3)))
        results = (tuned(each, z[some], scores[some], slack[some], steps) for each in starts)
        return min(results, key=lambda result: result[1])[0]
