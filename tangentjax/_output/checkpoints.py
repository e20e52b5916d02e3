"""The file from which a run resumes, which docs/file-format.md describes."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from tangentjax._active.densities import Known
from tangentjax._active.process import Kernel
from tangentjax._active.state import State
from tangentjax._core import archive
from tangentjax._core.trees import T
from tangentjax._core.version import __version__
from tangentjax._driver import journeys, phases, resuming
from tangentjax._driver.phases import Run, Shape
from tangentjax._driver.request import Request
from tangentjax._evaluation.calls import Calls
from tangentjax._output import identity, migrations, schema
from tangentjax._output.slots import padded, trimmed
from tangentjax._posterior.diagnostics import ATLAS
from tangentjax._tracing.precision import calls_back
from tangentjax._transport.sampler import Journey

R = TypeVar("R", Run, Journey, State)

FORMAT, VERSION = "tangentjax-checkpoint", 7
_TRACED_BY = f"tangentjax {__version__} on JAX {jax.__version__}"


class Attempt(NamedTuple):
    """How a call is being made, after any earlier attempts that it gave up."""

    widened: bool = False  # to float64
    differences: bool = False
    spent: tuple[int, ...] = ()  # the `Calls` of those attempts
    may_learn: bool = True  # whether an emulator may still be tried


def _attempt(header: dict[str, Any]) -> Attempt:
    attempt = Attempt(*header.get("attempt", ()))
    return attempt._replace(spent=tuple(attempt.spent))


def _header(path: str | os.PathLike[str] | None) -> dict[str, Any]:
    is_there = path is not None and Path(path).expanduser().is_file()
    return archive.read(path, FORMAT, VERSION)[0] if path is not None and is_there else {}


def attempt_in(path: str | os.PathLike[str] | None) -> Attempt:
    """The one to go on with."""
    header = _header(path)
    with archive.decoding(path or ""):
        return _attempt(header)


def regime_in(path: str | os.PathLike[str] | None) -> str | None:
    """That of a run which has begun. It stays in it, whatever a new one would choose."""
    header = _header(path)
    return header.get("regime", ATLAS) if header.get("parts") else None


def _filled(blank: T, arrays: dict[str, np.ndarray]) -> T:
    def saved(name: str, blank: jax.Array) -> jax.Array:
        return (
            jax.device_put(padded(arrays[name], blank.shape).astype(blank.dtype)) if name in arrays else blank
        )

    return schema.rebuilt(blank, saved)


def _lessons(_: dict[str, Any], arrays: dict[str, np.ndarray]) -> State:
    blank: Any = np.zeros(())
    kernel = Kernel(blank, blank) if "kernel/metrics" in arrays else None
    state = State(Known(blank, blank, blank), blank, kernel=kernel)
    return schema.rebuilt(state, lambda name, _: arrays[name] if arrays[name].ndim else arrays[name].item())


class Checkpoint:
    """Keeps a file up to date with a run."""

    def __init__(self, path: str | os.PathLike[str], request: Request, attempt: Attempt, regime: str) -> None:
        self._path, self._request, self._regime = Path(path).expanduser(), request, regime
        self._identity, self._attempt = identity.of(request), attempt

    def resume(self) -> Run:
        """The saved run, ready for the present budget, or a new one if there is no file."""
        if (found := self._read(self._decode)) is None:
            return Run()
        return resuming.reopen(self._request, *found)

    def resume_journey(self) -> Journey | None:
        if (found := self._read(lambda _, arrays: _filled(journeys.begin(self._request), arrays))) is None:
            return None
        resuming.refuse_overspent(self._request, found[0].course.calls)
        return journeys.reopen(self._request, *found[:2])

    def resume_lessons(self, is_unchanged: Callable[[State], bool]) -> tuple[State, int] | None:
        """Also gives the budget that the run had."""
        if (found := self._read(_lessons, lambda state: 1 if is_unchanged(state) else None)) is None:
            return None
        state, budget, checks = found
        resuming.refuse_overspent(self._request, Calls(state.spent))
        return state._replace(spent=state.spent + checks.alpha * bool(self._request.budget > budget)), budget

    def _read(
        self,
        decode: Callable[[dict[str, Any], dict[str, np.ndarray]], R],
        check: Callable[[Any], int | None] | None = None,
    ) -> tuple[R, int, Calls] | None:
        """The run, its budget, and the calls that it took to check the model."""
        if not self._path.exists():
            self.save(Run())  # a path that cannot be written fails before any work is done
            return None
        header, arrays = archive.read(self._path, FORMAT, VERSION)
        with archive.decoding(self._path):
            # Another attempt can only be this call's own, which it has just given up.
            if not header["parts"] or _attempt(header) != self._attempt:
                return None
            saved = header["identity"]
            differing = [name for name, digest in self._identity.items() if saved.get(name) != digest]
            is_traced_alike = header.get("traced_by") == _TRACED_BY
        # One model can look different: to another JAX or release, or as foreign code that keeps a count.
        # Then its values decide.
        model = self._request.model
        if is_traced_alike:
            excused = {identity.MODEL} if calls_back(model) else set()
        else:
            excused = {identity.MODEL, identity.PRIOR, identity.RULE, identity.INNER}
        if set(differing) - excused:
            raise self._refusal([name for name in differing if name in saved])
        with archive.decoding(self._path):
            run, budget = decode(header, arrays), int(header["evaluations"])
        finished = isinstance(run, Run) and run.atlas is not None and not run.atlas.monitor.running
        # Foreign code can depend on files and on other processes, which no digest sees.
        checked = bool(differing) or (calls_back(model) and not finished)
        check = check or functools.partial(resuming.check_saved_density, self._request.evaluator)
        calls = check(run) if checked else 0
        if calls is None:
            raise self._refusal([identity.PRIOR] * (identity.PRIOR in differing) + [identity.MODEL])
        return run, budget, Calls(calls)

    def _refusal(self, differing: list[str]) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} is from a run with another {', '.join(differing)}, and has "
            "been left as it is. Repeat that run's call, or give `checkpoint` another path."
        )

    def save(self, run: Run | Journey) -> None:
        parts = [name for name, part in run._asdict().items() if part is not None]
        self._write(parts, {name: trimmed(leaf) for name, leaf in schema.arrays_of(run).items()})

    def save_lessons(self, state: State) -> None:
        self._write(["lessons"], schema.arrays_of(state))

    def _write(self, parts: list[str], arrays: dict[str, Any]) -> None:
        header = {
            "format": FORMAT,
            "version": VERSION,
            "identity": self._identity,
            "traced_by": _TRACED_BY,
            "attempt": self._attempt,
            "regime": self._regime,
            "parts": parts,
            "evaluations": int(self._request.budget),
        }
        archive.write(self._path, header, arrays)

    def _decode(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Run:
        if header["version"] < VERSION:
            header, arrays = migrations.checkpoint_5(header, arrays)

        search, state = phases.blank(self._request, self._shape(arrays))
        return _filled(Run(search, state if "atlas" in header["parts"] else None), arrays)

    def _shape(self, arrays: dict[str, np.ndarray]) -> Shape:
        """The file decides, since the run may have begun under another budget or release."""

        def rows(name: str) -> int:
            return len(arrays.get(f"atlas/{name}", ()))

        def holds(start: str) -> bool:
            return any(f"{name}/".startswith(f"atlas/{start}/") for name in arrays)

        request, scores = self._request, np.shape(arrays.get("atlas/examples/codes/scores", [[]]))[1]
        sizes = request.sizes.at_least(rows("surrogate/charts/centre"), rows("proposal/components/mass"))
        surrogates = tuple(
            each for each in request.engine.surrogates if holds(f"emulator/states/{each.name}")
        )
        return Shape(sizes, surrogates, scores)
