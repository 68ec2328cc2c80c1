"""Encoded data, as the estimators see them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom import _tuning as tuning
from torchgom._messages import warn
from torchgom.encoding.known import Known
from torchgom.linalg.matrix import DataMatrix, observed
from torchgom.linalg.sparse import SparseMatrix, take_rows
from torchgom.linalg.subjects import Subjects, gather, sample
from torchgom.linalg.tiles import row_sums


@dataclass(frozen=True)
class Groups:
    """Which columns stand for one variable.

    A binary item or a numeric covariate is one column. A variable with C > 2 levels is C adjacent indicator columns.
    """

    index: Tensor
    """(D,): the variable of each column, ascending from 0."""
    count: int
    n_single: int = 0
    """How many variables are one column. The host knows this and the next two without waiting for the device."""
    largest: int = 1
    """The most columns that a variable has."""
    n_ordered: int = 0
    steps: Tensor | None = None
    """(D,): each level's place on its variable's scale, from 0, or -1 if off it, as Refused is. A lone column has 1."""
    ordered: Tensor | None = None
    """(count,): whether the order in `steps` is known, and not only a convention."""
    known_bounds: Tensor | None = None
    """`bounds`, from a codebook. ONNX has no operation that would search for them."""

    @property
    def all_single(self) -> bool:
        return self.count == len(self.index)

    @property
    def all_ordered(self) -> bool:
        return self.n_ordered == self.count

    def sum(self, values: Tensor) -> Tensor:
        """(..., D) to (..., count)."""
        if self.all_single:
            return values
        if self.count * self.largest == len(self.index):
            return values.unflatten(-1, (self.count, self.largest)).sum(-1)
        # A scan toward each variable's first column. On a GPU, `index_add` would add in no fixed order.
        for step in (1 << power for power in range((self.largest - 1).bit_length())):
            is_same = self.index[step:] == self.index[:-step]
            values = values + pad(torch.where(is_same, values[..., step:], 0), (0, step))
        return self.firsts(values)

    def firsts(self, values: Tensor) -> Tensor:
        """(..., D) to (..., count): each variable's first column."""
        if self.all_single:
            return values
        return values.index_select(-1, self.bounds()[:-1])

    def bounds(self) -> Tensor:
        """(count + 1,): each variable's first column, and then D."""
        if self.known_bounds is not None:
            return self.known_bounds
        return torch.searchsorted(self.index, torch.arange(self.count + 1, device=self.index.device))

    def sizes(self) -> Tensor:
        """(D,): how many columns each column's variable has."""
        if self.count * self.largest == len(self.index):
            return torch.full_like(self.index, self.largest)
        return self.bounds().diff()[self.index]


@dataclass(frozen=True)
class Part:
    """Responses or covariates. A missing value is NaN in all of its variable's columns."""

    matrix: DataMatrix
    groups: Groups
    gaps: bool
    """Whether any process holds a NaN."""
    fractional: bool = False
    """Whether any value is other than 0 or 1, where the matrix does not hold counts."""
    totals: Tensor | None = None
    """(N,), if the matrix holds counts: each row's sum. The row over its total then has the mean πΘᵀ."""
    depths: Tensor | None = None
    """(N,), if the counts were thinned: the `totals` that were expected. All folds share them, and so weigh alike."""
    views: tuple[slice, ...] = ()
    """Of covariates: each view's range of columns, in order. Covariates that came as one matrix are one view."""
    known: Known = field(default_factory=Known)
    """Of responses."""
    inflation: Tensor | None = None
    """(D,), of `adjusted` counts: how many times as much each feature varies as plain counts of that mean would."""

    def take(self, rows: Tensor, subjects: Subjects) -> "Part":
        """These `rows`, in ascending order, which are the `subjects`."""
        totals, depths = (None if sums is None else sums[rows] for sums in (self.totals, self.depths))
        matrix, known = self.matrix.take(rows, subjects), self.known.take(rows)
        return replace(self, matrix=matrix, totals=totals, depths=depths, known=known)

    def adjusted(self) -> "Part":
        """Counts over their batches' factors b, if those are known. A row over its total then has the mean πΘᵀ."""
        known, subjects = self.known, self.matrix.subjects
        if known.log_factors is None:
            return self
        inverse, batch = (-known.log_factors).exp(), known.batch
        table = inverse.to(self.matrix.dtype)
        matrix = self.matrix.scaled(lambda row, column: table[0 if batch is None else batch[row], column]).resident()
        totals = matrix.times(subjects.ones(1, matrix.n_cols))[0]
        sizes = known.sums_by_batch(subjects, totals[None])[:, 0]
        known = replace(known, batch=None, n_batches=1, log_factors=None)
        return replace(self, matrix=matrix, totals=totals, known=known, inflation=sizes @ inverse / sizes.sum())

    def stored_a_row(self) -> float:
        """How many entries the mean row holds in memory."""
        matrix, subjects = self.matrix, self.matrix.subjects
        if not isinstance(matrix, SparseMatrix):
            return matrix.n_cols
        return sum(gather(len(matrix.by_row.values), subjects.sharded)) / subjects.n_total


@dataclass(frozen=True)
class Observations:
    """Responses and covariates in the units of the fit, for the same subjects."""

    responses: Part
    covariates: Part | None

    @property
    def subjects(self) -> Subjects:
        return self.responses.matrix.subjects

    @property
    def parts(self) -> list[Part]:
        return [self.responses] if self.covariates is None else [self.responses, self.covariates]

    def under(self, subjects: Subjects) -> "Observations":
        """The same entries with other weights."""
        if subjects is self.subjects:
            return self
        return self.of([replace(part, matrix=part.matrix.under(subjects)) for part in self.parts])

    def take(self, rows: Tensor, subjects: Subjects) -> "Observations":
        """These `rows`, in ascending order, which are the `subjects`."""
        return self.of([part.take(rows, subjects) for part in self.parts])

    def sample(self, size: int, seed: int) -> "tuple[Tensor | None, Observations]":
        """The rows of about `size` subjects, and their data. Where that would be most of them, None and all."""
        if 3 * size >= 2 * self.subjects.n_total:
            return None, self
        rows, subjects = sample(self.subjects, size, seed)
        return rows, self.take(rows, subjects)

    def batches(
        self, keep_sparse: bool, k: int, marks: Tensor | None = None
    ) -> Iterator[tuple[Any, Tensor, Tensor | None]]:
        """As an estimator of `k` profiles scores them: an index of some subjects, their responses and their covariates.

        With `marks` (N,), only those subjects. Sparse responses come in torch's CSR layout if they may stay sparse.
        """
        matrix, width = self.responses.matrix, sum(part.matrix.n_cols for part in self.parts)
        lines = matrix.by_row if keep_sparse and isinstance(matrix, SparseMatrix) else None
        dense_width = max(width // 2, k * k)
        for rows in self.subjects.chunks(dense_width, least=64) if lines is None else lines.spans(a_line=k * k):
            responses = matrix.block(rows) if lines is None else lines[rows].as_torch(matrix.dtype)
            covariates = None if self.covariates is None else self.covariates.matrix.block(rows)
            if marks is None:
                yield rows, responses, covariates
            elif len(chosen := marks[rows].nonzero()[:, 0]):
                yield (
                    chosen + rows.start,
                    take_rows(responses, chosen),
                    None if covariates is None else covariates[chosen],
                )

    def with_known(self, known: Known) -> "Observations":
        return replace(self, responses=replace(self.responses, known=known))

    def without_covariates(self) -> "Observations":
        return Observations(self.responses, None)

    @staticmethod
    def of(parts: list[Part]) -> "Observations":
        return Observations(parts[0], parts[1] if len(parts) > 1 else None)


def plain_part(matrix: DataMatrix, gaps: bool) -> Part:
    """Columns that each stand for themselves."""
    index = torch.arange(matrix.n_cols, device=matrix.subjects.device)
    return Part(matrix, Groups(index, matrix.n_cols, matrix.n_cols), gaps)


def answering(data: Observations) -> tuple[Observations, Tensor | None]:
    """The data with no weight on subjects who gave no response, and which subjects have no value at all."""
    subjects = data.subjects
    if (totals := data.responses.totals) is not None:
        return _with_usable_counts(data, totals), None
    if not data.responses.gaps:
        return data, None
    empty = subjects.zeros(len(data.parts), subjects.n, dtype=torch.bool)
    for marks, part in zip(empty, data.parts, strict=True):
        for rows, block in part.matrix.blocks() if part.gaps else ():
            marks[rows] = observed(block).amax(1) == 0
    blank = empty.all(0)
    n_silent, n_blank = subjects.all_sum(torch.stack([empty[0], blank]).sum(1)).tolist()
    warn_of_blank_rows(n_blank)
    if not n_silent:
        return data, None
    weights = subjects.weigh((~empty[0]).to(data.responses.matrix.dtype))
    return data.under(subjects.weighted(weights, subjects.own_weights)), blank


def _with_usable_counts(data: Observations, totals: Tensor) -> Observations:
    """With no weight on the empty rows, nor on those that one wild count dominates."""
    subjects = data.subjects
    of_others = (subjects.mean(totals) * subjects.total - subjects.weigh(totals)) / max(subjects.total - 1, 1)
    is_out, is_deep = totals == 0, subjects.only_counted(totals) > tuning.WILD_COUNT * of_others
    n_out, n_deep = subjects.all_sum(torch.stack([is_out, is_deep]).sum(1)).tolist()
    if n_out:
        who = "1 row has" if n_out == 1 else f"{n_out:,} rows have"
        warn(
            f"{who} no counts at all. An empty row takes no part in the fit, and gets the memberships "
            "expected of any subject with its covariates."
        )
    wild = _wild_counts(data.responses.matrix, totals, is_deep) if n_deep else []
    for row, column, count in wild:
        is_out |= subjects.positions() == row
        warn(
            f"Row {row} has a count of {count:,.0f} in column {column} (both counting from 0), which dwarfs its row "
            "and its feature, and would take a profile for itself. That row takes no part in the fit, and is scored "
            "afterwards. If the count is an error, correct it."
        )
    if not (n_out or wild):
        return data
    return data.under(subjects.weighted(subjects.weigh((~is_out).to(totals.dtype)), subjects.own_weights))


def _wild_counts(matrix: DataMatrix, totals: Tensor, is_deep: Tensor) -> list[tuple[int, int, float]]:
    """The row, column and size of each count that is about half or more of a deep row, and much of its feature."""
    subjects = matrix.subjects
    by_feature = (matrix.column_means() * subjects.total).clamp(min=1)
    table = torch.stack([torch.ones_like(by_feature), 1 / by_feature], dim=1).to(matrix.dtype)
    squares, owned = row_sums(matrix, lambda piece: piece.times(piece.values.to(matrix.dtype).square(), table)).T
    rows = (is_deep & (4 * squares > totals.square()) & (4 * owned > totals)).cpu().nonzero()[:, 0].tolist()
    largest = [(row + subjects.offset, matrix.block(slice(row, row + 1))[0].max(0)) for row in rows]
    found = [(row, int(entry.indices), float(entry.values)) for row, entry in largest]
    return [entry for own in gather(found, subjects.sharded) for entry in own]


def warn_of_blank_rows(count: int) -> None:
    if count:
        who = "1 subject has" if count == 1 else f"{count:,} subjects have"
        warn(f"{who} no response and no covariate at all: everything is missing, so their memberships are NaN.")
