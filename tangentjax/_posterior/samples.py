"""Weighted samples and their statistics."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core import checks
from tangentjax._core.gradients import without_derivative
from tangentjax._core.linalg import matmul
from tangentjax._core.trees import PyTree, is_traced, record, static
from tangentjax._geometry.base import stratified_indices
from tangentjax._target.space.domain import Domain
from tangentjax._target.space.layout import Layout
from tangentjax._tracing.precision import in_own_precision, is_widened, traced_apart
from tangentjax._tracing.program import Program, vector

Parameters = str | int | Sequence[str | int]


class Expectation(NamedTuple):
    value: PyTree
    monte_carlo_error: (
        PyTree  # of these weighted samples, with their chains' autocorrelation if they have any
    )
    systematic_error: PyTree  # eq:testerror, where there are error weights; otherwise NaN


def hellinger(p: Any, q: Any) -> jax.Array:
    """The Hellinger distance, from 0 to 1, between two histograms, which need not sum to 1."""
    p, q = jnp.asarray(p, float), jnp.asarray(q, float)
    if p.shape != q.shape:
        raise ValueError(f"`p` has shape {p.shape} and `q` has shape {q.shape}. Use the same bins for both.")
    return jnp.sqrt(0.5 * ((jnp.sqrt(p / p.sum()) - jnp.sqrt(q / q.sum())) ** 2).sum())


@record
class WeightedSamples:
    _flat: jax.Array
    log_weights: jax.Array
    _error_ratios: jax.Array | None
    _domain: Domain
    _layout: Layout = static()

    @property
    def samples(self) -> PyTree:
        """In the structure of the parameters, with the samples along the first axis."""
        return self._layout.unflatten(self._flat)

    @property
    def names(self) -> tuple[str, ...]:
        """One for each scalar parameter, in the order that `cov` uses."""
        return self._layout.names

    @property
    @in_own_precision
    def weights(self) -> jax.Array:
        """Normalised to sum to one."""
        return jax.nn.softmax(self.log_weights)

    @property
    @in_own_precision
    def error_weights(self) -> jax.Array | None:
        """The paper's eq:errorweights on the scale of `weights`. Only Projection with curvature has them."""
        return None if self._error_ratios is None else self._error_ratios * self.weights

    def _require_single(self) -> None:
        if self.log_weights.ndim != 1:
            raise ValueError(
                "This is a batch of posteriors. Map over it, as in jax.vmap(lambda p: p.mean())(batch), or "
                "take one with jax.tree.map(lambda x: x[0], batch)."
            )

    def _mapped(self, function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
        """The user's function of one sample, for many."""
        if not is_widened():
            return jax.vmap(function)

        def trace() -> Program:
            unflatten = self._layout.unflatten
            return Program.trace(
                lambda _, x: function(x), None, jax.eval_shape(unflatten, vector(self._layout.size))
            )

        return jax.vmap(traced_apart(trace))

    def _window(self) -> Domain:
        """The domain, with each periodic parameter cut opposite its mean and not at its bounds."""
        self._require_single()
        return self._domain.around(self._flat, self.weights)

    def _only(self, columns: Any) -> "WeightedSamples":
        """Of some parameters, for statistics that would be slow on thousands. It has no layout."""
        columns = np.asarray(columns, np.int32)
        flat, domain = self._flat[:, columns], self._domain.only(columns)
        return WeightedSamples(flat, self.log_weights, None, domain, None)  # type: ignore[arg-type]

    @property
    def _independence(self) -> Any:
        """The share of the weights' effective size that is left by the draws' autocorrelation."""
        return 1.0

    def _unwrapped(self) -> jax.Array:
        return self._window().wrap(self._flat)

    def _centred(self) -> tuple[jax.Array, jax.Array]:
        flat = self._unwrapped()
        origin = flat[jnp.argmax(self.log_weights)]
        shift = matmul(self.weights, flat - origin)
        return origin + shift, flat - origin - shift

    def _std(self) -> jax.Array:
        offsets = self._centred()[1]
        largest = jnp.abs(offsets).max(0)
        return largest * jnp.sqrt(matmul(self.weights, (offsets / jnp.where(largest > 0, largest, 1)) ** 2))

    def _sorted(self) -> tuple[jax.Array, jax.Array]:
        """Each parameter's values in order, and the probability up to the middle of each."""
        columns = self._unwrapped().T
        order = jnp.argsort(columns, axis=1)
        weights = self.weights[order]
        return jnp.take_along_axis(columns, order, 1), jnp.cumsum(weights, 1) - weights / 2

    def _quantiles(self, q: Any) -> jax.Array:
        values, cumulative = self._sorted()
        quantiles = jax.vmap(jnp.interp, (None, 0, 0), -1)(jnp.asarray(q, float), cumulative, values)
        # Its slope would hang on the one gap between two samples.
        return without_derivative("A quantile or an interval", quantiles, self.log_weights)

    @in_own_precision
    def mean(self) -> PyTree:
        return self._layout.unflatten(self._centred()[0])

    @in_own_precision
    def std(self) -> PyTree:
        return self._layout.unflatten(self._std())

    @in_own_precision
    def cov(self) -> jax.Array:
        offsets = self._centred()[1]
        return matmul(offsets.T * self.weights, offsets)

    @in_own_precision
    def quantile(self, q: Any) -> PyTree:
        """Of each parameter, for a probability or an array of them."""
        if not is_traced(q) and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise ValueError(f"`q` must lie between 0 and 1, not in per cent, but is {q}.")
        return self._layout.unflatten(self._quantiles(q))

    @in_own_precision
    def interval(self, probability: float = 0.9, kind: str = "central") -> tuple[PyTree, PyTree]:
        """The lower and upper ends of each parameter's credible interval: "central" or "shortest"."""
        checks.probability("probability", probability)
        checks.one_of("kind", kind, ("central", "shortest"))
        below = (
            jnp.linspace(0, 1 - probability, 201) if kind == "shortest" else jnp.array([1 - probability]) / 2
        )
        ends = self._quantiles(jnp.stack([below, below + probability]))
        lower, upper = ends[:, jnp.argmin(ends[1] - ends[0], 0), jnp.arange(self._layout.size)]
        return self._layout.unflatten(lower), self._layout.unflatten(upper)

    def _columns(self, parameters: Parameters) -> list[int]:
        listed: Any = [parameters] if isinstance(parameters, str | numbers.Integral) else parameters
        return [self._layout.index(parameter) for parameter in listed]

    @in_own_precision
    def histogram(
        self, parameters: Parameters = 0, bins: Any = 50, range: Any = None
    ) -> tuple[jax.Array, Any]:
        """The probability in each bin, and the bins' edges, for one parameter or a list of them.

        `bins` and `range` are as in NumPy. The default range leaves out 0.05% at each end.
        """
        self._require_single()
        columns = self._columns(parameters)
        single = isinstance(parameters, str | numbers.Integral)
        if range is None:
            own = self._only(columns)
            ends, box = own._quantiles([5e-4, 1 - 5e-4]), own._domain
            ends = jnp.where(box.wraps, jnp.stack([box.lower, box.upper]), ends)
            # A fixed parameter gets a range about its value, as in NumPy.
            ends += jnp.where(ends[0] == ends[1], jnp.array([[-0.5], [0.5]]), 0)
            range = ends.T
        ranges = list(jnp.reshape(jnp.asarray(range, float), (-1, 2)))
        probability, edges = jnp.histogramdd(
            self._flat[:, np.array(columns)], [bins] if single else bins, ranges, self.weights
        )
        return probability, edges[0] if single else edges

    @in_own_precision
    def contour_levels(
        self, parameters: Parameters, probabilities: Any = (0.5, 0.9), bins: Any = 50, range: Any = None
    ) -> jax.Array:
        """The heights in that `histogram` whose contours enclose the highest-density regions."""
        for probability in np.ravel(probabilities):
            checks.probability("probabilities", probability)
        heights = jnp.sort(self.histogram(parameters, bins, range)[0].ravel(), descending=True)
        return heights[jnp.searchsorted(jnp.cumsum(heights), jnp.asarray(probabilities))]

    @in_own_precision
    def resample(self, key: jax.Array, num_samples: int | None = None) -> PyTree:
        """Samples of equal weight, in random order."""
        count = len(self._flat) if num_samples is None else checks.count("num_samples", num_samples)
        return self._layout.unflatten(self._resampled(key, count))

    def _resampled(self, key: jax.Array, count: int) -> jax.Array:
        self._require_single()
        pick_key, order_key = jax.random.split(checks.key(key))
        index = jax.random.permutation(order_key, stratified_indices(pick_key, self.weights, count))
        return without_derivative("What `resample` or `predict` gives", self._flat[index], self.log_weights)

    @in_own_precision
    def expectation(self, function: Callable[[PyTree], PyTree]) -> Expectation:
        """The posterior mean of a function of one sample, with its errors."""
        self._require_single()
        weights, error_weights = self.weights, self.error_weights

        def summed(weights: jax.Array, values: jax.Array) -> jax.Array:
            return jax.vmap(lambda w, v: jnp.where(w == 0, 0, w * v))(weights, values).sum(0)

        values = self._mapped(function)(self.samples)
        mean = jax.tree.map(lambda v: summed(weights, v), values)
        squares = weights**2 / self._independence
        noise = jax.tree.map(lambda v, m: jnp.sqrt(summed(squares, jnp.abs(v - m) ** 2)), values, mean)
        if error_weights is None:
            return Expectation(mean, noise, jax.tree.map(lambda m: m * jnp.nan, mean))
        return Expectation(mean, noise, jax.tree.map(lambda v: summed(error_weights, v), values))
