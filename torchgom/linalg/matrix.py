"""The data-matrix seam. Dense, compact, streamed, masked and sharded data are all a `DataMatrix`."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._runtime import is_exporting
from torchgom.linalg.devices import cells_at_once, resident_bytes
from torchgom.linalg.subjects import Subjects

_PANEL = 128
"""AᵀA is symmetric, so only its lower triangle is formed, this many rows at a time."""


class DataMatrix:
    """An (N, D) matrix known through `block(rows)`, which returns those rows, dense and on the device.

    Blocks may be views of the user's data and are never written to. Products assume that no entry is NaN.
    """

    def __init__(
        self, subjects: Subjects, n_cols: int, dtype: torch.dtype, block: Callable[[Any], Tensor], indexed: bool = False
    ) -> None:
        self.subjects, self.n_cols, self.dtype, self.block = subjects, n_cols, dtype, block
        self.indexed = indexed
        """Whether `block` takes a tensor of row numbers too, and not only a slice."""
        self.known_gram: Tensor | None = None
        self.known_moments: tuple[Tensor, Tensor, Tensor] | None = None
        """The results of `column_gram` and of `moments`, where they are at hand."""

    @staticmethod
    def of(tensor: Tensor, subjects: Subjects) -> "DataMatrix":
        def block(rows: slice | Tensor) -> Tensor:
            return tensor if isinstance(rows, slice) and rows == slice(0, len(tensor)) else tensor[rows]

        return DataMatrix(subjects, tensor.shape[1], tensor.dtype, block, indexed=True)

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        return ((rows, self.block(rows)) for rows in self.subjects.chunks(self.n_cols))

    def map(self, change: Callable[[Tensor, slice], Tensor], n_cols: int | None = None) -> "DataMatrix":
        """A lazy view whose blocks are `change(block, rows)`."""
        n_cols = self.n_cols if n_cols is None else n_cols
        return DataMatrix(self.subjects, n_cols, self.dtype, lambda rows: change(self.block(rows), rows))

    def scaled(self, factor: Callable[[Tensor, Tensor], Tensor]) -> "DataMatrix":
        """A view with each entry multiplied by `factor(row, column)`, which gets local index tensors to broadcast."""
        columns = torch.arange(self.n_cols, device=self.subjects.device)
        return self.map(
            lambda block, rows: (
                block * factor(torch.arange(rows.start, rows.stop, device=block.device)[:, None], columns)
            )
        )

    def rescaled(self, rows: Tensor, columns: Tensor) -> "DataMatrix":
        """A view with row i multiplied by `rows[i]` and column j by `columns[j]`."""
        return self.map(lambda block, chunk: (block * columns).mul_(rows[chunk, None]))

    def under(self, subjects: Subjects) -> "DataMatrix":
        """The same entries with other weights."""
        return DataMatrix(subjects, self.n_cols, self.dtype, self.block, self.indexed)

    def take(self, rows: Tensor, subjects: Subjects) -> "DataMatrix":
        """The matrix of these `rows`, in ascending order, which are the `subjects`."""
        if self.indexed:
            return DataMatrix(subjects, self.n_cols, self.dtype, lambda wanted: self.block(rows[wanted])).resident()
        chunks = list(self.subjects.chunks(self.n_cols))
        ends = torch.searchsorted(rows, rows.new_tensor([chunk.stop for chunk in chunks])).tolist()

        def block(wanted: slice) -> Tensor:
            # Filled in place: a small piece kept from each chunk would fragment the heap.
            taken, done = subjects.empty(len(rows[wanted]), self.n_cols, dtype=self.dtype), 0
            for at in range(bisect_right(ends, wanted.start), bisect_left(ends, wanted.stop) + 1):
                own = rows[max(ends[at - 1] if at else 0, wanted.start) : min(ends[at], wanted.stop)]
                if len(own):
                    taken[done : done + len(own)] = self.block(chunks[at]).index_select(0, own - chunks[at].start)
                    done += len(own)
            return taken

        return DataMatrix(subjects, self.n_cols, self.dtype, block).resident()

    def columns(self, place: slice) -> "DataMatrix":
        """A range of the columns."""
        width = place.stop - place.start
        return self if width == self.n_cols else self.map(lambda block, _: block[:, place], width)

    @property
    def is_small(self) -> bool:
        """Whether a dense copy is worth keeping."""
        return self.subjects.n * self.n_cols * self.dtype.itemsize <= resident_bytes(self.subjects.device)

    @property
    def _is_one_block(self) -> bool:
        return self.subjects.largest_shard * self.n_cols <= cells_at_once(self.subjects.device)

    def resident(self) -> "DataMatrix":
        """The same matrix, held in memory if it is small."""
        if not self.is_small:
            return self
        if self._is_one_block:
            return DataMatrix.of(self.block(slice(0, self.subjects.n)).contiguous(), self.subjects)
        whole = self.subjects.empty(self.subjects.n, self.n_cols, dtype=self.dtype)
        for rows, block in self.blocks():
            whole[rows] = block
        return DataMatrix.of(whole, self.subjects)

    def times(self, vectors: Tensor) -> Tensor:
        """V Aᵀ: (b, D) to (b, N)."""
        vectors = vectors.to(self.dtype)
        result = self.subjects.empty(len(vectors), self.subjects.n, dtype=self.dtype)
        for rows, block in self.blocks():
            result[:, rows] = tall_product(vectors, block.T)
        return result

    def sum_over_subjects(self, vectors: Tensor) -> Tensor:
        """U A, weighted and across processes: (b, N) to (b, D) in float64."""
        total = self.subjects.zeros(len(vectors), self.n_cols)
        for rows in self.subjects.chunks(self.n_cols, least=128):
            total += tall_product(self.subjects.weigh(vectors[:, rows].to(self.dtype), rows), self.block(rows))
        return self.subjects.all_sum(total)

    def column_means(self) -> Tensor:
        """(D,), in float64, of a matrix with no gaps."""
        return self.sum_over_subjects(self.subjects.ones(1, self.subjects.n, dtype=self.dtype))[0] / self.subjects.total

    def moments(self, gaps: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Each column's total weight, mean and variance (n - 1 divisor), over its observed values."""
        if self.known_moments is not None:
            return self.known_moments
        subjects = self.subjects
        rows, block = next(self.blocks())
        if subjects.weights is not None:
            block = block[subjects.weights[rows] > 0]
        first = block.nanmean(0).double()  # near the mean, to spare precision
        origin = subjects.all_max(first.nan_to_num(-torch.inf)).nan_to_num(0, 0, 0).to(self.dtype)
        sums = subjects.zeros(3, self.n_cols)
        for rows, block in self.blocks():
            weights, block = subjects.row_weights(block.dtype, rows), block - origin
            if gaps:
                sums[0] += weights @ observed(block)
                block = block.nan_to_num_(0)
            sums[1] += weights @ block
            sums[2] += weights @ block.square_()
        count, total, squares = subjects.all_sum(sums)
        count = count if gaps else count + subjects.total
        shift = total / count.clamp(min=1e-300)
        divisor = torch.where(count > 1, count - 1, count).clamp(min=1e-300)  # a fold can hide all of a column
        return count, origin + shift, (squares - total * shift).clamp(min=0) / divisor

    @property
    def is_wide(self) -> bool:
        """Whether AAᵀ is the small matrix, and can be formed."""
        return self.subjects.n_total <= min(self.n_cols, tuning.LARGEST_GRAM) and not self.subjects.sharded

    def gram_times(self, vectors: Tensor) -> Tensor:
        """V AAᵀ in the subjects' inner product: (b, N) to (b, N)."""
        if self.is_wide:
            return (self.subjects.weigh(vectors).double() @ self.row_gram).to(self.dtype)
        if type(self) is DataMatrix and self._is_one_block:
            block = self.block(slice(0, self.subjects.n))
            return self.subjects.all_sum(self.subjects.weigh(vectors) @ block) @ block.T
        return self.times(self.sum_over_subjects(vectors))

    @cached_property
    def row_norms(self) -> Tensor:
        """Squared lengths of the rows, (N,)."""
        norms = self.subjects.empty(self.subjects.n, dtype=self.dtype)
        for rows, block in self.blocks():
            norms[rows] = torch.linalg.vector_norm(block, dim=1)
        return norms.square_()

    @cached_property
    def row_gram(self) -> Tensor:
        """AAᵀ in float64, for wide data in one process."""
        gram = self.subjects.zeros(self.subjects.n, self.subjects.n)
        chunks = list(self.subjects.chunks(self.n_cols, least=128))
        for count, rows in enumerate(chunks):
            block = self.block(rows)
            gram[rows, rows] = tall_product(block, block.T)
            for earlier in chunks[:count]:
                gram[rows, earlier] = product = tall_product(block, self.block(earlier).T)
                gram[earlier, rows] = product.T
        return gram


def as_floating(values: Any) -> Tensor:
    """What a user passed to a building block, as a floating-point tensor."""
    values = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, order="C"))
    return values if values.is_floating_point() else values.float()


def observed(block: Tensor) -> Tensor:
    """1 where there is a value and 0 where there is NaN. On a CPU, going through booleans is ten times slower."""
    if is_exporting():  # ONNX does not say what clipping does to NaN
        return (~block.isnan()).to(block.dtype)
    return block.detach().clamp(1, 1).nan_to_num_(0)


def tall_product(vectors: Tensor, block: Tensor) -> Tensor:
    """(b, n) @ (n, D). Splitting n in a batch is quicker on a CPU, where BLAS does not thread over that axis."""
    pieces = torch.get_num_threads()
    if block.is_cuda or len(block) < 32 * max(32, len(vectors), pieces):
        return vectors @ block
    even = len(block) - len(block) % pieces
    left, right = vectors[:, :even].unflatten(1, (pieces, -1)), block[:even].unflatten(0, (pieces, -1))
    total = (left.transpose(0, 1) @ right).sum(0)
    return total if even == len(block) else total + vectors[:, even:] @ block[even:]


def spans(parts: Sequence[DataMatrix]) -> list[slice]:
    """Where each matrix's columns stand when the matrices are set side by side."""
    ends = accumulate(part.n_cols for part in parts)
    return [slice(end - part.n_cols, end) for part, end in zip(parts, ends, strict=True)]


def column_gram(parts: Sequence[DataMatrix]) -> Tensor:
    """AᵀA in float64 for the matrices side by side, in one pass. Each matrix keeps its own block for the next time."""
    subjects, places = parts[0].subjects, spans(parts)
    if len(parts) == 1 and parts[0].known_gram is not None:
        return parts[0].known_gram
    gram = subjects.zeros(places[-1].stop, places[-1].stop)
    for rows in subjects.chunks(len(gram), least=2048):
        blocks = [part.block(rows) for part in parts]
        for first, (part, block) in enumerate(zip(parts, blocks, strict=True)):
            weighted, own = subjects.weigh(block.T, rows), gram[places[first], places[first]]
            for second in range(first):
                gram[places[first], places[second]] += weighted @ blocks[second]
            for start in range(0, part.n_cols if part.known_gram is None else 0, _PANEL):
                stop = start + _PANEL
                own[start:stop, :stop] += weighted[start:stop] @ block[:, :stop]
    gram = subjects.all_sum(gram.tril() + gram.tril(-1).T)
    for part, place in zip(parts, places, strict=True):
        if part.known_gram is not None:
            gram[place, place] = part.known_gram
        part.known_gram = gram[place, place]
    return gram


def inverse(matrices: Tensor, *, is_positive: bool = False) -> Tensor:
    """Of (B, r, r), which may be known to be positive definite. Differentiable, and the host does not wait."""
    return _eliminate(matrices, is_positive)[0] if is_exporting() else torch.linalg.inv_ex(matrices).inverse


def log_determinant(matrices: Tensor) -> Tensor:
    """(B,): the log of the absolute determinants of (B, r, r)."""
    if is_exporting():
        return _eliminate(matrices, False)[1].abs().log().sum(1)
    return torch.linalg.slogdet(matrices).logabsdet


def _eliminate(matrices: Tensor, is_positive: bool) -> tuple[Tensor, Tensor]:
    """The inverses and the pivots (B, r) by Gauss-Jordan elimination, for ONNX, which has no linear algebra.

    Positive definite matrices need no exchange of rows.
    """
    size, pivots = matrices.shape[-1], []
    identity = torch.eye(size, dtype=matrices.dtype, device=matrices.device)
    table = torch.cat([matrices, identity.expand_as(matrices)], dim=2)
    for at, own in enumerate(identity[..., None] > 0):
        if not is_positive:
            exchanged = identity[table[:, at:, at].abs().argmax(1) + at][..., None] - identity[at, :, None]
            table = table - exchanged * (exchanged.mT @ table)
        row = table.narrow(1, at, 1)
        pivots.append(row.narrow(2, at, 1))
        row = row / pivots[at]
        table = torch.where(own, row, table - table.narrow(2, at, 1) * row)
    return table[..., size:], torch.cat([table[:, :1, :0], *pivots], dim=2).flatten(1)


def symmetric_inverse(matrices: Tensor) -> Tensor:
    """The inverses of positive definite matrices (B, r, r). Differentiable, and the host does not wait.

    LAPACK takes a batch one matrix at a time. For many small ones on a CPU, Gauss-Jordan elimination of the whole
    batch at once is several times quicker.
    """
    size = matrices.shape[-1]
    tracked = torch.compiler.is_compiling() or torch.is_grad_enabled()
    if tracked or not matrices.is_cpu or len(matrices) * size < tuning.ELIMINATION_ROWS:
        return inverse(matrices, is_positive=True).mT  # symmetric, and contiguous this way round
    inverses = torch.empty_like(matrices, memory_format=torch.contiguous_format)
    n_batches = -(-matrices.numel() // cells_at_once(matrices.device))
    for batch, result in zip(matrices.chunk(n_batches), inverses.chunk(n_batches), strict=True):
        table = batch.flatten(1).T.clone(memory_format=torch.contiguous_format).unflatten(0, (size, size))
        for at in range(size):
            column = table[:, at].clone()
            table[:, at], table[at, at] = 0, 1
            row = table[at] / column[at]
            table.addcmul_(column[:, None], row, value=-1)
            table[at] = row
        result.flatten(1).copy_(table.flatten(0, 1).T)
    return inverses


def symmetric_times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Symmetric matrices, (B, n, n) or (B, n²), times vectors (B, n). A CPU is quickest on them transposed."""
    size = vectors.shape[1]
    matrices = matrices if matrices.ndim == 3 else matrices.unflatten(1, (size, size))
    return matrix_vector(matrices.mT, vectors)


def matrix_vector(matrices: Tensor, vectors: Tensor) -> Tensor:
    """(B, m, n) and (B, n) to (B, m). One matrix may stand for all."""
    if not torch.compiler.is_compiling() and len(matrices) == 1:
        return vectors @ matrices[0].T
    return (vectors.contiguous()[:, None] @ matrices.mT)[:, 0]


def take_columns(values: Tensor, chosen: Tensor) -> Tensor:
    """`values[..., chosen]`, several times as quick on a CPU."""
    return values.gather(-1, chosen.expand(*values.shape[:-1], -1))


def stable_order(keys: Tensor) -> Tensor:
    """The stable `argsort` of a vector of whole numbers."""
    if is_exporting():  # ONNX has no stable sort, so the ties are broken first
        return (keys * len(keys) + torch.arange(len(keys), device=keys.device)).argsort()
    return keys.argsort(stable=True)


def precise_dtype(device: torch.device) -> torch.dtype:
    """For small algebra that needs float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def outer(rows: Tensor) -> Tensor:
    """(n, K) to (n, K²): each row's product with itself."""
    return (rows[:, :, None] * rows[:, None]).flatten(1)
