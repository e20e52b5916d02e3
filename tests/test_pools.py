"""A `BlackBox` sends each batch of points through a pool."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import threading

import distributed
import jax
import numpy as np
import pytest

import tangentjax as tj
from tangentjax._evaluation.dispatch import Dispatcher
from tangentjax._evaluation.evaluator import Evaluator, pad
from tangentjax._target.target import start_of

from .pooled import squares_or_dies, where_and_who

RATES = np.arange(6.0).reshape(2, 3)
SPAWN = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork


POINTS = np.arange(16.0).reshape(8, 2)


def model_of(alpha):
    return start_of(tj.Target(alpha, np.zeros(2), bounds=(-20, 20)), np.zeros(2))[0]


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
            with Dispatcher(model_of(tj.BlackBox(squares_or_dies, np.zeros(2), pool=pool))) as call:
                assert call.workers == 1
                theta, predictions = call(POINTS)
                while len(call.pending):  # a worker that is just starting counts as slow
                    theta, predictions = map(
                        np.concatenate, zip((theta, predictions), call(POINTS[:0]), strict=True)
                    )
            assert len(theta) == len(POINTS)
            np.testing.assert_array_equal(predictions, theta**2)


def test_a_nest_of_batches_is_one_call_of_map():
    class Recording:
        def map(self, function, tasks):
            sizes.append(len(tasks))
            return map(function, tasks)

    sizes = []
    np.testing.assert_array_equal(nested(Recording()), nested(None))
    assert sizes == [6]


def test_a_slow_call_does_not_idle_the_rest_and_is_kept_when_it_returns():
    release, kept = threading.Event(), []

    def slow_at_zero(theta):
        assert theta[0] or release.wait(600)
        return theta**2

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        model = model_of(tj.BlackBox(slow_at_zero, np.zeros(2), pool=pool))
        with Dispatcher(model, lambda theta, _: kept.append(theta[0])) as call:
            try:
                assert call.workers == 4
                assert [len(call(half)[0]) for half in np.split(POINTS, 2)] == [3, 4]
                np.testing.assert_array_equal(call.pending, POINTS[:1])
            finally:
                release.set()
    assert sorted(kept) == list(POINTS[:, 0])


def test_a_worker_that_dies_loses_only_its_own_call():
    with (
        SPAWN.Pool(2) as pool,
        Dispatcher(model_of(tj.BlackBox(squares_or_dies, np.zeros(2), pool=pool))) as call,
    ):
        assert len(call(np.r_[-POINTS[1:2], POINTS])[0]) == len(POINTS)
        np.testing.assert_array_equal(call.pending, -POINTS[1:2])


def test_boxes_may_lie_anywhere_in_a_model_and_each_is_called_once():
    calls = []
    inner, outer = (tj.BlackBox(lambda x, n=n: calls.append(n) or x + n, np.zeros(2)) for n in (1, 2))
    with Dispatcher(model_of(lambda theta: 3 * outer(2 * inner(theta)))) as call:
        theta, predictions = call(POINTS)
    np.testing.assert_array_equal(predictions, 3 * (2 * (theta + 1) + 2))
    assert sorted(calls) == [1] * 8 + [2] * 8


def test_the_atlas_sends_values_in_batches_as_wide_as_the_pool():
    class Recording:
        def map(self, function, tasks):
            sizes.append(len(tasks))
            return map(function, tasks)

    sizes, box = [], tj.BlackBox(np.square, np.zeros(2), pool=Recording(), workers=200)
    assert Evaluator(model_of(box)).values(pad(np.ones((300, 2))), 300).calls.alpha == 300
    assert sizes == [256, 44]


def test_a_black_box_log_likelihood_needs_no_like():
    target = tj.Target.from_log_likelihood(tj.BlackBox(lambda x: -float(x @ x)), prior=[(0, 2), (0, 2)])
    assert target.log_density([1.0, 0.5]) == pytest.approx(-1.25 - np.log(4))
