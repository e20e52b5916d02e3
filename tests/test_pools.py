"""A `BlackBox` sends each batch of points through a pool."""

import concurrent.futures
import contextlib
import multiprocessing
import os

import distributed
import jax
import numpy as np
import pytest

import tangentjax as tj

from .pooled import where_and_who

RATES = np.arange(6.0).reshape(2, 3)
SPAWN = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork


def nested(pool, rates=RATES):
    box = tj.BlackBox(where_and_who, np.zeros(2), pool=pool)
    return np.asarray(
        jax.jit(jax.vmap(jax.vmap(lambda rate: box({"size": np.ones(2), "rate": rate}))))(rates)
    )


@contextlib.contextmanager
def dask_pools():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield [client, client.get_executor()]


@contextlib.contextmanager
def process_pools():
    with SPAWN.Pool(1) as pool, concurrent.futures.ProcessPoolExecutor(1, SPAWN) as executor:
        yield [pool, executor]


@pytest.mark.parametrize("make", [process_pools, dask_pools])
def test_other_processes_do_the_work_and_report_where_it_failed(make):
    with make() as pools:
        for pool in pools:
            found = nested(pool)
            np.testing.assert_array_equal(found[..., 0], 2 * RATES)
            assert os.getpid() not in found[..., 1]
            with pytest.raises(
                Exception, match=r"solver diverged.* at the parameters \{'rate': -1.0, 'size'"
            ):
                nested(pool, RATES - 1)


def test_a_nest_of_batches_is_one_call_of_map():
    class Recording:
        def map(self, function, tasks):
            sizes.append(len(tasks))
            return map(function, tasks)

    sizes = []
    np.testing.assert_array_equal(nested(Recording()), nested(None))
    assert sizes == [6]


def test_a_black_box_log_likelihood_needs_no_like():
    target = tj.Target.from_log_likelihood(tj.BlackBox(lambda x: -float(x @ x)), prior=[(0, 2), (0, 2)])
    assert target.log_density([1.0, 0.5]) == pytest.approx(-1.25 - np.log(4))
