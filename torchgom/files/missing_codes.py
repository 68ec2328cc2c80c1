"""The codes that `--data.missing_values` declares, column by column."""

import re

import pandas as pd

from torchgom._messages import InputError
from torchgom.files.column_names import name_key
from torchgom.files.column_notes import Note
from torchgom.files.column_selection import Columns
from torchgom.files.source import Code

MissingCodes = list[Code] | dict[str, list[Code]] | None


def missing_codes(
    declared: list[Code] | dict[str, list[Code] | Code] | Code | None, used: Columns, known: Columns
) -> MissingCodes:
    """The declared codes by column in use, or one list for all."""
    if not isinstance(declared, dict):
        return None if declared is None else _listed(declared)
    by_column: dict[str, list[Code]] = {}
    for selection, codes in declared.items():
        for name in filter(None, map(used.get, known.select(str(selection), "missing_values"))):
            by_column.setdefault(name, []).extend(_listed(codes))
    return {name: list(dict.fromkeys(codes)) for name, codes in by_column.items()}


def without_codes(column: pd.Series, declared: MissingCodes, note: Note) -> pd.Series:
    """With NaN for its declared codes or their labels, and as numbers if only numbers are left."""
    keys = set(map(_code_key, declared.get(str(column.name), []) if isinstance(declared, dict) else declared or []))
    pairs = (set(map(_code_key, pair)) for pair in note.get("codes", {}).items())
    keys = keys.union(*(pair for pair in pairs if pair & keys))
    found = [value for value in column.dropna().unique() if _code_key(value) in keys] if keys else []
    if not found:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(found)
    column = column.mask(column.isin(found))
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers if numbers.count() == column.count() else column


def _listed(codes: list[Code] | Code) -> list[Code]:
    if isinstance(codes, str) and re.fullmatch(r"-?\d+( *, *-?\d+)+", codes):
        return [int(code) for code in codes.split(",")]
    listed = list(codes) if isinstance(codes, list | tuple) else [codes]
    if any(isinstance(code, bool) for code in listed):
        raise InputError(f"missing_values was read as {listed}. Put quotes around a word such as 'no' or 'true'.")
    return listed


def _code_key(code: Code) -> str:
    return name_key(code).removesuffix(".0")
