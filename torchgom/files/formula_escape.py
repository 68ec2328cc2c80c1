"""The apostrophe that keeps a cell text in a spreadsheet: when it is put on, and when it is taken off."""

import re

MISSING_MARKS = frozenset(
    {"", "NA", "N/A", "n/a", "N/a", "na", "NaN", "nan", "<NA>", "NULL", ".", "?"}
    | {"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"}
)

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_SAFE_NUMBER = r"(?:0|-?[1-9]\d{0,10}|-?(?:0|[1-9]\d{0,6})\.\d{0,7}[1-9])\Z"
_SAFE_WORD = re.compile(r"(?![JFMASONDjfmasond][A-Za-z]{2})[A-Za-z]+_?[0-9]\w*\Z")  # most ids, told quickly
_CHANGED = re.compile(
    rf"""(?!{_SAFE_NUMBER})(?:
        [=+\-@＝＋－＠\s] | .*\s\Z                              # formulas, and spaces that a reader trims
        | [($€£]?[.,]?\d[\d.,:/\- ]*(?:e[+-]?\d+|[ap]m?|t[\d:.]+z?|[%)$€£])?\Z   # numbers, dates and times
        | (?:\d+[-/. ]*)?{_MONTH}[-/., ]*\d[\d, /-]*\Z | \d+[-/. ]*{_MONTH}\Z    # SEPT2, 1-Mar
        | (?:true|false|inf|infinity|\#[a-z/0]+[!?])\Z
    )""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


def _at_risk(text: str) -> bool:
    bare = text.lstrip("'")
    return bare in MISSING_MARKS or _CHANGED.match(bare) is not None


def guard(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet or `read_table` would run or change."""
    return "'" + text if text and not _SAFE_WORD.match(text) and _at_risk(text) else text


def unguard(cell: str) -> str:
    """Undo `guard` on a cell, and trim any other."""
    if cell[:1] == "'" and len(cell) > 1 and _at_risk(cell):
        return cell[1:]
    return cell.strip()
