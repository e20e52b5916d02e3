"""How a parameter's name travels with an export that cannot hold it, and comes back."""

from collections.abc import Callable, Sequence
from urllib.parse import quote, unquote

NAME_ATTRIBUTE = "tangentjax_name"


def substitutes(names: Sequence[str], repair: Callable[[str], str]) -> list[str]:
    """Distinct names that `repair` would leave alone. A name that needs no repair is never changed."""
    taken, result = {name for name in names if repair(name) == name}, []
    for name in names:
        new = repair(name)
        while new != name and new in taken:
            new += "_"
        taken.add(new)
        result.append(new)
    return result


def note_for(name: str) -> str:
    """The name as one word of ASCII."""
    return f"{NAME_ATTRIBUTE}={quote(name, safe='')}"


def name_in_note(note: str, default: str) -> str:
    key, _, name = note.partition("=")
    return unquote(name) if key == NAME_ATTRIBUTE else default
