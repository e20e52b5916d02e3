"""The file that keeps every call of a model: an SQLite database, which docs/file-format.md describes."""

import contextlib
import json
import os
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

VERSION = 1
_APPLICATION = int.from_bytes(b"tjax")
_LOCK_SECONDS = 600
_TABLES = (
    "CREATE TABLE model (parameters TEXT NOT NULL, outputs INTEGER NOT NULL)",
    "CREATE TABLE calls (id INTEGER PRIMARY KEY, family INTEGER NOT NULL, parameters BLOB NOT NULL, "
    "prediction BLOB NOT NULL, checksum INTEGER NOT NULL)",
    "CREATE TABLE searches (family INTEGER NOT NULL, skipped REAL NOT NULL)",
)


class Stored(NamedTuple):
    families: np.ndarray  # (n,): calls of one family are known to be of one model
    parameters: np.ndarray  # (n, len(names)), the user's
    predictions: np.ndarray  # (n, outputs)


class Store:
    """A context. Nothing is written to a file that is there, except by `add` and `add_search`."""

    def __init__(self, path: str | os.PathLike[str], names: tuple[str, ...], outputs: int) -> None:
        self.path, self._model = Path(path).expanduser(), (json.dumps(names), outputs)
        self._sizes = len(names), outputs

    def __enter__(self) -> "Store":
        if self.path.is_dir():
            raise IsADirectoryError(f"The store {self.path} is a folder. Add a file name.")
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"The folder of the store {self.path} does not exist. Make it first.")
        with self._explaining(), contextlib.ExitStack() as stack:
            self._db = stack.enter_context(
                contextlib.closing(sqlite3.connect(self.path, timeout=_LOCK_SECONDS))
            )
            with self._db:
                self._db.execute("BEGIN IMMEDIATE")  # another process may be making it too
                if self.path.stat().st_size == 0:
                    self._create()
                self._check()
            stack.pop_all()
        return self

    def __exit__(self, *_: Any) -> None:
        self._db.close()

    def _create(self) -> None:
        for statement in (
            *_TABLES,
            f"PRAGMA application_id = {_APPLICATION}",
            f"PRAGMA user_version = {VERSION}",
        ):
            self._db.execute(statement)
        self._db.execute("INSERT INTO model VALUES (?, ?)", self._model)

    def _check(self) -> None:
        application, version, health = (
            self._db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "quick_check")
        )
        if application != _APPLICATION:
            raise self.refusal("is not a tangentjax store")
        if version > VERSION:
            raise ValueError(
                f"The store {self.path} has format version {version}, which is newer than the {VERSION} that "
                "this release reads. Upgrade tangentjax."
            )
        if health != "ok" or (model := self._db.execute("SELECT * FROM model").fetchone()) is None:
            raise self.refusal("is damaged")
        if model != self._model:
            raise self.refusal(f"is of another model, with the parameters {model[0]} and {model[1]} outputs")

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The store {self.path} {reason}. It has been left as it is: give `store` another path."
        )

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            name = getattr(error, "sqlite_errorname", "SQLITE_CORRUPT")
            if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
                raise self.refusal("is damaged, or is not a tangentjax store") from error
            raise OSError(
                f"The store {self.path} cannot be written: {error}. The calls that it holds are safe. Mend "
                "that, and repeat the call."
            ) from error

    def read(self) -> Stored:
        with self._explaining():
            query = "SELECT family, parameters, prediction, checksum FROM calls ORDER BY id"
            rows = self._db.execute(query).fetchall()
        for family, *blobs, checksum in rows:
            is_whole = [len(blob) if isinstance(blob, bytes) else 0 for blob in blobs] == [
                8 * n for n in self._sizes
            ]
            if not (is_whole and isinstance(family, int) and zlib.crc32(b"".join(blobs)) == checksum):
                raise self.refusal("is damaged")
        arrays = (
            np.frombuffer(b"".join(row[place] for row in rows), "<f8").reshape(-1, size)
            for place, size in enumerate(self._sizes, 1)
        )
        return Stored(np.array([row[0] for row in rows], np.int64), *arrays)

    def best_search(self, family: int) -> float | None:
        """The least error that a finished search among this family's calls has left."""
        with self._explaining():
            return self._db.execute(
                "SELECT min(skipped) FROM searches WHERE family = ?", (family,)
            ).fetchone()[0]

    def add_search(self, family: int, skipped: float) -> None:
        with self._explaining(), self._db:
            self._db.execute("INSERT INTO searches VALUES (?, ?)", (family, float(skipped)))

    def add(self, family: int, parameters: np.ndarray, prediction: np.ndarray) -> None:
        blobs = [np.asarray(each, "<f8").tobytes() for each in (parameters, prediction)]
        with self._explaining(), self._db:
            row = family, *blobs, zlib.crc32(b"".join(blobs))
            self._db.execute("INSERT INTO calls VALUES (NULL, ?, ?, ?, ?)", row)
