"""One line of progress, written from Python between compiled stages."""

import sys
import time
from typing import Any

import jax

from .stages import inside_trace
from .trees import PyTree

_PATIENCE_SECONDS = 2.0


class Progress:
    """Shown if `wanted` is true; if it is None, on a terminal or in a notebook once a run proves long."""

    def __init__(self, wanted: bool | None) -> None:
        watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._enabled = watched if wanted is None else wanted
        self._patience = _PATIENCE_SECONDS if wanted is None else 0.0
        self._keep_line = bool(wanted)
        self._start = time.monotonic()
        self._width = 0

    def is_due(self) -> bool:
        """Whether a line would be shown now, and so is worth making."""
        return self._enabled and time.monotonic() - self._start >= self._patience

    def __call__(self, stage: str, after: PyTree = None) -> None:
        """Names the stage that begins once the arrays in `after` are ready."""
        if not self._enabled or inside_trace(after):
            return
        jax.block_until_ready(after)
        elapsed = time.monotonic() - self._start
        if elapsed >= self._patience:
            line = f"tangentjax [{elapsed:4.0f} s] {stage}"
            self._write("\r" + line.ljust(self._width))
            self._width = len(line)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: Any) -> None:
        if self._width:
            self._write("\n" if self._keep_line else "\r" + " " * self._width + "\r")

    @staticmethod
    def _write(text: str) -> None:
        print(text, end="", file=sys.stderr, flush=True)
