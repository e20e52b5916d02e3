"""The product of several data sets' likelihoods. Their predictions lie end to end, sorted by name."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.trees import float_dtype, record, static
from tangentjax._target.likelihoods import splitting
from tangentjax._target.likelihoods.ambient import Ambient
from tangentjax._target.likelihoods.likelihood import LeastSquares, Likelihood
from tangentjax._target.likelihoods.observations import Observer, OfLikelihood, Report
from tangentjax._target.likelihoods.splitting import Split
from tangentjax._target.space.layout import array_module
from tangentjax._tracing.program import Program, vector


def _pieces(flat: jax.Array, sizes: Sequence[int]) -> list[jax.Array]:
    return [flat[stop - size : stop] for size, stop in zip(sizes, np.cumsum(sizes), strict=True)]


def _total(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.add, terms)


@record
class Joint(Likelihood):
    parts: tuple[Any, ...]

    def _each(self, prediction: jax.Array) -> list[tuple[Any, jax.Array]]:
        """Each part takes its data from here, so that a change to those reaches it."""
        sizes = [part.ambient.size for part in self.parts]
        rows = zip(self.parts, _pieces(self.data, sizes), _pieces(prediction, sizes), strict=True)
        return [(dataclasses.replace(part, data=data), own) for part, data, own in rows]

    def log_fit(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        return _total(part.log_fit(own, theta) for part, own in self._each(prediction))

    def log_varying(self, theta: jax.Array) -> jax.Array:
        return _total(part.log_varying(theta) for part in self.parts)

    def log_fixed(self, theta: jax.Array) -> jax.Array:
        return _total(part.log_fixed(theta) for part in self.parts)

    def log_constant(self, theta: jax.Array) -> jax.Array:
        return self.log_varying(theta) + self.log_fixed(theta)


@record
class JointSquares(Joint, LeastSquares):
    def residual(self, prediction: jax.Array, theta: jax.Array) -> jax.Array:
        return jnp.concatenate([part.residual(own, theta) for part, own in self._each(prediction)])

    def at(self, theta: jax.Array) -> "JointSquares":
        return dataclasses.replace(self, parts=tuple(part.at(theta) for part in self.parts))


@record
class OfParts(Observer):
    observers: tuple[Observer, ...]
    alpha: Program | None  # the parts' predictions, where the model gives only their log likelihood
    names: tuple[str, ...] = static()
    sizes: tuple[int, ...] = static()

    def __call__(self, prediction: jax.Array, theta: jax.Array, key: jax.Array) -> Report:
        pieces = _pieces(prediction if self.alpha is None else self.alpha(theta), self.sizes)
        rows = zip(self.observers, pieces, jax.random.split(key, len(pieces)), strict=True)
        reports = [observer(own, theta, own_key) for observer, own, own_key in rows]
        observations = [
            dataclasses.replace(each, name=".".join(filter(None, [name, each.name])))
            for name, report in zip(self.names, reports, strict=True)
            for each in report.observations
        ]
        unseen = tuple(term for report in reports for term in report.unseen)
        return Report(observations, _total(report.log_likelihood for report in reports), unseen)


def combine(splits: dict[str, Split], size: int) -> Split:
    """From parts that are all functions of the same `size` working coordinates."""
    names = tuple(sorted(splits))
    ordered, point = [splits[name] for name in names], vector(size)
    parts = tuple(split.likelihood for split in ordered)
    alpha = Program.trace(
        lambda alphas, theta: jnp.concatenate([alpha(theta) for alpha in alphas]),
        [split.alpha for split in ordered],
        point,
    )

    def joined(field: str, usual: Any) -> Any:
        arrays = [getattr(part, field) for part in parts]
        if all(array is None for array in arrays):
            return None
        pairs = zip(parts, arrays, strict=True)
        arrays = [np.full(part.ambient.size, usual) if array is None else array for part, array in pairs]
        return array_module(arrays).concatenate(arrays)

    blanks = {name: splits[name].likelihood.ambient.blank() for name in names}
    likelihood = (JointSquares if all(isinstance(part, LeastSquares) for part in parts) else Joint)(
        data=joined("data", None),
        excluded=joined("excluded", False),
        signature=joined("signature", np.ones((), float_dtype())),
        ambient=Ambient.of(blanks),
        noise_varies=any(part.noise_varies for part in parts),
        is_plain=all(part.is_plain for part in parts),
        parts=parts,
    )
    observers = tuple(split.observer or OfLikelihood(split.likelihood) for split in ordered)
    observer = OfParts(observers, None, names, tuple(part.ambient.size for part in parts))
    epsilon, repaired = max(split.epsilon for split in ordered), any(split.repaired for split in ordered)
    if all(part.has_prediction for part in parts):
        return Split(alpha, likelihood, epsilon, repaired, observer)

    # A metric from the predictions would miss the curvature of a part that has none.
    def total(held: tuple[Program, Joint], theta: jax.Array) -> jax.Array:
        return held[1].log_fit(held[0](theta), theta) + held[1].log_fixed(theta)

    whole = splitting.scalar(Program.trace(total, (alpha, likelihood), point), size)
    return Split(whole.alpha, whole.likelihood, epsilon, repaired, dataclasses.replace(observer, alpha=alpha))
