"""What a column of text cells holds: numbers with either decimal mark, truth values, or text, perhaps escaped."""

import re
from collections.abc import Iterable
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from torchgom.files.column_names import ID_NAME
from torchgom.files.source import NeedsOptionError

MISSING_MARKS = frozenset(
    {"", "NA", "N/A", "n/a", "N/a", "na", "NaN", "nan", "<NA>", "NULL", ".", "?"}
    | {"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"}
)

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_SAFE_NUMBER = r"(?:0|-?[1-9]\d{0,10}|-?(?:0|[1-9]\d{0,6})\.\d{0,7}[1-9])\Z"
_SAFE_WORD = re.compile(r"(?![JFMASONDjfmasond][A-Za-z]{2})[A-Za-z]+_?[0-9]\w*\Z")  # most ids, told quickly
_CHANGED = re.compile(
    rf"""(?!{_SAFE_NUMBER})(?:
        [=+\-@＝＋－＠\s] | .*\s\Z                              # formulas, and spaces that a reader trims
        | [($€£]?[.,]?\d[\d.,:/\- ]*(?:e[+-]?\d+|[ap]m?|t[\d:.]+z?|[%)$€£])?\Z   # numbers, dates and times
        | (?:\d+[-/. ]*)?{_MONTH}[-/., ]*\d[\d, /-]*\Z | \d+[-/. ]*{_MONTH}\Z    # SEPT2, 1-Mar
        | (?:true|false|inf|infinity|\#[a-z/0]+[!?])\Z
    )""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


def _at_risk(text: str) -> bool:
    bare = text.lstrip("'")
    return bare in MISSING_MARKS or _CHANGED.match(bare) is not None


def guard(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet or `read_table` would run or change."""
    return "'" + text if text and not _SAFE_WORD.match(text) and _at_risk(text) else text


def unguard(cell: str) -> str:
    """Undo `guard` on a cell, and trim any other."""
    if cell[:1] == "'" and len(cell) > 1 and _at_risk(cell):
        return cell[1:]
    return cell.strip()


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
_CHOICES = re.compile(r"[1-9]\d?(?:,[1-9]\d?)?")
# ISO 3166's countries by first letter, with the other codes that the EU uses and those of the continents
_COUNTRIES = """
A:DEFGILMNOQRSTUWXZ B:ABDEFGHIJLMNOQRSTVWYZ C:ACDFGHIKLMNORUVWXYZ D:EJKMOZ E:CEGHLRSTU F:IJKMOR G:ABDEFGHILMNPQRSTUWY
H:KMNRTU I:DELMNOQRST J:EMOP K:EGHIMNPRWYZ L:ABCIKRSTUVY M:ACDEFGHKLMNOPQRSTUVWXYZ N:ACEFGILOPRUZ O:CM P:AEFGHKLMNRSTWY
Q:A R:EOSUW S:ABCDEGHIJKLMNORSTVXYZ T:CDFGHJKLMNORTVWZ U:AGKMSYZ V:ACEGINU W:FS X:K Y:ET Z:AMW
"""
_PLACES = {word[0] + second for word in _COUNTRIES.split() for second in word[2:]}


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
    return "." if proved == {"."} or sep != ";" else None


def has_decimal_commas(cells: set[str]) -> bool:
    """Whether the cells are numbers only if a comma is their decimal mark."""
    return _possible_marks(cells) == [","]


def may_be_choices(cells: set[str]) -> bool:
    return all(map(_CHOICES.fullmatch, cells))


def are_choices(cells: set[str], sep: str, decimal: str | None) -> bool:
    """Whether cells such as 1,3 list the options that were ticked, and are no numbers with a decimal comma.

    Options differ within a cell, usually ascend, and recur on either side of the comma. Halves are numbers.
    """
    if decimal == "," or cells <= _DIGITS or not may_be_choices(cells):
        return False
    pairs = [tuple(map(int, cell.split(","))) for cell in cells if "," in cell]
    leading, trailing = {int(cell.split(",")[0]) for cell in cells}, {last for _, last in pairs}
    if not pairs or decimal == ".":
        return bool(pairs)
    if trailing == {5} or any(first == last for first, last in pairs):
        return False
    if all(first < last for first, last in pairs):
        return bool(trailing & leading) or (sep != ";" and max(trailing) < 10)
    return len(pairs) >= 3 and trailing <= leading


def is_ordinary(cells: set[str], decimal: str | None) -> bool:
    """Whether the cells are numbers that any parser reads alike and that lose nothing by it."""
    if cells <= _DIGITS:
        return True
    number = _ORDINARY[decimal or "."]
    return all(
        number.fullmatch(cell) and not _IDENTIFIER.fullmatch(cell) and (decimal or not _EITHER.fullmatch(cell))
        for cell in cells
    )


def typed(column: pd.Series, decimal: str | None, path: Path, role: str | None = None) -> pd.Series:
    """Turn a column of text into numbers or truth values if it is all such, and else trim it.

    A column with leading zeros or over 15 digits stays text. So does one whose `role` is "id" or "list", unless it is
    all plain whole numbers. In one that is "kept", only an empty cell is missing.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, uniques = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, uniques = pd.factorize(column.to_numpy(dtype=object))
    cells = uniques.tolist()
    joined = "\n".join([*cells, ""])
    if role != "kept" and joined.count("\n") == len(cells) and _COUNTING.fullmatch(joined):
        values = np.array(list(map(int, cells)), dtype=np.int64)
    else:
        trimmed = list(map(str.strip, cells))
        marks = frozenset({""}) if role == "kept" else MISSING_MARKS
        if "NA" in trimmed and _is_na_a_name(trimmed, column, role):
            marks -= {"NA"}
        if not marks.isdisjoint(trimmed):
            present = np.array([cell not in marks for cell in trimmed])
            codes = np.append(np.where(present, present.cumsum() - 1, -1), -1)[codes]
            cells, trimmed = list(compress(cells, present)), list(compress(trimmed, present))
        where = f"Column {column.name!r} of {path.name}"
        converted = None if role == "kept" else _converted(trimmed, decimal, role is not None, where)
        if converted is None:
            converted = np.array(list(map(unguard, cells)) if "'" in joined else trimmed, dtype=object)
        values = converted
    if (codes < 0).any():
        values = np.append(values.astype(object) if values.dtype == bool else values, np.nan)
    return pd.Series(values[codes], index=column.index, name=column.name)


def _is_na_a_name(cells: list[str], column: pd.Series, role: str | None) -> bool:
    """NA is Namibia among the codes of countries, and somebody's id among ids that are not numbers."""
    others = set(cells) - MISSING_MARKS
    if not others or any(map(is_number, others)):
        return False
    is_id = role == "id" or (len(cells) == len(column) and bool(ID_NAME.search(str(column.name))))
    return is_id or others <= _PLACES


def _converted(cells: list[str], decimal: str | None, is_text: bool, where: str) -> np.ndarray | None:
    if all(_COUNTING.fullmatch(cell + "\n") and "\n" not in cell for cell in cells):
        return np.array(list(map(int, cells)), dtype=np.int64)
    if is_text:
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
