"""`bilby.run_sampler(likelihood, priors, sampler="tangentjax")`."""

import contextlib
import copy
import os
import re
import zlib
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from bilby.core.sampler.base_sampler import NestedSampler, Sampler
from bilby.core.utils import logger

from tangentjax._api.calls import sample
from tangentjax._api.posterior import Posterior
from tangentjax._bilby.problem import Point, Problem, Workers, workers_for
from tangentjax._bilby.space import Space
from tangentjax._bilby.targets import tabulated_keys, target_for
from tangentjax._core import checks
from tangentjax._tracing.precision import in_float64

_MOST_STARTS = 10_000  # prior draws in which to find one with a finite likelihood
_ROWS_SHARE = 0.2  # of `max_evaluations`, at most, goes to the log likelihoods of the result's rows
_TEST_EVALUATIONS = 2000  # in bilby's test mode


class Tangentjax(NestedSampler):
    """Samples with `tangentjax.sample`. bilby drops other samplers' keywords, such as `nlive`, and says so.

    Args:
        seed: Of the run. If left out it follows from the label. A stopped run resumes under its own.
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

    def _run_test(self) -> Any:
        self.kwargs["max_evaluations"] = _TEST_EVALUATIONS
        return self.run_sampler()

    def run_sampler(self) -> Any:
        if not self.search_parameter_keys:
            raise ValueError("Every parameter is fixed, so there is nothing to sample. Give one a prior.")
        seed, rows = self.kwargs["seed"], checks.count("num_posterior", self.kwargs["num_posterior"])
        problem = self._problem()
        pool, self.kwargs["pool"] = self.kwargs["pool"], None  # the result saves these keywords
        # The workers are forked before JAX starts its threads.
        with workers_for(problem, pool, self.npool) as workers, in_float64(everywhere=True):
            seed = zlib.crc32(str(self.label).encode()) if seed is None else seed
            outset, checkpoint, calls = self._outset(problem, int(seed))
            target, more_calls = target_for(problem, workers, outset.start, may_chart=not self.use_ratio)
            calls, budget = calls + more_calls, self.kwargs["max_evaluations"]
            if budget is not None:
                rows = min(rows, int(_ROWS_SHARE * checks.count("max_evaluations", budget)) + 1)
            run_key, rows_key = jax.random.split(jax.random.key(outset.number))
            posterior = sample(
                run_key,
                target,
                outset.start,
                self.kwargs["num_samples"],
                progress=self.kwargs["print_progress"],
                max_evaluations=None if budget is None else int(budget) - calls - rows,
                checkpoint=checkpoint,
            )
            rows = max(min(rows, int(posterior.diagnostics.ess)), 1)
            points = problem.space.stacked(posterior.resample(rows_key, rows))
            calls += self._fill_rows(problem.space, workers, points)
            self._fill_figures(posterior, calls, *outset.share)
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

    def _outset(self, problem: Problem, seed: int) -> tuple["_Outset", Path | None, int]:
        """How the run begins, its checkpoint, and the calls made so far.

        bilby_pipe gives each restart a new seed, so a saved run of this problem goes on under its own.
        """
        outset = _Outset.of(problem, seed)
        if not self.kwargs["check_point"]:
            return outset, None, outset.calls
        folder, calls = Path(self.get_expected_outputs(self.outdir, self.label)[1][0]), outset.calls
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"{seed}_{outset.digest}.npz"
        if not self.kwargs["resume"]:
            path.unlink(missing_ok=True)
            return outset, path, calls
        # The first release kept its checkpoint beside the result.
        with contextlib.suppress(FileNotFoundError):
            Path(self.outdir, f"{self.label}_tangentjax_{outset.digest}.npz").rename(path)
        others = (
            [] if path.exists() else [x for x in folder.iterdir() if re.fullmatch(r"\d+_\w{8}\.npz", x.name)]
        )
        for saved in sorted(others, key=os.path.getmtime, reverse=True):
            its_seed, digest = saved.stem.split("_")
            earlier = outset if int(its_seed) == seed else _Outset.of(problem, int(its_seed))
            calls += earlier.calls * (earlier is not outset)
            if earlier.digest == digest:
                return earlier, saved, calls
        return outset, path, calls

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


class _Outset(NamedTuple):
    """What follows from a seed, before the run."""

    share: tuple[float, float]  # the log of the prior mass that the constraints leave, and its error
    start: Point
    number: int  # of the run's key
    digest: str  # of numbers that change with the problem, since a script is often edited under one label
    calls: int

    @classmethod
    def of(cls, problem: Problem, seed: int) -> "_Outset":
        rng = np.random.default_rng(seed)
        share = problem.space.allowed_share(rng)
        start, log_likelihood, calls = _find_start(problem, rng)
        signature = np.append(
            problem.space.values(problem.space.stacked(start)[None]), [log_likelihood, share[0]]
        )
        # In float32, since a threaded likelihood may differ in its last digits from run to run.
        digest = zlib.crc32(signature.astype(np.float32).tobytes())
        return cls(share, start, int(rng.integers(2**32)), f"{digest:08x}", calls)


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
