"""A plain call mends what it can: it starts again in float64, or with finite differences."""

import contextlib
import copy
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from tangentjax._core.stages import inside_trace
from tangentjax._core.status import Fault, FaultError, raise_if_fatal
from tangentjax._core.trees import PyTree, float_dtype
from tangentjax._evaluation.calls import Calls
from tangentjax._evaluation.evaluator import Evaluator
from tangentjax._output.checkpoints import Attempt, attempt_in
from tangentjax._search.region import Region
from tangentjax._target.model import Model
from tangentjax._target.target import Target
from tangentjax._tracing import precision
from tangentjax._tracing.program import programs_in

T = TypeVar("T")

# What float32 can cause, by rounding or by overflow.
_OF_FLOAT32 = (
    Fault.ROUNDING
    | Fault.NO_WEIGHT
    | Fault.NO_DENSITY
    | Fault.NO_DERIVATIVES
    | Fault.INIT_NOT_FINITE
    | Fault.BASE_NOT_FINITE
)
_SUSPECTS = 64  # points at which a model that raised is tried, to name one


class NoEmulatorError(FaultError):
    """A trial of the emulator was flagged."""


class _EmulatorPrecisionError(FaultError):
    """A Gaussian process cancels more digits than float32 has."""


def insist_for_emulator() -> None:
    if float_dtype() == np.float32:
        raise _EmulatorPrecisionError(int(Fault.ROUNDING))


def recovering(
    run: Callable[[Target, Attempt], T],
    target: Target,
    inputs: PyTree,
    checkpoint: str | os.PathLike[str] | None = None,
) -> T:
    """`run` raises a `FaultError` where it gives up. Under a trace it cannot, and is only flagged."""
    if inside_trace((target, inputs)):
        return run(target, Attempt())
    attempt, error = attempt_in(checkpoint), None
    while True:
        try:
            return _attempted(run, target, attempt)
        except NoEmulatorError as fault:
            spent = tuple(map(int, Calls(*attempt.spent).plus(fault.calls)))
            attempt = attempt._replace(may_learn=False, spent=spent)
        except precision.NarrowModelError:
            if isinstance(error, _EmulatorPrecisionError):
                attempt, error = attempt._replace(widened=False, may_learn=False), None
                continue
            if error is None or error.status & Fault.ROUNDING:
                raise
            raise error from None
        except FaultError as fault:
            error, spent = fault, tuple(map(int, Calls(*attempt.spent).plus(Calls(*fault.calls))))
            if (
                fault.status & Fault.NO_DERIVATIVES
                and target._derivatives == "auto"
                and not attempt.differences
            ):
                attempt = attempt._replace(differences=True, spent=spent)
            elif fault.status & _OF_FLOAT32 and float_dtype() == np.float32 and not attempt.widened:
                attempt = attempt._replace(widened=True, spent=spent)
            else:
                raise


def _attempted(run: Callable[[Target, Attempt], T], target: Target, attempt: Attempt) -> T:
    calls_back = not target._models or precision.calls_back(list(target._models.values()))
    if attempt.differences:
        target = copy.copy(target)
        target._derivatives = "differences"
    if not attempt.widened or float_dtype() == np.float64:
        return run(target, attempt)
    with precision.in_float64(calls_back):
        return precision.exported(run(target, attempt))


def insist_on_precision(status: Any, calls: Any = (), traced: PyTree = None) -> None:
    """Gives up a plain run that failed, or that float64 would mend."""
    if inside_trace((status, traced)):
        return
    raise_if_fatal(status, calls=calls)
    if float_dtype() == np.float32 and int(status) & Fault.ROUNDING:
        raise FaultError(int(Fault.ROUNDING), calls=calls)


def insist_for_foreign_code(model: Model, traced: PyTree, checkpoint: Any = None) -> None:
    """Foreign code computes in float64 and may be dear, so it is not tried in float32, unless a file was."""
    is_new = checkpoint is None or not os.path.exists(os.path.expanduser(checkpoint))
    if is_new and (model.is_double or any(program.code.foreign for program in programs_in(model))):
        insist_on_precision(np.int32(Fault.ROUNDING), traced=(model, traced))


@contextlib.contextmanager
def explaining_failures(model: Model, start: jax.Array) -> Iterator[None]:
    """For a block that waits for its results. A check inside a JAX model raises without saying where."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if "callback" not in str(error).lower():
            raise
        if any(program.code.foreign for program in programs_in(model)) or not precision.calls_back(model):
            raise
        raise ValueError(
            f"The model raised an error {_where_it_fails(model, start)}. The search tries points all over "
            "the prior, so the model must return NaN where it fails. For diffrax, pass `throw=False` to "
            "diffeqsolve. The error itself is shown above."
        ) from error


def _where_it_fails(model: Model, start: jax.Array) -> str:
    unit = np.random.default_rng(0).random((_SUSPECTS, model.size)).astype(start.dtype)
    for theta in (start, *Region.of(model.prior, start).at(unit)):
        try:
            jax.block_until_ready(Evaluator(model).log_densities(theta[None]))
        except (RuntimeError, ValueError):
            return f"at {model.layout.in_words(np.asarray(model.coordinates.to_free(theta)))}"
    return "at some parameters"
