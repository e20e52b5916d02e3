"""The container of every saved file: atomic writes, and damage of any kind."""

import contextlib
import os
import signal
import sys
import time

import numpy as np
import pytest

from tangentjax._core import archive

from . import known

HEADER = {"format": "tangentjax-test", "version": 2, "note": "$\\Omega$\n"}
ARRAYS = {"a/b": np.arange(3.0), "last": np.array(True)}
WAYS = pytest.mark.parametrize("nameless", [True, False], ids=["nameless draft", "named draft"])


@pytest.fixture
def path(tmp_path):
    archive.write(tmp_path / "file", HEADER, ARRAYS)
    return tmp_path / "file"


def assert_whole(path):
    header, arrays = archive.read(path, "tangentjax-test", 2)
    assert header == HEADER
    assert {name: (x.dtype, x.tolist()) for name, x in arrays.items()} == {
        name: (x.dtype, x.tolist()) for name, x in ARRAYS.items()
    }


def test_every_flipped_bit_is_reported_or_changes_nothing(path):
    content, reported = path.read_bytes(), 0
    with open(path, "r+b", buffering=0) as file:
        for place, bit in np.ndindex(len(content), 8):
            file.seek(place)
            file.write(bytes([content[place] ^ 1 << bit]))
            try:
                assert_whole(path)  # dates and the like have no checksum, and no effect
            except ValueError as error:
                assert "truncated or damaged" in str(error), (place, bit)
                reported += 1
            file.seek(place)
            file.write(content[place : place + 1])
    assert reported > 8 * len(content) / 2


def test_every_truncation_is_reported(path):
    for kept in reversed(range(path.stat().st_size)):
        os.truncate(path, kept)
        with pytest.raises(ValueError, match="truncated or damaged"):
            archive.read(path, "tangentjax-test", 2)


def test_formats_and_versions(path):
    assert archive.read(path, "tangentjax-test", 3)[0]["version"] == 2
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        archive.read(path, "tangentjax-test", 1)
    with pytest.raises(ValueError, match=r"is a tangentjax-test file.*tangentjax-posterior"):
        archive.read(path, "tangentjax-posterior", 2)


def test_what_cannot_be_written(path):
    with pytest.raises(TypeError, match="'x'"):
        archive.write(path, HEADER, {"x": [{}]})
    with pytest.raises(IsADirectoryError, match="file name"):
        archive.write(path.parent, HEADER, ARRAYS)
    with pytest.raises(FileNotFoundError, match="Make it first"):
        archive.write(path.parent / "missing" / "file", HEADER, ARRAYS)
    assert_whole(path)


@WAYS
@pytest.mark.parametrize("step", [(np, "savez"), (os, "fsync"), (os, "replace")], ids=lambda step: step[1])
def test_an_interrupt_leaves_the_old_file_and_no_other(path, monkeypatch, nameless, step):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    monkeypatch.setattr(*step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        archive.write(path, HEADER, {})
    assert_whole(path)
    assert list(path.parent.iterdir()) == [path]


def test_permissions_and_links_are_kept_even_where_hard_links_are_forbidden(path, monkeypatch):
    def forbid(*_, **__):
        raise PermissionError

    path.chmod(0o640)
    (link := path.with_name("link")).symlink_to(path)
    for _ in range(2):
        archive.write(link, HEADER, ARRAYS)
        assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
        assert_whole(path)
        monkeypatch.setattr(os, "link", forbid)


STALLED_WRITER = """
import os, runpy, sys, time
write = runpy.run_path("tangentjax/_core/archive.py")["write"]
if sys.argv[2] == "False":
    del os.O_TMPFILE
os.fsync = lambda _: (print("writing", flush=True), time.sleep(400))
write(sys.argv[1], {}, {"x": range(1000)})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="nameless files are Linux's")
@WAYS
def test_a_killed_writer(path, nameless):
    with archive._open_nameless(path.parent) or contextlib.nullcontext() as probe:
        drafts = 0 if nameless and probe else 1
    with known.start_python(STALLED_WRITER, path, nameless) as writer:
        try:
            assert writer.stdout.readline() == "writing\n"
            archive.write(path, HEADER, ARRAYS)  # must spare the draft of a living writer
        finally:
            writer.send_signal(signal.SIGKILL)
    assert_whole(path)
    assert len(list(path.parent.iterdir())) == 1 + drafts
    archive.write(path, HEADER, ARRAYS)
    assert list(path.parent.iterdir()) == [path]


def test_another_machines_draft_is_removed_only_when_old(path):
    (draft := path.with_name(".tangentjax-elsewhere.tmp")).write_bytes(b"half")
    archive.write(path, HEADER, ARRAYS)
    assert draft.exists()
    os.utime(draft, (time.time() - 2 * 24 * 3600,) * 2)
    archive.write(path, HEADER, ARRAYS)
    assert not draft.exists()
