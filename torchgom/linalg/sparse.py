"""Sparse data behind the data-matrix seam."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgom.linalg.compressed import Compressed, in_lanes
from torchgom.linalg.matrix import DataMatrix
from torchgom.linalg.subjects import Subjects


class SparseMatrix(DataMatrix):
    """A sparse matrix held by rows and by columns, so that products from both sides cost O(stored entries).

    The stored values keep their own dtype, and `scales`, for the rows and the columns, are applied to the products. So
    neither a conversion nor a rescaling copies the entries.
    """

    def __init__(
        self,
        subjects: Subjects,
        by_row: Compressed,
        by_column: Compressed,
        dtype: torch.dtype,
        scales: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        def block(rows: slice) -> Tensor:
            dense = by_row[rows].dense(dtype)
            return dense if scales is None else dense.mul_(scales[0][rows, None]).mul_(scales[1])

        super().__init__(subjects, by_row.width, dtype, block)
        self.by_row, self.by_column, self.scales = by_row, by_column, scales

    @staticmethod
    def from_scipy(csr: Any, subjects: Subjects, dtype: torch.dtype) -> "SparseMatrix":
        by_row, by_column = (Compressed.from_scipy(matrix, subjects.device) for matrix in (csr, csr.tocsc()))
        return SparseMatrix(subjects, by_row, by_column, dtype)

    def mapped(self, change: Callable[[Tensor, Tensor, Tensor], Tensor], dtype: torch.dtype) -> "SparseMatrix":
        """With `change(values, row, column)`, kept in `dtype`, in place of the stored values."""
        by_column = self.by_column.mapped(lambda values, column, row: change(values, row, column), dtype)
        return SparseMatrix(self.subjects, self.by_row.mapped(change, dtype), by_column, self.dtype, self.scales)

    def scaled(self, factor: Callable[[Tensor, Tensor], Tensor]) -> DataMatrix:
        return self.mapped(lambda values, row, column: values * factor(row, column), self.dtype)

    def rescaled(self, rows: Tensor, columns: Tensor) -> DataMatrix:
        scales = (rows, columns) if self.scales is None else (rows * self.scales[0], columns * self.scales[1])
        return SparseMatrix(self.subjects, self.by_row, self.by_column, self.dtype, scales)

    def under(self, subjects: Subjects) -> DataMatrix:
        return SparseMatrix(subjects, self.by_row, self.by_column, self.dtype, self.scales)

    def take(self, rows: Tensor, subjects: Subjects) -> DataMatrix:
        by_row = self.by_row.take(rows)
        scales = self.scales and (self.scales[0][rows], self.scales[1])
        return SparseMatrix(subjects, by_row, by_row.transposed(), self.dtype, scales)

    @property
    def is_wide(self) -> bool:
        return False

    def resident(self) -> DataMatrix:
        return self

    def times(self, vectors: Tensor, out: Tensor | None = None) -> Tensor:
        vectors = vectors.to(self.dtype)
        if self.scales is None:
            product = self.by_row.times(vectors.T).T
        else:
            product = self.by_row.times((vectors * self.scales[1]).T).T * self.scales[0]
        return product.contiguous() if out is None else out.copy_(product)

    def sum_over_subjects(self, vectors: Tensor) -> Tensor:
        vectors = self.subjects.weigh(vectors.to(self.dtype))
        if self.scales is None:
            product = self.by_column.times(vectors.T).T
        else:
            product = self.by_column.times((vectors * self.scales[0]).T).T * self.scales[1]
        return self.subjects.all_sum(product.double())

    def column_squares(self) -> Tensor:
        """(D,): the weighted sum of each column's squares, across processes."""
        rows, columns = self._squared_scales()
        return self.subjects.all_sum(_squares(self.by_column, self.subjects.weigh(rows)).double() * columns)

    @cached_property
    def row_norms(self) -> Tensor:
        rows, columns = self._squared_scales()
        return _squares(self.by_row, columns) * rows

    def _squared_scales(self) -> tuple[Tensor, Tensor]:
        if self.scales is None:
            return self.subjects.zeros(self.subjects.n, dtype=self.dtype) + 1, self.subjects.zeros(
                self.n_cols, dtype=self.dtype
            ) + 1
        return self.scales[0].square(), self.scales[1].square()


def _squares(lines: Compressed, weights: Tensor) -> Tensor:
    table = in_lanes(weights[:, None])
    return torch.cat([run.holding(run.values.to(table.dtype).square()).times(table)[:, 0] for _, run in lines.runs()])


def marked_rows(matrix: DataMatrix, marks: Tensor, keep_sparse: bool) -> Iterator[tuple[slice, Tensor]]:
    """The ranges that hold rows with a mark (N,), and those rows: in torch's CSR layout if they may stay sparse."""
    lines = matrix.by_row if keep_sparse and isinstance(matrix, SparseMatrix) and matrix.scales is None else None
    for rows in matrix.subjects.chunks(matrix.n_cols) if lines is None else lines.spans():
        if len(chosen := marks[rows].nonzero()[:, 0]):
            yield rows, matrix.block(rows)[chosen] if lines is None else lines[rows].take(chosen).as_torch(matrix.dtype)
