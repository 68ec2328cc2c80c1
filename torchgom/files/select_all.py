"""Select-all-that-apply answers: from a column that lists the options ticked to a binary column an option."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from torchgom._messages import InputError
from torchgom.files.column_names import name_key, natural_key

MAX_OPTIONS = 500
_OUTSIDE_BRACKETS = r"(?![^(]*\))"


def option_name(question: str, option: str) -> str:
    return f"{question}={option}"


def option_columns(column: pd.Series, question: str, known: Sequence[str] = ()) -> pd.DataFrame:
    """A column `question=option` for each option: 1 if it is ticked, 0 if not, and NaN where the cell is empty.

    The columns in `known` are made even if nobody ticked them, and set the spelling.
    """
    codes, found = pd.factorize(column.astype(object))
    start = option_name(question, "")
    spelt = {name_key(name[len(start) :]): name for name in known if name_key(name).startswith(name_key(start))}
    ticked = split_cells([str(cell).removesuffix(".0") for cell in found], spelt)
    for option in sorted({option for options in ticked for option in options}):
        spelt.setdefault(name_key(option), option_name(question, option))
    if len(spelt) > MAX_OPTIONS:
        raise InputError(
            f"multi_select: {question!r} has {len(spelt):,} different options, so it looks like free text. "
            f"A question may have up to {MAX_OPTIONS}."
        )
    places = {option: place for place, option in enumerate(sorted(spelt, key=natural_key))}
    table = np.zeros((len(found) + 1, len(places)))
    for row, options in enumerate(ticked):
        table[row, [places[name_key(option)] for option in options]] = 1
    table[-1] = np.nan
    values = table[codes] if (codes < 0).any() else table[codes].astype(np.int64)
    return pd.DataFrame(values, index=column.index, columns=[spelt[option] for option in places])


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
    return [[option for part in own if (option := part.strip())] for own in parts]


def _are_spaced(cells: Sequence[str], known: set[str]) -> bool:
    """ODK and Kobo put spaces between the options' names, which have none. Such words also stand alone, or first."""
    rows = [name_key(cell).split() for cell in cells]
    later = {word for words in rows for word in words[1:]}
    return 2 * len(later & ({words[0] for words in rows if words} | known)) > len(later)
