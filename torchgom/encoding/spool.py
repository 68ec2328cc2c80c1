"""A matrix that arrives in batches, and is kept in a temporary file if it is too large to hold.

A fit makes dozens of passes over ranges of rows. Reading a loader for each would repeat its decoding, and a loader
that augments would give other numbers every time.
"""

import tempfile
import weakref
from typing import IO

import torch
from torch import Tensor

from torchgom._messages import InputError
from torchgom.encoding.table import Table

HELD_BYTES = 1 << 25
"""The most of one matrix that is held in memory."""


class Spool:
    """`append` the batches, then take the `table`. The file has no name, and goes when this object does."""

    def __init__(self, first: Tensor) -> None:
        self.dtype, self.shape = first.dtype, (0, first.shape[1:].numel())
        self._held: list[Tensor] = []
        self._file: IO[bytes] | None = None

    def append(self, batch: Tensor) -> None:
        self.shape = (self.shape[0] + len(batch), self.shape[1])
        self._held.append(batch.clone())  # a source may fill the same tensor again
        if self._file is None:
            self.dtype = torch.promote_types(self.dtype, batch.dtype)
        elif torch.promote_types(self.dtype, batch.dtype) != self.dtype:
            raise InputError(f"The batches change from {self.dtype} to {batch.dtype}. Give them all one dtype.")
        large = self.shape[0] * self.shape[1] * self.dtype.itemsize > HELD_BYTES
        if self._file is not None or (large and batch.layout == torch.strided):
            self._write()

    def table(self) -> Tensor | Table:
        return torch.cat(self._held) if self._file is None else Table(self)

    def __getitem__(self, rows: slice) -> Tensor:
        """Read, not mapped, so that the pages do not count as this process's memory."""
        assert self._file is not None
        start, stop, _ = rows.indices(self.shape[0])
        block = torch.empty(stop - start, self.shape[1], dtype=self.dtype, device="cpu")
        self._file.seek(start * self.shape[1] * self.dtype.itemsize)
        self._file.readinto(block.view(-1).view(torch.uint8).numpy())  # type: ignore[attr-defined]
        return block

    def _write(self) -> None:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            while self._held:
                batch = self._held.pop(0).to("cpu", self.dtype).contiguous()
                self._file.write(batch.view(-1).view(torch.uint8).numpy().data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"The batches are too large to hold, and cannot be kept in {tempfile.gettempdir()} ({error.strerror}). "
                "Set TMPDIR to a folder with room for them."
            ) from error
