"""The codes that `--data.missing_values` declares, column by column."""

import re
from typing import Any

import pandas as pd

from torchgom._messages import InputError
from torchgom.files.column_selection import Columns
from torchgom.files.contents import name_key
from torchgom.files.source import Code

MissingCodes = list[Code] | dict[str, list[Code]] | None


def missing_codes(
    declared: list[Code] | dict[str, list[Code] | Code] | Code | None,
    used: Columns,
    known: Columns,
    value_labels: dict[str, dict[Any, str]],
) -> MissingCodes:
    """The declared codes by column in use, or one list for all. A code brings its label along, and a label its code."""
    if declared is None:
        return None
    if not isinstance(declared, dict):
        if not value_labels.keys() & used.names:
            return _listed(declared)
        declared = {"*": declared}
    by_column: dict[str, list[Code]] = {}
    for selection, codes in declared.items():
        for name in filter(None, map(used.get, known.select(str(selection), "missing_values"))):
            by_column.setdefault(name, []).extend(_listed(codes))
    for name, codes in by_column.items():
        keys = set(map(_code_key, codes))
        for pair in value_labels.get(name, {}).items():
            if keys & set(map(_code_key, pair)):
                codes.extend(pair)
    return {name: list(dict.fromkeys(codes)) for name, codes in by_column.items()}


def without_codes(column: pd.Series, declared: MissingCodes) -> pd.Series:
    """With NaN for its declared codes, and as numbers if only numbers are left."""
    keys = set(map(_code_key, declared.get(str(column.name), []) if isinstance(declared, dict) else declared or []))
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
