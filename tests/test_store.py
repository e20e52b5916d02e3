"""A store keeps every call, for any later run of that model."""

import contextlib
import signal
import sqlite3

import jax
import numpy as np
import pytest
from scipy import stats

import tangentjax as tj

from . import known
from .known import BOUNDS, DATA, INIT, SIGMA, TIMES, Exact, decay_exact, decay_target, sample, upsample
from .test_active import check
from .test_long_runs import MODEL, counted_target, fail


def count(path):
    with contextlib.closing(sqlite3.connect(path)) as db:
        return db.execute("SELECT count(*) FROM calls").fetchone()[0]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "calls.db"
    result = sample(counted_target(), store=path)
    assert count(path) == MODEL.calls == result.diagnostics.evaluations
    return path.read_bytes(), MODEL.calls


@pytest.fixture
def path(first, tmp_path):
    (tmp_path / "calls.db").write_bytes(first[0])
    MODEL.reset()
    return tmp_path / "calls.db"


def test_other_data_noise_and_key_take_few_new_calls(first, path):
    data, sigma = DATA + SIGMA * np.random.default_rng(1).standard_normal(len(DATA)), 1.1 * SIGMA
    target = decay_target(tj.BlackBox(MODEL, DATA), data=data, sigma=sigma)
    result = tj.sample(jax.random.key(1), target, INIT, known.NUM_SAMPLES, max_evaluations=50, store=path)
    check(
        result, Exact(lambda size, rate: stats.norm.logpdf(data, size * np.exp(-rate * TIMES), sigma).sum(-1))
    )
    assert MODEL.calls == result.diagnostics.evaluations < first[1] / 2
    assert count(path) == first[1] + MODEL.calls - 1  # the check of the model is no new call


def test_another_prior_has_other_working_coordinates_and_the_same_calls(first, path):
    prior = [stats.lognorm(0.2, scale=2), (BOUNDS[0][1], BOUNDS[1][1])]
    result = upsample(tj.Target(tj.BlackBox(MODEL, DATA), DATA, SIGMA, prior=prior), store=path)
    exact = Exact(lambda size, rate: known.decay_log_likelihood(size, rate) + prior[0].logpdf(size[:, 0]))
    exact.log_evidence += np.log(BOUNDS[1][0] - BOUNDS[0][0])
    check(result, exact)
    assert MODEL.calls < first[1] / 2


def test_the_released_format_opens(tmp_path):
    (tmp_path / "calls.db").write_bytes((known.SAVED / "store-1.db").read_bytes())
    check(sample(counted_target(), store=tmp_path / "calls.db"), decay_exact())
    assert MODEL.calls < count(known.SAVED / "store-1.db") / 2


def test_another_models_store_is_refused_and_left_alone(first, path):
    others = {
        "other values": lambda: counted_target(scale=1.01),
        "parameters": lambda: decay_target(tj.BlackBox(MODEL, DATA), names=["rate", "size"]),
        "8 outputs": lambda: decay_target(lambda x: known.decay(x)[:4], data=DATA[:4]),
    }
    for cause, other in others.items():
        with pytest.raises(ValueError, match=f"another model.*{cause}.* left as it is"):
            sample(other(), store=path)
        assert path.read_bytes() == first[0]
        assert MODEL.calls <= 1


def test_a_damaged_or_foreign_file_is_refused_and_left_alone(first, path, tmp_path):
    with contextlib.closing(sqlite3.connect(path)) as db:
        at = first[0].index(db.execute("SELECT prediction FROM calls").fetchone()[0])
        db.execute("PRAGMA user_version = 99")
    with contextlib.closing(sqlite3.connect(tmp_path / "other.db")) as db:
        db.execute("CREATE TABLE calls (x)")
    whole = first[0]
    for content, cause in [
        (path.read_bytes(), "Upgrade"),
        (whole[: len(whole) // 2], "damaged"),
        (whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :], "damaged"),
        (b"size,rate\n" * 100, "not a tangentjax store"),
        ((tmp_path / "other.db").read_bytes(), "not a tangentjax store"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            sample(counted_target(), store=path)
        assert path.read_bytes() == content
        assert MODEL.calls == 0


def test_a_call_that_fails_loses_no_other(tmp_path):
    with pytest.raises(RuntimeError, match="at the parameters"):
        sample(counted_target(last=17, interrupt=fail), store=tmp_path / "calls.db")
    assert count(tmp_path / "calls.db") == 16


def test_a_full_disk_loses_only_the_call_in_flight(tmp_path, monkeypatch):
    connect = sqlite3.connect

    def nearly_full(path, timeout):
        db = connect(path, timeout=timeout)
        db.execute("PRAGMA page_size = 512")
        db.execute("PRAGMA max_page_count = 6")
        return db

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"full.* are safe"):
        patch.setattr(sqlite3, "connect", nearly_full)
        sample(counted_target(), store=tmp_path / "calls.db")
    assert count(tmp_path / "calls.db") == MODEL.calls - 1 > 0
    check(sample(counted_target(), store=tmp_path / "calls.db"), decay_exact())


KILLED = """
import os, signal, sys
from tests.test_long_runs import counted_target, sample
sample(counted_target(last=17, interrupt=lambda: os.kill(os.getpid(), signal.SIGKILL)), store=sys.argv[1])
"""


def test_a_kill_loses_only_the_call_in_flight(tmp_path):
    process = known.start_python(KILLED, tmp_path / "calls.db")
    output, _ = process.communicate(timeout=400)
    assert process.returncode == -signal.SIGKILL, output
    assert count(tmp_path / "calls.db") == 16


def test_a_store_is_refused_where_it_cannot_serve(tmp_path):
    target, path = decay_target(), tmp_path / "calls.db"
    for error, cause, call in [
        (
            ValueError,
            "under jit",
            lambda: jax.jit(lambda key: tj.sample(key, target, INIT, store=path))(known.KEY),
        ),
        (ValueError, "Leave out `method`", lambda: sample(target, method=tj.Projection(), store=path)),
        (ValueError, "its own path", lambda: sample(target, checkpoint=path, store=path)),
        (TypeError, "path of a file", lambda: sample(target, store=True)),
        (FileNotFoundError, "Make it first", lambda: sample(target, store=tmp_path / "no" / "calls.db")),
        (IsADirectoryError, "Add a file name", lambda: sample(target, store=tmp_path)),
    ]:
        with pytest.raises(error, match=cause):
            call()
    assert not list(tmp_path.iterdir())
