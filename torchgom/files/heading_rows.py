"""Rows under the column names that are no subjects: question texts, import ids, sub-headings and units."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from torchgom._messages import listing, warn
from torchgom.files.column_names import name_key
from torchgom.files.csv_cells import MISSING_MARKS, is_number
from torchgom.files.no_answers import is_no_answer

Row = Sequence[str]

MOST_HEADINGS = 4
ROWS_EXAMINED = 300
_COLUMNS_EXAMINED = 200
_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']""")
_FILLERS = {"response", "open-ended response"}  # SurveyMonkey's sub-heading for a question with one column
_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+")  # blank, also after a trip through pandas or R


def count_headings(names: Row, rows: Sequence[Row]) -> int:
    """How many of the first rows are headings. Such a row is unlike those below it in every column that can tell."""
    depths = range(min(MOST_HEADINGS, len(rows)), 0, -1)
    sure = next((depth for depth in depths if _holds_import_ids(rows[depth - 1])), 0)
    if sure or 2 * sum(map(is_number, rows[0][:_COLUMNS_EXAMINED])) > len(names[:_COLUMNS_EXAMINED]):
        return sure
    for depth in depths:
        below = _Below(names, rows[depth:])
        if depth < len(rows) and all(map(below.is_heading, rows[:depth])):
            return depth
    return 0


def announce(numbers: Sequence[int], first: Row, path: Path) -> None:
    rows = f"Row {numbers[0]}" if len(numbers) == 1 else f"Rows {' and '.join(map(str, numbers))}"
    warn(
        f"{rows} of {path.name} {'was' if len(numbers) == 1 else 'were'} taken for further headings ({_shown(first)}) "
        "and passed over. If that is wrong, list the rows to pass over in the skip_rows option, or [] for none."
    )


def warn_of_doubtful_row(names: Row, rows: Sequence[Row], number: int, path: Path) -> None:
    """Report a first subject that has more of a heading than of a subject."""
    foreign, native = _Below(names, rows[1:]).votes(rows[0])
    if _holds_import_ids(rows[0]) or (len(foreign) > max(1, native)):
        warn(
            f"Row {number} of {path.name} is unlike the rows below it ({_shown(foreign or rows[0])}), and was read as "
            "a subject. If it is a second row of headings, list it in the skip_rows option."
        )


def named_and_worded(names: Row, headings: Sequence[Row]) -> tuple[list[str], list[str]]:
    """Each column's name and its question's text.

    A question that spans columns is named in the first only, or alike in all: they become `question - sub-heading`.
    """
    rows = [row for row in headings if not _holds_import_ids(row)]
    texts = [
        next((cell for row in rows if (cell := " ".join(_cell(row, place).split())) and _is_text(cell)), "")
        for place in range(len(names))
    ]
    uses, question, completed = Counter(names), "", list(names)
    alike = Counter(zip(names, texts, strict=True))
    for place, (name, text) in enumerate(zip(names, texts, strict=True)):
        is_blank = bool(_UNNAMED.fullmatch(name))
        question = question if is_blank else name
        goes_on = place + 1 < len(names) and _UNNAMED.fullmatch(names[place + 1]) and texts[place + 1]
        if text and (is_blank or goes_on or alike[name, text] < uses[name]):
            completed[place] = f"{question} - {text}" if question else text
        if completed[place] != name or text == name:
            texts[place] = ""
    return completed, texts


class _Below:
    """What each column holds in the rows below."""

    def __init__(self, names: Row, rows: Sequence[Row]) -> None:
        self.names = names
        self.columns = {
            place: Counter(cell for row in rows[:ROWS_EXAMINED] if (cell := _answer(row, place)))
            for place in range(0, len(names), 1 + len(names) // _COLUMNS_EXAMINED)
        }

    def is_heading(self, row: Row) -> bool:
        """A few rare answers do not make a heading, and a few headings may by chance read like answers."""
        foreign, native = self.votes(row)
        if native:
            return len(set(foreign)) >= 10 * native
        filled = [place for place in self.columns if _answer(row, place)]
        plain = sum(self._is_numeric(place) or _answer(row, place) in _FILLERS for place in filled)
        return len(foreign) >= 3 or (bool(foreign) and 2 * plain > len(filled))

    def votes(self, row: Row) -> tuple[list[str], int]:
        """The cells that are out of place in their columns, and the number that are at home."""
        verdicts = [(place, self._belongs(place, _answer(row, place))) for place in self.columns]
        return [row[place] for place, verdict in verdicts if verdict is False], sum(bool(x) for _, x in verdicts)

    def _is_numeric(self, place: int) -> bool:
        seen = self.columns[place]
        return sum(count for cell, count in seen.items() if is_number(cell)) > 0.7 * seen.total()

    def _belongs(self, place: int, cell: str) -> bool | None:
        """None if the column cannot tell."""
        seen = self.columns[place]
        if not cell:
            return None
        if is_number(cell) or re.fullmatch(r"\W?\d[\d.,．; ]*%?", cell):
            return True
        if cell in seen:
            return True if len(seen) > 1 else None  # a tick is often written as its own heading
        is_name = _letters(cell) == _letters(self.names[place])
        if is_name or cell in _FILLERS or self._is_numeric(place) or seen.total() >= 4 * max(2, len(seen)):
            return False
        if seen and re.fullmatch(r"\d+ ?[-–] ?\d+", cell) and not re.search(r"\d", "".join(seen)):  # a scale's range
            return False
        if seen and all(re.search(r"\d", other) for other in seen):  # ids, dates and addresses
            return _shape(cell) in set(map(_shape, seen)) or (None if re.search(r"\d", cell) else False)
        longest = max((len(other.split()) for other in seen), default=99)
        return False if cell.endswith("?") and len(cell.split()) > longest else None


def _cell(row: Row, place: int) -> str:
    return row[place].strip() if place < len(row) else ""


def _answer(row: Row, place: int) -> str:
    """A cell, folded. Gaps and refusals can stand in any column, so they tell nothing."""
    cell = _cell(row, place)
    return "" if cell in MISSING_MARKS or is_no_answer(name_key(cell)) else name_key(cell)


def _is_text(cell: str) -> bool:
    return name_key(cell) not in _FILLERS and cell not in MISSING_MARKS


def _holds_import_ids(row: Row) -> bool:
    return 2 * sum(bool(_IMPORT_ID.match(cell)) for cell in row) > sum(map(bool, row))


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def _shape(cell: str) -> str:
    return re.sub(r"[^\W_]+", "a", cell)


def _shown(cells: Row) -> str:
    return listing([cell[:40] for cell in dict.fromkeys(cells) if cell.strip()][:3]) + ", ..."
