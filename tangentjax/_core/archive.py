"""A JSON header and named arrays in one `.npz` file: replaced atomically, checked on reading, no pickle."""

import contextlib
import json
import os
import secrets
import shutil
import socket
import sys
import time
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

if sys.platform != "win32":
    import fcntl

_FIRST_RECORD, _LAST_RECORD = b"PK\x03\x04", b"PK\x05\x06"
_LAST_RECORD_BYTES = 22 + 2**16  # with the longest comment
_DRAFT_START, _DRAFT_END = ".tangentjax-", ".tmp"
# A lock may not reach other machines, so their drafts count as abandoned only after longer than any write.
_ABANDONED_SECONDS = 24 * 3600


def write(path: str | os.PathLike[str], header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    """Replaces the file at `path` whole or not at all. `header` must give the `format` and the `version`.

    On Linux the file has no name until it is complete, so even a killed process leaves nothing behind.
    Elsewhere it leaves a hidden draft, which the next write to that folder removes.
    """
    members: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    if refused := [name for name, array in members.items() if name == "header" or array.dtype.hasobject]:
        raise TypeError(f"An archive holds arrays of numbers under any name but 'header', not {refused}.")
    path = Path(path).expanduser().resolve()  # through a link, not over it
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {path.parent} does not exist. Make it first."
        )
    if path.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder. Add a file name.")
    _sweep(path.parent)
    draft = path.with_name(_own_draft_start() + secrets.token_hex(8) + _DRAFT_END)
    try:
        nameless = _open_nameless(path.parent)
        with nameless or open(draft, "xb") as file:
            _lock(file)
            np.savez(file, header=np.array(json.dumps(header)), **members)
            file.flush()
            os.fsync(file.fileno())
            if nameless:
                _give_name(nameless, draft)
            if path.is_file():
                shutil.copymode(path, draft)
            if sys.platform == "win32":
                file.close()  # Windows renames no open file; elsewhere the lock must last
            os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _own_draft_start() -> str:
    return f"{_DRAFT_START}{zlib.crc32(socket.gethostname().encode()):08x}-"


def _open_nameless(folder: Path) -> IO[bytes] | None:
    """None where the system or the file system has no such files."""
    if not (hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd")):
        return None
    try:
        return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")
    except OSError:
        return None


def _give_name(file: IO[bytes], name: Path) -> None:
    try:
        # Given any directory descriptor, Python calls the variant of `link` that follows the /proc entry.
        os.link(f"/proc/self/fd/{file.fileno()}", name, src_dir_fd=file.fileno())
    except OSError:  # a sandbox may forbid links
        file.seek(0)
        with open(name, "xb") as copy:
            _lock(copy)
            shutil.copyfileobj(file, copy)
            copy.flush()
            os.fsync(copy.fileno())


def _lock(file: IO[bytes]) -> bool:
    """Marks a draft as in use until it is closed or its process dies. False if that cannot be done."""
    if sys.platform == "win32":
        return True  # an open file cannot be removed there in any case
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _sweep(folder: Path) -> None:
    """Removes the drafts of writers that have died."""
    for draft in folder.glob(f"{_DRAFT_START}*{_DRAFT_END}"):
        with contextlib.suppress(OSError):
            state = draft.stat()
            abandoned = time.time() - state.st_mtime > _ABANDONED_SECONDS
            # An empty draft may be so new that its writer has yet to lock it.
            if not abandoned and state.st_size and draft.name.startswith(_own_draft_start()):
                with open(draft, "r+b") as file:
                    abandoned = _lock(file)
            if abandoned:
                draft.unlink()


def read(
    path: str | os.PathLike[str], format: str, newest_version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays exactly as written, or a ValueError for a damaged, foreign or newer file."""
    with open(Path(path).expanduser(), "rb") as file:
        with decoding(path):
            archive = _verified(file)
        header = {} if archive is None else _header(archive)
        found = str(header.get("format"))
        if archive is None or found != format:
            kind = f"a {found} file" if found.startswith("tangentjax") else "not a tangentjax file"
            raise ValueError(f"{path} is {kind}. Give the path of a {format} file.")
        with decoding(path):
            if header["version"] <= newest_version:
                names = [name.removesuffix(".npy") for name in archive.namelist()]
                return header, {name: _array(archive, name) for name in names if name != "header"}
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than the {newest_version} that this "
        "release reads. Upgrade tangentjax."
    )


@contextlib.contextmanager
def decoding(path: str | os.PathLike[str]) -> Iterator[None]:
    """Reports a failure to make sense of a file's content as damage to it."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:  # a wrong bit can lead zipfile or a decompressor to raise nearly anything
        raise ValueError(f"{path} is truncated or damaged. Copy it again, or save it anew.") from error


def _verified(file: IO[bytes]) -> zipfile.ZipFile | None:
    """The archive once every checksum has passed, so that no damaged byte is parsed. None if it is no zip."""
    start, size = file.read(len(_FIRST_RECORD)), file.seek(0, os.SEEK_END)
    file.seek(max(size - _LAST_RECORD_BYTES, 0))
    _, ends, last_record = file.read().rpartition(_LAST_RECORD)
    if not (_FIRST_RECORD.startswith(start) or (ends and zipfile.is_zipfile(file))):
        return None
    archive = zipfile.ZipFile(file)
    # No checksum covers the directory, where one wrong length hides the entries that follow.
    complete = len(archive.namelist()) == int.from_bytes(last_record[6:8], "little")
    if not complete or archive.testzip() is not None:
        raise zipfile.BadZipFile("An entry is missing, or fails its checksum.")
    return archive


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _header(archive: zipfile.ZipFile) -> dict[str, Any]:
    try:
        header = json.loads(str(_array(archive, "header")))
    except (KeyError, ValueError):
        return {}
    return header if isinstance(header, dict) else {}
