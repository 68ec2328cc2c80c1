"""Sparse data behind `DataMatrix`: compressed rows and columns, whose products are deterministic on every device."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchgom.linalg.devices import cells_at_once, empty, storage
from torchgom.linalg.matrix import DataMatrix
from torchgom.linalg.subjects import Subjects

_LANES = 8
"""The CPU's kernels are three times quicker on a table whose width is a multiple of this."""


@dataclass(frozen=True)
class Compressed:
    """The rows of a sparse matrix, or its columns. A line has `width` places, and `values` may be of any dtype."""

    offsets: Tensor
    indices: Tensor
    values: Tensor
    width: int
    streams_to: torch.device | None = None
    """The GPU that works on it, if it is too large to stay there. Slices and runs are then sent as they are needed."""

    @staticmethod
    def from_scipy(matrix: Any) -> "Compressed":
        """The rows of a CSR matrix or the columns of a CSC one, on its own memory where torch allows that."""
        kind = matrix.dtype if matrix.dtype.kind != "u" or matrix.dtype.itemsize == 1 else np.int64
        pieces = (matrix.indptr, matrix.indices, matrix.data.astype(kind, copy=False))
        offsets, indices, values = (torch.from_numpy(np.require(x, requirements=["C", "W"])) for x in pieces)
        return Compressed(offsets.to(indices.dtype), indices, values, matrix.shape[matrix.format == "csr"])

    @staticmethod
    def from_torch(matrix: Tensor) -> "Compressed":
        return Compressed(matrix.crow_indices(), matrix.col_indices(), matrix.values(), matrix.shape[1])

    @staticmethod
    def from_dense(matrix: Tensor) -> "Compressed":
        n, width = matrix.shape
        places = matrix.flatten().nonzero()[:, 0]
        offsets = torch.searchsorted(places, torch.arange(n + 1, device=matrix.device) * width)
        return Compressed(offsets, places % width, matrix.flatten().index_select(0, places), width)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def device(self) -> torch.device:
        return self.streams_to or self.values.device

    @property
    def n_bytes(self) -> int:
        return self.offsets.nbytes + self.indices.nbytes + self.values.nbytes

    def to(self, device: torch.device, kept_on: torch.device | None = None) -> "Compressed":
        """For work on `device`. It is held there too, unless it is `kept_on` the host."""
        kept_on = kept_on or device
        offsets, indices, values = (part.to(kept_on) for part in (self.offsets, self.indices, self.values))
        return Compressed(offsets, indices, values, self.width, None if kept_on.type == device.type else device)

    @cached_property
    def _host_offsets(self) -> np.ndarray:
        return self.offsets.cpu().numpy()

    def __getitem__(self, lines: slice) -> "Compressed":
        first, last, _ = lines.indices(len(self))
        start, stop = self._host_offsets[[first, last]].tolist()
        offsets = self.offsets[first : last + 1] - start
        part = Compressed(offsets, self.indices[start:stop], self.values[start:stop], self.width).to(self.device)
        vars(part)["_host_offsets"] = self._host_offsets[first : last + 1] - start  # which spares it a wait
        return part

    def spans(self, size: int = 1, a_line: int = 1) -> list[slice]:
        return spans_of(self._host_offsets, self.device, size, a_line)

    def runs(self, size: int = 1) -> Iterator[tuple[slice, "Compressed"]]:
        """Each of `spans`, with its lines on the device. A matrix that is one run costs no wait for the device."""
        if len(self.values) + len(self) <= _most_entries(self.device, size):
            return iter([(slice(0, len(self)), self.to(self.device) if self.streams_to else self)])
        return ((lines, self[lines]) for lines in self.spans(size))

    def take(self, chosen: Tensor) -> "Compressed":
        """The lines with these numbers."""
        chosen = chosen.to(self.offsets.device)
        sizes = self.offsets.diff()[chosen]
        offsets = pad(sizes.cumsum(0), (1, 0)).to(self.offsets.dtype)
        places = torch.repeat_interleave(self.offsets[chosen] - offsets[:-1], sizes)
        places += torch.arange(len(places), dtype=places.dtype, device=places.device)
        return replace(self, offsets=offsets, indices=self.indices[places], values=self.values[places])

    def transposed(self) -> "Compressed":
        """The same matrix by its other lines."""
        places, order = self.indices.sort(stable=True)
        offsets = torch.searchsorted(places, torch.arange(self.width + 1, dtype=places.dtype, device=places.device))
        indices, values = self.line_numbers()[order], self.values[order]
        return Compressed(offsets.to(places.dtype), indices, values, len(self), self.streams_to)

    def line_numbers(self) -> Tensor:
        """The line of each stored entry."""
        return torch.repeat_interleave(self.offsets.diff(), output_size=len(self.values))

    def holding(self, values: Tensor) -> "Compressed":
        other = replace(self, values=values)
        if "_host_offsets" in vars(self):
            vars(other)["_host_offsets"] = self._host_offsets
        return other

    def mapped(self, change: Callable[[Tensor, Tensor, Tensor], Tensor], dtype: torch.dtype) -> "Compressed":
        """With `change(values, line, place)` as its values."""
        result, done = torch.empty_like(self.values, dtype=dtype), 0
        for lines, run in self.runs():
            changed = change(run.values, run.line_numbers() + lines.start, run.indices)
            result[done : done + len(run.values)] = changed.to(result)
            done += len(run.values)
        return self.holding(result)

    def without_zeros(self) -> "Compressed":
        kept = self.values.nonzero()[:, 0]
        offsets = torch.searchsorted(kept, self.offsets.long()).to(self.offsets.dtype)
        return Compressed(offsets, self.indices.index_select(0, kept), self.values.index_select(0, kept), self.width)

    def dense(self, dtype: torch.dtype) -> Tensor:
        result = self.values.new_zeros(len(self) * self.width, dtype=dtype)
        result[self.line_numbers().long().mul_(self.width).add_(self.indices)] = self.values.to(dtype)
        return result.view(len(self), self.width)

    def as_torch(self, dtype: torch.dtype) -> Tensor:
        """A tensor in torch's CSR layout, on the same indices."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            pieces = (self.offsets, self.indices, self.values.to(dtype))
            return torch.sparse_csr_tensor(
                *pieces, (len(self), self.width), device=self.values.device, check_invariants=False
            )

    def times(self, table: Tensor) -> Tensor:
        """The lines times `table`: (width, b) to (lines, b), in the table's dtype."""
        if table.is_cpu:
            wide, runs = in_lanes(table), [self] if self.values.dtype == table.dtype else (x for _, x in self.runs())
            return joined([run.by_bags(wide)[:, : table.shape[1]] for run in runs])
        return joined([run.by_segments(table) for _, run in self.runs(table.shape[1])])

    def by_bags(self, table: Tensor) -> Tensor:
        """`times` on a CPU, where `embedding_bag` is several times quicker than `torch.sparse.mm`."""
        weights = self.values.to(table.dtype)
        return embedding_bag(
            self.indices, table, self.offsets, mode="sum", per_sample_weights=weights, include_last_offset=True
        )

    def by_segments(self, table: Tensor) -> Tensor:
        """`times` on a GPU: a gather and a segmented sum, which shares out a long line and adds in a fixed order."""
        terms, size = table.T.index_select(1, self.indices) * self.values.to(table.dtype), table.shape[1]
        sums = torch.segment_reduce(terms.flatten(), "sum", lengths=self.offsets.diff().repeat(size), unsafe=True)
        return sums.view(size, len(self)).T

    def dots(self, own: Tensor, table: Tensor) -> Tensor:
        """`own` (..., lines, b) times `table` (..., width, b) transposed, at the stored entries alone."""
        if table.is_cpu and not (torch.is_grad_enabled() and (own.requires_grad or table.requires_grad)):
            if own.ndim > 2:
                return torch.stack([self.dots(*pair) for pair in zip(own, table, strict=True)])
            return torch.sparse.sampled_addmm(self.as_torch(table.dtype), own, table.T, beta=0).values()
        gathered = (
            (own[..., lines, :].index_select(-2, run.line_numbers()), table.index_select(-2, run.indices))
            for lines, run in self.runs(table[..., 0, :].numel())
        )
        return joined([torch.linalg.vecdot(*pair) for pair in gathered], dim=-1)


def spans_of(offsets: np.ndarray, device: torch.device, size: int = 1, a_line: int = 1) -> list[slice]:
    """Ranges of the lines with these offsets. There is at least one.

    The work takes `size` numbers an entry, and a line counts as `a_line` more entries.
    """
    work, n = offsets + a_line * np.arange(len(offsets)), len(offsets) - 1
    edges = np.searchsorted(work, np.arange(0, work[-1], _most_entries(device, size))).tolist()
    return [slice(*pair) for pair in pairwise(dict.fromkeys([0, *edges, n]))] or [slice(0, 0)]


def _most_entries(device: torch.device, size: int) -> int:
    return max(1, cells_at_once(device) // max(2, size))


def joined(pieces: list[Tensor], dim: int = 0) -> Tensor:
    """`torch.cat`, with no copy of a lone piece."""
    return torch.cat(pieces, dim) if len(pieces) > 1 else pieces[0]


def spare_lanes(width: int, like: Tensor) -> int:
    """How many more columns make the products of a table quickest. None do on a GPU."""
    return -width % _LANES if like.is_cpu else 0


def in_lanes(table: Tensor) -> Tensor:
    """Contiguous, and with its `spare_lanes` as columns of zeros."""
    spare = spare_lanes(table.shape[1], table)
    if not spare and table.is_contiguous():
        return table
    if torch.is_grad_enabled() or torch.compiler.is_compiling():
        return pad(table, (0, spare)).contiguous()
    result = empty((len(table), table.shape[1] + spare), table.dtype, table.device)
    result[:, : table.shape[1]], result[:, table.shape[1] :] = table, 0
    return result


def product(rows: Tensor, table: Tensor) -> Tensor:
    """`rows @ table`, for dense rows or rows in torch's CSR layout."""
    return rows @ table if rows.layout == torch.strided else Compressed.from_torch(rows).times(table)


def take_rows(rows: Tensor, chosen: Tensor) -> Tensor:
    """`rows[chosen]`, for dense rows or rows in torch's CSR layout."""
    return (
        rows[chosen] if rows.layout == torch.strided else Compressed.from_torch(rows).take(chosen).as_torch(rows.dtype)
    )


def without_empty_columns(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Dense or CSR rows as CSR rows of the columns in which any has an entry, and those columns. The first stays."""
    lines = Compressed.from_dense(rows) if rows.layout == torch.strided else Compressed.from_torch(rows)
    columns, indices = pad(lines.indices, (0, 1)).unique(return_inverse=True)
    lines = replace(lines, indices=indices[:-1].to(lines.indices.dtype), width=len(columns))
    return lines.as_torch(rows.dtype), columns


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
        return SparseMatrix.placed(subjects, Compressed.from_scipy(csr), Compressed.from_scipy(csr.tocsc()), dtype)

    @staticmethod
    def placed(subjects: Subjects, by_row: Compressed, by_column: Compressed, dtype: torch.dtype) -> "SparseMatrix":
        """From lines on the host. They go to the subjects' device if there is room, and otherwise stream to it."""
        where = subjects.device, storage(subjects.device, by_row.n_bytes + by_column.n_bytes)
        return SparseMatrix(subjects, by_row.to(*where), by_column.to(*where), dtype)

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
        # Sorting the entries by column takes about three times their own memory.
        whole = self.by_row
        kept_on = storage(whole.values.device, 3 * whole.n_bytes * len(rows) // len(whole))
        by_row = whole.to(whole.device, kept_on).take(rows)
        scales = self.scales and (self.scales[0][rows], self.scales[1])
        return SparseMatrix(subjects, by_row, by_row.transposed(), self.dtype, scales)

    @property
    def is_wide(self) -> bool:
        return False

    def resident(self) -> DataMatrix:
        return self

    def times(self, vectors: Tensor) -> Tensor:
        return self._by_rows(vectors).contiguous()

    def _by_rows(self, vectors: Tensor) -> Tensor:
        vectors = vectors.to(self.dtype)
        if self.scales is None:
            return self.by_row.times(vectors.T).T
        return self.by_row.times((vectors * self.scales[1]).T).T * self.scales[0]

    def sum_over_subjects(self, vectors: Tensor) -> Tensor:
        vectors = self.subjects.weigh(vectors.to(self.dtype))
        if self.scales is None:
            product = self.by_column.times(vectors.T).T
        else:
            product = self.by_column.times((vectors * self.scales[0]).T).T * self.scales[1]
        return self.subjects.all_sum(product.double())

    def gram_times(self, vectors: Tensor) -> Tensor:
        """Its result is left by columns, as the product makes it."""
        return self._by_rows(self.sum_over_subjects(vectors))

    def moments(self, gaps: bool) -> tuple[Tensor, Tensor, Tensor]:
        subjects, mean, (rows, columns) = self.subjects, self.column_means(), self._squared_scales()
        squares = subjects.all_sum(_squares(self.by_column, subjects.weigh(rows)).double() * columns)
        variance = (squares - subjects.total * mean.square()).clamp(min=0) / max(subjects.total - 1, 1)
        return torch.full_like(mean, subjects.total), mean, variance

    @cached_property
    def row_norms(self) -> Tensor:
        rows, columns = self._squared_scales()
        return _squares(self.by_row, columns) * rows

    def _squared_scales(self) -> tuple[Tensor, Tensor]:
        if self.scales is None:
            ones = self.subjects.ones(1, dtype=self.dtype)
            return ones.expand(self.subjects.n), ones.expand(self.n_cols)
        return self.scales[0].square(), self.scales[1].square()


def _squares(lines: Compressed, weights: Tensor) -> Tensor:
    table = in_lanes(weights[:, None])
    return torch.cat([run.holding(run.values.to(table.dtype).square()).times(table)[:, 0] for _, run in lines.runs()])
