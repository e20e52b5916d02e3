"""Copies of a peak with exchanged labels.

The exchanges act on the user's parameters, because unlike priors give like components different working
coordinates.
"""

import jax
import jax.numpy as jnp
import numpy as np

from tangentjax._core.selecting import compact
from tangentjax._core.trees import record, static
from tangentjax._geometry.exchanges import MOST_EXCHANGES, exchanges_among
from tangentjax._target.model import Model
from tangentjax._target.space.coordinates import Coordinates
from tangentjax._target.space.domain import Domain

_MOST_NUMBERS = 2**22  # in all the images that are tested against the bounds
# A peak this far beyond a bound, as a share of the range, may still have mass within. It is moved so far in.
_BEYOND, _INSIDE = 0.1, 1e-3


@record
class Labels:
    """All that exchanges need of a model, so that models with the same parameters share their stages."""

    coordinates: Coordinates
    domain: Domain
    names: tuple[str, ...] = static()  # of the user's entries

    @classmethod
    def of(cls, model: Model) -> "Labels":
        return cls(model.coordinates, model.domain, tuple(map(str, model.layout.names)))

    @property
    def free(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.names)), self.coordinates.derived).astype(np.int32)

    @property
    def are_many(self) -> bool:
        """Whether there is room for two components of two parameters. With fewer, any start finds a copy."""
        return len(self.free) >= 4

    @property
    def most_images(self) -> int:
        return int(np.clip(_MOST_NUMBERS // len(self.names), 1, MOST_EXCHANGES))

    @property
    def exchanges(self) -> np.ndarray:
        """Among the free parameters."""
        return exchanges_among(tuple(self.names[i] for i in self.free))[: self.most_images]


def relabelled(
    labels: Labels, origins: jax.Array, used: jax.Array, slots: int
) -> tuple[jax.Array, jax.Array]:
    """The first images that the bounds allow of the `used` ones among (n, s) points, and their number."""
    coordinates, free, sources = labels.coordinates, labels.free, labels.exchanges
    room = labels.most_images // len(sources)
    lower, upper = (wall[free] for wall in coordinates.user_domain.walls)
    width = jnp.where(jnp.isfinite(upper - lower), upper - lower, 0)

    def image(flat: jax.Array, source: jax.Array) -> tuple[jax.Array, jax.Array]:
        moved = flat[free][source]
        near = ((moved >= lower - _BEYOND * width) & (moved <= upper + _BEYOND * width)).all()
        moved = jnp.clip(moved, lower + _INSIDE * width, upper - _INSIDE * width)
        flat = coordinates.user_domain.wrap(flat.at[free].set(moved))
        theta = labels.domain.wrap(coordinates.from_user(flat))
        return theta, near & labels.domain.contains(theta)

    flats = jax.vmap(coordinates.to_free)(origins[:room])
    images, allowed = jax.vmap(jax.vmap(image, (None, 0)), (0, None))(flats, jnp.asarray(sources))
    index, count = compact((allowed & used[:room, None]).ravel(), slots)
    return jax.lax.collapse(images, 0, 2)[index], count
