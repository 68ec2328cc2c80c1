"""Reading a Matrix Market file, whose header is checked before any memory is taken on its word."""

import gzip
import io
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from torchgom._messages import InputError, warn
from torchgom.files import size_limits

_BYTES_AN_ENTRY = 40
"""Two places and a value, while they are sorted into rows."""
_MOST_PACKING = 1032
"""The most that gzip can compress."""


def read_matrix(path: Path, n_features: int, n_subjects: int) -> Any:
    """(subjects, features) in CSR. The file has a row a feature, unless only the other way fits the numbers."""
    from scipy.io import mmread  # only here, since every reader imports this module

    with path.open("rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    with gzip.open(path) if is_packed else path.open("rb") as file:
        banner = file.readline(1000).lower()
        sizes = next((line for line in file if line.strip() and not line.startswith(b"%")), b"")
        n_bytes = path.stat().st_size * (_MOST_PACKING if is_packed else 1)
        shape = _checked_shape(banner, sizes, n_bytes, path)
        if shape not in ((n_features, n_subjects), (n_subjects, n_features)):
            raise InputError(
                f"{path.name} has {shape[0]:,} rows and {shape[1]:,} columns, but there are {n_features:,} features "
                f"and {n_subjects:,} barcodes. Use the three files of one run, as written."
            )
        first = file.readline()
        if b"coordinate" in banner and (n_values := len(first.split()) - 2) > 1:
            warn(
                f"{path.name} has {n_values} values on a line, as STARsolo's spliced, unspliced and ambiguous counts "
                "are. The first is read, and the others are left out."
            )
        # Told "integer", SciPy would read 2.7 as 2, and R's 1e+05 as 1.
        entries = mmread(_Rejoined(banner.replace(b"integer", b"real") + sizes + first, file))
    matrix = sparse.csr_matrix(entries.T if shape == (n_features, n_subjects) else entries)
    matrix.eliminate_zeros()
    with np.errstate(invalid="ignore"):
        whole = matrix.data.astype(np.int32)
    matrix.data = whole if np.array_equal(whole, matrix.data) else matrix.data
    return matrix


def _checked_shape(banner: bytes, sizes: bytes, n_bytes: int, path: Path) -> tuple[int, int]:
    """`n_bytes` is the most that the file can hold."""
    numbers = sizes.split()
    if b"%matrixmarket" not in banner or len(numbers) not in (2, 3) or not all(map(bytes.isdigit, numbers)):
        raise InputError(
            f"{path.name} does not start as a Matrix Market file does, with %%MatrixMarket and then its numbers of "
            "rows, columns and entries. Copy it again."
        )
    n_rows, n_columns, *stated = map(int, numbers)
    n_entries = stated[0] if stated else n_rows * n_columns
    if n_entries > n_bytes:
        raise InputError(
            f"The header of {path.name} promises {n_entries:,} entries, more than the file can hold. It is cut short, "
            "or that line is wrong. Copy it again."
        )
    size_limits.check_memory(n_entries * _BYTES_AN_ENTRY, path)
    return n_rows, n_columns


class _Rejoined(io.RawIOBase):
    """The `start`, the `rest` of a file, and a line break. Without the last, SciPy can crash on the final line."""

    def __init__(self, start: bytes, rest: Any) -> None:
        self._parts = [io.BytesIO(start.replace(b"%%matrixmarket", b"%%MatrixMarket")), rest, io.BytesIO(b"\n")]

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return next(filter(None, (part.readinto(buffer) for part in self._parts)), 0)
