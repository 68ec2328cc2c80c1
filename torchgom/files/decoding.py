"""From a file to its bytes, unpacked if they are compressed, and from text in any encoding to UTF-8."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import charset_normalizer

from torchgom._messages import InputError, listing, warn
from torchgom.files import size_limits
from torchgom.files.source import NeedsOptionError


@contextmanager
def _only_member(path: Path) -> Iterator[Any]:
    """Survey tools hand out an export as a zip archive that holds it alone."""
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
        if len(names) != 1 or not names[0].lower().endswith((".csv", ".tsv", ".txt")):
            raise InputError(
                f"{path.name} is a zip archive of {listing(names, 4) or 'nothing'}, and not of one text table. "
                "Unpack it or, if it is a workbook, end its name in .xlsx or .ods."
            )
        with archive.open(names[0]) as member:
            yield member


_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"PK\x03\x04": _only_member,
}
_CHUNK_BYTES = 1 << 24
_KEPT_ON_TRUST = 1 << 28


def unpacked_bytes(path: Path) -> bytes:
    """The contents of a plain, gzip, bzip2, xz or zip file, told apart by their first bytes."""
    with path.open("rb") as file:
        start = file.read(10)
    opener = next((opener for magic, opener in _OPENERS.items() if re.match(magic, start)), None)
    if opener is None:
        size_limits.check_memory(path.stat().st_size, path)
        return path.read_bytes()
    with opener(path) as stream:
        data: bytes = stream.read(_KEPT_ON_TRUST)
        size = len(data)
        size_limits.check_unpacked(size, path)
        while chunk := stream.read(_CHUNK_BYTES):  # measured before it is kept, so a refusal costs no memory
            size += len(chunk)
            size_limits.check_unpacked(size, path)
        if size > len(data):
            stream.seek(len(data))
            data += stream.read()
    return data


_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
_FOREIGN_WORD = re.compile(rb"[^\x00-\x20,;\"]{0,30}[\x80-\xff][^\x00-\x20,;\"]{0,30}")
_WESTERN_UTF8 = re.compile(rb"[A-Za-z]\xc3[\x80-\xbf]")
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[A-Za-z][¹³¾¿£¥¼][A-Za-z]")


def read_utf8(path: Path, encoding: str | None = None) -> bytes:
    """The text of a file, unpacked and as `to_utf8` gives it."""
    return to_utf8(unpacked_bytes(path), encoding, path)


def to_utf8(data: bytes, encoding: str | None, path: Path) -> bytes:
    """`data` as UTF-8 with no byte-order mark and with lines that end in LF or CRLF."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding) or _unmarked(data, path)
    if not (encoding == "utf-8" and data.isascii()):
        try:
            data = data.decode(encoding).lstrip("\ufeff").encode()
        except UnicodeError as error:
            raise NeedsOptionError(
                f"{path.name} is not valid {encoding} ({error}). It is cut short, or needs another encoding option."
            ) from None
    if b"\0" in data:
        raise NeedsOptionError(
            f"{path.name} holds zero bytes, so it is damaged or is not a text table. "
            "Check that its name ends as its format asks, or give the encoding option."
        )
    if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    return data


def _unmarked(data: bytes, path: Path) -> str:
    """The encoding of text with no byte-order mark. A code page can only be guessed, so the guess is announced."""
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) // 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if data.isascii() or even or odd:
        return "utf-8"
    try:
        data.decode()
    except UnicodeDecodeError as error:
        first = error.start
    else:
        return "utf-8"
    line = data.count(b"\n", 0, first) + 1
    words = b" ".join(dict.fromkeys(_FOREIGN_WORD.findall(data[max(0, first - 50_000) : first + 50_000])))
    western = words.decode("cp1252", errors="replace")
    if _WESTERN_UTF8.search(words):
        raise NeedsOptionError(
            f"{path.name} is UTF-8 in part, but line {line:,} is not. Retype the accented letters on that line, "
            "or give the encoding option."
        )
    if "\ufffd" in western or _NOT_WESTERN.search(western):
        likely = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
        raise InputError(
            f"{path.name} is not UTF-8 (line {line:,}), and does not say which code page it is in. Give the encoding "
            f"option, perhaps {likely.encoding if likely else 'cp1252'!r}, or save the file as UTF-8."
        )
    warn(
        f"{path.name} is not UTF-8, and was read as Western European (cp1252): line {line:,} has "
        f"{western.split(' ')[0]!r}. If that is misspelled, give the encoding option."
    )
    return "cp1252"
