"""`bilby.run_sampler(likelihood, priors, sampler="tangentjax")`."""

import contextlib
import copy
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
from bilby.core.sampler.base_sampler import NestedSampler, Sampler
from bilby.core.utils import logger

from .._api.calls import sample
from .._api.posterior import Posterior
from .._core import checks
from .problem import Point, Problem, Workers, workers_for
from .space import Space
from .targets import tabulated_keys, target_for

_MOST_STARTS = 10_000  # prior draws in which to find one with a finite likelihood
_ROWS_SHARE = 0.2  # of `max_evaluations`, at most, goes to the log likelihoods of the result's rows
_TEST_EVALUATIONS = 2000  # in bilby's test mode


class Tangentjax(NestedSampler):
    """Samples with `tangentjax.sample`. bilby drops other samplers' keywords, such as `nlive`, and says so.

    Args:
        seed: Of the run. If left out it follows from the label, so that a stopped run can resume.
        num_samples: How many weighted samples to draw.
        num_posterior: The most rows in `result.posterior`. Each costs one call, for its log likelihood.
        max_evaluations: A cap on the calls of the likelihood. dynesty's `maxcall` means the same.
        check_point: Whether to keep a checkpoint in `outdir` during the run.
        resume: Whether to carry on from one that is there.
        print_progress: Whether to show progress. If left out, long runs on a terminal do.
        pool: Anything with a `map`, in place of the processes that `npool` starts.
    """

    sampler_name = "tangentjax"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[dict[str, Any]] = {
        "seed": None,
        "num_samples": 20_000,
        "num_posterior": 5000,
        "max_evaluations": None,
        "check_point": True,
        "resume": True,
        "print_progress": None,
        "pool": None,
    }

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        super()._translate_kwargs(kwargs)
        for theirs, ours in {"maxcall": "max_evaluations", "verbose": "print_progress"}.items():
            if theirs in kwargs:
                kwargs.setdefault(ours, kwargs.pop(theirs))
        for name in self.npool_equiv_kwargs:
            self._npool: int | None = kwargs.pop(name, self._npool)
        return kwargs

    @classmethod
    def get_expected_outputs(cls, outdir: Any = None, label: Any = None) -> tuple[list[str], list[str]]:
        """No file but the result outlasts a good run."""
        return [], []

    def _run_test(self) -> Any:
        self.kwargs["max_evaluations"] = _TEST_EVALUATIONS
        return self.run_sampler()

    def run_sampler(self) -> Any:
        if not self.search_parameter_keys:
            raise ValueError("Every parameter is fixed, so there is nothing to sample. Give one a prior.")
        seed, rows = self.kwargs["seed"], checks.count("num_posterior", self.kwargs["num_posterior"])
        rng = np.random.default_rng(zlib.crc32(str(self.label).encode()) if seed is None else seed)
        problem = self._problem()
        log_share, share_error = problem.space.allowed_share(rng)
        pool, self.kwargs["pool"] = self.kwargs["pool"], None  # the result saves these keywords
        # The workers are forked before JAX starts its threads.
        with workers_for(problem, pool, self.npool) as workers, _in_float64():
            start, log_likelihood, calls = _find_start(problem, rng)
            target, more_calls = target_for(problem, workers, start, may_chart=not self.use_ratio)
            calls, budget = calls + more_calls, self.kwargs["max_evaluations"]
            if budget is not None:
                rows = min(rows, int(_ROWS_SHARE * checks.count("max_evaluations", budget)) + 1)
            run_key, rows_key = jax.random.split(jax.random.key(rng.integers(2**32)))
            values = problem.space.values(problem.space.stacked(start)[None])
            checkpoint = self._checkpoint(np.append(values, [log_likelihood, log_share]))
            posterior = sample(
                run_key,
                target,
                start,
                self.kwargs["num_samples"],
                progress=self.kwargs["print_progress"],
                max_evaluations=None if budget is None else int(budget) - calls - rows,
                checkpoint=checkpoint,
            )
            rows = max(min(rows, int(posterior.diagnostics.ess)), 1)
            points = problem.space.stacked(posterior.resample(rows_key, rows))
            calls += self._fill_rows(problem.space, workers, points)
            self._fill_figures(posterior, calls, log_share, share_error)
            if checkpoint is not None and posterior.diagnostics.ok:
                checkpoint.unlink(missing_ok=True)
        return self.result

    def _problem(self) -> Problem:
        # A pool may pickle it, so it gets a copy of this sampler with no pool and no results.
        light = copy.copy(self)
        for name in ("_kwargs", "result", "cached_result", "meta_data", "likelihood_count"):
            setattr(light, name, None)
        space = Space(self.priors, self.search_parameter_keys, tabulated_keys(self.likelihood, self.priors))
        return Problem(space, self.likelihood, self.parameters, partial(Sampler.log_likelihood, light))

    def _checkpoint(self, signature: np.ndarray) -> Path | None:
        """Named by numbers that change with the problem, since a script is often edited under one label."""
        if not self.kwargs["check_point"]:
            return None
        # In float32, since a threaded likelihood may differ in its last digits from run to run.
        digest = zlib.crc32(signature.astype(np.float32).tobytes())
        path = Path(self.outdir) / f"{self.label}_tangentjax_{digest:08x}.npz"
        path.parent.mkdir(parents=True, exist_ok=True)
        if not self.kwargs["resume"]:
            path.unlink(missing_ok=True)
        return path

    def _fill_rows(self, space: Space, workers: Workers, points: np.ndarray) -> int:
        """Gives the result its samples with their true log likelihoods, and returns the calls made."""
        distinct, index = np.unique(points, axis=0, return_inverse=True)
        tasks = [dict(zip(space.keys, point, strict=True)) for point in distinct]
        found = (map if workers.pool is None else workers.pool.map)(workers.log_likelihood, tasks)
        values = np.array([value.result() if hasattr(value, "result") else value for value in found])
        self.result.samples = space.values(points)
        self.result.log_likelihood_evaluations = values[index.ravel()]
        return len(distinct)

    def _fill_figures(self, posterior: Posterior, calls: int, log_share: float, share_error: float) -> None:
        result, report = self.result, posterior.diagnostics
        # bilby's nested samplers start from the constrained prior, which normalises it.
        result.log_evidence = float(posterior.log_evidence) - log_share
        result.log_evidence_err = float(np.hypot(posterior.log_evidence_error, share_error))
        result.information_gain = float(result.log_likelihood_evaluations.mean() - result.log_evidence)
        result.num_likelihood_evaluations = calls + int(report.evaluations)
        result.meta_data = (result.meta_data or {}) | {
            "run_statistics": {
                "nlikelihood": result.num_likelihood_evaluations,
                "neffsamples": int(report.ess),
                "ncores": self.npool,
            },
            "tangentjax": {"ok": bool(report.ok), "reasons": " ".join(report.reasons)},
        }
        for reason in report.reasons:
            logger.warning(f"Do not trust this result. {reason}")


def _find_start(problem: Problem, rng: np.random.Generator) -> tuple[Point, float, int]:
    """A draw from the constrained prior whose log likelihood is finite, that value, and the calls made."""
    space, calls = problem.space, 0
    while calls < _MOST_STARTS:
        draws = space.draw(rng, 100)
        for draw in draws[space.allows(draws)]:
            point, calls = dict(zip(space.keys, draw, strict=True)), calls + 1
            if np.isfinite(value := problem.log_likelihood(point)):
                return point, value, calls
    raise ValueError(
        f"The log likelihood is not finite at any of {calls:,} draws from the priors. Check it at one point, "
        "and with use_ratio=True check `noise_log_likelihood` too."
    )


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """As NumPy code expects. The setting is global for the while, since JAX calls back on other threads."""
    before = jax.enable_x64.get_global()
    jax.config.update("jax_enable_x64", True)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        jax.config.update("jax_enable_x64", before)
