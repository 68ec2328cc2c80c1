"""From a DataFrame to a matrix of numbers: text, booleans and categories become the codes of their levels."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchgom._messages import InputError, listing
from torchgom.encoding.codebook import MAX_LEVELS, Columns, Unseen
from torchgom.encoding.labels import Label, codes_of, is_truth, key, plain
from torchgom.encoding.scales import known_scale, natural_order, non_answers
from torchgom.encoding.table import Table, view
from torchgom.linalg.subjects import gather, together

_ID_NAME = re.compile(
    r"(^|[\W_])(?i:id|key|uuid)($|[\W_\d])|^(?i:id)[A-Za-z]*(stud|school|class)|[a-z]I[Dd]$|(?i:caseid)"
)


@dataclass(frozen=True)
class _Seen:
    """One process's view of one column."""

    numeric: bool
    counts: dict[Label, int]
    """Its answers, unless it is numeric with too many to list."""
    declared: list[Label] | None = None
    ordered: bool = False
    distinct_range: tuple[float, float] | None = None
    """Its least and greatest value, if it holds whole numbers and hardly any twice."""
    zero_padded: bool = False


def learn_labels(table: Table, columns: Columns, nominal: set[int], sharded: bool) -> None:
    """Enter in `columns` the levels of every column that is not a plain number."""
    frame = table.values
    if columns.kind == "item" and all(gather(_all_numeric(frame), sharded)):
        return
    local = together(
        lambda: [_look(frame.iloc[:, at], columns, at, at in nominal) for at in range(table.width)], sharded
    )
    n = sum(gather(table.n, sharded))
    for column, views in enumerate(zip(*gather(local, sharded), strict=True)):
        if all(seen.numeric for seen in views) and column not in nominal:
            if columns.kind == "covariate":
                _refuse_numeric_id(columns.name(column), views, n)
            continue
        counts: Counter[Label] = sum((Counter(seen.counts) for seen in views), Counter())
        declared = [seen.declared for seen in views if seen.declared is not None]
        if declared and all(levels == declared[0] for levels in declared):
            levels = (
                declared[0] if columns.kind == "item" or views[0].ordered else [x for x in declared[0] if counts[x]]
            )
        else:
            levels = natural_order(_spellings(counts))
        _refuse_text(columns, column, levels, counts, bool(declared) or column in nominal)
        n_used = len(counts if declared else levels)
        if n_used < 2:
            columns.set_aside[column] = "constant" if n_used else "empty"
        elif columns.kind == "covariate" and views[0].ordered and column not in nominal:
            if codes_of(levels) == levels or not all(isinstance(level, int | float) for level in levels):
                columns.ranks[column] = levels
        else:
            columns.levels[column] = levels
            _enter_scale(columns, column, views[0].ordered)


def _enter_scale(columns: Columns, column: int, declared_order: bool) -> None:
    levels = columns.levels[column]
    if rest := non_answers(levels):
        columns.non_answers[column] = rest
    answers = [level for level in levels if level not in rest]
    scale = answers if declared_order else known_scale(answers)
    if scale and columns.kind == "item":
        columns.orders[column] = answers if answers == scale[::-1] else scale


def to_numbers(table: Table, columns: Columns, unseen: Unseen) -> Table:
    """The frame's values in the codebook's column order. Unknown answers become NaN, and are noted in `unseen`."""
    frame, named = table.values, table.names is not None and columns.names is not None
    places = columns.locate(table.names or []) if named else {column: column for column in columns.used()}
    in_place = table.width == columns.width and all(column == place for column, place in places.items())
    labelled = columns.levels | columns.ranks
    if in_place and _all_numeric(frame) and all(codes_of(levels) == levels for levels in labelled.values()):
        return Table(view(frame.to_numpy()), columns.names, table.index)
    converted = {
        column: _numbers(frame.iloc[:, place], columns, column, labelled.get(column), unseen)
        for column, place in places.items()
    }
    values = np.zeros((table.n, columns.width), np.result_type(np.uint8, *{x.dtype for x in converted.values()}), "F")
    for column, numbers in converted.items():
        values[:, column] = numbers
    return Table(view(values), columns.names, table.index)


def _is_number(kind: Any) -> bool:
    return pd.api.types.is_numeric_dtype(kind) and kind.kind in "iuf"


def _all_numeric(frame: pd.DataFrame) -> bool:
    return all(isinstance(kind, np.dtype) and _is_number(kind) for kind in set(frame.dtypes))


def _factorize(series: pd.Series, columns: Columns, column: int) -> tuple[np.ndarray, list[Label | None]]:
    """Positions into the distinct answers, of which the missing ones are None. Position -1 is missing too."""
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
    absent = {"", *map(key, columns.missing_codes(column))}
    return positions, [None if key(answer) in absent else plain(answer) for answer in answers]


def _look(series: pd.Series, columns: Columns, column: int, nominal: bool) -> _Seen:
    distinct = _distinct_range(series)
    if _is_number(series.dtype) and not nominal and series.iloc[: 20 * MAX_LEVELS].nunique() > MAX_LEVELS:
        return _Seen(True, {}, distinct_range=distinct)
    positions, answers = _factorize(series, columns, column)
    counts: Counter[Label] = Counter()
    for answer, count in zip(answers, np.bincount(positions + 1, minlength=len(answers) + 1)[1:].tolist(), strict=True):
        if answer is not None and count:
            counts[answer] += count
    if isinstance(series.dtype, pd.CategoricalDtype):
        declared = list(dict.fromkeys(answer for answer in answers if answer is not None))
        return _Seen(False, counts, declared, bool(series.cat.ordered))
    numeric = all(isinstance(key(answer), float) and not is_truth(answer) for answer in counts)
    if numeric and not _is_number(series.dtype):
        distinct = _distinct_range(pd.to_numeric(series, errors="coerce"))
    padded = any(isinstance(answer, str) and re.match(r"0\d", answer) for answer in counts)
    return _Seen(numeric, dict(counts.most_common(20 * MAX_LEVELS)), distinct_range=distinct, zero_padded=padded)


def _distinct_range(series: pd.Series) -> tuple[float, float] | None:
    def nearly_distinct(values: pd.Series) -> bool:
        return bool(len(values)) and values.nunique() >= 0.97 * len(values)

    if not _is_number(series.dtype) or not nearly_distinct(series.iloc[:1000]):
        return None
    values = series.dropna().to_numpy(float)
    whole = bool(np.isfinite(values).all() and (values == values.round()).all())
    return (values.min(), values.max()) if whole and nearly_distinct(series) else None


def _spellings(counts: Counter[Label]) -> list[Label]:
    """The most common spelling of each answer."""
    chosen: dict[object, Label] = {}
    for answer in sorted(counts, key=lambda answer: (-counts[answer], str(answer))):
        chosen.setdefault(key(answer), answer)
    return list(chosen.values())


def _refuse_numeric_id(name: str, views: tuple[_Seen, ...], n: int) -> None:
    ranges = [seen.distinct_range for seen in views if seen.distinct_range]
    if len(ranges) == len(views) and n >= 20:
        span = max(high for _, high in ranges) - min(low for low, _ in ranges) + 1
        if 0.9 * n <= span and (span <= 2 * n or _ID_NAME.search(name) or any(seen.zero_padded for seen in views)):
            raise InputError(
                f"The covariate {name!r} looks like an id: nearly every row has a different whole number. Leave it "
                "out, or name it as the id column. If it is a measurement, change its unit so that it is not whole."
            )


def _refuse_text(columns: Columns, column: int, levels: list[Label], counts: Counter[Label], meant: bool) -> None:
    name = f"The {columns.kind} {columns.name(column)!r}"
    words = [level for level in levels if not isinstance(key(level), float)]
    if columns.kind == "covariate" and not meant and len(levels) - len(words) > 2 * max(1, len(words)):
        raise InputError(
            f"{name} mixes numbers with text: {listing(words)}. If that text means a missing value, declare it in "
            "missing_values; if the column holds categories, name it in nominal."
        )
    singles = sum(count == 1 for count in counts.values())
    columns.refuse_many_levels(column, len(levels), singles > len(levels) / 2 or len(levels) > counts.total() / 2)


def _numbers(
    series: pd.Series, columns: Columns, column: int, levels: list[Label] | None, unseen: Unseen
) -> np.ndarray:
    if _is_number(series.dtype) and (levels is None or codes_of(levels) == levels):
        return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.to_numpy(float, na_value=np.nan)
    positions, answers = _factorize(series, columns, column)
    exact = dict(zip(levels, codes_of(levels), strict=True)) if levels else {}
    folded = {key(level): code for level, code in exact.items()}
    codes = np.full(len(answers) + 1, np.nan, np.float64 if levels is None else np.float32)
    for at in np.flatnonzero(np.bincount(positions + 1, minlength=len(answers) + 1)[1:]):
        if (answer := answers[at]) is not None:
            code = key(answer) if levels is None else exact.get(answer, folded.get(key(answer)))
            if isinstance(code, float):
                codes[at] = code
            else:
                unseen.setdefault(columns.name(column), set()).add(answer)
    numbers = codes[positions]
    compact = levels is not None and bool(((numbers >= 0) & (numbers < 256)).all())
    return numbers.astype(np.uint8) if compact else numbers
