"""What a run of active learning is given, and all that it knows."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from tangentjax._active.densities import Densities, Known
from tangentjax._active.guess import Guess
from tangentjax._active.particles import Path
from tangentjax._active.process import Kernel


class Caller(Protocol):
    workers: int

    @property
    def pending(self) -> np.ndarray:
        """The points that were sent, and have yet to return."""

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sends these points, and gives those that have returned, with their predictions."""


class Task(NamedTuple):
    seed: tuple[int, ...]
    guess: Guess
    budget: int
    caller: Caller

    @property
    def densities(self) -> Densities:
        return self.guess.densities

    def path(self, log_fit: Callable[[np.ndarray], np.ndarray]) -> Path:
        """From the prior with the guess's bump, to the posterior."""

        def at(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            bump, fit = self.guess.log_bump(theta), np.full(len(theta), -np.inf)
            base = self.densities.log_prior(theta) + bump
            fit[np.isfinite(base)] = log_fit(theta[np.isfinite(base)])
            return np.where(np.isfinite(fit), base, -np.inf), np.where(np.isfinite(fit), fit - bump, 0)

        return at


class State(NamedTuple):
    known: Known
    particles: np.ndarray
    beta: float = 0.0
    floor: float = -np.inf  # nearly the least tempered log density among the particles
    kernel: Kernel | None = None
    turn: int = 0
    spent: int = 0
    audits: np.ndarray = np.zeros((0, 4))  # the turn, a weight, and the true and the foretold squared error
    recalled: int = 0  # calls that a store gave
    searched: float = 0.0  # draws from the prior
    skipped: float = 0.0  # the worst error of a rung that the particles have passed
    reviews: int = 0  # in which the atlas found mass that the particles had not

    def called(self, task: Task, theta: np.ndarray, cost: int) -> "State":
        new = task.densities.known(*task.caller(theta))
        return self._replace(known=self.known.joined(new), spent=self.spent + cost)

    def are_new(self, theta: np.ndarray) -> np.ndarray:
        seen = {row.tobytes() for row in self.known.theta}
        return np.array([row.tobytes() not in seen for row in theta], bool)
