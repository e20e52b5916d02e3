"""Warns early of a run without a budget that would take hours."""

import contextlib
import time
from collections.abc import Iterator

from tangentjax._core.status import warn
from tangentjax._target import blackbox
from tangentjax._target.blackbox import Batch, Outcome, Task
from tangentjax._target.model import FEW_PARAMETERS, Model

_CALLS_FOR_A_PARAMETER = 2000
_LONG_SECONDS = 3600
_SETTLING_SECONDS = 120  # before which compiling may be most of the time
_OPERATIONS_A_SECOND = 1e12  # that hardly any device passes


class Forecast:
    def __init__(self, model: Model, is_wanted: bool) -> None:
        self._model, self._is_wanted, self._start = model, is_wanted, time.monotonic()
        self._calls, self._seconds = 0, 0.0

    def _note(self, seconds: float) -> None:
        """That each evaluation adds so much to the run."""
        calls = _CALLS_FOR_A_PARAMETER * min(self._model.size, FEW_PARAMETERS)
        if self._is_wanted and calls * seconds > _LONG_SECONDS:
            self._is_wanted = False
            cure = "Give `max_evaluations`"
            if self._model.size <= FEW_PARAMETERS:
                cure += ", such as 500: the calls then train an emulator. Give `store` too, to keep them"
            warn(
                f"Without a budget this run may take {calls:,} evaluations or more, which is "
                f"{calls * seconds / 3600:,.0f} hours at the present pace. {cure}."
            )

    @property
    def is_due(self) -> bool:
        return self._is_wanted and time.monotonic() - self._start > _SETTLING_SECONDS

    def after(self, evaluations: int) -> None:
        if evaluations:
            self._note((time.monotonic() - self._start) / evaluations)

    def _timed(self, batch: Batch, tasks: list[Task]) -> Iterator[Outcome]:
        for outcome in batch.outcomes(tasks):
            self._calls, self._seconds = self._calls + 1, self._seconds + outcome.seconds
            # A first call may be loading or compiling, unless it is very slow.
            if self._calls > 4 * batch.workers or self._seconds > _SETTLING_SECONDS:
                self._note(outcome.seconds / batch.workers)
            yield outcome

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Foreign code is timed call by call, since a run's first step alone takes thousands."""
        if (operations := self._model.operations) < float("inf"):
            self._note(operations / _OPERATIONS_A_SECOND)
        with blackbox.answered_by(self._model.alpha.code.foreign if self._is_wanted else (), self._timed):
            yield
