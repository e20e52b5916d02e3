"""Runs that are interrupted, that meet a failing model, or that are one of very many."""

import gc
import os
import signal
import time
from pathlib import Path

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import tangentjax as tj
from tangentjax._core.advice import CAPS, advice
from tangentjax._core.faults import Fault
from tangentjax._core.stages import KEPT_PROGRAMS

from . import known
from .known import DATA, INIT, TIMES, decay_exact, decay_target, sample
from .test_long_runs import MODEL, counted_target


def press_control_c():
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(1)


@pytest.mark.parametrize("last", [5, 300, 3000])
def test_control_c_in_foreign_code_ends_the_run_at_once(last):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sample(counted_target(last=last, interrupt=press_control_c))
    finally:
        signal.signal(signal.SIGINT, before)
    assert MODEL.calls == last


def test_foreign_code_may_return_one_nan_for_a_whole_prediction():
    box = tj.BlackBox(lambda x: np.nan if x[1] > 2.2 else x[0] * np.exp(-x[1] * TIMES), DATA)
    assert decay_target(box).log_density(np.array([1, 2.3])) == -np.inf
    decay_exact().check(sample(decay_target(box)))


@pytest.mark.slow
def test_a_failed_solve_names_the_parameters_and_the_cure():
    def alpha(p):
        term, steps = diffrax.ODETerm(lambda _, y, rate: -rate * y), diffrax.PIDController(1e-6, 1e-8)
        options = {"saveat": diffrax.SaveAt(ts=TIMES), "stepsize_controller": steps, "max_steps": 256}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 3, 0.1, p["size"], p["rate"], **options).ys

    with pytest.raises(ValueError, match=r"error at rate.*size.*throw=False"):
        sample(tj.Target(alpha, DATA, 0.2, prior={"size": (0, 4), "rate": (0, 1e4)}), None)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux lists its memory maps")
def test_the_compiled_code_of_old_models_is_freed():
    maps = []
    for number in range(KEPT_PROGRAMS + 4):
        sample(decay_target(lambda x, gain=1 + number / 100: gain * known.decay(x)))
        gc.collect()
        maps.append(Path("/proc/self/maps").read_text().count("\n"))
    assert maps[-1] - maps[-3] < 100  # a model takes several hundred


def test_a_starved_run_is_told_only_of_what_it_used():
    with pytest.warns(tj.PosteriorWarning) as caught:
        sample(decay_target(lambda x: x[1] * jnp.sin(40 * x[0] * TIMES)), INIT, max_evaluations=150)
    said = str(caught[0].message)
    assert "max_evaluations" in said
    assert not [word for word in ("Projection", "epsilon", "Tangents", "num_starts", *CAPS) if word in said]


@pytest.mark.parametrize("fault", Fault)
def test_every_fault_has_advice_and_the_defaults_get_none_for_other_options(fault):
    (said,) = advice(fault, ("Atlas", "float64"))
    if fault != Fault.NOT_SPREAD:  # which only Projection has
        assert not [
            word for word in ("Projection", "epsilon", "Tangents", "num_starts", *CAPS) if word in said
        ]
