"""The file from which a run resumes, which docs/file-format.md describes."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._atlas import method, resuming
from .._atlas.method import Options, Request, Run
from .._core import archive
from .._core.trees import by_path
from .._target.model import Calls
from .._target.precision import calls_back
from . import identity
from .slots import padded, trimmed

FORMAT, VERSION = "tangentjax-checkpoint", 6
_OLDEST_VERSION = 5  # the first that was released
_EMULATOR, _DECODES = "building/state/emulator/", "building/state/monitor/tuition/decodes"
_ADDED_IN_6 = re.compile("search/(climbs|screened|trials|doubtful|blurred|profiled|ridges/.*)")


class Attempt(NamedTuple):
    """How a call is being made, after any earlier attempts that it gave up."""

    widened: bool = False  # to float64
    differences: bool = False
    spent: tuple[int, ...] = ()  # the `Calls` of those attempts


def _attempt(header: dict[str, Any]) -> Attempt:
    widened, differences, spent = header.get("attempt", Attempt())
    return Attempt(widened, differences, tuple(spent))


def attempt_in(path: str | os.PathLike[str] | None) -> Attempt:
    """The one to go on with."""
    if path is None or not Path(path).expanduser().is_file():
        return Attempt()
    header, _ = archive.read(path, FORMAT, VERSION)
    with archive.decoding(path):
        return _attempt(header)


class Checkpoint:
    """Keeps a file up to date with a run."""

    def __init__(
        self, path: str | os.PathLike[str], request: Request, options: Options, attempt: Attempt
    ) -> None:
        self._path, self._request, self._options = Path(path).expanduser(), request, options
        self._identity, self._attempt = identity.of(request, options), attempt

    def resume(self) -> Run:
        """The saved run, ready for the present budget, or a new one if there is no file."""
        if not self._path.exists():
            self.save(Run())  # a path that cannot be written fails before any work is done
            return Run()
        header, arrays = archive.read(self._path, FORMAT, VERSION)
        with archive.decoding(self._path):
            # Another attempt can only be this call's own, which it has just given up.
            if not header["parts"] or _attempt(header) != self._attempt:
                return Run()
            saved, is_old = header["identity"], header["version"] < VERSION
            differing = [name for name, digest in self._identity.items() if saved.get(name) != digest]
            is_traced_alike = not is_old and header["jax"] == jax.__version__
        if header["version"] < _OLDEST_VERSION:
            raise ValueError(f"The checkpoint {self._path} is from before the first release. Start anew.")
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
            run, budget = self._decode(header, arrays), int(header["evaluations"])
        finished = run.building is not None and not run.building.state.monitor.running
        # Foreign code can depend on files and on other processes, which no digest sees.
        checked = bool(differing) or (calls_back(model) and not finished)
        calls = resuming.check_saved_density(model, run) if checked else 0
        if calls is None:
            raise self._refusal([identity.PRIOR] * (identity.PRIOR in differing) + [identity.MODEL])
        return resuming.reopen(self._request, self._options, run, budget, Calls(calls))

    def _refusal(self, differing: list[str]) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} is from a run with another {', '.join(differing)}, and has "
            "been left as it is. Repeat that run's call, or give `checkpoint` another path."
        )

    def save(self, run: Run) -> None:
        header = {
            "format": FORMAT,
            "version": VERSION,
            "identity": self._identity,
            "jax": jax.__version__,
            "attempt": self._attempt,
            "parts": [name for name, part in run._asdict().items() if part is not None],
            "evaluations": int(method.limits_of(self._request, self._options).evaluations),
        }
        archive.write(self._path, header, {name: trimmed(leaf) for name, leaf in _named(run).items()})

    def _decode(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Run:
        # The file decides, since the run may have begun under another budget.
        may_emulate = any(name.startswith(_EMULATOR) for name in arrays)
        unlimited = dataclasses.replace(self._options.batcher, budget=None)
        for options in (self._options, dataclasses.replace(self._options, batcher=unlimited)):
            shapes = resuming.shapes(self._request, options, may_emulate)
            shapes = Run(
                *(part if name in header["parts"] else None for name, part in shapes._asdict().items())
            )
            shapes = shapes if arrays.get(_DECODES, False) else resuming.without_decoder(shapes)
            likes = _named(shapes)
            if all(np.shape(arrays.get(name, 0))[:1] <= like.shape[:1] for name, like in likes.items()):
                break
        if header["version"] < 6:
            arrays = arrays | {
                name: np.zeros(x.shape) for name, x in likes.items() if _ADDED_IN_6.fullmatch(name)
            }
        leaves = [padded(arrays[name], like.shape).astype(like.dtype) for name, like in likes.items()]
        run = jax.tree.unflatten(
            jax.tree.structure(resuming.with_functions(shapes, None)), jax.device_put(leaves)
        )
        return resuming.with_functions(run, self._request.model)


def _named(run: Run) -> dict[str, Any]:
    return by_path(resuming.with_functions(run, None))
