"""A BlackBox that sleeps, over one worker process and over four."""

import multiprocessing
import time

import jax
import numpy as np

import tangentjax as tj

from .common import Request, evaluations, table, timed

TIMES = np.linspace(0.25, 3, 20)
SLEEP = 0.03  # seconds a call, which dwarfs the cost of sending it to a worker
BUDGET = 2000
_worker = {}


def _start_worker(sleep) -> None:
    _worker["sleep"] = sleep


def _decay(theta):
    if _worker:
        time.sleep(_worker["sleep"].value)
    return theta[0] * np.exp(-theta[1] * TIMES) + theta[2]


def run(workers: int) -> tuple[int, float, float]:
    """Evaluations, and the seconds of a first run with no sleep, which compiles, and of a second with it."""
    data = _decay([2.0, 1.0, 0.3]) + 0.1 * np.random.default_rng(0).standard_normal(len(TIMES))
    context = multiprocessing.get_context("spawn")
    sleep = context.Value("d", 0.0)
    with context.Pool(workers, _start_worker, (sleep,)) as pool:
        target = tj.Target(tj.BlackBox(_decay, like=data, pool=pool), data, 0.1, bounds=(0, np.full(3, 4.0)))

        def fit():
            return tj.sample(jax.random.key(0), target, np.ones(3), max_evaluations=BUDGET)

        first = timed(fit)[1]
        sleep.value = SLEEP
        posterior, seconds = timed(fit)
    return evaluations(posterior), first, seconds


def rows():
    alone = run(1)
    yield 1, *alone, 1
    together = run(4)
    yield 4, *together, alone[-1] / together[-1]


def main(request: Request):
    request.select()
    header = ["workers", "evaluations", "first run with no sleep, s", "warm with sleep, s", "times faster"]
    table(f"A model that sleeps for {SLEEP} s, with max_evaluations={BUDGET}", header, rows())
