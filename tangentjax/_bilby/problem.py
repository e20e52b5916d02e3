"""A bilby likelihood as functions of the coordinates, in this process or in a pool's."""

import contextlib
import dataclasses
import multiprocessing
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from tangentjax._bilby.space import Space

Point = Mapping[str, Any]  # one coordinate for each sampled parameter
_IMPOSSIBLE = -1e300  # bilby writes minus infinity as the most negative float


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The likelihood is never called where the constraints fail, just as under bilby's own samplers."""

    space: Space
    likelihood: Any
    fixed: dict[str, Any]
    log_likelihood_of: Callable[[np.ndarray], Any]  # of the sampled parameters' values

    def log_likelihood(self, point: Point) -> float:
        value = float(np.asarray(self._call(self.log_likelihood_of, point, -np.inf)).item())
        return -np.inf if value < _IMPOSSIBLE else value

    def prediction(self, point: Point) -> np.ndarray:
        """What an analytic likelihood's `func` gives, broadcast against the data."""
        likelihood = self.likelihood

        def predict(values: np.ndarray) -> Any:
            parameters = self.fixed | dict(zip(self.space.keys, values, strict=True))
            return likelihood.func(
                likelihood.x, **likelihood.model_parameters(parameters), **likelihood.kwargs
            )

        return np.asarray(self._call(predict, point, np.nan)) + np.zeros(np.shape(likelihood.y))

    def _call(self, function: Callable[[np.ndarray], Any], point: Point, forbidden: float) -> Any:
        values = self.space.values(self.space.stacked(point)[None])
        if not (np.isfinite(values).all() and self.space.satisfies(values)[0]):
            return forbidden
        try:
            return function(values[0])
        except Exception as error:
            error.add_note(
                f"bilby's parameters were {dict(zip(self.space.keys, values[0].tolist(), strict=True))}."
            )
            raise


@dataclasses.dataclass(frozen=True)
class Workers:
    """The problem's two functions, in the form in which `pool` is to call them."""

    log_likelihood: Callable[[Point], float]
    prediction: Callable[[Point], np.ndarray]
    pool: Any = None


@contextlib.contextmanager
def workers_for(problem: Problem, pool: Any, count: int | None) -> Iterator[Workers]:
    """Uses the given pool, or else one of `count` processes, each of which gets the problem only once."""
    if pool is not None or (count or 1) <= 1:
        yield Workers(problem.log_likelihood, problem.prediction, pool)
        return
    with multiprocessing.Pool(count, _install, (problem,)) as pool:
        yield Workers(partial(_in_worker, "log_likelihood"), partial(_in_worker, "prediction"), pool)


_installed: list[Problem] = []


def _install(problem: Problem) -> None:
    _installed[:] = [problem]


def _in_worker(function: str, point: Point) -> Any:
    return getattr(_installed[0], function)(point)
