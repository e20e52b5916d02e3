"""Finds a chain's entries by name."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from tangentjax._core.trees import is_traced
from tangentjax._readers.source import Entry, TwoReadings
from tangentjax._readers.weights import bare, is_weight
from tangentjax._target.space.layout import array_module

_INDEXED = re.compile(r"(.+?)(?:\[(\d+(?:, *\d+)*)\]|((?:\.\d+)+))", re.DOTALL)
# What samplers record beside the parameters, without case and punctuation.
_RECORDS = re.compile(
    r"chain|draw|iter(ation)?|walker|unnamed:\d+|nlive|lp|chi2.*|minuslog.*"
    r"|(log|ln)(l|lbirth|like(lihood)?|p|prob|prior|post(erior)?|density|vol|z)"
)


def is_bookkeeping(name: str) -> bool:
    """Whether an entry is no parameter unless the target asks for it. Stan ends such names with "__"."""
    if bare(name) == "w":
        return False
    return is_weight(name) or name.endswith("__") or _RECORDS.fullmatch(bare(name)) is not None


def stack(columns: Sequence[Any]) -> Any:
    if len({column.shape for column in columns}) != 1:
        raise ValueError("its entries hold different numbers of draws.")
    return array_module(columns).stack(columns, -1)


class Entries:
    """A chain's entries under every name that they go by."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self.stored = list(entries)
        self.joined = _join_indexed(self.stored)
        self._by_name: dict[str, list[tuple[str, Any]]] = {}
        for name, values, labels in self.stored:
            self._add(name, f"the entry {name!r}", values)
            for index, label in enumerate(labels):
                self._add(label, f"the place {label!r} in {name!r}", values[..., index])
                self._add(f"{name}[{label}]", f"the place {label!r} in {name!r}", values[..., index])
        for entry in self.joined:
            if not any(entry is stored for stored in self.stored):
                self._add(entry.name, f"the entries {entry.name}[...] together", entry.values)

    def _add(self, name: str, origin: str, values: Any) -> None:
        self._by_name.setdefault(name, []).append((origin, values))

    def __contains__(self, name: str) -> bool:
        return name in self._by_name

    def __getitem__(self, name: str) -> Any:
        (origin, values), *others = self._by_name[name]
        for other_origin, other in others:
            if is_traced((values, other)) or not np.array_equal(values, other):
                second = "another of that name" if other_origin == origin else other_origin
                raise TwoReadings(f"with {name!r} as {origin}", f"as {second}", "Drop one of them")
        return values

    def describe(self) -> str:
        if [entry.name for entry in self.stored] == [""] and not self.stored[0].labels:
            return "one array, whose columns have no names"
        shown = (
            repr(name) + (f" with places {list(labels)}" if labels else "") for name, _, labels in self.joined
        )
        return f"entries [{', '.join(shown)}]"


def _families(entries: Sequence[Entry]) -> dict[str, dict[tuple[int, ...], Entry]]:
    """Entries such as b[0] or, as Stan has it, b.1, by their stem and their index."""
    families: dict[str, dict[tuple[int, ...], Entry]] = {}
    for entry in entries:
        if match := _INDEXED.fullmatch(entry.name):
            index = tuple(map(int, re.findall(r"\d+", match[2] or match[3])))
            families.setdefault(match[1], {})[index] = entry
    return families


def indices_ascend(entries: Sequence[Entry]) -> bool:
    return all(list(members) == sorted(members) for members in _families(entries).values())


def _join_indexed(entries: list[Entry]) -> list[Entry]:
    """One array in place of each family whose indices run from 0 or 1 without a gap."""
    joined = list(entries)
    for name, members in _families(entries).items():
        first = min(members)
        shape = tuple(len(set(axis)) for axis in zip(*members, strict=False))
        grid = itertools.product(*(range(first[0], first[0] + length) for length in shape))
        alike = len({member.values.shape for member in members.values()}) == 1
        if first[0] <= 1 and alike and all(a == b for a, b in itertools.zip_longest(sorted(members), grid)):
            values = stack([members[index].values for index in sorted(members)])
            taken = set(map(id, members.values()))
            joined = [entry for entry in joined if id(entry) not in taken]
            joined.append(Entry(name, values.reshape(*values.shape[:-1], *shape)))
    return joined
