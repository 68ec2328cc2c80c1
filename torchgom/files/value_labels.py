"""A column of codes with labels and declared missing values, as SPSS, Stata, SAS and R's haven store it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from torchgom.files.column_names import Note, name_key
from torchgom.files.no_answers import is_missing_code, is_no_answer

_MOST_MISSING = 20


def labelled(
    column: pd.Series,
    labels: Mapping[Any, str],
    missing: Sequence[tuple[Any, Any]],
    text: str | None,
    *,
    ordered: bool = False,
    is_id: bool = False,
) -> tuple[pd.Series, Note]:
    """The column with gaps for the `missing` ranges of codes, as a Categorical in code order if it holds categories."""
    is_text = column.dtype.kind not in "iuf"
    labels = {_plain(code): label for code, label in labels.items() if isinstance(code, str) == is_text}
    codes = pd.Series(sorted(code for code in labels if pd.notna(code)), dtype=object)
    gaps, is_gap = _within(column, missing), _within(codes, missing)
    lost = [low for low, high in missing if low == high] + [*codes[is_gap], *column[gaps].unique()[:_MOST_MISSING]]
    lost += [labels[code].strip() for code in codes[is_gap] if not _is_number(labels[code])]
    labels = {} if is_id else _distinct({code: labels[code] for code in codes[~is_gap]})
    column = column.mask(gaps) if gaps.any() else column

    note = Note(text=text.strip()) if text and text.strip() else Note()
    if lost:
        note["missing"] = list(dict.fromkeys(map(_plain, lost)))
    if labels:
        note["codes"] = {label: code for code, label in labels.items()}
        bare = [code for code in column.dropna().unique().tolist() if code not in labels]
        if len(bare) < len(labels) if is_text else _are_categories(labels, bare):
            labels = _distinct(dict(sorted((labels | {code: str(_plain(code)) for code in bare}).items())))
            note["codes"] = {label: _plain(code) for code, label in labels.items()}
            note["is_categorical"] = True
            places = pd.Index(list(labels)).get_indexer(column)
            column = pd.Series(pd.Categorical.from_codes(places, list(labels.values()), ordered=ordered))
    return column, note


def _are_categories(labels: dict[Any, str], bare: list[float]) -> bool:
    """Whether the labels name the column's categories, and not just a few points on its scale of numbers.

    The labels decide. The codes in use that have none, `bare`, count only where they prove the list to be partial.
    """
    codes = [code for code, label in labels.items() if not _is_off_scale(code, label)]
    steps = {after - before for before, after in pairwise(codes)}
    bare = [code for code in bare if not (code > max(codes, default=0) + 1 or code < 0) or not _is_code(code)]
    if len(codes) < 2:
        return False
    if len(codes) <= 3 and len(steps) == 1 and codes[0] <= 1 and min(steps) >= len(codes):  # the ends, and the middle
        return not bare and any(name_key(labels[code]) in ("yes", "no") for code in codes)
    return not bare or (steps == {1} and len(bare) < len(codes) and not np.any(np.mod(bare, 1)))


def _is_off_scale(code: float, label: str) -> bool:
    return is_no_answer(name_key(label)) or (abs(code) > 10 and _is_code(code))


def _is_code(code: float) -> bool:
    return is_missing_code(float(code))


def _is_number(label: str) -> bool:
    return label.strip().lstrip("-").isdigit()


def _plain(code: Any) -> Any:
    return str(code) if isinstance(code, str) else int(code) if float(code).is_integer() else float(code)


def _within(values: pd.Series, spans: Sequence[tuple[Any, Any]]) -> pd.Series:
    is_missing = pd.Series(False, index=values.index)
    for low, high in spans:
        is_missing |= values == low if low == high else values.between(low, high)
    return is_missing


def _distinct(labels: dict[Any, str]) -> dict[Any, str]:
    """Add its code to a label that is blank or shared, so that different answers stay different."""
    uses = Counter(map(name_key, labels.values()))
    return {
        code: label.strip() if label.strip() and uses[name_key(label)] == 1 else f"{label.strip()} ({code})".strip()
        for code, label in labels.items()
    }
