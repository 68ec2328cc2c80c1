"""Comparing column names, telling repeated ones apart, and knowing an id by its name."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

ID_NAME = re.compile(
    r"(^|[\W_])(?i:id|key|uuid)($|[\W_\d])|^(?i:id)[A-Za-z]*(stud|school|class)|[a-z]I[Dd]$|(?i:caseid)"
)
_PLACE = re.compile(r" \(column \d+\)$")


def name_key(name: object) -> str:
    """A name without its letter case and stray spaces, and with its accents composed."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split()).casefold()


def natural_key(name: object) -> list[tuple[int, float, str]]:
    """Sorts alphabetically, but the numbers in a name by their value: q2 before q10."""
    pieces = re.split(r"(^-?\d+(?:\.\d+)?|\d+)", name_key(name))
    return [(0, float(piece), "") if at % 2 else (1, 0, piece) for at, piece in enumerate(pieces) if piece]


def told_apart(names: Sequence[str]) -> list[str]:
    """A name that is repeated gets its place: `Complete? (column 11)`."""
    uses = Counter(names)
    return [f"{name} (column {place})" if name and uses[name] > 1 else name for place, name in enumerate(names, 1)]


def as_written(name: str) -> str:
    """Undo `told_apart`."""
    return _PLACE.sub("", name) if name.endswith(")") else name


def split_names(given: Sequence[str | int] | str | None) -> list[str]:
    """A list of names, from one or from a string with commas."""
    if isinstance(given, str):
        return [name.strip() for name in given.split(",") if name.strip()]
    return [str(name) for name in given or []]


def made_unique(names: Sequence[str]) -> list[str]:
    """A repeated gene or marker becomes `name-1`, `name-2` and so on, as in scanpy."""
    taken, uses, found = set(names), Counter[str](), []
    for name in names:
        own = name
        while uses[name] and own in taken:
            own, uses[name] = f"{name}-{uses[name]}", uses[name] + 1
        uses[name] = uses[name] or 1
        taken.add(own)
        found.append(own)
    return found
