"""Sparse data behind the data-matrix seam."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchgom.linalg.matrix import DataMatrix
from torchgom.linalg.subjects import Subjects

_ENTRIES_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Compressed:
    """Compressed sparse lines: the rows of a matrix, or its columns."""

    offsets: Tensor
    indices: Tensor
    values: Tensor

    def times(self, dense: Tensor) -> Tensor:
        """The lines times a dense matrix. `embedding_bag` is this product, and quicker than `torch.sparse.mm`."""
        return embedding_bag(
            self.indices,
            dense.to(self.values.dtype).contiguous(),
            self.offsets,
            mode="sum",
            per_sample_weights=self.values,
            include_last_offset=True,
        )

    def lines_of(self, start: int, stop: int) -> Tensor:
        """The line of each stored entry from `start` to `stop`."""
        entries = torch.arange(start, stop, dtype=self.offsets.dtype, device=self.offsets.device)
        return torch.searchsorted(self.offsets, entries, right=True) - 1

    def scaled(self, factor: Callable[[Tensor, Tensor], Tensor]) -> "Compressed":
        values = torch.empty_like(self.values)
        for start in range(0, len(values), _ENTRIES_AT_ONCE):
            stop = min(start + _ENTRIES_AT_ONCE, len(values))
            values[start:stop] = self.values[start:stop] * factor(self.lines_of(start, stop), self.indices[start:stop])
        return replace(self, values=values)


class SparseMatrix(DataMatrix):
    """A sparse matrix held by rows and by columns, so that products from both sides cost O(stored entries)."""

    def __init__(self, subjects: Subjects, by_row: Compressed, by_column: Compressed) -> None:
        n_cols = len(by_column.offsets) - 1
        offsets = by_row.offsets.cpu()

        def block(rows: slice) -> Tensor:
            start, stop = int(offsets[rows.start]), int(offsets[rows.stop])
            dense = by_row.values.new_zeros(rows.stop - rows.start, n_cols)
            dense[by_row.lines_of(start, stop) - rows.start, by_row.indices[start:stop]] = by_row.values[start:stop]
            return dense

        super().__init__(subjects, n_cols, by_row.values.dtype, block)
        self.by_row, self.by_column = by_row, by_column

    @staticmethod
    def from_scipy(csr: Any, subjects: Subjects, dtype: torch.dtype) -> "SparseMatrix":
        def lines(matrix: Any) -> Compressed:
            # torch shares memory only with arrays that it could write to.
            pieces = (
                np.require(piece, requirements=["C", "W"]) for piece in (matrix.indptr, matrix.indices, matrix.data)
            )
            offsets, indices, values = (torch.from_numpy(piece).to(subjects.device) for piece in pieces)
            return Compressed(offsets.to(indices.dtype), indices, values.to(dtype))

        return SparseMatrix(subjects, lines(csr), lines(csr.tocsc()))

    def scaled(self, factor: Callable[[Tensor, Tensor], Tensor]) -> DataMatrix:
        by_column = self.by_column.scaled(lambda column, row: factor(row, column))
        return SparseMatrix(self.subjects, self.by_row.scaled(factor), by_column)

    def under(self, subjects: Subjects) -> DataMatrix:
        return SparseMatrix(subjects, self.by_row, self.by_column)

    def resident(self) -> DataMatrix:
        return self

    def times(self, vectors: Tensor, out: Tensor | None = None) -> Tensor:
        product = self.by_row.times(vectors.T).T
        return product.contiguous() if out is None else out.copy_(product)

    def sum_over_subjects(self, vectors: Tensor) -> Tensor:
        return self.subjects.all_sum(self.by_column.times(self.subjects.weigh(vectors).T).T.double())

    @cached_property
    def row_norms(self) -> Tensor:
        squares = replace(self.by_row, values=self.by_row.values.square())
        return squares.times(squares.values.new_ones(self.n_cols, 1))[:, 0]
