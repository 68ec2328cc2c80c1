"""A column's name, and what its file says about it beyond its values. In a DataFrame that travels in `attrs`."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from torchgom._messages import listing, warn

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
    taken, uses, distinct = set(names), Counter[str](), []
    if len(taken) == len(names):
        return list(names)
    for name in names:
        own = name
        while uses[name] and own in taken:
            own, uses[name] = f"{name}-{uses[name]}", uses[name] + 1
        uses[name] = uses[name] or 1
        taken.add(own)
        distinct.append(own)
    return distinct


ATTRIBUTE = "torchgom"
ALLELE_COLUMNS = ["counted_allele", "other_allele"]
"""Where a table of profiles has its markers' alleles."""


class Note(TypedDict, total=False):
    """Plain JSON values, because pandas writes `attrs` into Parquet files."""

    text: str
    """The wording of the question, or the variable's label."""
    codes: dict[str, Any]
    """The code of each value label."""
    is_categorical: bool
    """Whether the column was read as its labels. If it has since become numbers, they need not be its codes."""
    missing: list[Any]
    """The codes and labels that the file declares missing."""
    option_of: str
    """The select-all question that the column is one option of."""
    from_long: bool
    """Whether the column is an item of a long table, which lacks the items that nobody answered."""
    id: str
    symbol: str
    """A feature's stable id, such as Ensembl's, and its symbol, where either is not the column's name."""
    alleles: str
    """A marker's counted allele and its other, as in "G/A". One that is not known is empty, or PLINK's 0."""
    left_out: str
    """What the column is, if its format says that it is no data."""


def warn_of_left_out(columns: Mapping[str, str], where: str) -> None:
    """`columns` says what each is."""
    for what in dict.fromkeys(columns.values()):
        names = listing(name for name, own in columns.items() if own == what)
        warn(f"{where} has {what}, which are left out of the fit: {names}.")


class _Shared(dict[str, Note]):
    """pandas deep-copies `attrs` whenever a column is taken, which would make a pass over the columns quadratic."""

    def __deepcopy__(self, memo: object) -> "_Shared":
        return self

    def __reduce__(self) -> tuple[type, tuple[dict[str, Note]]]:
        return dict, (dict(self),)


def attach(frame: Any, notes: Mapping[str, Note]) -> None:
    """Replace the frame's notes."""
    kept = _Shared({name: note for name, note in notes.items() if note})
    frame.attrs = {ATTRIBUTE: kept} if kept else {}


def notes_by_name(frame: Any) -> Mapping[str, Note]:
    notes: dict[str, Note] = frame.attrs.get(ATTRIBUTE, {})
    return notes


def notes_of(frame: Any) -> list[Note]:
    """A note for each column. A renamed Categorical finds its codes again if its labels have them in one way only."""
    if not (notes := notes_by_name(frame)):
        return [Note()] * frame.shape[1]
    by_key = {name_key(name): note for name, note in notes.items()}
    by_labels: dict[frozenset[str], dict[str, Any]] = {}
    for codes in filter(None, (note.get("codes") for note in notes.values())):
        by_labels[frozenset(codes)] = codes if by_labels.get(frozenset(codes), codes) == codes else {}

    def renamed(kind: Any) -> Note:
        codes = by_labels.get(frozenset(getattr(kind, "categories", ())))
        return Note(codes=codes) if codes else Note()

    def note_of(name: Any, kind: Any) -> Note:
        note = notes.get(name) or by_key.get(name_key(name)) or renamed(kind)
        return Note(text=note.get("text", "")) if note.get("is_categorical") and kind.kind != "O" else note

    return [note_of(name, kind) for name, kind in frame.dtypes.items()]
