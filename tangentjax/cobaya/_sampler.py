"""The sampler's options, its run and its files."""

import dataclasses
import re
from typing import Any

import jax
import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.log import LoggedError
from cobaya.sampler import Sampler

from tangentjax._active.learner import Learner
from tangentjax._api.calls import sample, upsample
from tangentjax._api.posterior import Posterior
from tangentjax._core import checks
from tangentjax._core.batching import Batcher
from tangentjax._core.version import __version__
from tangentjax._driver.engine import Engine
from tangentjax._driver.options import Atlas
from tangentjax._posterior import prediction
from tangentjax._target.model import FEW_PARAMETERS
from tangentjax._tracing.precision import in_float64
from tangentjax.cobaya._problem import Problem
from tangentjax.cobaya._ranks import Ranks

_STORE, _SUMMARY = "calls.db", "summary.log"
_MOST_OVERSAMPLING = 8


class Tangentjax(Sampler):
    """Trains an emulator on few calls of the theory code, and samples that."""

    max_evaluations: int = 1000  # calls of the theory code
    num_samples: int = 20_000
    oversampling: int | None = None  # further points for each such call, which move only fast parameters
    store: str | None = None  # if left out, a file among the output
    seed: int | None = None
    sampler_type: str = "uncorrelated"  # which GetDist reads

    supports_periodic_params = True
    _at_resume_prefer_new = (*Sampler._at_resume_prefer_new, "max_evaluations", "num_samples", "seed")

    def initialize(self) -> None:
        self._problem = Problem(self.model)
        self._products: dict[str, Any] = {}
        if not 0 < (size := len(self._problem.names)) <= FEW_PARAMETERS:
            raise LoggedError(self.log, f"It takes 1 to {FEW_PARAMETERS} sampled parameters, not {size}.")
        if checks.count("max_evaluations", self.max_evaluations) > Learner.most_calls:
            raise LoggedError(self.log, f"`max_evaluations` is at most {Learner.most_calls}. Lower it.")

    @classmethod
    def output_files_regexps(cls, output: Any, info: Any = None, minimal: bool = False) -> list[Any]:
        own = [re.compile(output.prefix_regexp_str + re.escape(end) + "$") for end in (_STORE, _SUMMARY)]
        return [(each, None) for each in (output.collection_regexp(name=None), *own)]

    @classmethod
    def get_version(cls) -> str:
        return __version__

    def run(self) -> None:
        ranks = Ranks(self._problem.predict, self._problem.is_slow)
        if not mpi.is_main_process():
            return ranks.serve()
        with ranks, in_float64(everywhere=True):
            posterior = self._posterior(ranks)
            assert posterior._model is not None
            predictions = np.asarray(prediction.predict(posterior._model, posterior._flat, Batcher()))
            points, weights = np.asarray(posterior._flat), np.asarray(posterior.weights)
        rows = SampleCollection(self.model, self.output, name="1")
        for point, values, weight in zip(points, predictions, weights / weights.mean(), strict=True):
            if weight > 0:
                rows.add(point, weight=weight, **self._problem.row(point, values))
        rows.out_update()
        self.log.info("\n%s", posterior)
        if self.output:
            with open(self.output.add_suffix(_SUMMARY, "."), "w", encoding="utf-8") as file:
                print(posterior, file=file)
        self._products = {"sample": rows, "posterior": posterior}
        self._products |= {
            "logZ": float(posterior.log_evidence),
            "logZstd": float(posterior.log_evidence_error),
        }

    def _posterior(self, ranks: Ranks) -> Posterior:
        problem, fast = self._problem, tuple(np.flatnonzero(~self._problem.is_slow).tolist())
        extra = min(2 * len(fast), _MOST_OVERSAMPLING) if self.oversampling is None else self.oversampling
        learner = dataclasses.replace(
            Learner(), fast=fast, oversampling=checks.count("oversampling", extra, 0)
        )
        options: dict[str, Any] = {
            "method": Atlas(engine=Engine(learner=learner)),
            "max_evaluations": self.max_evaluations,
            "store": self.store or (self.output.add_suffix(_STORE, ".") if self.output else None),
        }
        key, target = jax.random.key(self._rng.integers(2**31)), problem.target(ranks)
        if (base := problem.references(self._rng)) is not None:
            return upsample(key, target, base, self.num_samples, **options)
        has_ref = not any(isinstance(each, float) and np.isnan(each) for each in self.model.prior.ref_pdf)
        init = self.model.prior.reference(max_tries=10_000, random_state=self._rng) if has_ref else None
        return sample(key, target, init, self.num_samples, **options)

    def samples(self, to_getdist: bool = False, **_: Any) -> Any:
        """None but on the first MPI process."""
        rows = self._products.get("sample")
        return rows.to_getdist(model=self.model) if to_getdist and rows is not None else rows

    def products(self, **options: Any) -> dict[str, Any]:
        """`sample`, `logZ`, `logZstd`, and the `posterior` with its verdict."""
        return self._products | {"sample": self.samples(**options)}
