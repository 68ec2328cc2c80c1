"""The subjects' data in the form that the likelihood takes, a batch at a time."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

from torchgom.estimators.bayes.covariates.summaries import Measures
from torchgom.estimators.levels import Levels
from torchgom.linalg.matrix import RESIDENT_BYTES, DataMatrix
from torchgom.linalg.sampling import sample

_SPARSE = 0.1
"""Below this share of non-zero counts, as with booklets, a CPU multiplies them quicker as a sparse matrix."""


class Batch(NamedTuple):
    rows: slice
    counts: Tensor
    """(B, L), perhaps sparse."""
    transposed: Tensor
    n_answers: Tensor
    weights: Tensor
    """(B, 1): the row sums of `counts`, and the subjects' weights."""


class Answers:
    """Counts by level, which are kept in memory if they are few, and the covariates' summaries."""

    def __init__(self, responses: DataMatrix, levels: Levels, worth: Tensor, measures: Measures) -> None:
        """An answer at each level counts `worth` (L,) times."""
        self.responses, self.levels, self.worth, self.measures = responses, levels, worth, measures
        self.subjects, self.dtype = responses.subjects, responses.dtype
        totals, self.n_answers = (
            self.subjects.zeros(levels.count),
            self.subjects.zeros(self.subjects.n, 1, dtype=self.dtype),
        )
        for rows, block in responses.blocks():
            counts = self._counts(block)
            totals += self.subjects.weigh(counts.T, rows).sum(1)
            self.n_answers[rows] = counts.sum(1, keepdim=True)
        self.totals = self.subjects.all_sum(totals)
        self._filled = float(self.n_answers.sum()) / max(1, self.subjects.n * levels.count)
        self._kept: dict[tuple[int, bool], list[Batch]] = {}

    def sample(self, size: int) -> "Answers":
        rows, subjects = sample(self.subjects, size, seed=0)
        return Answers(self.responses.take(rows, subjects), self.levels, self.worth, self.measures.rows(rows))

    def batches(self, width: int, may_be_sparse: bool = False) -> Iterable[Batch]:
        """For work that takes `width` numbers a subject."""
        if (key := (width, may_be_sparse)) in self._kept:
            return self._kept[key]
        sparse = may_be_sparse and self.subjects.device.type == "cpu" and self._filled < _SPARSE
        size = self.subjects.n * self.levels.count * self.dtype.itemsize * (8 * self._filled if sparse else 1)
        chunks = list(self.subjects.chunks(4 * max(width, self.levels.count), least=1024 if sparse else 128)) or [
            slice(0, 0)
        ]
        if size > 4 * RESIDENT_BYTES:
            return (self._batch(rows, False) for rows in chunks)
        self._kept = {key: [self._batch(rows, sparse) for rows in chunks]}
        return self._kept[key]

    def _counts(self, block: Tensor) -> Tensor:
        return self.levels.counts(block).mul_(self.worth.to(self.dtype))

    def _batch(self, rows: slice, sparse: bool) -> Batch:
        counts = self._counts(self.responses.block(rows))
        weights = self.subjects.weigh(counts.new_ones(len(counts)), rows)[:, None]
        if not sparse:
            return Batch(rows, counts, counts.T, self.n_answers[rows], weights)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return Batch(rows, counts.to_sparse_csr(), counts.T.to_sparse_csr(), self.n_answers[rows], weights)
