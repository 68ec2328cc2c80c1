"""Holding out part of the responses. Which fold a value falls in does not depend on chunks, shards or devices."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from torchgom.encoding.observations import Part
from torchgom.linalg import hashing
from torchgom.linalg.matrix import observed
from torchgom.linalg.subjects import Subjects
from torchgom.linalg.tiles import Piece


class Hidden(NamedTuple):
    """Some subjects' held-out responses. The tensors have the shape of `piece.values`."""

    piece: Piece
    """Whole rows, with no NaN."""
    is_held: Tensor
    """1 for an entry that is held out, and otherwise 0."""
    weights: Tensor
    """`is_held`, but a half for an indicator: a wrong guess shows in two of an answer's."""
    counts: Tensor
    """How many responses each entry is. An answer's indicators add up to one."""


class Fold(ABC):
    """One of several parts of the responses."""

    subjects: Subjects

    @property
    @abstractmethod
    def training(self) -> Part:
        """The responses without this fold, as a user would hand them to `fit`."""

    @abstractmethod
    def hidden(self, batch: int = 1) -> Iterator[Hidden]:
        """What is held out, in pieces small enough to predict `batch` times over."""

    def zero_filled(self) -> Part:
        """The training matrix of the paper's Algorithm 3. True gaps stay NaN."""
        return self.training


class EntryFold(Fold):
    """Holds out whole entries, by a hash of the seed, the global row and the variable.

    So no mask is stored, and an answer's indicators stay together. Folds of another `stream` are independent.
    """

    def __init__(self, part: Part, index: int, n_folds: int, keys: tuple[Tensor, Tensor], centre: float) -> None:
        self.part, self.subjects, self.kept_share = part, part.matrix.subjects, 1 - 1 / n_folds
        (self._rows, self._columns), self.centre = keys, centre
        first, after = ((edge << 32) // n_folds for edge in (index, index + 1))
        # Adding the shift, with wrap-around, moves this fold's hashes to the bottom of the int32 range.
        self._shift, self._limit = (-first + 2**31) % 2**32 - 2**31, after - first - 2**31

    @staticmethod
    def several(
        part: Part, indices: Sequence[int], n_folds: int, seed: int, stream: int = 1, centre: float = 0.0
    ) -> "list[EntryFold]":
        keys = hashing.keys(part.matrix.subjects.positions(), seed, 0), hashing.keys(part.groups.index, seed, stream)
        return [EntryFold(part, index, n_folds, keys, centre) for index in indices]

    @cached_property
    def training(self) -> Part:
        # Dividing the mask by itself turns its zeros into NaN.
        with_gaps = self.part.matrix.map(lambda block, rows: (mask := self.kept(rows)).div_(mask).mul_(block))
        return replace(self.part, matrix=with_gaps.resident(), gaps=True)

    def kept(self, row: Tensor | slice, column: Tensor | slice = slice(None)) -> Tensor:
        """1 for the entries that train and 0 for those held out, in the data's dtype."""
        keys = self._rows[row, None] if isinstance(row, slice) else self._rows[row]
        return (keys * self._columns[column]).add_(self._shift).ge_(self._limit).to(self.part.matrix.dtype)

    def hidden(self, batch: int = 1) -> Iterator[Hidden]:
        matrix = self.part.matrix
        sizes = None if self.part.groups.all_single else self.part.groups.sizes().to(matrix.dtype)
        for rows in matrix.subjects.chunks(batch * matrix.n_cols, least=4):
            block, is_held = matrix.block(rows), self.kept(rows).eq_(0)
            if self.part.gaps:
                block, is_held = block.nan_to_num(0), is_held.mul_(observed(block))
            weights, counts = (is_held, is_held) if sizes is None else (is_held / sizes.clamp(max=2), is_held / sizes)
            yield Hidden(Piece(rows, slice(None), block), is_held, weights, counts)

    def zero_filled(self) -> Part:
        """Held-out entries are zero, and the rest are divided by the share that is kept. Both are about `centre`."""
        matrix = self.part.matrix.map(lambda block, _: block - self.centre) if self.centre else self.part.matrix
        matrix = matrix.scaled(lambda row, column: self.kept(row, column) / self.kept_share)
        matrix = matrix.map(lambda block, _: block + self.centre) if self.centre else matrix
        return replace(self.part, matrix=matrix.resident())
