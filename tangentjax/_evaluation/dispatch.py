"""Calls a dear model point by point, so that each result is kept as it returns and none waits for another.

A `BlackBox` may sit anywhere inside `alpha`. So a point is first run only to learn what it asks of the boxes,
and is run again once their pools have answered.
"""

import contextlib
import itertools
import queue
import statistics
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from tangentjax._core.stages import stage
from tangentjax._target import blackbox, pools
from tangentjax._target.blackbox import Batch, Outcome, Task
from tangentjax._target.model import Model

_SLACK_SECONDS = 1.0
_LAST_WAIT = 10  # usual calls, after which no call is waited for: a dead worker's never returns

_predict = stage(Model.predict)


class Dispatcher:
    """A context in which `keep(theta, prediction)` hears of every call."""

    def __init__(self, model: Model, keep: Callable[[np.ndarray, np.ndarray], None] | None = None) -> None:
        self._model, self.keep = model, keep
        self.workers = model.workers
        self._waiting: dict[bytes, tuple[np.ndarray, set[Hashable]]] = {}  # each point, and what it asked
        self._asked: dict[Hashable, tuple[Batch, Task]] = {}  # by the point that is being run
        self._out: dict[Hashable, Any] = {}  # handles
        self._answers: dict[Hashable, Outcome] = {}
        self._returns: queue.SimpleQueue[tuple[Hashable, Any]] = queue.SimpleQueue()
        self._seconds: list[float] = []
        self._done: list[tuple[np.ndarray, np.ndarray]] = []
        self._failure: Exception | None = None

    @property
    def pending(self) -> np.ndarray:
        return np.reshape([theta for theta, _ in self._waiting.values()], (-1, self._model.size))

    def __enter__(self) -> "Dispatcher":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, _: Any) -> None:
        self._out = {key: handle for key, handle in self._out.items() if not pools.withdraw(handle)}
        if self.keep is not None:
            is_interrupted = error is not None and not isinstance(error, Exception)
            end = time.monotonic() + (not is_interrupted) * _LAST_WAIT * self._patience
            while self._out and self._receive(max(end - time.monotonic(), 0), may_send=False):
                pass

    @property
    def _patience(self) -> float:
        return statistics.median(self._seconds or [0.0]) + _SLACK_SECONDS

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points that have returned, of these and of earlier ones, and their predictions.

        Once half of the workers are idle, the rest get one more usual call's time.
        """
        late, end = set(self._out), np.inf
        self._send({key: asked for point in theta for key, asked in self._run(point).items()})
        while self._out and self._failure is None:
            busy, now = len(self._out.keys() - late), time.monotonic()
            if self._done and busy <= self.workers:
                end = min(
                    end, now + self._patience * (1 if busy <= max(self.workers // 2, 1) else _LAST_WAIT)
                )
            if not self._receive(None if np.isinf(end) else max(end - now, 0)):
                break
        if self._failure is not None:
            raise self._failure
        # The order of returns is chance, and must not steer the run.
        done, self._done = sorted(self._done, key=lambda pair: pair[0].tobytes()), []
        points = np.reshape([point for point, _ in done], (-1, self._model.size))
        return points, np.reshape(
            [each for _, each in done], (len(done), self._model.likelihood.ambient.size)
        )

    def _run(self, theta: np.ndarray) -> dict[Hashable, tuple[Batch, Task]]:
        """Gives what the point still needs of the boxes."""
        self._asked = {}
        with blackbox.answered_by(self._model.alpha.code.foreign, self._answer):
            prediction = np.asarray(_predict(self._model, theta), float)
        used = self._waiting.pop(theta.tobytes(), (theta, set()))[1] | self._asked.keys()
        missing = {key: asked for key, asked in self._asked.items() if key not in self._answers}
        if missing:
            self._waiting[theta.tobytes()] = theta, used
            return missing
        for key in used.difference(*(keys for _, keys in self._waiting.values())):
            self._answers.pop(key, None)
        if self.keep is not None:
            self.keep(theta, prediction)
        self._done.append((theta, prediction))
        return {}

    def _answer(self, batch: Batch, tasks: list[Task]) -> Iterator[Outcome]:
        for task in tasks:
            key = batch, *(leaf.tobytes() for leaf in jax.tree.leaves(task.parameters))
            self._asked[key] = batch, task
            yield self._answers.get(key, Outcome(np.nan))

    def _send(self, wanted: dict[Hashable, tuple[Batch, Task]]) -> None:
        new = [(key, *asked) for key, asked in wanted.items() if key not in self._out]
        new.sort(key=lambda each: (not pools.can_submit(each[1].pool), id(each[1].pool)))
        for pool, group in itertools.groupby(new, lambda each: each[1].pool):
            keys, _, tasks = zip(*group, strict=True)
            if pools.can_submit(pool):
                for key, task in zip(keys, tasks, strict=True):
                    self._out[key] = pools.submit(pool, blackbox.perform, task, self._listener(key))
                continue
            more: dict[Hashable, tuple[Batch, Task]] = {}
            returns = (
                map(blackbox.perform, tasks) if pool is None else pool.map(blackbox.perform, list(tasks))
            )
            for key, returned in zip(keys, returns, strict=True):
                more |= self._take(key, returned)
                if self._failure is not None and pool is None:
                    return
            if self._failure is None:
                self._send({key: asked for key, asked in more.items() if key not in self._answers})

    def _listener(self, key: Hashable) -> Callable[[Any], None]:
        return lambda returned: self._returns.put((key, returned))

    def _receive(self, seconds: float | None, may_send: bool = True) -> bool:
        """Whether a call returned in that time."""
        with contextlib.suppress(queue.Empty):
            key, returned = self._returns.get(timeout=seconds)
            if self._out.pop(key, None) is not None and (more := self._take(key, returned)) and may_send:
                self._send(more)
            return True
        return False

    def _take(self, key: Hashable, returned: Any) -> dict[Hashable, tuple[Batch, Task]]:
        """Runs the points that now have all their answers. A failure is held until the others are kept."""
        more: dict[Hashable, tuple[Batch, Task]] = {}
        try:
            self._answers[key] = outcome = pools.result_of(returned)
            self._seconds.append(outcome.seconds)
            for theta, keys in list(self._waiting.values()):
                if key in keys and keys <= self._answers.keys():
                    more |= self._run(theta)
        except Exception as error:
            self._failure = self._failure or error
        return more
