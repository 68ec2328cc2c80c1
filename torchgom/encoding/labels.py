"""When two answers are the same answer."""

import math
import re
import unicodedata
from itertools import pairwise
from numbers import Real

import numpy as np

from torchgom.files.no_answers import is_missing_code

Label = str | int | float | bool

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_LETTER = r"[^\W\d_]"
_PLAIN_SIGNS = str.maketrans("‐‑‒–—−‘`ʼ", "------'''", "\u00ad\u200b\u200e\u200f\u2060\ufeff")


def plain(label: object) -> Label:
    """A label as a JSON value, without stray spaces."""
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, Real):
        return int(float(label)) if float(label).is_integer() and abs(float(label)) < 2**53 else float(label)
    return str(label).strip()


def key(label: object) -> str | float:
    """What is left of an answer when letter case, spacing and the spelling of numbers are ignored."""
    if isinstance(label, Real | np.bool_):
        return float(label)
    text = " ".join(unicodedata.normalize("NFC", str(label)).split()).casefold().replace("\u2019", "'")
    if _NUMBER.fullmatch(text) and math.isfinite(float(text)):
        return float(text)
    return {"false": 0.0, "true": 1.0}.get(text, text)


def answer_key(label: object) -> str | float:
    """`key`, also without what plainly makes no other answer: wide letters, a closing full stop, quotes, hyphens."""
    if not isinstance(label, str):
        return key(label)
    text = unicodedata.normalize("NFKC", label).translate(_PLAIN_SIGNS)
    if re.search(_LETTER, text):
        text = re.sub(rf"(?<={_LETTER})[-_](?={_LETTER})", " ", text.strip(' \t\n"“”').rstrip(" .,;:!。"))
    return key(text)


def names_of(label: Label | None, code: Label | None) -> list[Label]:
    """The ways to name a labelled value. A label that is a number is not one: it may be another value's code."""
    if label is None or code is None:
        return [one for one in (label, code) if one is not None]
    return [code] if isinstance(key(label), float) else [label, code]


def is_truth(label: object) -> bool:
    return str(label).strip().casefold() in ("true", "false")


def codes_of(levels: list[Label]) -> list[float]:
    """The number that stands for each level in an array: itself if all are small whole numbers, else its position."""
    if all(type(level) is int and abs(level) < 2**24 for level in levels):
        return [float(level) for level in levels]
    return [float(position) for position in range(len(levels))]


def undeclared_codes(levels: list[Label]) -> list[Label]:
    """The levels that look like missing answers."""
    words = {"na", "n/a", "nan", "null", ".", "?", "-", "missing"}
    matches = [level for level in levels if key(level) in words]
    numbers = sorted(level for level in levels if type(level) is int)
    usual = [number for number in numbers if not is_missing_code(float(number))]
    if not usual and len(levels) - len(numbers) >= 2:  # codes among words
        return matches + list(numbers)
    if len(usual) < 2 and len(numbers) < 3:
        return matches + [number for number in numbers if abs(number) > 9 and number not in usual]
    if not usual:
        return matches
    low, high = usual[0], usual[-1]
    for number in numbers:  # a scale may run on into 7, 8, 9
        high = number if high < number <= high + 1 or (number == high + 2 < 9) else high
    for number in reversed(numbers):
        low = number if number == low - 1 else low
    evenly_spaced = len({after - before for before, after in pairwise(numbers)}) == 1
    return matches + [number for number in numbers if not (low <= number <= high or evenly_spaced)]
