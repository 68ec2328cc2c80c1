"""What a file says about a column beyond its values. In a DataFrame it travels in `attrs`."""

from collections.abc import Mapping
from typing import Any, TypedDict

from torchgom.files.column_names import name_key

ATTRIBUTE = "torchgom"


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


def notes_of(frame: Any) -> list[Note]:
    """A note for each column. A renamed Categorical finds its codes again if its labels have them in one way only."""
    notes: dict[str, Note] = frame.attrs.get(ATTRIBUTE, {})
    if not notes:
        return [Note()] * frame.shape[1]
    by_key = {name_key(name): note for name, note in notes.items()}
    by_labels: dict[frozenset[str], dict[str, Any]] = {}
    for codes in filter(None, (note.get("codes") for note in notes.values())):
        by_labels[frozenset(codes)] = codes if by_labels.get(frozenset(codes), codes) == codes else {}

    def renamed(kind: Any) -> Note:
        codes = by_labels.get(frozenset(getattr(kind, "categories", ())))
        return Note(codes=codes) if codes else Note()

    def found(name: Any, kind: Any) -> Note:
        note = notes.get(name) or by_key.get(name_key(name)) or renamed(kind)
        return Note(text=note.get("text", "")) if note.get("is_categorical") and kind.kind != "O" else note

    return [found(name, kind) for name, kind in frame.dtypes.items()]
