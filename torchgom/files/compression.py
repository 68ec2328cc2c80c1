"""A file's bytes, unpacked if they are compressed."""

import bz2
import gzip
import lzma
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchgom.files import size_limits

_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_CHUNK_BYTES = 1 << 24
_KEPT_ON_TRUST = 1 << 28


def unpacked_bytes(path: Path) -> bytes:
    """The contents of a plain, gzip, bzip2 or xz file, told apart by their first bytes."""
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
