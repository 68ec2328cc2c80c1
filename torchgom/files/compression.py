"""A file's bytes, unpacked if they are compressed."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchgom._messages import InputError, listing
from torchgom.files import size_limits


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
