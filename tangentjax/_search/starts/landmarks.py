"""Where a person would look along each axis of a vague prior, over most of which the model is constant.

That is on a logarithmic scale towards zero and the bounds, near one, and among the numbers that the model
holds: a line's centre lies among the wavelengths, and a rate is near one over the span of the times.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.selecting import choice
from tangentjax._core.stages import stage
from tangentjax._core.trees import settings
from tangentjax._search.region import Region
from tangentjax._target.model import Model
from tangentjax._tracing.fingerprint import arrays_behind
from tangentjax._tracing.program import Code, once_for_each

_KNOTS = 17  # values that are taken from each of the model's arrays


class Landmarks(NamedTuple):
    """Stretches of each axis, in working coordinates."""

    starts: jax.Array  # (n, s)
    widths: jax.Array
    weights: jax.Array  # zero for one outside the bounds
    blurred: jax.Array  # whether the precision cannot resolve a whole array, or the numbers near one

    def pick(self, unit: jax.Array, along: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Points and their stretches' widths, for two (m, s) arrays of uniform numbers."""
        rows = jax.vmap(choice, 1, 1)(self.weights, unit)
        starts, widths = (jnp.take_along_axis(part, rows, 0) for part in (self.starts, self.widths))
        return starts + widths * along, widths


def _is_real(array: Any) -> bool:
    return np.size(array) > 1 and jnp.result_type(array).kind in "fi"


def _knots(xp: Any, array: Any) -> Any:
    return xp.ravel(array)[np.linspace(0, np.size(array) - 1, _KNOTS).round().astype(np.int32)].astype(float)


def _between(values: Any) -> jax.Array:
    """(..., n) values as (m, 2) stretches from each to the next."""
    return jnp.stack([values[..., :-1], values[..., 1:]], -1).reshape(-1, 2)


def _geometric(ratio: float, first: int, last: int) -> jax.Array:
    return jnp.array([ratio**power for power in range(first, last + 1)])


@once_for_each
def _hidden_knots(code: Code, most: int) -> list[np.ndarray]:
    """Of the arrays that are compiled in."""
    return [_knots(np, x) for x in arrays_behind(code.jaxpr) if _is_real(x)][:most]


@settings
class Scales:
    most_arrays: int = 8  # of the model's
    decades: int = 12  # below the region's width
    roundings: int = 64  # that a stretch must span, to count as resolved
    offset: float = 1e3  # below which an array of equal entries is taken to be meant so

    def landmarks(self, model: Model, region: Region) -> Landmarks:
        hidden = np.reshape(_hidden_knots(model.alpha.code, self.most_arrays), (-1, _KNOTS))
        return self._landmarks(model, region, hidden.astype(region.centre.dtype))

    @stage
    def _landmarks(self, model: Model, region: Region, hidden: jax.Array) -> Landmarks:
        domain = region.domain
        held = [x for x in (model.likelihood.data, *model.alpha.constants) if _is_real(x)][: self.most_arrays]
        knots = jnp.sort(jnp.vstack([*(_knots(jnp, x) for x in held), hidden, jnp.zeros(_KNOTS)]))
        spans = (knots[:, -1:] - knots[:, :1]) * _geometric(4.0, -3, 0)
        near_one = _geometric(10.0, -4, 4) * jnp.array([[1], [-1]])
        in_user_units = [
            _between(knots),
            _between(jnp.vstack([spans, 1 / spans])),
            _between(near_one),
            jnp.vstack([knots[:, :: _KNOTS - 1], jnp.array([0.1, 1])]),  # which must be resolved
            jnp.zeros((1, 2)),
        ]

        def to_working(value: jax.Array) -> jax.Array:
            return model.coordinates.from_user(jnp.full(model.layout.size, value))

        mapped = jax.vmap(jax.vmap(to_working))(jnp.concatenate(in_user_units))
        *groups, whole, zero = jnp.split(
            mapped, np.cumsum([len(each) for each in in_user_units[:-1]]).tolist()
        )
        ladder = _between(_geometric(10.0, -self.decades, 0))[..., None] * region.width
        groups += [
            jnp.concatenate([zero + ladder, zero - ladder]),
            jnp.concatenate([domain.lower + ladder, domain.upper - ladder]),
        ]

        def within(ends: jax.Array) -> tuple[jax.Array, ...]:
            """Each group has the same weight, and shares it among its stretches that are in bounds."""
            ends = jnp.clip(ends, domain.lower, domain.upper)
            starts, widths = ends.min(1), jnp.abs(ends[:, 1] - ends[:, 0])
            usable = jnp.isfinite(widths) & (widths > 0)
            weights = usable / jnp.maximum(usable.sum(0), 1).astype(float)
            return jnp.where(usable, starts, region.centre), jnp.where(usable, widths, region.spread), weights

        varied = jnp.diff(in_user_units[3]) != 0
        coarse = jnp.abs(whole[:, 1] - whole[:, 0]) < self.roundings * jnp.finfo(whole.dtype).eps * jnp.abs(
            whole[:, 0]
        )
        inside = (whole[:, 0] > domain.lower) & (whole[:, 0] < domain.upper)
        starts, widths, weights = map(jnp.concatenate, zip(*map(within, groups), strict=True))
        return Landmarks(
            starts, widths, weights, (varied & coarse & inside).any() | self._has_collapsed(knots)
        )

    def _has_collapsed(self, knots: jax.Array) -> jax.Array:
        """Whether float32 has left an array with a large offset, such as dates, only a few values."""
        size, span = jnp.abs(knots[:, 0]), knots[:, -1] - knots[:, 0]
        collapsed = (span < self.roundings * np.finfo(np.float32).eps * size) & (
            (span > 0) | (size > self.offset)
        )
        return collapsed.any() & (knots.dtype == np.float32)
