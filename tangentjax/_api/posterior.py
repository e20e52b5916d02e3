"""The result of `sample` and `upsample`."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._atlas import finished, sampling
from .._atlas.finished import Finished
from .._core import checks
from .._core.batching import Batcher
from .._core.progress import Progress
from .._core.stages import stage
from .._core.status import announce
from .._core.trees import PyTree, is_traced, record
from .._output import exports, files, plots, summary
from .._output.summary import Summary
from .._posterior.diagnostics import Diagnostics, judge_weights
from .._posterior.samples import Parameters, WeightedSamples
from .._target.domain import Domain
from .._target.layout import Layout
from .._target.model import Model, nan_to_impossible
from .._target.target import Target, bind
from . import limits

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

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.log_weights) != 1:
            return f"Posterior(parameters {self.names}, log_weights of shape {jnp.shape(self.log_weights)})"
        return self.summary()

    def _repr_html_(self) -> str | None:
        return summary.as_html(self._summary(0.9)) if self.log_weights.ndim == 1 else None

    def summary(self, probability: float = 0.9) -> str:
        """A table with each parameter's central credible interval, and the verdict in words."""
        return summary.as_text(self._summary(probability))

    def _summary(self, probability: float) -> Summary:
        return summary.summarise(
            self, self.diagnostics, self.log_evidence, self.log_evidence_error, probability
        )

    def derive(self, function: Callable[[PyTree], PyTree]) -> "Posterior":
        """The posterior of derived quantities. `function` takes one sample; a dict names its results."""
        self._require_single()
        values = jax.vmap(function)(self.samples)
        if any(map(jnp.iscomplexobj, jax.tree.leaves(values))):
            raise ValueError("`function` must return real values. Return the real and imaginary parts apart.")
        layout = Layout.of(jax.tree.map(lambda leaf: leaf[0], values))
        flat = layout.flatten("function", values)
        # A sample without weight may lie where the function is NaN.
        flat = jnp.where((self.weights > 0)[:, None], flat, flat[jnp.argmax(self.log_weights)])
        base = self._base
        if base is not None:
            base = layout.flatten("function", jax.vmap(function)(self._layout.unflatten(base)))
        everywhere = Domain(jnp.full(layout.size, -jnp.inf), jnp.full(layout.size, jnp.inf), layout.periodic)
        return dataclasses.replace(
            self, _flat=flat, _layout=layout, _domain=everywhere, _base=base, _atlas=None, _model=None
        )

    def reweight(self, log_factor: Callable[[PyTree], jax.Array]) -> "Posterior":
        """This posterior times exp(log_factor), as for a prior applied after the fact (eq:posthocweights)."""
        self._require_single()
        change = jax.vmap(log_factor)(self.samples)
        if jnp.size(change) != len(self.log_weights):
            raise ValueError("`log_factor` must return one number for one sample. Sum it.")
        log_weights = nan_to_impossible(self.log_weights + change.ravel())
        gain = jax.nn.logsumexp(log_weights) - jax.nn.logsumexp(self.log_weights)
        gain_error = jnp.linalg.norm(jax.nn.softmax(log_weights) - self.weights)
        result = dataclasses.replace(
            self._with_weights(self._flat, log_weights),
            log_evidence=self.log_evidence + gain,
            log_evidence_error=jnp.hypot(self.log_evidence_error, gain_error),
            _atlas=None,
            _model=None,
        )
        announce(result.diagnostics._status)
        return result

    def _with_weights(self, flat: jax.Array, log_weights: jax.Array, calls: Any = 0) -> "Posterior":
        old = self.diagnostics
        ess, pareto_k, status = _judge_weights(log_weights, old._status)
        new = dataclasses.replace(
            old, ess=ess, pareto_k=pareto_k, _status=status, alpha_calls=old.alpha_calls + calls
        )
        return dataclasses.replace(self, _flat=flat, log_weights=log_weights, diagnostics=new)

    def _usable_atlas(self) -> Finished:
        self._require_single()
        if self._atlas is None:
            raise ValueError(
                "This posterior has no atlas: Projection, `derive` and `reweight` give samples alone. Use "
                "method=tj.Atlas()."
            )
        if self._atlas.detached:
            raise ValueError(
                "A file holds no functions, and this needs them. Use tj.load(path, target=target)."
            )
        return files.in_working_precision(self._atlas)

    def log_density(self, theta: PyTree) -> jax.Array:
        """The normalised log posterior by the atlas, at one point or a batch. It never calls `alpha`."""
        flat = self._layout.flatten("theta", theta)
        values = finished.log_density(self._usable_atlas(), flat.reshape(-1, self._layout.size), Batcher())
        return values.reshape(flat.shape[:-1])

    def _draw(self, key: jax.Array, count: int, batcher: Batcher) -> "Posterior":
        atlas = self._usable_atlas()
        limits.require_samples(batcher, count, self._layout.size)
        found = sampling.survey(key, atlas.surrogate, atlas.proposal, count, batcher)
        if self._model is None:
            return self._with_weights(found.theta, found.log_weights)
        weighted = finished.exact_log_weights(self._model, found, found.log_weights, atlas.exact, batcher)
        return self._with_weights(found.theta, *weighted)

    def draw(
        self, key: jax.Array, num_samples: int = 100_000, *, memory: float | None = None, mesh: Any = None
    ) -> "Posterior":
        """New samples from the finished atlas. They need no derivatives, and `alpha` only if it was exact."""
        result = self._draw(
            checks.key(key), checks.count("num_samples", num_samples), Batcher.create(memory, mesh)
        )
        announce(result.diagnostics._status)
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
        """`draw` in batches, in constant memory. The batches' `log_weights` share one scale."""
        total, size = checks.count("num_samples", num_samples), checks.count("batch_size", batch_size)
        with Progress(progress) as report:
            for index, done in enumerate(range(0, total, size)):
                report(f"streamed {done:,} of {total:,} samples")
                batch_key = jax.random.fold_in(checks.key(key), index)
                yield jax.block_until_ready(
                    self._draw(batch_key, min(size, total - done), Batcher.create(None, mesh))
                )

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
            mass = jnp.exp(batch.log_weights - self._usable_atlas().log_total).sum()
            counts, total = counts + mass * batch.histogram(parameters, edges, ends)[0], total + mass
        return counts / total, edges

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

    def plot_diagnostics(self) -> Any:
        """The weights, their tail, and each marginal against the base's and against half of the samples."""
        return plots.diagnostic_plot(self, self.diagnostics, self._base)

    def to_getdist(self, **options: Any) -> Any:
        """A `getdist.MCSamples` with weights, names, ranges and periodicity. `options` go to it."""
        return exports.to_getdist(self, options)

    def to_arviz(self, key: jax.Array | None = None, num_samples: int | None = None) -> Any:
        """ArviZ has no weights, so this resamples: by default, as many draws as the effective sample size."""
        self._require_single()
        count = max(int(self.diagnostics.ess), 1) if num_samples is None else num_samples
        return exports.to_arviz(self, jax.random.key(0) if key is None else key, count)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one file, for `tj.load`. If writing fails, a file already at `path` is left as it was."""
        self._require_single()
        files.write(path, {field.name: getattr(self, field.name) for field in dataclasses.fields(self)})


def load(path: str | os.PathLike[str], target: Target | None = None) -> Posterior:
    """Reads what `Posterior.save` wrote. It runs no code from the file.

    `target` is needed only to use the atlas again (`draw`, `log_density`) when that relies on the target's
    functions: a `log_prior`, noise that is not plain Gaussian, or exact weights.
    """
    fields = files.read(path)
    if target is None or fields["_atlas"] is None:
        return Posterior(**fields, _model=None)
    atlas = files.in_working_precision(fields["_atlas"])
    table = files.stand_in_table(atlas, target) if target._alpha is None and not atlas.exact else None
    model = bind(target, files.layout_for(target, fields["_layout"]), table)
    fields |= {"_atlas": files.reattach(atlas, model), "_layout": model.layout}
    return Posterior(**fields, _model=limits.fit_passes(model, Batcher()))
