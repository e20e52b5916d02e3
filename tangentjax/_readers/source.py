"""What a reader finds in a chain, before anything is known of the target."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from tangentjax._core.trees import PyTree


class Entry(NamedTuple):
    name: str  # empty for an array without one
    values: Any  # with the draws along the first axes
    labels: tuple[str, ...] = ()  # of the last axis, if the source names its places


class Source(NamedTuple):
    entries: list[Entry]
    leading_axes: int | None = 1  # how many axes hold the draws; None if the source does not say
    weights: Any = None
    weights_by_name: bool = False  # whether an entry may hold the weights
    in_order: Sequence[Entry] = ()  # the columns that make one array, where their order means something
    tree: PyTree = None  # the draws, if they came as a pytree
    burn_in: int = 0  # draws to drop from the start


class TwoReadings(ValueError):
    """Unlike a reading that does not fit, this ends the search for one."""

    def __init__(self, first: str, second: str, cure: str) -> None:
        super().__init__(first, second, cure)

    def __str__(self) -> str:
        return "`base` can be read in two ways: {}, or {}. {}.".format(*self.args)


def comes_from(thing: Any, library: str) -> bool:
    """Known by the class's module, so that no library is imported."""
    return any(cls.__module__.partition(".")[0] == library for cls in type(thing).__mro__)


def entries_of(pairs: Iterable[tuple[Any, Any]]) -> list[Entry]:
    return [Entry(str(name), values) for name, values in pairs]
