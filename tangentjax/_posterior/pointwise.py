"""The model at draws from the posterior, datum by datum."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tangentjax._core.stages import stage
from tangentjax._core.trees import float_dtype
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._target.likelihoods.observations import Observation, Report
from tangentjax._target.model import Model
from tangentjax._tracing.probe import call_bytes
from tangentjax._tracing.program import Program, programs_in, vector

_ARRAYS_OF_A_DATUM = 16  # that are alive at once


def _only(fields: tuple[str, ...], observation: Observation) -> Observation:
    """So that the compiler drops the work for the others."""
    others = (x.name for x in dataclasses.fields(observation) if not x.metadata and x.name not in fields)
    dropped: dict[str, Any] = dict.fromkeys(others)
    return dataclasses.replace(observation, **dropped)


def outline(model: Model) -> Report:
    """The shapes of what the model reports."""
    return jax.eval_shape(Model.observe, model, vector(model.size), jax.random.key(0))


def data_of(model: Model) -> list[Observation]:
    """With `data` and `counts` alone, which take no call of the model."""

    def pick(model: Model, theta: jax.Array) -> list[Observation]:
        return [_only(("data", "counts"), x) for x in model.observe(theta, jax.random.key(0)).observations]

    program = Program.trace(pick, model, vector(model.size), effects=False)
    return program.evaluate(np.zeros(model.size, float_dtype()))


def to_working(model: Model, points: Any) -> jax.Array:
    """From the user's (n, layout.size) points."""
    return _to_working(model, np.asarray(points, float_dtype()))


_to_working = stage(lambda model, points: model.domain.wrap(jax.vmap(model.coordinates.from_user)(points)))


def reports(model: Model, theta: Any, key: jax.Array, pick: Callable[[Report], Any]) -> Any:
    """`pick` of the report at each working point, in NumPy. Each takes one call of the model."""
    return jax.device_get(_reports(model, theta, key, pick))


@stage(static=("pick",))
def _reports(model: Model, theta: jax.Array, key: jax.Array, pick: Callable[[Report], Any]) -> Any:
    programs = programs_in((model.likelihood, model.observer and model.observer.held))
    own = _ARRAYS_OF_A_DATUM * sum(x.data.size for x in outline(model).observations) * theta.dtype.itemsize
    return Evaluator(model).map(
        lambda model, row: pick(model.observe(row[0], jax.random.fold_in(key, row[1]))),
        (theta, np.arange(len(theta))),
        extra_bytes=own + max((call_bytes(program.code) for program in programs), default=0),
    )[0]


@dataclasses.dataclass(frozen=True)
class Fields:
    """A `pick` that keeps these fields of each observation."""

    names: tuple[str, ...]

    def __call__(self, report: Report) -> list[Observation]:
        return [_only(self.names, observation) for observation in report.observations]
