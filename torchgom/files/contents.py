"""What an opened file offers: named columns, from which some rows can be taken."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchgom._messages import InputError, listing, nearest
from torchgom.files import size_limits
from torchgom.files.column_names import Note, name_key, told_apart, warn_of_left_out
from torchgom.files.source import NeedsOptionError


class Contents(ABC):
    """An opened file.

    Attributes
    ----------
    columns
        Every name that can be selected, in the file's order.
    measured
        The columns that may be responses by default.
    id_column
        The column that the file itself marks as its ids, if any.
    is_named
        Whether the names of the columns are the file's own, and not only their numbers.
    may_have_headings
        Whether every column is text, as it is where further headings were saved as rows.
    groups
        Names that stand for several columns.
    notes
        By column: its question's text, its value labels and the like.
    left_out
        The columns that the format says are no data, with what they are. They are used only if named.
    other_ids
        Another way to write the ids, which a file that is joined to this one may have.
    """

    def __init__(self, path: Path, columns: list[str], n_rows: int) -> None:
        repeated = [name for name, count in Counter(columns).items() if count > 1]
        if repeated:
            raise InputError(f"{path.name} has more than one column named {listing(repeated)}. Give each its own name.")
        if not n_rows or not columns:
            raise InputError(f"{path.name} holds no data: it has {n_rows:,} rows and {len(columns):,} named columns.")
        self.path, self.columns, self.n_rows = path, columns, n_rows
        self.measured = columns
        self.id_column: str | None = None
        self.is_named, self.may_have_headings = True, False
        self.groups: dict[str, list[str]] = {}
        self.notes: dict[str, Note] = {}
        self.left_out: dict[str, str] = {}
        self.other_ids: pd.Index | None = None

    @abstractmethod
    def take(self, columns: Sequence[str], rows: slice) -> Any:
        """These columns of these rows, as a DataFrame, an array or a CSR matrix."""

    def row_names(self, rows: slice) -> pd.Index | None:
        """The names that the file gives these rows, apart from its columns."""
        return None

    def frame(self, columns: Sequence[str]) -> pd.DataFrame:
        """These columns of all rows, as `read_table` gives them."""
        table: pd.DataFrame = self.take(columns, slice(None))
        return table

    def leave_out(self, columns: Sequence[str], what: str) -> None:
        if columns:
            self.left_out |= dict.fromkeys(columns, what)
            self.measured = [name for name in self.measured if name not in self.left_out]

    def warn_of_left_out(self, but: Container[str] = ()) -> None:
        """Of those that have no other role, as the columns in `but` have."""
        warn_of_left_out({name: what for name, what in self.left_out.items() if name not in but}, self.path.name)


class FrameContents(Contents):
    """A table held in memory. An unnamed first column of distinct values, or else the index, names the rows.

    `notes` has one for each of the frame's columns, or none. Columns that share a name are `told_apart`.
    `meanings` has the columns whose codes mean something else in the table's format than they say.
    """

    def __init__(self, frame: pd.DataFrame, path: Path, notes: Sequence[Note] = ()) -> None:
        size_limits.check_columns(frame.shape[1], path)
        names = told_apart([str(name) for name in frame.columns])
        self._row_names = None if isinstance(frame.index, pd.RangeIndex) else frame.index.rename(None)
        for place in [place for place, name in enumerate(names) if not name]:
            column = frame.iloc[:, place]
            if column.isna().all():
                continue
            if not any(names[:place]) and self._row_names is None and column.is_unique:
                self._row_names = pd.Index(column).rename(None)
            else:
                names[place] = f"column_{place + 1}"
        if not all(names):
            frame = frame.iloc[:, [place for place, name in enumerate(names) if name]]
        super().__init__(path, [name for name in names if name], len(frame))
        self.table = frame.copy(deep=False)
        self.table.columns, self.table.index = pd.Index(self.columns), pd.RangeIndex(len(frame))
        self.table.attrs = {}
        self.meanings: dict[str, pd.Series] = {}
        self.may_have_headings = all(kind.kind == "O" for kind in set(frame.dtypes)) and not any(
            note.get("codes") for note in notes
        )
        self.notes = {name: note for name, note in zip(names, notes, strict=False) if name and note}

    def take(self, columns: Sequence[str], rows: slice) -> pd.DataFrame:
        part = self.table.iloc[rows]
        part = part.copy(deep=False) if list(columns) == self.columns else part.reindex(columns=list(columns))
        for name in self.meanings.keys() & set(columns):
            part[name] = self.meanings[name].iloc[rows]
        return part

    def row_names(self, rows: slice) -> pd.Index | None:
        return None if self._row_names is None else self._row_names[rows]

    def name_rows(self, ids: pd.Index, other_ids: pd.Index) -> None:
        """By ids that are made from its columns."""
        self._row_names, self.other_ids = ids, other_ids


def choose_sheet(sheet: str | None, known: Sequence[str], tables: Sequence[str], path: Path) -> str:
    """The sheet, object or array that was asked for among `known`, or else the only one of `tables`."""
    if sheet is not None:
        for name in sorted(known, key=lambda name: name != sheet):
            if name_key(name) == name_key(sheet):
                return name
        raise InputError(f"{path.name} holds nothing named {sheet!r}. {nearest(sheet, known)}")
    if not tables:
        raise InputError(f"{path.name} holds no table; it has {listing(known) or 'nothing'}.")
    if len(tables) > 1:
        raise NeedsOptionError(f"{path.name} holds several tables: {listing(tables)}. Name one with the sheet option.")
    return tables[0]


def whole_as_integers(frame: pd.DataFrame) -> pd.DataFrame:
    """Make integers of the float columns that hold whole numbers and no gaps."""
    whole = {
        name: np.int64
        for name, column in frame.items()
        if column.dtype.kind == "f" and (column.abs() < 2**53).all() and not (column % 1).any()
    }
    return frame.astype(whole) if whole else frame
