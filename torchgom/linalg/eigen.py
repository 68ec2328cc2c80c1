"""Leading eigenvectors over the subjects (`Gram`), and over the columns (`principal_components`)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom import _tuning as tuning
from torchgom.linalg import hashing
from torchgom.linalg.davidson import Davidson
from torchgom.linalg.matrix import DataMatrix, column_gram
from torchgom.linalg.sparse import SparseMatrix
from torchgom.linalg.tall import TallSolver


def rounding_tolerance(dtype: torch.dtype) -> float:
    """The residual, relative to the eigenvalue, at which an eigenvector counts as exact."""
    return 1e-11 if dtype == torch.float64 else 3e-6


@dataclass(frozen=True)
class Eigenpairs:
    """Of F data sets, each under A sets of weights."""

    values: Tensor
    """(F, A, k + 1), descending. The last is only an estimate of the first eigenvalue that was not asked for."""
    vectors: Tensor
    """(F, A, k, N), orthonormal in the subjects' inner product."""
    sums: Tensor | None
    """(F, A, k, D): the vectors times the parts side by side, if that came for free."""
    converged: bool


class Gram:
    """The operators Σₚ wₚ (AₚAₚᵀ - diag(dₚ)) of F data sets, where `parts[p][f]` is part p of data set f.

    No N×N matrix is formed unless that is the small one. The solver is chosen by the shape of the data, and kept as a
    warm start for the next solve. With `max_steps` the solves are approximate, and all go to Davidson.
    """

    def __init__(self, parts: Sequence[Sequence[DataMatrix]], k: int, max_steps: int | None = None) -> None:
        self.parts, self.k, self.max_steps = parts, k, max_steps
        self.subjects, self.dtype, self.n_sets = parts[0][0].subjects, parts[0][0].dtype, len(parts[0])
        first = [matrices[0] for matrices in parts]
        width, is_sparse = sum(x.n_cols for x in first), any(isinstance(x, SparseMatrix) for x in first)
        is_exact = max_steps is None and self.n_sets == 1
        by_columns = is_exact and is_tall(self.subjects.n_total, width, is_sparse, self.subjects.sharded)
        self.column_gram = column_gram(first) if by_columns else None
        self.latest: Tensor | None = None
        """(F, b, N): Davidson's last eigenvectors."""
        self._tall: TallSolver | None = None
        self._davidson: Davidson | None = None

    def rank_at_most(self, rank: int) -> bool:
        """Whether the data are known to have no direction beyond the first `rank`."""
        first = [matrices[0] for matrices in self.parts]
        if sum(matrix.n_cols for matrix in first) <= rank:
            return True
        small = self.column_gram
        if small is None and self.max_steps is None and all(matrix.is_wide for matrix in first):
            small = torch.stack([matrix.row_gram for matrix in first]).sum(0)
        if small is None:
            return False
        scale = torch.where(small.diagonal() > 0, small.diagonal().rsqrt(), 0)
        small, rounding = scale[:, None] * small * scale, 10 * torch.finfo(self.dtype).eps
        # By interlacing, a corner of a large matrix is enough to show a further direction.
        corner = slice(2 * rank + 8)
        if len(small) > 20 * rank and torch.linalg.eigvalsh(small[corner, corner])[-rank - 1] > rounding * len(small):
            return False
        values = torch.linalg.eigvalsh(small).flip(0)
        return bool((values[rank:] <= rounding * values[0]).all())

    def eigenpairs(
        self,
        diagonals: Tensor,
        weights: Tensor | None = None,
        *,
        tol: float = 0.0,
        starts: "Sequence[Gram]" = (),
        lenient: bool = False,
    ) -> Eigenpairs:
        """The k algebraically largest eigenpairs, for `diagonals` (P, F, N) and `weights` (F, A, P).

        The weights are 1 by default, and must be the same in every call. `starts` are other operators over the same
        subjects, whose eigenvectors make a first guess. If `lenient`, the last pair may have the residual of the one
        before it: a centred matrix has rank k - 1, so its last pair lies in the noise and is slow to converge.
        """
        k, eps, tol = self.k, torch.finfo(self.dtype).eps, max(tol, rounding_tolerance(self.dtype))
        if weights is None:
            weights = self.subjects.ones(self.n_sets, 1, len(self.parts))

        def allowed(values: Tensor) -> Tensor:
            sizes = values[..., :k].abs()
            sizes = sizes.maximum(sizes[..., -2:-1]) if lenient else sizes
            return tol * sizes + 4 * eps * sizes[..., :1] + 1e-300

        def first_values(values: Tensor) -> Tensor:
            return pad(values, (0, k + 1 - values.shape[-1]))

        guesses = [gram.latest.expand(self.n_sets, -1, -1) for gram in starts if gram.latest is not None]
        if self.column_gram is not None and weights.shape[1] == 1:
            self._tall = self._tall or TallSolver([x[0] for x in self.parts], self.column_gram, weights[0, 0], k)
            if solved := self._tall.solve(diagonals[:, 0], allowed):
                values, vectors, sums = (part[None, None] for part in solved[:3])
                if solved[3]:
                    return Eigenpairs(first_values(values), vectors, sums, True)
                guesses = [vectors[0]]
        if self._davidson is None:
            start = torch.cat(guesses, dim=1) if guesses else None
            self._davidson = Davidson(self.parts, k, start, self.max_steps or tuning.DAVIDSON_STEPS, weights.shape[1])
        values, vectors, converged = self._davidson.solve(diagonals, weights, allowed)
        self.latest = vectors[:, 0]
        return Eigenpairs(first_values(values), vectors[:, :, :k], None, converged)


def is_tall(n: int, width: int, is_sparse: bool, sharded: bool = False) -> bool:
    """Whether forming AᵀA is cheaper than the products that it saves."""
    if n <= width and not (is_sparse or sharded):
        return False
    return width <= tuning.FEW_COLUMNS or (width <= min(tuning.LARGEST_GRAM, n // 20) and not is_sparse)


class Components(NamedTuple):
    """Principal components, the largest first."""

    variances: Tensor
    """(m,)"""
    axes: Tensor
    """(D, m)"""
    total: Tensor
    """The variance of all the columns together."""


def descending_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix)
    return values.flip(-1), vectors.flip(-1)


def randomized_svd(matrix: DataMatrix, count: int, mean: Tensor | None = None) -> Components:
    """About the `count` leading components of a complete matrix, by subspace iteration (Halko, Martinsson and Tropp).

    The columns have this `mean`, or zero. It is never subtracted from the entries, so sparse data stay sparse. The
    start depends on the columns alone, and so not on the order or the sharding of the rows.
    """
    subjects, width = matrix.subjects, matrix.n_cols
    mean = subjects.zeros(width) if mean is None else mean

    def scores(span: Tensor) -> Tensor:
        return matrix.times(span).sub_((span.double() @ mean).to(matrix.dtype)[:, None])

    span = hashing.matrix(min(count + tuning.OVERSAMPLING, width), width, subjects.device)
    for _ in range(tuning.POWER_ITERATIONS):
        span = torch.linalg.qr(matrix.sum_over_subjects(scores(span)).to(matrix.dtype).T).Q.T
    within = scores(span)
    variances, rotation = descending_eigh(subjects.inner(within, within) / subjects.total)
    total = subjects.mean(matrix.row_norms) - mean.square().sum()
    return Components(variances[:count], span.double().T @ rotation[:, :count], total)


def leading_components(matrix: DataMatrix, count: int, mean: Tensor | None = None) -> Components:
    """As `randomized_svd`, but exact for few columns, where that is as quick."""
    if matrix.n_cols > tuning.FEW_COLUMNS:
        return randomized_svd(matrix, count, mean)
    covariance = column_gram([matrix]) / matrix.subjects.total
    covariance = covariance if mean is None else covariance - mean.outer(mean)
    variances, axes = (part[..., :count].double() for part in descending_eigh(covariance.to(matrix.dtype)))
    return Components(variances, axes, covariance.trace())


def principal_components(matrix: DataMatrix, extra_variance: Tensor) -> Components:
    """Those of centred columns, each with `extra_variance` (D,) of its own, that have more than rounding's variance.

    A very wide matrix is known by its leading components alone.
    """
    subjects = matrix.subjects
    if matrix.n_cols <= min(tuning.LARGEST_GRAM, max(tuning.FEW_COLUMNS, 1.5 * subjects.n_total)):
        covariance = column_gram([matrix]) / subjects.total + extra_variance.diag()
        variances, axes = (part.double() for part in descending_eigh(covariance.to(matrix.dtype)))
        total = covariance.trace()
    else:
        count = min(subjects.n_total, tuning.MOST_COMPONENTS, max(64, (1 << 25) // matrix.n_cols))
        variances, axes, total = randomized_svd(matrix, count)
        variances, total = variances + extra_variance.mean(), total + extra_variance.sum()
    count = int((variances > 1e-5 * variances[0].clamp(min=1e-300)).sum())
    return Components(variances[:count], axes[:, :count], total)


def whitening(covariance: Tensor) -> Tensor:
    """(r, s): a matrix that whitens, with a column for each direction that has more than rounding's variance."""
    values, vectors = torch.linalg.eigh(covariance)
    is_real = values > 1e-5 * values[-1:].clamp(min=1e-300)
    vectors = vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign() if len(values) else vectors
    return (vectors * values.clamp(min=1e-300).rsqrt())[:, is_real]
