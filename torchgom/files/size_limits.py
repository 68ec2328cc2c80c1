"""The largest files that are read, and the refusal of larger ones."""

from pathlib import Path

import psutil

from torchgom._messages import InputError

MAX_COLUMNS = 1_000_000
MAX_UNPACKED_BYTES = 2 << 30
MAX_SHEET_CELLS = 100_000_000


def check_columns(count: int, path: Path) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{path.name} has {count:,} columns; the limit for a table is {MAX_COLUMNS:,}. "
            "Subjects go in rows; save wider data as .npy, .npz or .h5ad."
        )


def check_unpacked(size: int, path: Path) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path.name} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 2**30:g} GiB. "
            "Save it as plain CSV, Parquet or .npy."
        )


def check_sheet(rows: int, columns: int, path: Path) -> None:
    if rows * columns > MAX_SHEET_CELLS:
        raise InputError(
            f"A sheet of {path.name} spans {rows:,} rows by {columns:,} columns; the limit is {MAX_SHEET_CELLS:,} "
            "cells. Delete stray cells far from the table, or save it as CSV."
        )


def check_memory(size: int, path: Path) -> None:
    """Refuse contents that could not be held even with the whole machine's memory."""
    total = psutil.virtual_memory().total
    if size > total:
        raise InputError(
            f"{path.name} needs {size / 2**30:,.1f} GiB once read, and this machine has {total / 2**30:,.1f} GiB. "
            "Save it as .npy, which is read a part at a time."
        )
