"""Encoded data, as the estimators see them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgom.linalg.matrix import DataMatrix
from torchgom.linalg.subjects import Subjects


@dataclass(frozen=True)
class Groups:
    """Which columns stand for one variable.

    A binary item or a numeric covariate is one column. A variable with C > 2 levels is C adjacent indicator columns.
    """

    index: Tensor
    """(D,): the variable of each column, ascending from 0."""
    count: int
    steps: Tensor | None = None
    """(D,): each level's place on its variable's scale, from 0, or -1 if off it, as Refused is. A lone column has 1."""
    ordered: Tensor | None = None
    """(count,): whether the order in `steps` is known, and not only a convention."""

    @property
    def all_single(self) -> bool:
        return self.count == len(self.index)

    def sum(self, values: Tensor) -> Tensor:
        """(..., D) to (..., count)."""
        if self.all_single:
            return values
        return values.new_zeros(*values.shape[:-1], self.count).index_add(-1, self.index, values)

    def firsts(self, values: Tensor) -> Tensor:
        """(..., D) to (..., count): each variable's first column."""
        if self.all_single:
            return values
        variables = torch.arange(self.count, device=self.index.device)
        return values.index_select(-1, torch.searchsorted(self.index, variables))

    def sizes(self) -> Tensor:
        """(D,): how many columns each column's variable has."""
        return self.sum(self.index.new_ones(len(self.index)))[self.index]


@dataclass(frozen=True)
class Part:
    """Responses or covariates. A missing value is NaN in all of its variable's columns."""

    matrix: DataMatrix
    groups: Groups
    gaps: bool
    """Whether any process holds a NaN."""
    fractional: bool = False
    """Whether any response lies strictly between 0 and 1."""
    totals: Tensor | None = None
    """(N,), if the matrix holds counts: each row's sum. The row over its total then has the mean πΘᵀ."""
    views: tuple[slice, ...] = ()
    """Of covariates: each view's range of columns, in order. Covariates that came as one matrix are one view."""

    def take(self, rows: Tensor, subjects: Subjects) -> "Part":
        """These `rows`, in ascending order, which are the `subjects`."""
        totals = None if self.totals is None else self.totals[rows]
        return replace(self, matrix=self.matrix.take(rows, subjects), totals=totals)


@dataclass(frozen=True)
class Observations:
    """Responses in [0, 1] and covariates in the units of the fit, for the same subjects."""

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
        return self.of([replace(part, matrix=part.matrix.under(subjects)) for part in self.parts])

    def without_covariates(self) -> "Observations":
        return Observations(self.responses, None)

    @staticmethod
    def of(parts: list[Part]) -> "Observations":
        return Observations(parts[0], parts[1] if len(parts) > 1 else None)
