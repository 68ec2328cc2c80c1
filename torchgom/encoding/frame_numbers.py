"""From a DataFrame to a matrix of numbers, through a codebook: each answer becomes the number of its level."""

from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from torchgom._messages import InputError, listing, warn
from torchgom.encoding.codebook import Columns, Unseen
from torchgom.encoding.labels import Label, answer_key, codes_of, key, names_of, plain
from torchgom.encoding.scales import non_answers
from torchgom.encoding.table import Table, view
from torchgom.files.column_names import Note, name_key, notes_of
from torchgom.files.no_answers import is_negation, is_no_answer
from torchgom.files.reshaping import option_columns


def to_numbers(table: Table, columns: Columns, unseen: Unseen) -> Table:
    """The frame's values in the codebook's column order. Unknown answers become NaN, and are noted in `unseen`."""
    frame, notes = table.values, notes_of(table.values)
    if table.names is not None and columns.names is not None:
        frame, names, notes = _completed(frame, table.names, notes, columns, unseen)
        places = columns.locate(names)
    else:
        places = {column: column for column in columns.used()}
    in_place = frame.shape[1] == columns.width and all(column == place for column, place in places.items())
    labelled = columns.levels | columns.ranks
    is_plain = all_numeric(frame) and not columns.ticks and not any("codes" in note for note in notes)
    if in_place and is_plain and all(codes_of(levels) == levels for levels in labelled.values()):
        return Table(view(frame.to_numpy()), columns.names, table.index)
    by_code: list[str] = []
    converted = {
        column: _numbers(frame.iloc[:, place], notes[place].get("codes", {}), columns, column, unseen, by_code)
        for column, place in places.items()
    }
    if by_code:
        warn(f"{listing(by_code, 4)} have other value labels than in the fit, and were matched by their codes.")
    _spare_the_silent(converted, columns)
    values = np.zeros((table.n, columns.width), np.result_type(np.uint8, *{x.dtype for x in converted.values()}), "F")
    for column, numbers in converted.items():
        values[:, column] = numbers
    return Table(view(values), columns.names, table.index)


def is_number(kind: Any) -> bool:
    return pd.api.types.is_numeric_dtype(kind) and kind.kind in "iuf"


def all_numeric(frame: pd.DataFrame) -> bool:
    return all(isinstance(kind, np.dtype) and is_number(kind) for kind in set(frame.dtypes))


def factorize(series: pd.Series, columns: Columns, column: int) -> tuple[np.ndarray, list[Label], list[int]]:
    """Positions into the distinct answers, with -1 for a blank; those answers; and how often each occurs."""
    if series.dtype.kind in "mMc":
        raise InputError(
            f"The {columns.kind} {columns.name(column)!r} has dtype {series.dtype}. Convert it to a real number, "
            "such as days since a fixed date, or leave it out."
        )
    if isinstance(series.dtype, pd.CategoricalDtype):
        positions, answers = series.cat.codes.to_numpy(), series.cat.categories
    else:
        try:
            positions, answers = pd.factorize(series)
        except TypeError as error:
            raise InputError(f"The cells of {columns.name(column)!r} must each hold one value: {error}.") from error
    blank = np.array([*(key(answer) == "" for answer in answers), False])
    positions = np.where(blank[positions], -1, positions) if blank.any() else positions
    return positions, list(map(plain, answers)), np.bincount(positions + 1, minlength=len(answers) + 1)[1:].tolist()


def _completed(
    frame: pd.DataFrame, names: list[str], notes: list[Note], columns: Columns, unseen: Unseen
) -> tuple[pd.DataFrame, list[str], list[Note]]:
    """With the columns that a small table lacks by chance: options that nobody ticked, and a long table's items."""
    is_long = columns.kind != "covariate" and any(note.get("from_long") for note in notes)
    if not (columns.options or is_long):
        return frame, names, notes
    places, added = {name_key(name): place for place, name in enumerate(names)}, {}
    for question in dict.fromkeys(columns.options.values()):
        known = [columns.name(column) for column, own in columns.options.items() if own == question]
        if name_key(question) in places:
            options = option_columns(frame.iloc[:, places[name_key(question)]], question, known)
        else:
            siblings = [place for place, note in enumerate(notes) if note.get("option_of") == question]
            options = frame.iloc[:, siblings]
        for name in known if options.shape[1] else ():
            added[name] = options[name] if name in options else 0 * options.iloc[:, 0]
        for name in options.columns[options.any().to_numpy()]:
            if name_key(name) not in map(name_key, known):
                unseen.setdefault(question, set()).add(name.removeprefix(f"{question}="))
    wanted = list(map(columns.name, columns.used()))
    if is_long and any(name_key(name) in places for name in wanted):
        added = dict.fromkeys(wanted, np.full(len(frame), np.nan)) | added
    added = {name: np.asarray(values) for name, values in added.items() if name_key(name) not in places}
    if added:
        frame = pd.concat([frame.reset_index(drop=True), pd.DataFrame(added)], axis=1)
    return frame, [*names, *added], notes + [Note()] * len(added)


def _numbers(
    series: pd.Series, own: dict[str, Label], columns: Columns, column: int, unseen: Unseen, by_code: list[str]
) -> np.ndarray:
    """`own` has the code of each of the column's value labels, in the table that it comes from."""
    levels = columns.levels.get(column) or columns.ranks.get(column)
    is_tick, as_codes = column in columns.ticks, levels is None or codes_of(levels) == levels
    if is_number(series.dtype) and as_codes and not is_tick and not own:
        return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.to_numpy(float, na_value=np.nan)
    positions, answers, counts = factorize(series, columns, column)
    used = np.flatnonzero(counts).tolist()
    pairs, guessed = _as_fitted(
        [answers[at] for at in used], own, columns.codes.get(column, {}), is_number(series.dtype)
    )
    by_code += [columns.name(column)] * guessed
    absent = set(map(answer_key, columns.missing_codes(column)))
    refusals = non_answers(list(own)) if columns.kind == "covariate" and levels is None else []
    number_of = _Levels(levels or [])
    codes = np.full(len(answers) + 1, np.nan, np.float64 if levels is None and not is_tick else np.float32)
    codes[-1] = 0 if is_tick else np.nan
    for at, (label, code) in zip(used, pairs, strict=True):
        if absent.intersection(map(answer_key, names_of(label, code))):
            continue
        if is_tick:
            number = tick_value(answers[at], columns.ticks[column])
        elif levels is None:
            number = None if label in refusals else _number(label if code is None else code)
        else:
            number = number_of.first(code, label) if as_codes else number_of.first(label, code)
        if number is None:
            unseen.setdefault(columns.name(column), set()).add(label if label in refusals else answers[at])
        else:
            codes[at] = number
    numbers = codes[positions]
    compact = codes.dtype == np.float32 and bool(((numbers >= 0) & (numbers < 256)).all())
    return numbers.astype(np.uint8) if compact else numbers


def _as_fitted(
    answers: list[Label], own: dict[str, Label], fitted: dict[str, Label], are_codes: bool
) -> tuple[list[tuple[Label | None, Label | None]], bool]:
    """Each answer's label and code, as the fit knew them, and whether any was matched by code against its label.

    A label outranks a code. If the two tables give one label different codes, their codes say nothing of each other.
    """
    if not (own or fitted):
        return [(answer, None) for answer in answers], False
    labels = {answer_key(label): label for label in fitted}
    own_labels, fitted_labels = ({key(code): label for label, code in codes.items()} for codes in (own, fitted))
    recoded = any(fitted[labels[answer_key(label)]] != own[label] for label in own if answer_key(label) in labels)
    bare = [answer_key(answer) for answer in answers]
    are_codes = are_codes if own else sum(x in fitted_labels for x in bare) > sum(x in labels for x in bare)
    pairs: list[tuple[Label | None, Label | None]] = []
    guessed = False
    for answer in answers:
        label: Any = (own_labels if own else fitted_labels).get(key(answer)) if are_codes else answer
        code = answer if are_codes else own.get(label, answer)
        if (known := label if label in fitted else labels.get(answer_key(label))) is not None:
            pairs.append((known, fitted[known]))
        elif recoded and label is not None:
            pairs.append((label, None))
        else:
            guessed |= label in own and key(code) in fitted_labels and _number(label) is None
            pairs.append((fitted_labels.get(key(code), label), code))
    return pairs, guessed


def _number(answer: Label | None) -> float | None:
    return number if isinstance(number := answer_key(answer), float) else None


class _Levels:
    """Finds a level's number by its exact spelling, or else by ever looser ones."""

    def __init__(self, levels: list[Label]) -> None:
        numbered = list(zip(levels, codes_of(levels), strict=True))
        self.ways = [(way, {way(level): code for level, code in numbered}) for way in (plain, key, answer_key)]

    def first(self, *answers: Label | None) -> float | None:
        tries = (codes.get(way(answer)) for answer in answers if answer is not None for way, codes in self.ways)
        return next((number for number in tries if number is not None), None)


def _spare_the_silent(converted: dict[int, np.ndarray], columns: Columns) -> None:
    """A subject who left every column blank did not say no to the ticks."""
    if not columns.ticks or converted.keys() <= columns.ticks.keys():
        return
    blanks = (values != 1 if column in columns.ticks else np.isnan(values) for column, values in converted.items())
    silent = reduce(np.logical_and, blanks)
    for column in columns.ticks if silent.any() else ():
        converted[column] = np.where(silent, np.float32("nan"), converted[column])


_YES = {1.0, "x", "y", "yes", "checked", "selected", "ticked", "mentioned", "quoted", "on", "✓", "✔", "√", "☑"}


def find_ticks(lone: Mapping[int, Label], others: Collection[Collection[Label]], *, are_items: bool) -> list[int]:
    """Which of the columns that hold one value and blanks are ticks. `others` has the other columns' levels.

    A word that other items have as an answer is an answer. So is a yes where they have yes and no, unless it stands
    in a run of such columns. Some tools write each option's number, so that a run reads 1, 2, 3.
    """
    answers = {answer_key(level) for levels in others for level in levels}
    binary = {answer_key(level) for levels in others if len(levels) == 2 for level in levels}
    keys = {column: answer_key(value) for column, value in lone.items()}

    def is_tick(column: int, value: str | float) -> bool:
        in_run = column - 1 in keys or column + 1 in keys
        if value in _YES:
            return in_run or value not in binary
        if isinstance(value, float):
            return keys.get(column - 1) == value - 1 and value > 1
        return value not in answers and (in_run or (are_items and not (is_negation(value) or is_no_answer(value))))

    return [column for column, value in keys.items() if is_tick(column, value)]


def tick_value(answer: Label, tick: Label) -> float | None:
    """1 for the tick or another yes, 0 for a no, and None for anything else."""
    folded = answer_key(answer)
    if folded in _YES or folded == answer_key(tick):
        return 1.0
    return 0.0 if folded in (0.0, "n") or is_negation(str(folded)) else None
