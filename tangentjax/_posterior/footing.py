"""What an evidence rests on: which data it is of, and whether its prior has a finite mass."""

import dataclasses
import hashlib

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.batching import Batcher
from tangentjax._core.stages import stage
from tangentjax._posterior import pointwise
from tangentjax._posterior.samples import WeightedSamples
from tangentjax._target.model import Model, Prior

_FAR = np.array([1e12, 1e17])  # times a parameter's size; squares of these still fit float32
_LEAST_FALL = 0.01  # between those two, of the log of a proper prior's mass in each decade


@dataclasses.dataclass(frozen=True)
class Footing:
    points: int = 0  # of the data that the target shows
    values: str = ""  # a digest of those, however they are arranged
    order: tuple[tuple[int, str], ...] = ()  # the size and digest of each array of whole numbers
    is_whole: bool = False  # whether the likelihood is of those data alone
    improper: tuple[str, ...] = ()  # the parameters along which the prior's mass has no end

    def is_like(self, other: "Footing") -> bool:
        """Whether they are known to be of the same data."""
        return self.is_whole and other.is_whole and not self.difference(other)

    def difference(self, other: "Footing") -> str:
        """Of their data, in words. Empty if there is none, or none that can be known."""
        if not (self.points and other.points):
            return ""
        if self.is_whole != other.is_whole:
            whole, partial = (self, other) if self.is_whole else (other, self)
            has_more = partial.points >= whole.points
            return "one has a log likelihood beyond all the data of the other" if has_more else ""
        if self.points != other.points:
            return f"they have {self.points:,} and {other.points:,} data points"
        # Two sets of counts can hold the same values in another order.
        is_split_alike = [size for size, _ in self.order] == [size for size, _ in other.order]
        differ = self.values != other.values or (is_split_alike and self.order != other.order)
        return f"the values of their {self.points:,} data points differ" if differ else ""


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()[:32]


def footing_of(samples: WeightedSamples, model: Model) -> Footing:
    """It takes no call of the model."""
    point = np.asarray(samples._flat)[np.asarray(samples.log_weights).argmax()]
    return dataclasses.replace(
        footing_of_data(model), improper=model.prior.improper or _improper(model, point)
    )


def footing_of_data(model: Model) -> Footing:
    given = pointwise.data_of(model)
    # In float32, so that a run's precision makes no difference. A model of residuals has only zeros.
    arrays = [x.data[x.counts].astype(np.float32) + 0 for x in given]
    shown = [array for array, x in zip(arrays, given, strict=True) if array.any() or not x.is_gaussian]
    if not shown:
        return Footing()
    values = np.sort(np.concatenate(shown))
    order = tuple(sorted((array.size, _digest(array)) for array in shown if (array % 1 == 0).all()))
    is_whole = len(shown) == len(arrays) and not pointwise.outline(model).unseen
    return Footing(values.size, _digest(values), order, is_whole)


@stage
def _along(prior: Prior, theta: jax.Array, axes: jax.Array, places: jax.Array) -> jax.Array:
    def at(row: tuple[jax.Array, jax.Array]) -> jax.Array:
        return prior.log_density(jnp.where(jnp.arange(len(theta)) == row[0], row[1], theta))

    return Batcher().map(at, (axes, places), 16 * theta.nbytes)


def _improper(model: Model, point: np.ndarray) -> tuple[str, ...]:
    """Tries a prior that is not made of distributions far out along each axis, and near a bound at zero."""
    lower, upper = (np.asarray(side, float) for side in (model.domain.lower, model.domain.upper))
    moments = model.prior.moments
    is_suspect = np.isinf(upper - lower) if moments is None else np.isnan(np.asarray(moments)[1])
    if not is_suspect.any():
        return ()
    theta = np.asarray(pointwise.to_working(model, point[None]))[0]
    ways = [
        (axis, sign * (_FAR * max(abs(theta[axis]), 1) if np.isinf(end) else -1 / _FAR))
        for sign, ends in ((-1, lower), (1, upper))
        for axis, end in enumerate(ends)
        if is_suspect[axis] and (np.isinf(end) or end == 0)
    ]
    if not ways:
        return ()
    axes, places = (np.array(column) for column in zip(*ways, strict=True))
    values = _along(model.prior, theta, np.repeat(axes, 2), places.ravel().astype(theta.dtype))
    near, far = (np.asarray(values, float).reshape(-1, 2) + np.log(np.abs(places))).T
    endless = np.unique(axes[np.isfinite(far) & (far > near - _LEAST_FALL)])
    free = np.delete(np.array(model.layout.names), np.array(model.coordinates.derived, int))
    return tuple(str(free[axis]) if len(free) == model.size else f"coordinate {axis}" for axis in endless)
