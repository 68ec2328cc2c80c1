"""What a column of text cells holds: numbers with either decimal mark, truth values, or text."""

import re
from collections.abc import Iterable
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from torchgom.files.formula_escape import MISSING_MARKS, unguard
from torchgom.files.reader_options import NeedsOptionError

_OTHER_MARK = {".": ",", ",": "."}
_DIGITS = set("0123456789")
_SPACES = " \u00a0\u202f'’"
_PLAIN = {mark: rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?|[Ii]nf)" for mark in ".,"}
_GROUPED = {mark: rf"[+-]?[1-9]\d{{0,2}}(?:[{_OTHER_MARK[mark]}{_SPACES}]\d{{3}})+(?:[{mark}]\d*)?" for mark in ".,"}
_NUMBER = {mark: re.compile(f"{_PLAIN[mark]}|{_GROUPED[mark]}", re.ASCII) for mark in ".,"}
_ORDINARY = {mark: re.compile(_PLAIN[mark], re.ASCII) for mark in ".,"}
_TO_PYTHON = {mark: str.maketrans(mark, ".", _OTHER_MARK[mark] + _SPACES) for mark in ".,"}
_TO_ASCII = str.maketrans("−－．０１２３４５６７８９", "--.0123456789")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_IDENTIFIER = re.compile(r"0\d+|[+-]?\d{16,}")
_COUNTING = re.compile(r"(?:(?:0|-?[1-9][0-9]{0,14})\n)*+")


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def decimal_mark(columns: Iterable[set[str]], sep: str) -> str | None:
    """The decimal mark of a file with these columns, or None if each column has to prove its own."""
    proved, unproved = set(), set()
    for cells in columns:
        if signs := set(".,") & set("".join(cells)):
            marks = _possible_marks(cells)
            proved |= set(marks) if len(marks) == 1 else set()
            unproved |= signs if len(marks) == 2 else set()
    if proved == {","}:
        return "," if sep == ";" or "." not in unproved else None
    if not proved:
        return None if sep == ";" or "," in unproved else "."
    return "." if proved == {"."} else None


def is_ordinary(cells: set[str], decimal: str | None) -> bool:
    """Whether the cells are numbers that any parser reads alike and that lose nothing by it."""
    if cells <= _DIGITS:
        return True
    number = _ORDINARY[decimal or "."]
    return all(
        number.fullmatch(cell) and not _IDENTIFIER.fullmatch(cell) and (decimal or not _EITHER.fullmatch(cell))
        for cell in cells
    )


def typed(column: pd.Series, decimal: str | None, path: Path, *, is_id: bool = False) -> pd.Series:
    """Turn a column of text into numbers or truth values if it is all such, and else trim it.

    A column with leading zeros or over 15 digits stays text. Ids stay text unless they are plain whole numbers.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, found = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, found = pd.factorize(column.to_numpy(dtype=object))
    cells = found.tolist()
    joined = "\n".join([*cells, ""])
    if joined.count("\n") == len(cells) and _COUNTING.fullmatch(joined):
        values = np.array(list(map(int, cells)), dtype=np.int64)
    else:
        trimmed = list(map(str.strip, cells))
        if not MISSING_MARKS.isdisjoint(trimmed):
            present = np.array([cell not in MISSING_MARKS for cell in trimmed])
            codes = np.append(np.where(present, present.cumsum() - 1, -1), -1)[codes]
            cells, trimmed = list(compress(cells, present)), list(compress(trimmed, present))
        converted = _converted(trimmed, decimal, is_id, f"Column {column.name!r} of {path.name}")
        if converted is None:
            converted = np.array(list(map(unguard, cells)) if "'" in joined else trimmed, dtype=object)
        values = converted
    if (codes < 0).any():
        values = np.append(values.astype(object) if values.dtype == bool else values, np.nan)
    return pd.Series(values[codes], index=column.index, name=column.name)


def _converted(cells: list[str], decimal: str | None, is_id: bool, where: str) -> np.ndarray | None:
    if all(_COUNTING.fullmatch(cell + "\n") and "\n" not in cell for cell in cells):
        return np.array(list(map(int, cells)), dtype=np.int64)
    if is_id:
        return None
    if all(cell.lower() in ("true", "false") for cell in cells):
        return np.array([cell.lower() == "true" for cell in cells])
    if not is_number(cells[0].translate(_TO_ASCII)):
        return None
    cells = [cell.translate(_TO_ASCII) for cell in cells]
    marks = _possible_marks(cells)
    if not marks or any(map(_IDENTIFIER.fullmatch, cells)):
        return None
    if len(marks) == 2 and decimal is None and (unclear := next(filter(_EITHER.fullmatch, cells), None)):
        raise NeedsOptionError(
            f"{where} has {unclear!r}, where the {unclear[-4]!r} may mark decimals or thousands. "
            "Give the decimal option: '.' or ','."
        )
    table = _TO_PYTHON[decimal if decimal in marks else marks[0]]
    return np.array([float(cell.translate(table)) for cell in cells])


def _possible_marks(cells: Iterable[str]) -> list[str]:
    return [mark for mark, number in _NUMBER.items() if all(map(number.fullmatch, cells))]
