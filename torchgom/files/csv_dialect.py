"""Where the table lies in a text file: its separator, its header and its first rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise, takewhile
from pathlib import Path
from typing import NamedTuple

from torchgom._messages import InputError, listing, warn
from torchgom.files import heading_rows, size_limits
from torchgom.files.csv_cells import MISSING_MARKS, is_number, unguard
from torchgom.files.source import NeedsOptionError, Options

_SEPARATORS = "\t;,|"
_SEPARATOR_LINE = re.compile(rb'"?sep=([^\r\n])"?\r?\n')
_SNIFFED_ROWS = 100
_SAMPLE_ROWS = 1000
_SAMPLE_CELLS = 200_000


class Record(NamedTuple):
    """A row of cells, the line it starts on (from 1), and the offsets of its first byte and the next row's."""

    cells: list[str]
    line: int
    start: int
    end: int

    @property
    def filled(self) -> list[str]:
        return [cell for cell in map(str.strip, self.cells) if cell]


@dataclass(frozen=True)
class Layout:
    """`names` and `texts` have an entry per column, empty where the header has none. `sample`: the first data rows.

    `data` is the file with the rows of `skip_rows` made blank.
    """

    data: bytes
    sep: str
    names: list[str]
    texts: list[str]
    sample: list[Record]


def records(data: bytes, sep: str, path: Path, start: int = 0) -> Iterator[Record]:
    """Every row from the byte `start` on, blank ones too."""
    stream = io.BytesIO(data)
    stream.seek(start)
    reader = csv.reader(map(bytes.decode, stream), delimiter=sep, skipinitialspace=True)
    line = first = data.count(b"\n", 0, start) + 1
    try:
        for cells in reader:
            end = stream.tell()
            yield Record(cells, line, start, end)
            line, start = first + reader.line_num, end
    except csv.Error as error:
        raise InputError(
            f"Line {line:,} of {path.name} cannot be split into cells ({error}). Look for a quote that is not closed."
        ) from None


def find_layout(data: bytes, options: Options, path: Path) -> Layout:
    """Work out what `options` leaves open, or name the option that has to be given."""
    declared = _SEPARATOR_LINE.match(data)
    start = declared.end() if declared else 0
    for _ in range((options.header_row or 1) - 1 - bool(declared)):
        start = data.find(b"\n", start) + 1 or len(data)
        if start == len(data):
            raise InputError(f"header_row is {options.header_row}, but {path.name} has fewer lines than that.")
    sep = options.sep or (declared[1].decode() if declared else _separator(data, start, path))
    data, start, skipped = _without_rows(data, sep, start, options.skip_rows or [], path)
    rows = _first_rows(data, sep, start, _SAMPLE_ROWS, path)
    if not rows:
        raise InputError(f"{path.name} is empty. It should have a row of column names, then a row per subject.")
    if options.header_row == 0:
        return Layout(data, sep, [f"column_{number + 1}" for number in range(len(rows[0].cells))], [], rows)
    header, *sample = rows if options.header_row else rows[_header_position(rows, path) :]
    names = _names(header, sample, sep, data) if sample else []
    cells = [row.cells for row in sample]
    depth = heading_rows.count_headings(names, cells) if sample and options.skip_rows is None else 0
    if len(sample) == depth:
        raise InputError(f"{path.name} has a header and no rows below it.")
    numbers = _row_numbers(data, sep, sample[: depth + 1], skipped, path)
    if depth:
        heading_rows.announce(numbers[:depth], cells[0], path)
    if options.skip_rows != []:
        heading_rows.warn_of_doubtful_row(names, cells[depth:], numbers[depth], path)
    headings = cells[:depth] or [row.cells for row in skipped if header.line < row.line < sample[0].line]
    names, texts = heading_rows.named_and_worded(names, headings) if headings else (names, [])
    return Layout(data, sep, names, texts, sample[depth:])


def _without_rows(data: bytes, sep: str, start: int, numbers: Sequence[int], path: Path) -> tuple[bytes, int, list]:
    """The data with blank lines for these rows, so that lines keep their numbers; `start` in them; and the rows."""
    wanted = set(numbers)
    first = enumerate(islice(records(data, sep, path), max(numbers, default=0)), 1)
    skipped = [row for number, row in first if number in wanted]
    if len(skipped) < len(wanted):
        raise InputError(f"skip_rows has {max(numbers):,}, but {path.name} has fewer rows than that.")
    pieces, done = [], 0
    for row in skipped:
        pieces += [data[done : row.start], b"\n" * data.count(b"\n", row.start, row.end)]
        done = row.end
    start -= sum(row.end - row.start - data.count(b"\n", row.start, row.end) for row in skipped if row.end <= start)
    return b"".join([*pieces, data[done:]]) if skipped else data, start, skipped


def _row_numbers(data: bytes, sep: str, rows: list[Record], skipped: list[Record], path: Path) -> list[int]:
    """As a spreadsheet counts them: a line break within a cell starts no row."""
    above = list(takewhile(lambda row: row.start < rows[-1].start, records(data, sep, path)))
    breaks = [(other.line, "".join(other.cells).count("\n")) for other in (*above, *skipped)]
    return [row.line - sum(count for line, count in breaks if line < row.line) for row in rows]


def _names(header: Record, sample: list[Record], sep: str, data: bytes) -> list[str]:
    """One for each cell of a data row."""
    names = [unguard(cell) for cell in header.cells]
    width = _usual_width(sample)[0]
    if width > len(names) and not any(cell.strip() for row in sample for cell in row.cells[len(names) :]):
        names += [""] * (width - len(names))
    elif width == len(names) + 1 and (sep != "," or data.startswith(b'"', header.start)):
        if len({row.cells[0] for row in sample}) == len(sample):  # R's write.table has no header cell for row names
            names.insert(0, "")
    elif not any(names[width:]):
        del names[width:]
    return names


def _first_rows(data: bytes, sep: str, start: int, most: int, path: Path) -> list[Record]:
    """The first rows that are not blank: fewer of them if they are long."""
    rows: list[Record] = []
    cells = 0
    for row in islice((row for row in records(data, sep, path, start) if "".join(row.cells).strip()), most):
        size_limits.check_columns(len(row.cells), path)
        rows.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(rows) > 5:
            break
    return rows


def _usual_width(rows: list[Record]) -> tuple[int, int]:
    """The number of cells in most rows, and how many rows have it. Rows of one cell count only if all are such."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts.items(), key=lambda pair: (pair[0] > 1, pair[1]), default=(1, 0))


def _separator(data: bytes, start: int, path: Path) -> str:
    """The separator that gives the most rows the same number of cells."""
    scores = {}
    for sep in _SEPARATORS:
        if data.find(sep.encode(), start, start + (1 << 20)) < 0:
            continue
        try:
            rows = _first_rows(data, sep, start, _SNIFFED_ROWS, path)
        except InputError:
            continue
        width, count = _usual_width(rows)
        if width > 1 and 2 * count >= len(rows):
            lead = next(row for row in rows if len(row.cells) > 1)
            scores[sep] = (count / len(rows), not any(map(is_number, lead.filled)), width)
    if not scores:
        lines = data[start : start + (1 << 16)].decode(errors="ignore").strip().splitlines()[:_SNIFFED_ROWS]
        if len(lines) > 1 and len(widths := {len(line.split()) for line in lines[1:-1] or lines}) == 1:
            width = widths.pop()
            if width > 2 and len(lines[0].split()) in (width, width - 1):
                return " "
        return max(_SEPARATORS, key=lambda sep: (lines[0].count(sep) if lines else 0, sep == ","))
    best = [sep for sep, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise NeedsOptionError(
            f"The columns of {path.name} may be separated by any of {listing(best)}. Give the sep option."
        )
    return best[0]


def _header_position(rows: list[Record], path: Path) -> int:
    """Pass over titles: rows at the top with one cell, or with few cells above a row of distinct names."""
    width = len({place for row in rows[-20:] for place, cell in enumerate(row.cells) if cell.strip()})
    usual = _usual_width(rows)[0]
    position = 0
    for position, row in enumerate(rows):  # noqa: B007
        count = len(row.filled)
        lone = count == 1 and width > 1 and bool(row.cells[0].strip())
        if not (lone or 2 * count < width or len(row.cells) < usual - 1 or row.cells[0].startswith("# ")):
            break
    if position and _completes(rows[position - 1], rows[position], usual):
        position -= 1
    elif position and not _is_names(rows[position].filled):
        if len(rows[0].filled) > 1:
            return 0
        raise NeedsOptionError(
            f"{path.name} starts with a title, and line {rows[position].line} does not look like column names. "
            "Give the header_row option: the line of the names, counted from 1."
        )
    header = rows[position]
    if any(len(row.filled) > 1 for row in rows[:position]):
        warn(f"Line {header.line} of {path.name} was taken for the header. If it is not, give the header_row option.")
    if _is_data(header.filled) or _repeats_answers(header, rows[position + 1 :]):
        raise NeedsOptionError(
            f"Line {header.line} of {path.name} holds {listing(header.filled, 4)}, which look like data and not "
            f"column names. Give the header_row option: 0 if there is no header, {header.line} if this is it."
        )
    return position


def _completes(above: Record, row: Record, width: int) -> bool:
    """Whether `above` names the first column, which `row` leaves blank: it is a header, and `row` its sub-headings."""
    return (
        len(above.filled) > 1
        and len(above.cells) == width
        and bool(above.cells[0].strip())
        and not row.cells[0].strip()
    )


def _repeats_answers(header: Record, rows: list[Record]) -> bool:
    """Whether a row says some things twice, and mostly things that the rows below say too."""
    cells = header.filled
    if len(set(cells)) == len(cells):
        return False
    answers = {cell for row in rows for cell in row.filled}
    return 2 * sum(cell in answers for cell in cells) > len(cells)


def _is_names(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and not any(cell in MISSING_MARKS or is_number(cell) for cell in cells)


def _is_data(cells: list[str]) -> bool:
    """Whether a row is mostly numbers, other than ones that count the columns or follow a few names."""
    numbers = [cell for cell in cells if is_number(cell)]
    if 2 * len(numbers) <= len(cells):
        return False
    if not all(cell.isdigit() for cell in numbers):
        return True
    if len(numbers) < len(cells):
        return len(set(numbers)) < len(numbers)
    return any(int(after) != int(before) + 1 for before, after in pairwise(numbers))
