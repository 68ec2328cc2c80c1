"""Tables with a row an answer: making them wide, and noticing one that is passed as if it were."""

import re
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from torchgom._messages import InputError, listing, warn
from torchgom.files import csv_cells, size_limits
from torchgom.files.column_names import ID_NAME, name_key, natural_key
from torchgom.files.contents import whole_as_integers

_WIDEST = 60
_MOST_VARYING = 3
_ROWS_EXAMINED = 2000
_SUBJECT_NAME = re.compile(r"subj|person|respondent|participant|student|user|case", re.IGNORECASE)
_ITEM_NAME = re.compile(r"item|question|variable|^name$|^key$", re.IGNORECASE)
_ANSWER_NAME = re.compile(r"answer|resp|value|score|rating|correct", re.IGNORECASE)


def widened(
    frame: pd.DataFrame, long: Sequence[str], path: Path, *, lists: Sequence[str] = (), known: Sequence[str] = ()
) -> tuple[pd.DataFrame, list[str]]:
    """A row a subject: the id, the items, and the columns that are constant within a subject. Also the items' names.

    The items in `lists` stay text. Those in `known` get a column even if nobody answered them.
    """
    id_column, item_column, answer_column = long
    for name in (id_column, item_column):
        if count := frame[name].isna().sum():
            raise InputError(f"long: {count:,} row(s) of {path.name} have no {name!r}. Fill it in, or delete them.")
    subject, ids = pd.factorize(frame[id_column])
    item, names = _items(frame[item_column])
    size_limits.check_columns(len(names), path)
    size_limits.check_memory(16 * len(ids) * len(names), path)

    answer = pd.factorize(frame[answer_column])[0]
    given = np.flatnonzero(answer >= 0)
    rows = np.full((len(names), len(ids)), -1)
    rows[item[given], subject[given]] = given
    if len(clashes := given[answer[rows[item[given], subject[given]]] != answer[given]]):
        raise InputError(
            f"long: {path.name} gives the id {ids.tolist()[subject[clashes[0]]]!r} different answers to "
            f"{names[item[clashes[0]]]!r} ({len(clashes):,} such row(s) in all). Keep one of each. If they are waves, "
            "keep one wave, or put the wave in the id or the item."
        )
    in_order = any(np.count_nonzero(np.diff(codes)) == codes.max() for codes in (subject, item))
    item_order = range(len(names)) if in_order and (subject == 0).sum() >= len(names) else _sorted(names)
    answers, as_text = frame[answer_column].array, set(map(name_key, lists))
    items = {names[at]: pd.Series(_taken(answers, rows[at]), name=names[at]) for at in item_order}
    items = _each_typed(items, as_text, path)

    rest = _constant_columns(frame.drop(columns=list(long)), subject, path)
    if clash := [name for name in items if name in (id_column, *rest)]:
        raise InputError(f"long: {listing(clash)} is both an item and a column of {path.name}. Rename one of them.")
    present = {name_key(name) for name in (id_column, *items, *rest)}
    items |= {name: pd.Series(np.nan, index=range(len(ids))) for name in known if name_key(name) not in present}
    wide = pd.DataFrame({id_column: pd.Series(ids), **items, **rest})
    wide = wide if in_order else wide.iloc[_sorted(ids)].reset_index(drop=True)
    return whole_as_integers(wide), list(items)


def warn_if_long(frame: pd.DataFrame) -> None:
    """A table is long if two columns number its rows between them, and the rest hardly vary within one of the two."""
    if not 3 <= frame.shape[1] <= _WIDEST or len(frame) < 12:
        return
    sample = frame.iloc[:: 1 + len(frame) // _ROWS_EXAMINED]
    codes = {place: _codes(sample.iloc[:, place]) for place in range(frame.shape[1])}
    keys = [place for place, own in codes.items() if own.min() >= 0 and own.max() >= 2]
    keys = [at for at in keys if sample.dtypes.iloc[at].kind != "f" or not (sample.iloc[:, at] % 1).any()]
    names = list(map(str, frame.columns))
    whole: dict[int, np.ndarray] = {}
    pairs = [pair for pair in combinations(keys, 2) if _repeats(*(codes[at] for at in pair)) < 0.01 * len(sample)]
    for pair in pairs:
        whole |= {at: _codes(frame.iloc[:, at]) for at in pair if at not in whole}
        sizes = {at: int(whole[at].max()) + 1 for at in pair}
        by_chance = len(frame) ** 2 / (2 * sizes[pair[0]] * sizes[pair[1]])
        if (
            2 * max(sizes.values()) > len(frame)
            or by_chance < 6
            or _repeats(*map(whole.__getitem__, pair)) > by_chance / 50
        ):
            continue
        item, subject = sorted(pair, key=lambda at: (_subject_likeness(names[at]), sizes[at]))
        others = (at for at in codes if at not in pair)
        varying = [names[at] for at in others if _one_each(_codes(frame.iloc[:, at]), whole[subject]) is None]
        if 0 < len(varying) <= _MOST_VARYING:
            answer = next(filter(_ANSWER_NAME.search, varying), varying[0])
            warn(
                f"The table seems to be in long format, with a row for each {names[subject]!r} and {names[item]!r}, "
                "but each row is being read as a subject. If so, read it with "
                f"long={names[subject], names[item], answer} (--data.long on the command line)."
            )
            return


def _subject_likeness(name: str) -> int:
    return -1 if _ITEM_NAME.search(name) else bool(ID_NAME.search(name) or _SUBJECT_NAME.search(name))


def _codes(column: pd.Series) -> np.ndarray:
    try:
        return pd.factorize(column)[0]
    except TypeError:  # cells that hold lists
        return np.full(len(column), -1)


def _repeats(first: np.ndarray, second: np.ndarray) -> int:
    return len(first) - len(pd.unique(first * (second.max() + 1) + second))


def _items(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Letter case and stray spaces do not make another item."""
    codes, uniques = pd.factorize(column)
    names = [str(int(name) if isinstance(name, float) and name.is_integer() else name).strip() for name in uniques]
    same = pd.factorize(np.array([name_key(name) for name in names], dtype=object))[0]
    return same[codes], [names[at] for at in np.unique(same, return_index=True)[1]]


def _sorted(names: Sequence[object]) -> list[int]:
    keys = list(map(natural_key, names))
    return sorted(range(len(keys)), key=keys.__getitem__)


def _taken(values: pd.api.extensions.ExtensionArray, rows: np.ndarray) -> pd.api.extensions.ExtensionArray:
    """Row -1 is a gap."""
    return values.take(rows, allow_fill=True)


def _each_typed(items: dict[str, pd.Series], as_text: set[str], path: Path) -> dict[str, pd.Series]:
    """One column held the answers to every kind of question. Give each item its own type, and its own scale."""
    first = next(iter(items.values()))
    if isinstance(first.dtype, pd.CategoricalDtype):
        used = {frozenset(column.dropna().unique()) for column in items.values() if column.count() >= 20}
        if any(one.isdisjoint(other) for one, other in combinations(used, 2)):
            return {name: column.cat.remove_unused_categories() for name, column in items.items()}
    elif any(pd.api.types.infer_dtype(column) == "string" for column in items.values()):
        return {
            name: csv_cells.typed(column, None, path, "list" if name_key(name) in as_text else None)
            for name, column in items.items()
        }
    return items


def _constant_columns(frame: pd.DataFrame, subject: np.ndarray, path: Path) -> dict[str, pd.Series]:
    rows = {name: _one_each(_codes(column), subject) for name, column in frame.items()}
    if varying := [name for name, own in rows.items() if own is None]:
        warn(f"These columns of {path.name} vary within a subject, and are left out: {listing(varying)}.")
    return {name: pd.Series(_taken(frame[name].array, own)) for name, own in rows.items() if own is not None}


def _one_each(codes: np.ndarray, subject: np.ndarray) -> np.ndarray | None:
    """For each subject, a row that holds its one value, or -1. None if some subject has two."""
    given = np.flatnonzero(codes >= 0)
    rows = np.full(subject.max() + 1, -1)
    rows[subject[given]] = given
    return rows if (codes[rows[subject[given]]] == codes[given]).all() else None
