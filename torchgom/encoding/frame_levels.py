"""What a DataFrame's columns hold: their levels, spellings and scales, and what their file said about them."""

import re
from collections import Counter
from dataclasses import dataclass
from difflib import SequenceMatcher

import numpy as np
import pandas as pd

from torchgom._messages import InputError, listing, warn
from torchgom.encoding.codebook import MAX_LEVELS, Columns
from torchgom.encoding.frame_numbers import all_numeric, factorize, find_ticks, is_number
from torchgom.encoding.labels import Label, answer_key, codes_of, is_truth, key, names_of
from torchgom.encoding.scales import known_scale, natural_order, non_answers
from torchgom.encoding.table import Table
from torchgom.files.column_names import ID_NAME, notes_of
from torchgom.files.long_format import warn_if_long
from torchgom.linalg.subjects import gather, together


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
    has_blanks: bool = False


def learn_labels(table: Table, columns: Columns, nominal: set[int], sharded: bool) -> None:
    """Enter in `columns` the levels of every column that is not a plain number, and warn of doubtful ones."""
    frame = table.values
    _enter_notes(frame, columns, sharded)
    if columns.kind == "item":
        warn_if_long(frame if frame.index.is_unique else frame.reset_index(allow_duplicates=True))
        if not columns.codes and all(gather(all_numeric(frame) and not _may_have_ticks(frame), sharded)):
            return
    local = together(
        lambda: [_look(frame.iloc[:, at], columns, at, at in nominal) for at in range(table.width)], sharded
    )
    n, seen = sum(gather(table.n, sharded)), list(zip(*gather(local, sharded), strict=True))
    counts = [sum((Counter(own.counts) for own in views), Counter[Label]()) for views in seen]
    _enter_ticks(columns, seen, counts)
    refusals: dict[int, list[Label]] = {}
    for column, views in enumerate(seen):
        if column in columns.ticks:
            continue
        if all(own.numeric for own in views) and column not in nominal:
            if columns.kind == "covariate":
                _refuse_numeric_id(columns.name(column), views, n)
            rest = [columns.codes[column][str(label)] for label in non_answers(list(columns.codes.get(column, {})))]
            _keep_off_scale(columns, column, rest, is_one_number=columns.kind == "covariate")
        else:
            rest = _enter_levels(columns, column, views, counts[column], column in nominal)
        occurring = set(map(answer_key, counts[column]))
        refusals[column] = [level for level in rest if answer_key(level) in occurring]
    _warn_of_refusals(columns, refusals)
    _warn_of_lists(columns)


def _enter_notes(frame: pd.DataFrame, columns: Columns, sharded: bool) -> None:
    """A code that the file declared missing is a gap by now. If the column holds it, it has been computed anew."""
    own = notes_of(frame)
    stale = {at for at, note in enumerate(own) if "missing" in note and frame.iloc[:, at].isin(note["missing"]).any()}
    stale = set().union(*gather(stale, sharded))
    for column, notes in enumerate(zip(*gather(own, sharded), strict=True)):
        note = next(filter(None, notes), notes[0])
        if note.get("text"):
            columns.texts[column] = note["text"]
        if "codes" in note:
            columns.codes[column] = dict(note["codes"])
        if "option_of" in note and columns.name(column).casefold().startswith(note["option_of"].casefold()):
            columns.options[column] = note["option_of"]
        if "missing" in note and column not in stale:
            columns.missing[column] = [*columns.missing.get(column, []), *note["missing"]]


def _may_have_ticks(frame: pd.DataFrame) -> bool:
    """Whether the first rows of some column hold blanks and at most one number."""
    top = frame.iloc[:1000].to_numpy(float)
    return len(top) > 0 and bool((np.isnan(top).any(0) & ~(np.fmin.reduce(top) < np.fmax.reduce(top))).any())


def _enter_ticks(columns: Columns, seen: list[tuple[_Seen, ...]], counts: list[Counter[Label]]) -> None:
    answers = [list(merged(own)) if len(own) <= 20 else [] for own in counts]
    lone = {
        column: answers[column][0]
        for column, views in enumerate(seen)
        if len(answers[column]) == 1
        and any(own.has_blanks for own in views)
        and all(len(own.declared or []) < 2 for own in views)
        and len(columns.codes.get(column, {})) < 2
        and column not in columns.options
    }
    ticks = find_ticks(lone, [levels for levels in answers if len(levels) > 1], are_items=columns.kind == "item")
    columns.ticks |= {column: lone[column] for column in ticks}
    if ticks:
        warn(
            f"{listing(map(columns.name, ticks))} hold(s) only a tick or a blank, and a blank was read as no. "
            "If a blank means that the question was not asked, write the noes in, or leave the column out."
        )


def _enter_levels(
    columns: Columns, column: int, views: tuple[_Seen, ...], counts: Counter[Label], is_nominal: bool
) -> list[Label]:
    """Returns the levels that are no answer."""
    declared = [seen.declared for seen in views if seen.declared is not None]
    is_declared, is_ordered = bool(declared) and all(levels == declared[0] for levels in declared), views[0].ordered
    counts = Counter(dict.fromkeys(declared[0], 0) | counts) if is_declared else counts
    counts = counts if column in columns.codes and is_declared else merged(counts)
    slips = {} if column in columns.codes or len(counts) > MAX_LEVELS else misspelt(+counts)
    if is_declared:
        levels = [x for x in declared[0] if counts[x] or (x in counts and (columns.kind == "item" or is_ordered))]
    else:
        levels = natural_order(counts, slips)
    _refuse_text(columns, column, levels, counts, bool(declared) or is_nominal)
    for rare, usual in list(slips.items())[:3]:
        warn(
            f"{rare!r} in {columns.name(column)!r} ({counts[rare]:,} row(s)) is nearly {usual!r}, but is being used as "
            "a level of its own. If it is a misspelling, correct it or declare it in missing_values."
        )

    labels = [columns.label(column, level) for level in levels]
    rest = [levels[labels.index(label)] for label in non_answers(labels)]
    answers = [level for level in levels if level not in rest]
    is_rank = columns.kind == "covariate" and is_ordered and not is_nominal
    if (n_used := sum(counts[level] > 0 for level in (answers if is_rank else levels))) < 2:
        columns.set_aside[column] = "constant" if n_used else "empty"
        return []
    _keep_off_scale(columns, column, rest, is_one_number=is_rank)
    if not is_rank:
        columns.levels[column] = levels
    elif codes_of(answers) == answers or not all(isinstance(level, int | float) for level in answers):
        columns.ranks[column] = answers
    if columns.kind == "item":
        answers = [level for level in answers if is_ordered or level not in slips]
        scale = answers if is_ordered else known_scale(answers) or _in_code_order(answers, columns.codes.get(column))
        if scale:
            columns.orders[column] = answers if answers == scale[::-1] else scale
    return rest


def _in_code_order(labels: list[Label], codes: dict[str, Label] | None) -> list[Label] | None:
    if codes is None or not all(isinstance(codes.get(str(label)), int | float) for label in labels):
        return None
    return sorted(labels, key=lambda label: codes[str(label)])


def _keep_off_scale(columns: Columns, column: int, refusals: list[Label], *, is_one_number: bool) -> None:
    """Among levels, a non-answer is one with no place on the scale. In a single number it can only be a gap."""
    if refusals and is_one_number:
        columns.missing[column] = [*columns.missing.get(column, []), *refusals]
    elif refusals:
        columns.non_answers[column] = refusals


def _warn_of_refusals(columns: Columns, refusals: dict[int, list[Label]]) -> None:
    for is_level, fate in [(True, "is being used as a level, off any scale"), (False, "is treated as missing")]:
        by_column = {at: rest for at, rest in refusals.items() if rest and (at in columns.non_answers) == is_level}
        if labels := list(dict.fromkeys(columns.label(at, level) for at, rest in by_column.items() for level in rest)):
            warn(
                f"{listing(labels)} in {listing(map(columns.name, by_column), 4)} seems to be no answer, and {fate}. "
                f"If it means missing, declare it: missing_values={labels} (--data.missing_values on the command line)."
            )


def _warn_of_lists(columns: Columns) -> None:
    lists = {at: combined(levels) for at, levels in columns.levels.items() if at not in columns.codes}
    if examples := {columns.name(at): level for at, level in lists.items() if level}:
        warn(
            f"{listing(examples)} seem(s) to list several choices in a cell, such as "
            f"{next(iter(examples.values()))!r}, and each combination is being used as a level. For a binary "
            f"{columns.kind} a choice, read the file with "
            f"multi_select={list(examples)} (--data.multi_select on the command line)."
        )


def _look(series: pd.Series, columns: Columns, column: int, nominal: bool) -> _Seen:
    distinct, codes = _distinct_range(series), columns.codes.get(column, {})
    is_numeric = is_number(series.dtype)
    is_measured = is_numeric and not nominal and series.iloc[: 20 * MAX_LEVELS].nunique() > MAX_LEVELS
    if is_measured and not codes:
        return _Seen(True, {}, distinct_range=distinct)
    positions, answers, times = factorize(
        series[series.isin(codes.values())] if is_measured else series, columns, column
    )
    absent = {"", *map(answer_key, columns.missing_codes(column))}
    counts: Counter[Label] = Counter()
    for answer, count in zip(answers, times, strict=True):
        if absent.isdisjoint(map(answer_key, names_of(answer, codes.get(answer) if isinstance(answer, str) else None))):
            counts[answer] += count
    blanks = not is_measured and bool((positions < 0).any())
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _Seen(False, +counts, list(counts), bool(series.cat.ordered), has_blanks=blanks)
    numeric = all(isinstance(key(answer), float) and not is_truth(answer) for answer in counts)
    if numeric and not is_numeric:
        distinct = _distinct_range(pd.to_numeric(series, errors="coerce"))
    padded = any(isinstance(answer, str) and re.match(r"0\d", answer) for answer in counts)
    return _Seen(numeric, dict(counts.most_common(20 * MAX_LEVELS)), None, False, distinct, padded, blanks)


def _distinct_range(series: pd.Series) -> tuple[float, float] | None:
    def nearly_distinct(values: pd.Series) -> bool:
        return bool(len(values)) and values.nunique() >= 0.97 * len(values)

    if not is_number(series.dtype) or not nearly_distinct(series.iloc[:1000]):
        return None
    values = series.dropna().to_numpy(float)
    whole = bool(np.isfinite(values).all() and (values == values.round()).all())
    return (values.min(), values.max()) if whole and nearly_distinct(series) else None


def _refuse_numeric_id(name: str, views: tuple[_Seen, ...], n: int) -> None:
    ranges = [seen.distinct_range for seen in views if seen.distinct_range]
    if len(ranges) == len(views) and n >= 20:
        span = max(high for _, high in ranges) - min(low for low, _ in ranges) + 1
        if 0.9 * n <= span and (span <= 2 * n or ID_NAME.search(name) or any(seen.zero_padded for seen in views)):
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


_RARE = 0.2
"""The most that a misspelling is taken to occur, for each time that the right spelling does."""


def merged(counts: Counter[Label]) -> Counter[Label]:
    """The counts under the most common spelling of each answer."""
    chosen: dict[object, Label] = {}
    totals: Counter[Label] = Counter()
    for answer in sorted(counts, key=lambda answer: (-counts[answer], len(str(answer)), str(answer))):
        totals[chosen.setdefault(answer_key(answer), answer)] += counts[answer]
    return totals


def misspelt(counts: Counter[Label]) -> dict[Label, Label]:
    """Each rare level that is nearly a common one, with that one."""
    rest = non_answers(list(counts))
    answers = [level for level in counts if level not in rest]
    if known_scale(answers):
        return {}
    words = {level: str(answer_key(level)).split() for level, _ in counts.most_common() if isinstance(level, str)}
    pairs = ((rare, usual) for usual in list(words)[:30] for rare in words if counts[rare] <= _RARE * counts[usual])
    return {
        rare: usual for rare, usual in list(pairs)[::-1] if rare not in rest and _is_slip(words[rare], words[usual])
    }


def combined(levels: list[Label]) -> Label | None:
    """A level that lists other levels, as the answer to a select-all question does."""
    lists = {level: [answer_key(part) for part in re.split("[,;|]", str(level))] for level in levels}
    firsts = {parts[0] for parts in lists.values()}
    return next((level for level, parts in lists.items() if firsts & set(parts[1:]) - {parts[0]}), None)


def _is_slip(rare: list[str], usual: list[str]) -> bool:
    """A space astray, or a letter or two within one word. A prefix, a digit or a lone letter makes another answer."""
    if "".join(rare).replace("'", "") == "".join(usual).replace("'", ""):
        return True
    differing = [pair for pair in zip(rare, usual, strict=False) if pair[0] != pair[1]]
    if len(rare) != len(usual) or len(differing) != 1:
        return False
    short, long = sorted(differing[0], key=len)
    if len(long) < 3 or not (short + long).isalpha() or (long.endswith(short) and len(long) > len(short) + 1):
        return False
    return sorted(short) == sorted(long) or SequenceMatcher(None, short, long).ratio() >= 0.8
