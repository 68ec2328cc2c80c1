"""From a table as a file holds it to a row a subject and a column a variable, whatever the file's format."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from torchgom._messages import InputError, listing, warn
from torchgom.files import heading_rows
from torchgom.files.column_names import Note, as_written, name_key, natural_key
from torchgom.files.column_selection import Columns
from torchgom.files.contents import Contents, FrameContents
from torchgom.files.csv_reading import parse_text
from torchgom.files.long_format import widened
from torchgom.files.source import Options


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


MAX_OPTIONS = 500
_FEWEST_TOGETHER = 5
_OUTSIDE_BRACKETS = r"(?![^(]*\))"


def option_name(question: str, option: str) -> str:
    return f"{question}={option}"


def option_columns(column: pd.Series, question: str, known: Sequence[str] = ()) -> pd.DataFrame:
    """A column `question=option` for each option: 1 if it is ticked, 0 if not, and NaN where the cell is empty.

    The columns in `known` are made even if nobody ticked them, and set the spelling.
    """
    codes, uniques = pd.factorize(column.astype(object))
    start = option_name(question, "")
    spelt = {name_key(name[len(start) :]): name for name in known if name_key(name).startswith(name_key(start))}
    ticked = split_cells([str(cell).removesuffix(".0") for cell in uniques], spelt)
    if not spelt and not re.search(r"[;|\n]", "".join(map(str, uniques))):
        ticked = _with_inseparable_joined(ticked, np.bincount(codes[codes >= 0]), uniques, question)
    for option in sorted({option for options in ticked for option in options}):
        spelt.setdefault(name_key(option), option_name(question, option))
    if len(spelt) > MAX_OPTIONS:
        raise InputError(
            f"multi_select: {question!r} has {len(spelt):,} different options, so it looks like free text. "
            f"A question may have up to {MAX_OPTIONS}."
        )
    places = {option: place for place, option in enumerate(sorted(spelt, key=natural_key))}
    table = np.zeros((len(uniques) + 1, len(places)))
    for row, options in enumerate(ticked):
        table[row, [places[name_key(option)] for option in options]] = 1
    table[-1] = np.nan
    values = table[codes] if (codes < 0).any() else table[codes].astype(np.int64)
    return pd.DataFrame(values, index=column.index, columns=[spelt[option] for option in places])


def _with_inseparable_joined(
    ticked: list[list[str]], times: np.ndarray, cells: Sequence[object], question: str
) -> list[list[str]]:
    """Two parts that never occur but one after the other are one option, with a comma in it.

    `ticked` has the parts of each of the distinct `cells`, and `times` how often it occurs.
    """
    uses, pairs = Counter[str](), Counter[tuple[str, str]]()
    for parts, count, cell in zip(ticked, times.tolist(), cells, strict=True):
        uses.update(dict.fromkeys(parts, count))
        pairs.update({pair: count for pair in pairwise(parts) if ", ".join(pair) in str(cell)})
    bound = {pair for pair, count in pairs.items() if _FEWEST_TOGETHER <= count == uses[pair[0]] == uses[pair[1]]}
    bound = {pair for pair in bound if not all(map(str.isdigit, pair))}
    joined: list[list[str]] = [parts[:1] for parts in ticked]
    for own, parts in zip(joined, ticked, strict=True):
        for pair in pairwise(parts):
            own.append(f"{own.pop()}, {pair[1]}" if pair in bound else pair[1])
    if whole := sorted({option for own in joined for option in own} - uses.keys()):
        warn(
            f"In {question!r}, {listing(whole)} is read as one option, since its parts never occur apart. If they are "
            "several, put semicolons between the options."
        )
    return joined


def split_cells(cells: Sequence[str], known: Iterable[str] = ()) -> list[list[str]]:
    """The options in each cell. A comma within brackets, or one that goes on a sentence, is part of an option."""
    joined = "\0".join(cells)
    if sign := next((sign for sign in ";|\n" if sign in joined), None):
        between = re.escape(sign)
    elif re.fullmatch(r"[-\d\s,\0]*", joined):
        between = r"[,\s]"
    elif "," not in joined and _are_spaced(cells, set(known)):
        between = " "
    else:
        between = rf"(?:,(?!\s)(?!(?<=\d,)\d{{3}}\b)|,\s+){_OUTSIDE_BRACKETS}"
        if re.search(rf",[^\s\d]{_OUTSIDE_BRACKETS}", joined):  # Qualtrics puts no space between options
            between = rf",(?!\s)(?!(?<=\d,)\d{{3}}\b){_OUTSIDE_BRACKETS}"
        elif not any(cell[:1].islower() for cell in cells):
            between += r"(?![a-z\s])"
    whole = set(known)
    parts = ([cell] if name_key(cell) in whole else re.split(between, cell) for cell in cells)
    return [_with_known_joined([option for part in own if (option := part.strip())], whole) for own in parts]


def _with_known_joined(parts: list[str], known: set[str]) -> list[str]:
    """The longest run of parts that is a `known` option is that option."""
    options = []
    while parts:
        size = next((size for size in range(len(parts), 1, -1) if name_key(", ".join(parts[:size])) in known), 1)
        options.append(", ".join(parts[:size]))
        parts = parts[size:]
    return options


def _are_spaced(cells: Sequence[str], known: set[str]) -> bool:
    """ODK and Kobo put spaces between the options' names, which have none. Such words also stand alone, or first."""
    rows = [name_key(cell).split() for cell in cells]
    later = {word for words in rows for word in words[1:]}
    return 2 * len(later & ({words[0] for words in rows if words} | known)) > len(later)
