"""One line of progress, written from Python between compiled stages."""

import sys
import time
from typing import Any

import jax
from tqdm import tqdm

from tangentjax._core.stages import inside_trace
from tangentjax._core.trees import PyTree

_PATIENCE_SECONDS = 2.0


class _Line(tqdm):
    monitor_interval = 0  # tqdm would leave a thread running


class Progress:
    """Shown if `wanted` is true; if it is None, on a terminal or in a notebook once a run proves long."""

    def __init__(self, wanted: bool | None) -> None:
        watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._wanted, self._enabled = wanted, watched if wanted is None else wanted
        self._start = time.monotonic()
        self._line: tqdm | None = None

    def is_due(self) -> bool:
        """Whether a line would be shown now, and so is worth making."""
        return self._enabled and bool(self._wanted or time.monotonic() - self._start >= _PATIENCE_SECONDS)

    def __call__(self, stage: str, after: PyTree = None) -> None:
        """Names the stage that begins once the arrays in `after` are ready."""
        if not self._enabled or inside_trace(after):
            return
        jax.block_until_ready(after)
        if not self.is_due():
            return
        text = f"tangentjax [{tqdm.format_interval(time.monotonic() - self._start)}] {stage}"
        if self._line is None:
            self._line = _Line(desc=text, bar_format="{desc}", leave=bool(self._wanted))
        self._line.set_description_str(text)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: Any) -> None:
        if self._line is not None:
            self._line.close()
