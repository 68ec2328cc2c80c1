"""What a user can say about how a file is to be read."""

import codecs
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torchgom._messages import InputError
from torchgom.files.column_names import split_names

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class NeedsOptionError(InputError):
    """A file that a reader option would settle. The message names the option."""


@dataclass
class Options:
    """The options of `read_table`, checked. None leaves the matter to be worked out from the file."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    skip_rows: Sequence[int] | None = None
    long: Sequence[str] | None = None
    multi_select: Sequence[str] | None = None
    keep_text: Sequence[str] | None = None
    transpose: bool = False

    def __post_init__(self) -> None:
        if self.sep is not None:
            self.sep = _SEPARATOR_NAMES.get(self.sep, self.sep)
            if not (isinstance(self.sep, str) and len(self.sep) == 1 and self.sep.isascii()) or self.sep in '"\r\n':
                raise InputError(f"sep must be one character, such as ',' or ';', or 'tab'; got {self.sep!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ','; got {self.decimal!r}.")
        if self.header_row is not None and not (isinstance(self.header_row, int) and self.header_row >= 0):
            raise InputError(f"header_row must be a row number from 1, or 0 for no header; got {self.header_row!r}.")
        if self.skip_rows is not None:
            self.skip_rows = _row_numbers(self.skip_rows)
        if isinstance(self.multi_select, str):
            self.multi_select = [self.multi_select]
        if self.long is not None:
            self.long = split_names(self.long)
            if len(self.long) != 3 or len(set(self.long)) != 3:
                raise InputError(f"long must name three columns: the id, the item and the answer; got {self.long}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError):
                raise InputError(
                    f"encoding must be a name such as 'utf-8' or 'cp1252'; got {self.encoding!r}."
                ) from None
            self.encoding = codecs.lookup(self.encoding).name


def _row_numbers(given: object) -> list[int]:
    rows = split_names(given if isinstance(given, str) else list(given) if isinstance(given, Iterable) else str(given))
    if not all(row.isdecimal() and int(row) for row in rows):
        raise InputError(f"skip_rows must list row numbers, counted from 1, such as [2, 3]; got {given!r}.")
    return sorted(set(map(int, rows)))
