"""Writing tables as CSV that is safe to open in a spreadsheet."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from torchgom._atomic import replacing
from torchgom.files.csv_cells import guard

_CELLS_AT_ONCE = 1 << 19
_NEEDS_QUOTES = re.compile(r'[",;\t|\r\n]')
_SHOWN_IN_FULL = 10**11  # a spreadsheet shows, and saves, larger whole numbers as 1.23457E+11
_KEPT_IN_FULL = 10**15


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str], *, header: bool = True) -> None:
    """Write `frame` as UTF-8, its index first, so that a reader sees the whole file or none of it.

    Text that a spreadsheet would run or change gets a leading apostrophe, which `read_table` takes off again.
    Floats are written with the fewest digits that identify them in their own precision.
    """
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [(level.array, _SHOWN_IN_FULL) for level in levels]
    columns += [(column.array, _KEPT_IN_FULL) for _, column in frame.items()]
    step = max(1, _CELLS_AT_ONCE // len(columns))
    with replacing(Path(path)) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        if header:
            names = [*frame.index.names, *frame.columns]
            file.write(",".join("" if name is None else _text(str(name)) for name in names) + "\n")
        for start in range(0, len(frame), step):
            cells = [_cells(pd.Series(values[start : start + step]), bound) for values, bound in columns]
            file.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")


def _cells(values: pd.Series, bound: int) -> list[str]:
    """Each value as a CSV cell. Whole numbers from `bound` up are written as text."""
    kind = values.dtype.kind if isinstance(values.dtype, np.dtype) else "O"
    if kind == "f" and values.dtype != np.float64:
        cells = values.to_numpy().astype(str).tolist()
    elif kind == "f" or (kind in "iu" and -bound < int(values.min()) and int(values.max()) < bound):
        cells = list(map(repr, values.tolist()))
    else:
        cells = [_cell(value, bound) for value in values.tolist()]
    for row in np.flatnonzero(values.isna()):
        cells[row] = ""
    return cells


def _cell(value: object, bound: int) -> str:
    if type(value) is str:
        return _text(value)
    if isinstance(value, float | np.floating | np.bool_) or (
        isinstance(value, int | np.integer) and abs(int(value)) < bound
    ):
        return str(value)
    return _text(str(value))


def _text(text: str) -> str:
    text = guard(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
