"""What a user can say about how a file is to be read."""

import codecs
from dataclasses import dataclass

from torchgom._messages import InputError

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

    def __post_init__(self) -> None:
        if self.sep is not None:
            self.sep = _SEPARATOR_NAMES.get(self.sep, self.sep)
            if not (isinstance(self.sep, str) and len(self.sep) == 1 and self.sep.isascii()) or self.sep in '"\r\n':
                raise InputError(f"sep must be one character, such as ',' or ';', or 'tab'; got {self.sep!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ','; got {self.decimal!r}.")
        if self.header_row is not None and not (isinstance(self.header_row, int) and self.header_row >= 0):
            raise InputError(f"header_row must be a row number from 1, or 0 for no header; got {self.header_row!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError):
                raise InputError(
                    f"encoding must be a name such as 'utf-8' or 'cp1252'; got {self.encoding!r}."
                ) from None
            self.encoding = codecs.lookup(self.encoding).name
