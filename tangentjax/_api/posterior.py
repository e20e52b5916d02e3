"""The result of `sample` and `upsample`."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._api import checking, deriving, exporting, limits, resampling
from tangentjax._api.checking import BestFit
from tangentjax._core import checks
from tangentjax._core.batching import Batcher
from tangentjax._core.gradients import frozen, without_derivative
from tangentjax._core.progress import Progress
from tangentjax._core.stages import stage
from tangentjax._core.status import announce
from tangentjax._core.trees import PyTree, float_dtype, is_traced, record, static
from tangentjax._driver import finished
from tangentjax._driver.finished import Finished
from tangentjax._output import atlas_format, files, fit_plot, getdist_export, interval_plot, plots, summary
from tangentjax._output.summary import Summary
from tangentjax._posterior import prediction, reweighting
from tangentjax._posterior.diagnostics import (
    CHAINS,
    EMULATOR,
    MARGINAL,
    WEIGHT_FAULTS,
    Diagnostics,
    judge_weights,
)
from tangentjax._posterior.draws import in_user_coordinates
from tangentjax._posterior.footing import Footing, footing_of
from tangentjax._posterior.quality import Quality
from tangentjax._posterior.samples import Parameters, WeightedSamples
from tangentjax._target.model import Model, nan_to_impossible
from tangentjax._target.space.coordinates import Coordinates
from tangentjax._tracing.precision import in_float64, in_own_precision

_judge_weights = stage(judge_weights)


@record
class Posterior(WeightedSamples):
    """Weighted samples with their diagnostics. Print it for a summary."""

    log_evidence: jax.Array
    log_evidence_error: jax.Array
    diagnostics: Diagnostics
    _base: jax.Array | None  # a thinned copy, for plots
    _atlas: Finished | None
    _model: Model | None
    _log_prior_mass: Any = 0.0  # of `prior` times `log_prior`, which the evidence has been divided by
    _made_by: str = static(default="sampling")  # or "with_prior" or "derive", which part it from its target
    _computed: tuple[int, ...] = static(default=())  # the columns that are fixed or deterministic
    _derived: tuple[int, ...] = static(default=())  # those that `derive` made
    _parent: "Posterior | None" = None  # that they were derived from
    _saved: tuple[Quality | None, Footing | None] = static(default=(None, None))  # as a file held them

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.log_weights) != 1:
            return f"Posterior(parameters {self.names}, log_weights of shape {jnp.shape(self.log_weights)})"
        return self.summary()

    def _repr_html_(self) -> str | None:
        return summary.as_html(self._summary(self._quality, 0.9)) if self.log_weights.ndim == 1 else None

    def summary(self, probability: float = 0.9, *, everything: bool = False) -> str:
        """A table with each parameter's central credible interval, the fit's quality, and the verdict.

        Of many parameters, each large array gets one row, unless `everything` is set.
        """
        return summary.as_text(self._summary(self._quality, probability, everything))

    @in_own_precision
    def _summary(self, quality: Quality | None, probability: float, everything: bool = False) -> Summary:
        evidence = self.log_evidence, self.log_evidence_error
        return summary.summarise(self, self.diagnostics, evidence, quality, probability, everything)

    @property
    def _sampled(self) -> "Posterior":
        """The posterior of the target's own parameters, with the present weights."""
        if self._parent is None:
            return self
        return dataclasses.replace(self._parent, log_weights=self.log_weights, diagnostics=self.diagnostics)

    @in_own_precision
    def _from_model(self, find: Callable[["Posterior", Model], Any]) -> Any:
        """None without a model, and after a run that failed under a trace."""
        self._require_single()
        if self._model is None or np.isnan(np.asarray(self.log_weights)).any():
            return None
        with _precision_of(self._model):
            return find(self, self._model)

    @functools.cached_property
    def _quality(self) -> Quality | None:
        if self._is_reweighted:
            return None
        if self._parent is not None:
            return self._parent._quality
        return self._saved[0] or self._from_model(checking.unasked)

    @functools.cached_property
    def _footing(self) -> Footing:
        if self._parent is not None:
            return self._sampled._footing
        footing = self._saved[1] or self._from_model(footing_of) or Footing()
        if self._made_by == "with_prior":
            return dataclasses.replace(footing, improper=())
        return dataclasses.replace(footing, is_whole=False) if self._is_reweighted else footing

    @property
    def _is_reweighted(self) -> bool:
        return "reweight" in self.diagnostics._words

    @property
    def _independence(self) -> Any:
        if not self.diagnostics._is_from_chains:
            return 1.0
        return frozen(jnp.minimum(frozen(self.diagnostics.ess) * (self.weights**2).sum(), 1))

    @in_own_precision
    def best_fit(self, *, prior: bool = True, check_draws: int | None = None) -> BestFit:
        """The posterior's top, with its `log_likelihood` and, for Gaussian noise, `chi_squared` and `dof`.

        Args:
            prior: If false, the top of the likelihood within the prior's support.
            check_draws: For the predictive check, where chi-squared gives no `p_value`. Each costs one call.
                If left out, 1,000; 200 of a dear model, and none of a `BlackBox`.
        """
        self._require_single()
        model = self._usable_model("best_fit")
        prediction.require_function(model)
        if self._is_reweighted:
            raise ValueError(
                "A reweighted posterior does not keep its factor, so its top is unknown. Call `best_fit` on "
                "the original, or fit a target that has the factor in it."
            )
        count = None if check_draws is None else checks.count("check_draws", check_draws, 0)
        with _precision_of(model):
            return checking.best_fit(self, model, prior, count)

    @in_own_precision
    def derive(self, function: Callable[[PyTree], PyTree], *, keep: bool = False) -> "Posterior":
        """The posterior of derived quantities. `function` takes one sample; a dict names its results.

        With `keep`, they stand beside the parameters, in one dict.
        """
        self._require_single()
        whole = (lambda x: deriving.beside(self._layout, x, function(x))) if keep else function
        fields = deriving.fields_of(self, self._mapped(whole), keep)
        parent = self if self._parent is None else self._parent
        return dataclasses.replace(
            self, **fields, _atlas=None, _model=None, _made_by="derive", _parent=parent
        )

    @in_own_precision
    def reweight(self, log_factor: Callable[[PyTree], jax.Array]) -> "Posterior":
        """This posterior times exp(log_factor), as for more data (eq:posthocweights).

        `log_factor` takes one sample. The evidence is multiplied by the factor's posterior mean, so the
        target's own prior stays in it, even a flat one. To exchange the prior, use `with_prior`.
        """
        self._require_single()
        change = self._mapped(log_factor)(self.samples)
        if jnp.size(change) != len(self.log_weights):
            raise ValueError("`log_factor` must return one number for one sample. Sum it.")
        log_weights = nan_to_impossible(self.log_weights + change.ravel())
        gain = jax.nn.logsumexp(log_weights) - jax.nn.logsumexp(self.log_weights)
        gain_error = jnp.linalg.norm(jax.nn.softmax(log_weights) - self.weights) / self._independence**0.5
        result = dataclasses.replace(
            self._with_weights("reweight", self._flat, log_weights),
            log_evidence=self.log_evidence + gain,
            log_evidence_error=jnp.hypot(self.log_evidence_error, gain_error),
            _atlas=None,
        )
        announce(result.diagnostics._status, result.diagnostics._words)
        return result

    @in_own_precision
    def with_prior(self, log_prior: Callable[[PyTree], jax.Array]) -> "Posterior":
        """The posterior and the evidence under another prior, by reweighting. It never calls `alpha`.

        `log_prior` takes one sample, and replaces the target's whole prior. It is taken as given where
        the old prior has mass, and as zero elsewhere.
        """
        if self._made_by == "with_prior":
            raise ValueError("This posterior's prior has been replaced. Call `with_prior` on the original.")
        self._require_its_precision()
        result = self.reweight(reweighting.prior_ratio(self._usable_model("with_prior"), log_prior))
        return dataclasses.replace(
            result, log_evidence=result.log_evidence + self._log_prior_mass, _made_by="with_prior"
        )

    def _require_its_precision(self) -> None:
        if self._model is not None and (own := self._model.alpha.shapes.dtype) != float_dtype():
            raise ValueError(
                f"This posterior's target is in {own}, but JAX now computes in {float_dtype()}. Make this "
                f"call within `with jax.enable_x64({own == 'float64'}):`."
            )

    def _usable_model(self, call: str) -> Model:
        if self._made_by == "derive":
            raise ValueError(f"Derived quantities have no model. Call `{call}` before `derive`.")
        if self._model is None:
            raise ValueError(
                f"A file holds no functions, and `{call}` needs them. Use tj.load(path, target=target), with "
                "the target that this posterior was made from."
            )
        return self._model

    @in_own_precision
    def predict(
        self, key: jax.Array, num_draws: int = 200, *, memory: float | None = None, mesh: Any = None
    ) -> PyTree:
        """`alpha` at `resample(key, num_draws)`: posterior predictive draws, without the noise.

        Args:
            key: A JAX random key.
            num_draws: How many, each of which costs one call of `alpha`.
            memory: A budget in bytes, from which batch sizes follow.
            mesh: Devices over which to share the calls.

        Returns:
            The data's structure, with the draws along the first axis of each leaf.
        """
        points = self._resampled(key, checks.count("num_draws", num_draws))
        return prediction.predict(self._usable_model("predict"), points, Batcher.create(memory, mesh))

    def _with_weights(
        self,
        how: str,
        flat: jax.Array,
        log_weights: jax.Array,
        calls: Any = 0,
        error: Any = None,
        status: Any = 0,
    ) -> "Posterior":
        """The last three are of a further audit, which can only worsen the verdict."""
        old = self.diagnostics
        ess, pareto_k, status = _judge_weights(log_weights, old._status | status)
        new = dataclasses.replace(
            old,
            ess=ess * self._independence,
            pareto_k=pareto_k,
            error=old.error if error is None else jnp.maximum(jnp.asarray(old.error, float), error),
            _status=status,
            _words=old._words + (how,) * (how not in old._words),
            alpha_calls=old.alpha_calls + calls,
            evaluations=old.evaluations + calls,
        )
        return dataclasses.replace(self, _flat=flat, log_weights=log_weights, diagnostics=new)

    @property
    def _samples_anew(self) -> bool:
        """Whether it is of a kind that has no atlas: its density and new draws come from the model."""
        words = set(self.diagnostics._words)
        has_none = self._atlas is None and bool(words & {CHAINS, MARGINAL, EMULATOR})
        return has_none and "reweight" not in words and self._made_by == "sampling"

    def _usable_atlas(self) -> Finished:
        self._require_single()
        if self._atlas is None:
            raise ValueError(
                "This posterior has no atlas: Projection, `derive`, `reweight` and `with_prior` give samples "
                "alone. Use method=tj.Atlas()."
            )
        if self._atlas.detached:
            raise ValueError(
                "A file holds no functions, and this needs them. Use tj.load(path, target=target)."
            )
        self._require_its_precision()
        return atlas_format.in_working_precision(self._atlas)

    def _coordinates(self) -> Coordinates:
        return Coordinates(self._domain) if self._model is None else self._model.coordinates

    @in_own_precision
    def log_density(self, theta: PyTree) -> jax.Array:
        """The normalised log posterior at `theta`, one point or a batch.

        It is the atlas's, unless the samples needed the model's own values: then it calls `alpha`.
        """
        flat = self._layout.flatten("theta", theta)
        points = flat.reshape(-1, self._layout.size)
        if self._samples_anew:
            model = self._usable_model("log_density")
            values = resampling.log_densities(model, points) - self.log_evidence - self._log_prior_mass
        else:
            values = finished.log_density(self._usable_atlas(), self._model, self._coordinates(), points)
        values = values.reshape(flat.shape[:-1])
        return without_derivative("`Posterior.log_density`", values, self.log_weights)

    @in_own_precision
    def _draw(self, key: jax.Array, count: int, batcher: Batcher) -> "Posterior":
        if self._samples_anew:
            self._require_single()
            self._require_its_precision()
            new = resampling.draw(key, *frozen((self._usable_model("draw"), self._flat)), count, batcher)
            theta, log_weights = new.samples, new.log_weights
            audit: list[Any] = [new.calls.evaluations(theta.shape[1]), new.error, new.status]
        else:
            atlas = self._usable_atlas()
            limits.require_samples(batcher, count, self._layout.size)
            (theta, log_weights), *audit = finished.draw(key, atlas, frozen(self._model), count, batcher)
        result = frozen(self)._with_weights(
            "draw", in_user_coordinates(self._coordinates(), theta), log_weights, *audit
        )
        if self._samples_anew and new.ess is not None:
            result = dataclasses.replace(
                result, diagnostics=dataclasses.replace(result.diagnostics, ess=new.ess)
            )
        marked = without_derivative("The result of `draw`", (result._flat, log_weights), self.log_weights)
        return dataclasses.replace(
            result, _flat=marked[0], log_weights=marked[1], log_evidence=self.log_evidence
        )

    def draw(
        self, key: jax.Array, num_samples: int = 100_000, *, memory: float | None = None, mesh: Any = None
    ) -> "Posterior":
        """New samples from the finished atlas. They need no derivatives, and `alpha` only where the run did.

        With many parameters there is no atlas, and this is a new run that starts from the present samples.

        Args:
            key: A JAX random key.
            num_samples: How many.
            memory: A budget in bytes, from which batch sizes follow.
            mesh: Devices over which to share the work.
        """
        result = self._draw(
            checks.key(key), checks.count("num_samples", num_samples), Batcher.create(memory, mesh)
        )
        announce(result.diagnostics._status, result.diagnostics._words)
        return result

    def stream(
        self,
        key: jax.Array,
        num_samples: int,
        batch_size: int = 100_000,
        *,
        mesh: Any = None,
        progress: bool | None = None,
    ) -> Iterator["Posterior"]:
        """`draw` in batches, in constant memory. The batches' `log_weights` share one scale.

        It warns of each fault once, at the first batch that shows it.
        """
        total, size = checks.count("num_samples", num_samples), checks.count("batch_size", batch_size)
        silent = int(WEIGHT_FAULTS)  # one batch's weights say little of the whole stream's
        with Progress(progress) as report:
            for index, done in enumerate(range(0, total, size)):
                report(f"streamed {done:,} of {total:,} samples")
                batch_key = jax.random.fold_in(checks.key(key), index)
                batch = self._draw(batch_key, min(size, total - done), Batcher.create(None, mesh))
                status = jax.block_until_ready(batch).diagnostics._status
                if not is_traced(status) and int(status) & ~silent:
                    announce(status & ~silent, batch.diagnostics._words)
                    silent |= int(status)
                yield batch

    @in_own_precision
    def stream_histogram(
        self,
        key: jax.Array,
        num_samples: int,
        parameters: Parameters = 0,
        bins: Any = 50,
        range: Any = None,
        **options: Any,
    ) -> tuple[jax.Array, Any]:
        """`histogram` of that many new samples, none of which is kept. `options` are those of `stream`."""
        counts, edges = self.histogram(parameters, bins, range)
        counts, total = jnp.zeros_like(counts), jnp.zeros(())
        ends = [(axis[0], axis[-1]) for axis in (edges if isinstance(edges, list) else [edges])]
        for batch in self.stream(key, num_samples, **options):
            mass = jnp.exp(batch.log_weights - jax.nn.logsumexp(self.log_weights)).sum()
            counts, total = counts + mass * batch.histogram(parameters, edges, ends)[0], total + mass
        return counts / total, edges

    @in_own_precision
    def plot_corner(
        self,
        parameters: Parameters | None = None,
        *,
        base: bool = False,
        other: "Posterior | None" = None,
        truths: PyTree = None,
        legend: Sequence[str] = ("posterior", "other"),
        **options: Any,
    ) -> Any:
        """A corner plot, with the `base` points or an `other` posterior on top. `options` go to corner."""
        return plots.corner_plot(
            self, parameters, self._base if base else None, other, truths, legend, options
        )

    @in_own_precision
    def plot_diagnostics(self) -> Any:
        """The weights, their tail, and each marginal against the base's and against half of the samples."""
        return plots.diagnostic_plot(self, self.diagnostics, self._base)

    @in_own_precision
    def plot_intervals(
        self, sites: str | Sequence[str] | None = None, *, probabilities: float | Sequence[float] = (0.5, 0.9)
    ) -> Any:
        """The median and central intervals of each entry of some arrays: by default, of the large ones."""
        return interval_plot.interval_plot(self, sites, fit_plot.read_probabilities(probabilities))

    @in_own_precision
    def plot_fit(
        self,
        x: PyTree = None,
        *,
        probabilities: float | Sequence[float] = (0.5, 0.9),
        num_draws: int = 200,
        key: jax.Array | None = None,
    ) -> Any:
        """A figure of the data with the credible bands of `alpha`, above the residuals.

        Args:
            x: Where the data lie: one array for all their leaves, or a dict by leaf or by joint part. For a
                leaf with several axes it may follow one of them, and each series gets a panel. The index
                if left out.
            probabilities: Of the central bands.
            num_draws: Behind the bands. Each costs one call of `alpha`.
            key: Picks the draws. The same ones every time if left out.
        """
        levels = fit_plot.read_probabilities(probabilities)
        points = self._resampled(
            jax.random.key(0) if key is None else key, checks.count("num_draws", num_draws)
        )
        return fit_plot.fit_plot(prediction.beside_data(self._usable_model("plot_fit"), points), x, levels)

    @in_own_precision
    def to_getdist(self, *, loglikes: Any = None, **options: Any) -> Any:
        """A `getdist.MCSamples` with weights, names, ranges, periodicity and derived parameters marked.

        Args:
            loglikes: Whether to give it minus the log posterior of each sample, which may cost a call each.
                If left out, it gets them unless the model is too dear for that.
            **options: For `MCSamples`. Any `ranges` are added to the prior's.
        """
        self._require_single()
        if loglikes is None or loglikes is True:
            with _precision_of(self._sampled._model):
                values = exporting.minus_log_posterior(self._sampled, bool(loglikes))
        else:
            values, options = None, options if loglikes is False else options | {"loglikes": loglikes}
        return getdist_export.to_getdist(self, self._computed + self._derived, values, options)

    @in_own_precision
    def to_arviz(
        self,
        key: jax.Array | None = None,
        num_samples: int | None = None,
        *,
        pointwise: bool = True,
        merge: bool = True,
    ) -> Any:
        """Resampled draws, since ArviZ has no weights, with what its `loo` and predictive plots need.

        That costs one call of the model for each draw, which `attrs["model_calls"]` counts.

        Args:
            key: Picks the draws. The same ones every time if left out.
            num_samples: If left out, the effective sample size; but with `pointwise`, at most 1,000 of a dear
                model, and fewer where the data are many.
            pointwise: Whether to add the data, each datum's log likelihood and predictive draws, where the
                target has them. Without them it makes no calls.
            merge: Whether several arrays of data share one variable of log likelihoods, as `loo` needs to
                judge the whole. If not, each has its own, as `loo_pit` needs.
        """
        self._require_single()
        with _precision_of(self._sampled._model):
            key = jax.random.key(0) if key is None else checks.key(key)
            return exporting.to_arviz(self, key, num_samples, pointwise, merge)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one file, for `tj.load`. If writing fails, a file already at `path` is left as it was."""
        self._require_single()
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if EMULATOR in self.diagnostics._words:  # its atlas is of the emulator, which no target gives back
            fields["_atlas"] = None
        try:
            fields["_footing"] = self._footing
            fields["_quality"] = self._quality
        finally:  # the samples are saved even if the model raises, or the user will not wait
            files.write(path, fields)


def _precision_of(model: Model | None) -> Any:
    """A context in which JAX computes as the model was traced."""
    if (float_dtype() if model is None else model.alpha.shapes.dtype) != np.float64:
        return jax.enable_x64(False)
    return in_float64(everywhere=model is not None and model.observer_calls_back)
