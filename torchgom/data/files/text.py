"""Reading delimited text."""

import io
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchgom._messages import InputError, warn
from torchgom.data.files import cells
from torchgom.data.files.contents import FrameContents, name_key, whole_as_integers
from torchgom.data.files.decoding import to_utf8
from torchgom.data.files.guarding import MISSING_MARKS
from torchgom.data.files.layout import Layout, find_layout, records
from torchgom.data.files.options import Options
from torchgom.data.files.packing import unpacked_bytes

_EXACT_FLOAT_BYTES = 1 << 25  # pandas' exact parser is about three times slower; its quick one may miss the last bits


def read_text(path: Path, options: Options, id_column: str | None) -> FrameContents:
    return parse_text(to_utf8(unpacked_bytes(path), options.encoding, path), path, options, id_column)


def parse_text(data: bytes, path: Path, options: Options, id_column: str | None) -> FrameContents:
    """Parse UTF-8 text. pandas converts the columns whose first rows are ordinary numbers, and `cells` the rest."""
    if data.endswith((b"\x1a", b"\n\n", b"\n\r\n")):
        data = data.rstrip(b"\x1a\r\n")
    layout = find_layout(data, options, path)
    names = layout.names
    rows = [row.cells for row in layout.sample if len(row.cells) == len(names)]
    if len(rows) < len(layout.sample):
        _blank_rows(data, layout, path)
    seen = [set(map(str.strip, set(column))) - MISSING_MARKS for column in zip(*rows, strict=True)]
    decimal = options.decimal or cells.decimal_mark(seen, None if layout.sep in ";\t" else ".")
    if decimal is None and layout.sep == "\t" and not any("," in cell for column in seen for cell in column):
        decimal = "."
    ids = {place for place, name in enumerate(names) if name_key(name) == name_key(id_column or "")}
    native = None if decimal == layout.sep else decimal
    as_text = [
        place
        for place, column in enumerate(seen)
        if place in ids or not cells.is_ordinary(column, native) or _may_be_ids(column, len(rows))
    ]
    frame = _parse(data, layout, native, as_text, path)
    surprises = sorted({place for place, dtype in enumerate(frame.dtypes) if dtype.kind not in "if"} - set(as_text))
    if surprises:
        as_text += surprises
        frame = _parse(data, layout, native, as_text, path)
    frame = _without_blank_rows(frame, data, layout, path)
    for place in as_text:
        frame[place] = cells.typed(frame[place].rename(names[place]), decimal, path, is_id=place in ids)
    _refuse_repeated_header(frame, names, as_text, path)
    return FrameContents(frame.set_axis(names, axis=1), path)


def _may_be_ids(seen: set[str], n_rows: int) -> bool:
    """Distinct whole numbers, among which leading zeros may yet turn up."""
    return len(seen) > max(20, n_rows // 2) and all(map(str.isdigit, seen))


def _parse(data: bytes, layout: Layout, decimal: str | None, as_text: Sequence[int], path: Path) -> pd.DataFrame:
    """A row per record, blank ones too, with the columns numbered."""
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
                dtype=dict.fromkeys(as_text, object),
                na_values=MISSING_MARKS,
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=len(layout.names) < 2000,
                float_precision="round_trip" if len(data) < _EXACT_FLOAT_BYTES else None,
            )
    except pd.errors.ParserError as error:
        _blank_rows(data, layout, path)
        raise InputError(
            f"{path.name} cannot be split into cells ({str(error).strip()}). "
            "It is cut short, or has a quote that is not closed."
        ) from None


def _blank_rows(data: bytes, layout: Layout, path: Path) -> dict[int, bool]:
    """Check the length of every row. Map each blank row's position to whether it has a full set of empty cells."""
    width = len(layout.names)
    blank = {}
    for position, row in enumerate(records(data, layout.sep, path, layout.sample[0].start)):
        count = len(row.cells)
        if count <= width and not any(map(str.strip, row.cells)):
            blank[position] = count == width
        elif count != width:
            if count > width:
                remedy = f"Put quotes around cells that contain {layout.sep!r}"
            elif row.end == len(data):
                remedy = "The file may be cut short. Complete or delete that line"
            else:
                remedy = "Add the empty cells that it lacks, close any open quote"
            raise InputError(
                f"Line {row.line:,} of {path.name} has {count:,} cells, but the header has {width:,}. "
                f"{remedy}, or give the sep or header_row option if the header was misread."
            )
    return blank


def _without_blank_rows(frame: pd.DataFrame, data: bytes, layout: Layout, path: Path) -> pd.DataFrame:
    """Refuse short rows, which pandas pads, and drop blank ones, but not a row that may be a silent subject."""
    start, width = layout.sample[0].start, len(layout.names)
    unended = frame[width - 1].isna()
    if not unended.any():
        return frame
    if (
        data.find(b'"', start) < 0
        and layout.sep != " "
        and data.count(layout.sep.encode(), start) == len(frame) * (width - 1)
        and not (frame[0].isna() & unended).any()
    ):
        return frame
    blank = _blank_rows(data, layout, path)
    if not blank:
        return frame
    filled = frame.drop(index=list(blank))
    if not any(_names_every_row(column) for _, column in filled.items()):
        last = filled.index[-1]
        if trailing := sum(full and position > last for position, full in blank.items()):
            warn(f"{path.name} ends with {trailing:,} empty row(s), left out. If they are subjects, add an id column.")
        filled = frame.drop(index=[position for position, full in blank.items() if not full or position > last])
    return whole_as_integers(filled.reset_index(drop=True))


def _names_every_row(column: pd.Series) -> bool:
    return not column.hasnans and column.is_unique and (column.dtype.kind != "f" or not np.any(column % 1))


def _refuse_repeated_header(frame: pd.DataFrame, names: list[str], as_text: list[int], path: Path) -> None:
    """Files joined end to end have their header again among the rows."""
    named = [place for place, name in enumerate(names) if name]
    if len(named) < 2 or not set(named) <= set(as_text):
        return
    for place in named:
        frame = frame[frame[place] == names[place]]
        if frame.empty:
            return
    raise InputError(f"Data row {frame.index[0] + 1:,} of {path.name} repeats the header. Delete that row.")
