"""The file from which a run resumes, which docs/file-format.md describes."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._atlas import method, resuming
from .._atlas.method import Options, Request, Run
from .._core import archive
from .._core.trees import by_path
from .._target.model import Calls
from . import identity
from .slots import padded, trimmed

FORMAT, VERSION = "tangentjax-checkpoint", 5
_EMULATOR, _DECODES = "building/state/emulator/", "building/state/monitor/tuition/decodes"
# The records that each version added. In an older file they start from zeros.
_ADDED_IN = {
    2: ("building/state/totals/scatter/",),
    3: ("building/state/monitor/tuition/", _EMULATOR),
    4: (_DECODES,),
    5: ("building/state/monitor/tuition/widened", "building/state/emulator/wide/"),
}


class Checkpoint:
    """Keeps a file up to date with a run."""

    def __init__(self, path: str | os.PathLike[str], request: Request, options: Options) -> None:
        self._path, self._request, self._options = Path(path).expanduser(), request, options
        self._identity = identity.of(request, options)

    def resume(self) -> Run:
        """The saved run, ready for the present budget, or a new one if there is no file."""
        if not self._path.exists():
            self.save(Run())  # a path that cannot be written fails before any work is done
            return Run()
        header, arrays = archive.read(self._path, FORMAT, VERSION)
        with archive.decoding(self._path):
            if not header["parts"]:
                return Run()
            differing = [
                name for name, digest in self._identity.items() if header["identity"][name] != digest
            ]
        if set(differing) - {identity.MODEL}:
            raise self._refusal(differing)
        with archive.decoding(self._path):
            run, budget = self._decode(header, arrays), int(header["evaluations"])
        # One model can look different from outside, as when it keeps a count. Then its value decides.
        model = self._request.model
        finished = run.building is not None and not run.building.state.monitor.running
        checked = bool(differing) or (identity.calls_foreign_code(model) and not finished)
        if checked and not resuming.has_saved_density(model, run):
            raise self._refusal([identity.MODEL])
        return resuming.reopen(self._request, self._options, run, budget, Calls(int(checked)))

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
            "parts": [name for name, part in run._asdict().items() if part is not None],
            "evaluations": int(method.limits_of(self._request, self._options).evaluations),
        }
        archive.write(self._path, header, {name: trimmed(leaf) for name, leaf in _named(run).items()})

    def _decode(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Run:
        lacking = sum((added for version, added in _ADDED_IN.items() if version > header["version"]), ())
        # The file decides, since the run may have begun under another budget.
        may_emulate = any(name.startswith(_EMULATOR) for name in (*arrays, *lacking))
        shapes, parts = resuming.shapes(self._request, self._options, may_emulate), header["parts"]
        shapes = Run(*(part if name in parts else None for name, part in shapes._asdict().items()))
        if not arrays.get(_DECODES, False):
            shapes = resuming.without_decoder(shapes)
        leaves = [
            (np.zeros(like.shape) if name.startswith(lacking) else padded(arrays[name], like.shape)).astype(
                like.dtype
            )
            for name, like in _named(shapes).items()
        ]
        run = jax.tree.unflatten(
            jax.tree.structure(resuming.with_functions(shapes, None)), jax.device_put(leaves)
        )
        return resuming.with_functions(run, self._request.model)


def _named(run: Run) -> dict[str, Any]:
    return by_path(resuming.with_functions(run, None))
