"""Wide matrices in pieces that fit the cache, dense or sparse, behind the two products that a likelihood needs."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgom.linalg.devices import cells_at_once
from torchgom.linalg.matrix import DataMatrix
from torchgom.linalg.sparse import Compressed, SparseMatrix, joined
from torchgom.linalg.subjects import Subjects

_ALL = slice(None)
_LEAST_SIDE = 256


def _ranges(n: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, n)) for start in range(0, max(n, 1), step)]


def _grid(n: int, width: int, device: torch.device) -> Iterator[tuple[slice, slice]]:
    cells = cells_at_once(device) // 4
    step = max(_LEAST_SIDE, cells // max(1, min(n, _LEAST_SIDE)))
    height = max(1, cells // min(width, step))
    return ((rows, columns) for rows in _ranges(n, height) for columns in _ranges(width, step))


class TiledMatrix(DataMatrix):
    """A dense matrix known through `tile(rows, columns)`. Whole rows of a very wide one would overflow the cache."""

    def __init__(
        self, subjects: Subjects, n_cols: int, dtype: torch.dtype, tile: Callable[[slice, slice], Tensor]
    ) -> None:
        super().__init__(subjects, n_cols, dtype, lambda rows: tile(rows, _ALL))
        self.tile = tile

    @staticmethod
    def converting(values: Tensor, subjects: Subjects, dtype: torch.dtype) -> "TiledMatrix":
        """`values` may be on the host, and then stream to the subjects' device in their own dtype."""

        def tile(rows: slice, columns: slice) -> Tensor:
            return values[rows, columns].to(subjects.device).to(dtype)

        return TiledMatrix(subjects, values.shape[1], dtype, tile)

    def tiles(self) -> Iterator[tuple[slice, slice, Tensor]]:
        return ((*place, self.tile(*place)) for place in _grid(self.subjects.n, self.n_cols, self.subjects.device))

    def under(self, subjects: Subjects) -> DataMatrix:
        return TiledMatrix(subjects, self.n_cols, self.dtype, self.tile)

    def rescaled(self, rows: Tensor, columns: Tensor) -> DataMatrix:
        def tile(down: slice, across: slice) -> Tensor:
            return (self.tile(down, across) * columns[across]).mul_(rows[down, None])

        return TiledMatrix(self.subjects, self.n_cols, self.dtype, tile)

    def times(self, vectors: Tensor) -> Tensor:
        total, table = self.subjects.zeros(self.subjects.n, len(vectors)), vectors.T.to(self.dtype).contiguous()
        for rows, columns, tile in self.tiles():
            total[rows] += tile @ table[columns]
        return total.T.to(self.dtype).contiguous()

    def sum_over_subjects(self, vectors: Tensor) -> Tensor:
        total, vectors = self.subjects.zeros(len(vectors), self.n_cols), self.subjects.weigh(vectors.to(self.dtype))
        for rows, columns, tile in self.tiles():
            total[:, columns] += vectors[:, rows] @ tile
        return self.subjects.all_sum(total)

    @cached_property
    def row_norms(self) -> Tensor:
        total = self.subjects.zeros(self.subjects.n)
        for rows, _, tile in self.tiles():
            total[rows] += torch.linalg.vector_norm(tile, dim=1).square()
        return total.to(self.dtype)

    @cached_property
    def row_gram(self) -> Tensor:
        n = self.subjects.n
        gram = self.subjects.zeros(n, n)
        for columns in _ranges(self.n_cols, 8 * _LEAST_SIDE):
            panel = self.tile(_ALL, columns)
            for rows in _ranges(n, _LEAST_SIDE):
                gram[rows, : rows.stop] += panel[rows] @ panel[: rows.stop].T
        return gram.tril() + gram.tril(-1).T


class Piece(NamedTuple):
    """Some lines of a matrix, which are rows or columns, at some of their places."""

    lines: slice
    places: Any
    """A slice, or a tensor of indices."""
    entries: Tensor | Compressed
    upright: bool = False
    """Whether the lines are the columns of dense `entries`."""

    @property
    def values(self) -> Tensor:
        return self.entries.values if isinstance(self.entries, Compressed) else self.entries

    @property
    def rows(self) -> slice:
        """Of dense `entries`, as are `columns`."""
        return self.places if self.upright else self.lines

    @property
    def columns(self) -> slice:
        return self.lines if self.upright else self.places

    def dots(self, own: Tensor, other: Tensor) -> Tensor:
        """For each of `values`, its line's row of `own` times its place's row of `other`."""
        own, other = own[self.lines], other[self.places]
        if isinstance(self.entries, Compressed):
            return self.entries.dots(own, other)
        return other @ own.T if self.upright else own @ other.T

    def times(self, values: Tensor, other: Tensor) -> Tensor:
        """(lines, b): the sum along each line of `values` times their places' rows of `other`."""
        if isinstance(self.entries, Compressed):
            return self.entries.holding(values).times(other)
        return (other[self.places].T @ values).T if self.upright else values @ other[self.places]

    def looked_up(self, table: Tensor, group: Tensor | None) -> Tensor:
        """For each of `values` of a piece of rows, `table[group[row], column]`. With no groups, there is one."""
        if not isinstance(self.entries, Compressed):
            return table[:, self.places] if group is None else table[:, self.places][group[self.lines]]
        own = 0 if group is None else group[self.lines][self.entries.line_numbers()]
        return table[own, self.entries.indices]

    def totals(self, values: Tensor) -> Tensor:
        """(..., lines): the sum along each line of numbers that have the shape of `values` at their end."""
        if isinstance(self.entries, Compressed):
            lengths = self.entries.offsets.diff()
            return torch.segment_reduce(values.movedim(-1, 0), "sum", lengths=lengths, unsafe=True).movedim(0, -1)
        return values.sum(-2 if self.upright else -1)


def row_sums(matrix: DataMatrix | Tensor, terms: Callable[[Piece], Tensor]) -> Tensor:
    """(N, ...): the sums over each row's pieces of `terms(piece)`, which has a row for each of the piece's."""
    sums: dict[int | None, Tensor] = {}
    for piece in pieces(matrix):
        start, own = piece.lines.start, terms(piece)
        sums[start] = sums[start] + own if start in sums else own
    return joined(list(sums.values()))


def pieces(matrix: DataMatrix | Tensor, *, by_column: bool = False) -> Iterator[Piece]:
    """Every stored entry once. A tensor is dense, or in torch's CSR layout, and is taken by rows."""
    tiles: Iterator[tuple[slice, slice, Tensor]]
    if isinstance(matrix, SparseMatrix) and matrix.scales is None:
        return (Piece(at, _ALL, run) for at, run in (matrix.by_column if by_column else matrix.by_row).runs())
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        return (Piece(at, _ALL, run) for at, run in Compressed.from_torch(matrix).runs())
    if isinstance(matrix, Tensor) and torch.compiler.is_compiling():  # a graph takes a batch of any size
        tiles = iter([(_ALL, _ALL, matrix)])
    elif isinstance(matrix, Tensor):
        tiles = ((*place, matrix[place]) for place in _grid(matrix.shape[0], matrix.shape[1], matrix.device))
    elif isinstance(matrix, TiledMatrix):
        tiles = matrix.tiles()
    else:
        bands = ((rows, matrix.block(rows)) for rows in matrix.subjects.chunks(matrix.n_cols, least=32))
        tiles = (
            (slice(rows.start + down.start, rows.start + down.stop), across, band[down, across])
            for rows, band in bands
            for down, across in _grid(len(band), matrix.n_cols, band.device)
        )
    return (Piece(columns, rows, x, True) if by_column else Piece(rows, columns, x) for rows, columns, x in tiles)
