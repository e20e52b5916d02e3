"""The ways in which two like components, such as lines or planets, can exchange their labels.

They are listed in full, since there are too many to hit the right one by chance.
"""

import collections
import functools
import itertools
import re
from collections.abc import Iterator

import numpy as np

MOST_EXCHANGES = 4096
_LONGEST_BLOCK = 8
_FEW_SHARED = 4  # parameters that belong to no component, or a third of all if that is more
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
    found = itertools.islice(itertools.chain(named, _by_place(size)), MOST_EXCHANGES)
    sources = []
    for exchange in dict.fromkeys(found):
        (first, second), source = np.transpose(exchange), np.arange(size)
        source[first], source[second] = second, first
        if np.array_equal(source[source], np.arange(size)):
            sources.append(source)
    return np.array(sources, np.int32).reshape(-1, size)
