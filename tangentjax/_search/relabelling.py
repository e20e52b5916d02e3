"""Copies of a peak in which two like components, such as lines or planets, have exchanged their labels.

The exchanges are listed in full, since there are too many to hit the right one by chance. They act on the
user's parameters, because unlike priors give like components different working coordinates.
"""

import collections
import functools
import itertools
import re
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from .._core.selecting import compact
from .._core.trees import record, static
from .._target.coordinates import Coordinates
from .._target.domain import Domain
from .._target.model import Model

_LEAST_SIZE = 4  # with fewer parameters, plain climbs find the copies
_LONGEST_BLOCK = 8
_FEW_SHARED = 4  # parameters that belong to no component, or a third of all if that is more
_MOST_IMAGES, _MOST_NUMBERS = 4096, 2**22  # that are tested against the bounds, and in all of those
# A peak this far beyond a bound, as a share of the range, may still have mass within. It is moved so far in.
_BEYOND, _INSIDE = 0.1, 1e-3
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]|\d+|[^\W\d_]")

Exchange = tuple[tuple[int, int], ...]  # pairs of places


def _by_name(names: tuple[str, ...]) -> list[Exchange]:
    """Of all the names that differ in the same word, as a[0] and f[0] do from a[1] and f[1]."""
    alike = collections.defaultdict(list)
    for index, name in enumerate(names):
        for manner, words in enumerate((_WORDS.findall(name), [name[:-1], name[-1:]])):
            for place, word in enumerate(words):
                alike[manner, tuple(words[:place]), tuple(words[place + 1 :])].append((word, index))
    pairs = collections.defaultdict(list)
    for (manner, before, after), members in alike.items():
        for (word, first), (other, second) in itertools.combinations(sorted(members), 2):
            for place in (len(before), -1 - len(after)):
                pairs[manner, place, word, other].append((min(first, second), max(first, second)))
    return sorted((tuple(sorted(each)) for each in pairs.values()), key=len, reverse=True)


def _by_place(size: int) -> Iterator[Exchange]:
    """Labels lie in blocks, as in (a1, b1, a2, b2), or in strides, as in (a1, a2, b1, b2)."""

    def layouts() -> Iterator[tuple[int, int, int]]:
        for members in range(2, _LONGEST_BLOCK + 1):
            yield from ((members, 1, gap) for gap in range(members, size, members))
        for labels in range(2, size // 2 + 1):
            least = -(-(size - max(_FEW_SHARED, size // 3)) // labels)
            yield from itertools.product(range(max(least, 2), size // labels + 1), [labels], range(1, labels))
        yield from ((1, 1, gap) for gap in range(1, size))

    for members, step, gap in layouts():
        for start in range(size - gap - (members - 1) * step):
            yield tuple((place, place + gap) for place in range(start, start + members * step, step))


@functools.lru_cache(maxsize=64)
def exchanges_among(names: tuple[str, ...]) -> np.ndarray:
    """(n, len(names)): the place from which each entry takes its value, the likeliest exchanges first."""
    size = len(names)
    named = [each for each in _by_name(names) if len(each) > 1]
    found = itertools.islice(itertools.chain(named, _by_place(size)), _MOST_IMAGES * (size >= _LEAST_SIZE))
    sources = []
    for exchange in dict.fromkeys(found):
        (first, second), source = np.transpose(exchange), np.arange(size)
        source[first], source[second] = second, first
        if np.array_equal(source[source], np.arange(size)):
            sources.append(source)
    return np.array(sources, np.int32).reshape(-1, size)


@record
class Labels:
    """All that exchanges need of a model, so that models with the same parameters share a sweep's stages."""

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
    def most_images(self) -> int:
        return int(np.clip(_MOST_NUMBERS // len(self.names), 1, _MOST_IMAGES))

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
