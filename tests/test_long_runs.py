"""A cap on evaluations, checkpoints and progress."""

import json
import os
import signal
import warnings

import jax
import numpy as np
import pytest

import tangentjax as tj

from . import known
from .known import BOUNDS, DATA, INIT, KEY, TIMES, decay_exact, decay_target, sample, upsample


class Counted:
    """The decay model in NumPy. It counts its calls, and runs `interrupt` at the `last` of them."""

    def __init__(self):
        self.reset()

    def reset(self, last=None, interrupt=None, scale=1):
        self.calls, self.last, self.interrupt, self.scale = 0, last, interrupt, scale

    def __call__(self, theta):
        self.calls += 1
        if self.calls == self.last:
            self.interrupt()
        return self.scale * theta[0] * np.exp(-theta[1] * TIMES)


MODEL = Counted()


def counted_target(**state):
    MODEL.reset(**state)
    return decay_target(tj.BlackBox(MODEL, DATA))


@pytest.mark.parametrize("call", [sample, upsample])
@pytest.mark.parametrize("cap", [110, 177, 400, 1003, 2500])
def test_the_cap_holds_by_the_models_own_count_and_the_verdict_is_honest(call, cap):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.PosteriorWarning)
        result = call(counted_target(), max_evaluations=cap)
    assert MODEL.calls == result.diagnostics.evaluations <= cap
    if result.diagnostics.ok:
        # A Hellinger distance H moves a mean by up to 3 H deviations, and a trusted one is below 0.05.
        assert (np.abs(result.mean() - decay_exact().mean) < 3 * 0.05 * decay_exact().sd).all()
    else:
        assert cap < 1000
        assert "max_evaluations" in " ".join(result.diagnostics.reasons)


def test_exact_weights_that_the_cap_cannot_pay_for_do_not_pass_it():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.PosteriorWarning)
        result = sample(counted_target(), method=tj.Atlas(exact=True), max_evaluations=5000)
    assert MODEL.calls == result.diagnostics.evaluations <= 5000


def test_a_cap_too_small_for_any_answer_is_refused_before_any_call():
    with pytest.raises(ValueError, match=r"max_evaluations.*Raise it"):
        sample(counted_target(), max_evaluations=20)
    assert MODEL.calls == 0


KILLED = """
import os, signal, sys
import jax
jax.config.update("jax_enable_x64", True)
from tests.test_long_runs import counted_target, sample
target = counted_target(last=int(sys.argv[2]), interrupt=lambda: os.kill(os.getpid(), signal.SIGKILL))
sample(target, checkpoint=sys.argv[1])
"""


def spent(path):
    with np.load(path) as saved:
        names = (
            "atlas/monitor/ledger/calls/alpha",
            "building/state/monitor/ledger/calls/alpha",
            "search/calls/alpha",
        )
        return next((int(saved[name]) for name in names if name in saved), 0)


@pytest.mark.slow
def test_a_run_that_is_killed_five_times_ends_as_an_unbroken_one(tmp_path):
    whole, path = sample(counted_target()), tmp_path / "run.npz"
    total = int(whole.diagnostics.evaluations)
    for moment in (0.1, 0.25, 0.45, 0.7, 0.95):
        before = spent(path) if path.exists() else 0
        process = known.start_python(KILLED, path, int(moment * total) - before)
        output, _ = process.communicate(timeout=400)
        assert process.returncode == -signal.SIGKILL, output
        assert int(moment * total) - spent(path) < 3000  # the dearest round: the screening, with its climbs
    before = spent(path)
    resumed = sample(counted_target(), checkpoint=path)
    assert MODEL.calls == total - before + 1
    np.testing.assert_array_equal(resumed.samples, whole.samples)
    np.testing.assert_array_equal(resumed.log_weights, whole.log_weights)
    assert str(resumed) == str(whole)

    again = sample(counted_target(), checkpoint=path)
    assert MODEL.calls == 0
    assert str(again) == str(whole)
    assert os.listdir(tmp_path) == ["run.npz"]


def test_a_larger_budget_carries_a_run_on(tmp_path):
    target = counted_target()
    for cap in (400, 1500, 6000):
        # Any option keeps a small budget in the atlas.
        result = sample(
            target, method=tj.Atlas(max_base=199), max_evaluations=cap, checkpoint=tmp_path / "run"
        )
        assert cap / 3 < MODEL.calls == result.diagnostics.evaluations <= cap
    decay_exact().check(result)
    with pytest.raises(ValueError, match="already spent"):
        sample(target, method=tj.Atlas(max_base=199), max_evaluations=400, checkpoint=tmp_path / "run")


def fail():
    raise OSError("No space left on device")


def test_a_model_that_raises_and_a_full_disk_lose_nothing(tmp_path, monkeypatch):
    path = tmp_path / "run"
    with pytest.raises(Exception, match="at the parameters"):
        sample(counted_target(last=4000, interrupt=fail), checkpoint=path)
    saved = path.read_bytes()
    assert spent(path) > 3200
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(np, "savez", lambda *_, **__: fail())
        sample(counted_target(), checkpoint=path)
    assert path.read_bytes() == saved
    assert str(sample(counted_target(), checkpoint=path)) == str(sample(counted_target()))


def test_a_file_of_another_run_is_refused_and_left_alone(tmp_path, posterior):
    path = tmp_path / "run"
    sample(counted_target(), checkpoint=path)
    saved = path.read_bytes()
    for cause, other in {
        "model": lambda: sample(counted_target(scale=2), checkpoint=path),
        "data": lambda: sample(decay_target(tj.BlackBox(MODEL, DATA), data=DATA + 0.01), checkpoint=path),
        "prior": lambda: sample(
            decay_target(tj.BlackBox(MODEL, DATA), bounds=(0, BOUNDS[1])), checkpoint=path
        ),
        "key": lambda: tj.sample(
            jax.random.key(1), counted_target(), INIT, known.NUM_SAMPLES, checkpoint=path
        ),
    }.items():
        with pytest.raises(ValueError, match=f"another .*{cause}.* left"):
            other()
        assert path.read_bytes() == saved

    newer = tmp_path / "newer.npz"
    np.savez(newer, header=json.dumps({"format": "tangentjax-checkpoint", "version": 99}))
    posterior.save(path)
    for file, cause in ((newer, "Upgrade"), (path, "tangentjax-posterior")):
        saved = file.read_bytes()
        with pytest.raises(ValueError, match=cause):
            sample(counted_target(), checkpoint=file)
        assert file.read_bytes() == saved


def test_a_checkpoint_of_a_jax_model_knows_its_code(tmp_path):
    upsample(decay_target(), checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="another model"):
        upsample(decay_target(lambda theta: 1.1 * known.decay(theta)), checkpoint=tmp_path / "run")


def test_a_checkpoint_knows_an_inner_jits_arrays_and_a_derivative_rule(tmp_path):
    def target(times, slope):
        scaled = jax.custom_jvp(lambda x: x)
        scaled.defjvp(lambda x, change: (x[0], slope * change[0]))
        return decay_target(jax.jit(lambda theta: scaled(theta[0]) * jax.numpy.exp(-theta[1] * times)))

    first = upsample(target(TIMES.copy(), 1.0), checkpoint=tmp_path / "run")
    assert str(upsample(target(TIMES.copy(), 1.0), checkpoint=tmp_path / "run")) == str(first)
    for cause, other in {"inner jit": target(2 * TIMES, 1.0), "derivative rule": target(TIMES, 2.0)}.items():
        with pytest.raises(ValueError, match=f"another .*{cause}"):
            upsample(other, checkpoint=tmp_path / "run")


def test_checkpoints_are_refused_under_a_trace_and_with_projection(tmp_path):
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda key: tj.sample(key, decay_target(), INIT, checkpoint=tmp_path / "run"))(KEY)
    with pytest.raises(ValueError, match="Projection"):
        sample(decay_target(), method=tj.Projection(), checkpoint=tmp_path / "run")
    assert not os.listdir(tmp_path)


def test_progress_shows_the_stage_the_cost_the_modes_and_the_error(capsys):
    sample(decay_target(), progress=True)
    shown = capsys.readouterr().err
    assert all(
        word in shown for word in ("searching", "refining", "drawing", "evaluations", "1 mode", "error 0.")
    )
