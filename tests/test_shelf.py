"""With a persistent cache a later process loads its stages whole, and never those of another model."""

import json

import jax
import numpy as np
import pytest

from tangentjax._core import shelf
from tangentjax._core.stages import stage
from tangentjax._target.program import Program

from . import known

SCRIPT = """
import json, sys, jax, jax.numpy as jnp, tangentjax as tj

lowered = []
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="": lowered.append(fun_name))
power = int(sys.argv[1])
target = tj.Target(lambda x: x**power, jnp.array([8.0]), 0.1, bounds=(0, 10))
posterior = tj.sample(jax.random.key(0), target, jnp.ones(1), 2000)
print(json.dumps([posterior.mean().item(), [name for name in lowered if name in ("climb", "_weigh")]]))
"""


def in_new_process(power):
    return json.loads(known.output_of(known.start_python(SCRIPT, power)).splitlines()[-1])


@pytest.mark.slow
def test_a_later_process_traces_only_what_a_changed_model_touches():
    (first, traced), (again, retraced), (other, changed) = map(in_new_process, (3, 3, 1))
    assert (first, other) == pytest.approx((2, 8), abs=0.02)
    assert again == first
    assert "climb" in traced
    assert (retraced, changed) == ([], ["climb"])


@stage
def doubled(program, x):
    return 2 * program(x)


@pytest.fixture
def files(tmp_path):
    """Lists a fresh shelf, after forgetting what this process has loaded."""

    def listing():
        shelf._compiled.cache_clear()
        return list(tmp_path.glob("tangentjax/*"))

    folder = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield listing
    jax.config.update("jax_compilation_cache_dir", folder)


def run(function):
    x = np.float64(3)
    return doubled(Program.trace(lambda _, x: function(x), None, x), x)


def test_a_damaged_file_is_replaced(files):
    assert run(lambda x: x + 1) == 8
    (path,) = files()
    path.write_bytes(path.read_bytes()[:100])
    for _ in range(2):
        assert run(lambda x: x + 1) == 8
        assert files() == [path]
        assert path.stat().st_size > 100


def test_models_that_differ_in_one_number_have_their_own_files(files):
    assert [run(lambda x: x + 1.5), run(lambda x: x + 1.5 + 1e-12)] == [9, 2 * (4.5 + 1e-12)]
    assert len(files()) == 2


@stage(work="brief")
def total(x):
    return x.sum(1)


def test_a_stored_stage_rounds_as_one_that_is_not_stored(files):
    x = np.random.default_rng(0).standard_normal((16, 200))
    with known.without_a_cache_on_two_cores():
        plain = total(x)
    np.testing.assert_array_equal(total(x), plain)
    assert len(files()) == 1


def test_code_that_calls_python_is_not_kept(files):
    assert run(lambda x: jax.pure_callback(np.square, x, x)) == 18
    assert not files()
