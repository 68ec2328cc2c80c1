"""Reading delimited text, and noticing rows that are ragged, run together, blank, or not a subject's."""

import csv
import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from torchgom._messages import InputError, listing, warn
from torchgom.files import csv_cells
from torchgom.files.column_names import Note, name_key, told_apart
from torchgom.files.column_selection import Columns, Selection
from torchgom.files.contents import FrameContents, whole_as_integers
from torchgom.files.csv_cells import MISSING_MARKS
from torchgom.files.csv_dialect import Layout, find_layout, records
from torchgom.files.decoding import read_utf8
from torchgom.files.source import NeedsOptionError, Options

# Before 3.1, pandas' usual parser may miss a float's last bits, and its exact one is about three times slower.
_EXACT_FLOATS = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_EXACT_FLOAT_BYTES = 1 << 25


def read_text(path: Path, options: Options, id_column: str | None) -> FrameContents:
    return parse_text(read_utf8(path, options.encoding), path, options, id_column)


def parse_text(
    data: bytes, path: Path, options: Options, id_column: str | None, *, of_sheet: bool = False
) -> FrameContents:
    """Parse UTF-8 text. pandas converts the columns whose first rows are ordinary numbers, and `cells` the rest.

    In the text `of_sheet`, the points were written here, and say nothing of the mark in cells that were typed as text.
    """
    if data.endswith((b"\x1a", b"\n\n", b"\n\r\n")):
        data = data.rstrip(b"\x1a\r\n")
    layout = find_layout(data, options, path)
    data, names = layout.data, layout.names
    sample = [row.cells for row in layout.sample if len(row.cells) == len(names)]
    if len(sample) < len(layout.sample):
        check_lengths(data, layout, path)
    seen = [set(map(str.strip, set(column))) - MISSING_MARKS for column in zip(*sample, strict=True)]
    ids = {place for place, name in enumerate(names) if id_column and name_key(name) == name_key(id_column)}
    if not names[0]:
        ids.add(0)
    kept = _places(names, options.keep_text, "keep_text", path)
    lists = _places(names, options.multi_select, None, path)
    if options.long and options.multi_select:
        lists |= _places(names, options.long[2:], "long", path)
    unasked = {place for place, cells in enumerate(seen) if csv_cells.are_choices(cells, layout.sep, options.decimal)}
    unasked -= ids | kept | lists
    lists |= unasked
    texts = ids | kept | lists
    numbers = (cells for place, cells in enumerate(seen) if place not in texts)
    decimal = options.decimal or csv_cells.decimal_mark(numbers, layout.sep)
    if unasked and decimal != ".":
        warn(
            f"{listing(names[place] for place in sorted(unasked))} of {path.name} seem(s) to list choices, such as "
            f"{min(cell for cell in seen[min(unasked)] if ',' in cell)!r}, and is kept as text. For an item a choice, "
            "give the multi_select option; for numbers, give ',' as the decimal option."
        )
    native = None if decimal == layout.sep else decimal
    as_text = {
        place: "category" if len(column) < len(sample) // 20 else "object"  # a few answers are parsed once each
        for place, column in enumerate(seen)
        if place in texts or not csv_cells.is_ordinary(column, native) or _may_be_ids(column, len(sample))
    }
    frame = _parse(data, layout, native, as_text, path)
    surprises = {place for place, dtype in enumerate(frame.dtypes) if dtype.kind not in "if"} - as_text.keys()
    if surprises:
        as_text |= dict.fromkeys(surprises, "object")
        frame = _parse(data, layout, native, as_text, path)
    frame = without_blanks(frame, data, layout, path)
    for place in as_text:
        role = "kept" if place in kept else "id" if place in ids else "list" if place in lists else None
        column = frame[place].rename(names[place])
        if role is None and decimal == "." and all(map(csv_cells.is_number, seen[place])):
            role = _role_among_points(column, path, of_sheet)
        frame[place] = csv_cells.typed(column, decimal, path, role)
    check_for_strays(frame, layout, sorted(as_text), path)
    frame.columns = pd.Index(names)
    return FrameContents(frame, path, [Note(text=text) if text else Note() for text in layout.texts])


def _role_among_points(column: pd.Series, path: Path, of_sheet: bool) -> str | None:
    """In a file with decimal points, a cell such as 1,3 is never read as 1.3 in silence."""
    cells = column.dropna().unique().tolist()
    seen = set(map(str.strip, cells)) - MISSING_MARKS if "," in "".join(cells) else set()
    if not csv_cells.has_decimal_commas(seen):
        return None
    start = f"{column.name!r} of {path.name} has {min(cell for cell in seen if ',' in cell)!r}"
    if csv_cells.may_be_choices(seen) and not of_sheet:
        warn(
            f"{start}, where other numbers have a point, and is kept as text. For an item a choice, give the "
            "multi_select option; for numbers, give ',' as the decimal option."
        )
        return "list"
    warn(
        f"{start}, which is read as a number with a decimal comma, though other numbers have a point. If it lists "
        "choices, give the multi_select option."
    )
    return None


def _places(names: list[str], selection: Selection | None, option: str | None, path: Path) -> set[int]:
    """The columns that an option selects. With no `option` to blame, names that the file lacks are passed over."""
    if not selection:
        return set()
    spelt = told_apart(names)
    columns = Columns(spelt, path.name)
    chosen = set(columns.select(selection, option) if option else columns.present(selection))
    return {place for place, name in enumerate(spelt) if name in chosen}


def _may_be_ids(seen: set[str], n_rows: int) -> bool:
    """Distinct whole numbers, among which leading zeros may yet turn up."""
    return len(seen) > max(20, n_rows // 2) and all(map(str.isdigit, seen))


def _parse(data: bytes, layout: Layout, decimal: str | None, as_text: dict[int, str], path: Path) -> pd.DataFrame:
    """A row per record, blank ones too, with the columns numbered."""
    gaps = {place: {""} if place in as_text else MISSING_MARKS for place in range(len(layout.names) * bool(as_text))}
    stream = io.BytesIO(data)
    stream.seek(layout.sample[0].start)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                stream,
                sep=layout.sep,
                decimal=decimal or ".",
                header=None,
                names=range(len(layout.names)),
                dtype=as_text,
                na_values=gaps or MISSING_MARKS,
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=len(layout.names) < 2000,
                **(_EXACT_FLOATS if len(data) < _EXACT_FLOAT_BYTES else {}),
            )
    except pd.errors.ParserError as error:
        check_lengths(data, layout, path)
        raise InputError(
            f"{path.name} cannot be split into cells ({str(error).strip()}). "
            "It is cut short, or has a quote that is not closed."
        ) from None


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
