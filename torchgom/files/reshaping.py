"""From a table as a file holds it to a row a subject and a column a variable, whatever the file's format."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from torchgom._messages import InputError
from torchgom.files import heading_rows
from torchgom.files.column_names import as_written
from torchgom.files.column_notes import Note
from torchgom.files.column_selection import Columns
from torchgom.files.contents import Contents, FrameContents
from torchgom.files.csv_reading import parse_text
from torchgom.files.long_format import widened
from torchgom.files.reader_options import Options
from torchgom.files.select_all import option_columns


@dataclass(frozen=True)
class Expected:
    """A fitted model's columns. A small file may hold no answer to some of its items, and no tick of some options."""

    items: Sequence[str] = ()
    options: Sequence[str] = ()
    multi_select: Sequence[str] = ()


def without_headings(contents: Contents, options: Options, id_column: str | None) -> Contents:
    """For formats that store their names apart, which count as row 1.

    An export that was saved in one with its headings still in it is all text, and is read again as a text file.
    """
    skipped = [row - 2 for row in options.skip_rows or []]
    if skipped and not 0 <= skipped[0] <= skipped[-1] < contents.n_rows:
        raise InputError(
            f"skip_rows must lie from 2 to {contents.n_rows + 1:,} for {contents.path.name}, whose names are row 1."
        )
    if not skipped and (options.skip_rows is not None or not contents.may_have_headings):
        return contents
    if not skipped:
        top = _cells(contents.take(contents.columns, slice(heading_rows.ROWS_EXAMINED)))
        if not heading_rows.count_headings(contents.columns, top):
            return contents
    frame = _whole(contents)
    if contents.may_have_headings:
        text = io.StringIO()
        csv.writer(text).writerows([map(as_written, contents.columns), *_cells(frame)])
        return parse_text(text.getvalue().encode(), contents.path, replace(options, sep=",", header_row=1), id_column)
    frame = frame[~pd.RangeIndex(len(frame)).isin(skipped)]
    is_named = contents.row_names(slice(1)) is not None
    return _like(contents, frame if is_named else frame.reset_index(drop=True), contents.notes)


def reshaped(contents: Contents, options: Options, expected: Expected) -> Contents:
    """With the options `long` and `multi_select` applied."""
    if options.long:
        contents = _from_long(contents, options, expected)
    columns = Columns.of(contents)
    questions = [*columns.select(options.multi_select or [], "multi_select"), *map(columns.get, expected.multi_select)]
    return _with_options(contents, set(filter(None, questions)), expected) if any(questions) else contents


def _from_long(contents: Contents, options: Options, expected: Expected) -> Contents:
    long = [Columns.of(contents).one(name, "long") for name in options.long or []]
    lists = [*(options.multi_select or []), *expected.multi_select]
    known = [*(name for name in expected.items if name not in expected.options), *expected.multi_select]
    frame, items = widened(contents.take(contents.columns, slice(None)), long, contents.path, lists=lists, known=known)
    shared = contents.notes.get(long[2], Note()).copy()
    shared.pop("text", None)
    wide = _like(contents, frame, contents.notes | dict.fromkeys(items, shared | Note(from_long=True)))
    wide.id_column, wide.measured = long[0], items
    return wide


def _with_options(contents: Contents, questions: set[str], expected: Expected) -> Contents:
    frame, notes, parts, groups = _whole(contents), dict(contents.notes), [], {}
    for name, column in frame.items():
        if name in questions:
            column = option_columns(column, name, expected.options)
            groups[name], text = list(column.columns), notes.get(name, Note()).get("text")
            for option in column.columns:
                notes[option] = Note(option_of=name) | (Note(text=text) if text else Note())
        parts.append(column)
    split = _like(contents, pd.concat(parts, axis=1), notes)
    split.measured = [option for name in contents.measured for option in groups.get(name, [name])]
    split.groups = contents.groups | groups
    return split


def _whole(contents: Contents) -> pd.DataFrame:
    frame, names = contents.take(contents.columns, slice(None)), contents.row_names(slice(None))
    return frame if names is None else frame.set_axis(names)


def _like(contents: Contents, frame: pd.DataFrame, notes: dict[str, Note]) -> FrameContents:
    changed = FrameContents(frame, contents.path, [notes.get(name, Note()) for name in frame.columns])
    changed.id_column = contents.id_column
    changed.measured = [name for name in changed.columns if name != contents.id_column]
    return changed


def _cells(frame: pd.DataFrame) -> list[list[str]]:
    return frame.astype(object).astype(str).mask(frame.isna(), "").to_numpy().tolist()
