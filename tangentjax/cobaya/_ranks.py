"""Cobaya's MPI processes as a pool. Each has its own model, so only points and results travel."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from cobaya import mpi

from tangentjax._target.blackbox import Outcome, Task, perform


class Ranks:
    """A context on the first process, while the others `serve`."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], slow: np.ndarray) -> None:
        self._function, self._slow = function, slow
        self.size = mpi.size()

    def __enter__(self) -> "Ranks":
        return self

    def __exit__(self, *_: Any) -> None:
        mpi.scatter([None] * self.size)

    def serve(self) -> None:
        while (points := mpi.scatter()) is not None:
            self._work(points)

    def _work(self, points: list[np.ndarray]) -> list[list[Outcome]]:
        return mpi.gather([perform(Task(self._function, point)) for point in points])

    def map(self, _: Any, tasks: Sequence[Task]) -> Iterator[Outcome]:
        """Points that share their slow parameters go to one process, which has the theory in its cache."""
        points = (task.parameters for task in tasks)
        groups = [list(group) for _, group in itertools.groupby(points, lambda x: x[self._slow].tobytes())]
        for start in range(0, len(groups), self.size):
            wave = groups[start : start + self.size]
            for outcomes in self._work(mpi.scatter(wave + [[]] * (self.size - len(wave)))):
                yield from outcomes
