"""Device counts are fixed when JAX starts, so these run in processes of their own."""

import socket
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import tangentjax as tj

from . import known

RUN = """
import sys
import jax

jax.config.update("jax_enable_x64", True)
path, names, devices, *cluster = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])

from tests.test_devices import RUNS

mesh = jax.make_mesh((jax.device_count(),), ("devices",))
for name in names.split(","):
    result = RUNS[name](mesh=mesh)
    assert len(result.samples.sharding.device_set) == jax.device_count() > 1
    result.save(f"{path}-{name}")
"""


def many_parameters():
    return tj.Target(jnp.cumsum, prior=dist.Normal().expand([40]))


RUNS = {
    "atlas": partial(known.upsample, known.decay_target()),
    "eight": lambda **options: known.upsample(*known.eight_parameters(), **options),
    "many": lambda **options: known.sample(many_parameters(), None, **options),
    "chain": partial(known.sample, known.decay_target(), method=tj.Projection()),
}


def assert_same_as_one_device(path, name):
    shared, single = tj.load(f"{path}-{name}"), RUNS[name]()
    np.testing.assert_allclose(shared.samples, single.samples, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(shared.weights, single.weights, rtol=1e-5, atol=1e-12)


@pytest.mark.slow
def test_chains_on_a_mesh(tmp_path):
    known.output_of(known.start_python(RUN, tmp_path / "fit", "many", 3))
    result, sums = tj.load(tmp_path / "fit-many"), np.tri(40)
    factor = np.linalg.cholesky(np.eye(40) + sums.T @ sums)
    known.check_standard_normal(result, lambda x: x @ factor)
    known.check_evidence(result, -np.log(np.diag(factor)).sum() - 20 * np.log(2 * np.pi))


@pytest.mark.slow
def test_three_devices(tmp_path):
    known.output_of(known.start_python(RUN, tmp_path / "fit", "eight,chain", 3))
    for name in ("eight", "chain"):
        assert_same_as_one_device(tmp_path / "fit", name)


def test_a_mesh_inside_a_mesh_context_is_refused_with_a_cure_that_works():
    mesh = jax.make_mesh((1,), ("devices",))
    with jax.set_mesh(mesh):
        with pytest.raises(ValueError, match=r"set_mesh\(None\)"):
            RUNS["atlas"](mesh=mesh)
        with jax.set_mesh(None):
            jax.eval_shape(lambda: RUNS["atlas"](mesh=mesh))


@pytest.mark.slow
def test_two_processes_on_loopback(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes = [
        known.start_python(RUN, tmp_path / f"fit{rank}", "atlas", 1, address, rank) for rank in range(2)
    ]
    try:
        for process in processes:
            known.output_of(process)
    finally:
        for process in processes:
            process.kill()
    for rank in range(2):
        assert_same_as_one_device(tmp_path / f"fit{rank}", "atlas")
