"""Rows of a text file that are not what they seem: ragged, run together, blank, or not a subject's."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd

from torchgom._messages import InputError, warn
from torchgom.files.column_names import name_key
from torchgom.files.contents import whole_as_integers
from torchgom.files.csv_dialect import Layout, records
from torchgom.files.reader_options import NeedsOptionError

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


def check_lengths(data: bytes, layout: Layout, path: Path) -> dict[int, bool]:
    """Refuse a row of the wrong length. Map each blank row's position to whether it has all its empty cells."""
    width = len(layout.names)
    blank = {}
    for position, row in enumerate(records(data, layout.sep, path, layout.sample[0].start)):
        count = len(row.cells) or 1
        if data.find(b"\n", row.start, row.end - 1) >= 0 and not _is_well_quoted(data[row.start : row.end], layout.sep):
            raise InputError(
                f"Line {row.line:,} of {path.name} opens a quote that takes in the lines below. Close or remove it."
            )
        if count <= width and not any(map(str.strip, row.cells)):
            blank[position] = count == width
        elif count != width:
            if count > width:
                remedy = f"Put quotes around cells that contain {layout.sep!r}"
            elif row.end == len(data):
                remedy = "The file may be cut short. Complete or delete that line"
            else:
                remedy = "Add the empty cells that it lacks"
            raise NeedsOptionError(
                f"Line {row.line:,} of {path.name} has {count:,} cell(s), but the header has {width:,}. "
                f"{remedy}, or give the sep or header_row option if the header was misread."
            )
    return blank


def without_blanks(frame: pd.DataFrame, data: bytes, layout: Layout, path: Path) -> pd.DataFrame:
    """Refuse short rows, which pandas pads, and drop blank ones, but not a row that may be a silent subject."""
    blank = {} if _is_regular(frame, data, layout) else check_lengths(data, layout, path)
    if not blank:
        return frame
    filled = frame.drop(index=list(blank))
    if not any(_names_every_row(column) for _, column in filled.items()):
        last = filled.index[-1]
        if trailing := sum(full and position > last for position, full in blank.items()):
            warn(f"{path.name} ends with {trailing:,} empty row(s), left out. If they are subjects, add an id column.")
        filled = frame.drop(index=[position for position, full in blank.items() if not full or position > last])
    return whole_as_integers(filled.reset_index(drop=True))


def check_for_strays(frame: pd.DataFrame, layout: Layout, as_text: list[int], path: Path) -> None:
    """Report a repeated header and a row of totals."""
    named = [place for place, name in enumerate(layout.names) if name]
    if len(named) > 1 and set(named) <= set(as_text):
        same = frame
        for place in named:
            same = same[same[place] == layout.names[place]] if len(same) else same
        if len(same):
            raise InputError(f"Data row {same.index[0] + 1:,} of {path.name} repeats the header. Delete that row.")
    if as_text[:1] == [0] and name_key(last := frame.iat[-1, 0]) in _SUMMARIES and (frame[0] == last).sum() == 1:
        warn(f"The last row of {path.name} starts with {last!r}, and was read as a subject. If not, use skip_rows.")


def _is_regular(frame: pd.DataFrame, data: bytes, layout: Layout) -> bool:
    """Whether quick counts show that each line is one full row that is not blank."""
    start, width = layout.sample[0].start, len(layout.names)
    has_quotes = data.find(b'"', start) >= 0
    if has_quotes and data.count(b"\n", start, len(data) - 1) + 1 != len(frame):
        return False
    unended = frame[width - 1].isna()
    if not unended.any():
        return True
    if layout.sep == " " or frame[unended & frame[0].isna()].isna().all(axis=1).any():
        return False
    inside = 0
    for place, dtype in enumerate(frame.dtypes if has_quotes else []):
        if dtype.kind == "O":
            cells = frame[place].cat.categories if dtype == "category" else frame[place].dropna()
            if layout.sep in "".join(cells.tolist()):
                inside += "".join(frame[place].dropna().tolist()).count(layout.sep)
    return data.count(layout.sep.encode(), start) - inside == len(frame) * (width - 1)


def _is_well_quoted(row: bytes, sep: str) -> bool:
    try:
        list(csv.reader(io.StringIO(row.decode(), newline=""), delimiter=sep, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _names_every_row(column: pd.Series) -> bool:
    return not column.hasnans and column.is_unique and (column.dtype.kind != "f" or not np.any(column % 1))
