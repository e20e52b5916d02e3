"""Sequential Monte Carlo (Del Moral, Doucet and Jasra 2006) on the densities exp(base + beta * gain)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from tangentjax._active.mixture import Mixture, log_total
from tangentjax._core.trees import settings

Path = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # the base, or -inf, and a finite gain


class Rung(NamedTuple):
    beta: float
    theta: np.ndarray
    base: np.ndarray
    gain: np.ndarray
    log_mass: float = 0.0  # over that of the ladder's first rung

    @property
    def floor(self) -> float:
        """Nearly the least of its tempered log densities."""
        return np.quantile(self.base + self.beta * self.gain, 0.02)


def stratified(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    ends = np.cumsum(weights)
    return np.searchsorted(ends, ends[-1] * (np.arange(count) + rng.random()) / count)


@settings
class Tempering:
    particles: int = 1024
    components: int = 12
    sweeps: int = 4  # in a turn, each of one independent step and two of a random walk
    overlap: float = 0.4  # the effective share of a rung's particles on the next
    most_rungs: int = 14
    generations: int = 30

    def moved(self, rng: np.random.Generator, path: Path, rung: Rung, turns: int = 1) -> Rung:
        """Metropolis steps. Each half of the particles takes its proposals from a mixture of the other.

        One that was fitted to the particles themselves would drive them out of a tail or a small mode.
        """
        theta, base, gain = (np.array(each) for each in rung[1:4])
        halves = np.split(np.arange(len(theta)), 2)  # copies lie side by side, and so in one half
        for _ in range(turns):
            for own, other in (halves, halves[::-1]):
                mixture = Mixture.seeded(rng, theta[other], self.components).refitted(theta[other], 5)
                half = Rung(rung.beta, theta[own], base[own], gain[own])
                _, theta[own], base[own], gain[own], _ = self._swept(rng, path, half, mixture)
        return rung._replace(theta=theta, base=base, gain=gain)

    def _swept(self, rng: np.random.Generator, path: Path, rung: Rung, mixture: Mixture) -> Rung:
        """A random walk takes the shape of a component that the particle belongs to."""
        (beta, theta, base, gain, _), (count, size) = rung, rung.theta.shape
        parts, rows = mixture.log_parts(theta), np.arange(count)
        for is_independent in (False, True, False) * self.sweeps:
            which = (parts + rng.gumbel(size=parts.shape)).argmax(1)
            lengths = 3 / size**0.5 * 0.03 ** rng.random((count, 1)) ** 2
            new = mixture.draw(rng, count) if is_independent else theta + lengths * mixture.steps(rng, which)
            new_parts, (new_base, new_gain) = mixture.log_parts(new), path(new)
            ratio = new_base - base + beta * (new_gain - gain) + log_total(parts) - log_total(new_parts)
            ratio += 0 if is_independent else new_parts[rows, which] - parts[rows, which]
            taken = ratio > -rng.exponential(size=count)
            theta, parts = np.where(taken[:, None], new, theta), np.where(taken[:, None], new_parts, parts)
            base, gain = np.where(taken, new_base, base), np.where(taken, new_gain, gain)
        return Rung(beta, theta, base, gain)

    def settled(
        self, rng: np.random.Generator, path: Path, theta: np.ndarray, beta: float, turns: int
    ) -> Rung:
        """From any points, of which one at least has density."""
        base, gain = path(theta)
        kept = stratified(rng, np.isfinite(base), self.particles)
        return self.moved(rng, path, Rung(beta, theta[kept], base[kept], gain[kept]), turns)

    def ladder(self, rng: np.random.Generator, path: Path, rung: Rung, stop: float) -> list[Rung]:
        """From this rung towards beta = 1, by way of beta = `stop`."""
        rungs = [rung]
        while rung.beta < 1 and len(rungs) < self.most_rungs:
            goal = stop if rung.beta < stop else 1.0
            step = self._step(rung.gain - rung.gain.max(), goal - rung.beta)
            log_weights = step * rung.gain
            kept = stratified(rng, special.softmax(log_weights), self.particles)
            log_mass = rung.log_mass + special.logsumexp(log_weights) - np.log(len(log_weights))
            beta = goal if step == goal - rung.beta else rung.beta + step
            rung = Rung(beta, rung.theta[kept], rung.base[kept], rung.gain[kept], log_mass)
            rungs.append(rung := self.moved(rng, path, rung))
        return rungs

    def peak(self, rng: np.random.Generator, path: Path, rung: Rung) -> tuple[np.ndarray, float]:
        """The highest point of the posterior that differential evolution finds, and its log density."""
        order = np.argsort(-rung.base - rung.gain)[: self.particles // 8]
        theta, height = rung.theta[order], (rung.base + rung.gain)[order]
        for _ in range(self.generations):
            first, second = rng.permutation(theta), rng.permutation(theta)
            new = theta + 0.6 * (theta[height.argmax()] - theta + first - second)
            is_higher = (new_height := np.add(*path(new))) > height
            theta, height = np.where(is_higher[:, None], new, theta), np.maximum(height, new_height)
        return theta[height.argmax()], height.max()

    def _step(self, gain: np.ndarray, most: float) -> float:
        def excess(log_step: float) -> float:
            weights = np.exp(np.exp(log_step) * gain)
            return weights.mean() ** 2 / (weights**2).mean() - self.overlap

        return most if excess(np.log(most)) >= 0 else np.exp(optimize.brentq(excess, -700, np.log(most)))
