"""Ridge regression on the columns of a data matrix, with its penalty set by marginal likelihood."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgom.linalg import hashing
from torchgom.linalg.matrix import DataMatrix, column_gram

_MOST_COLUMNS, _MOST_AXES = 4096, 1024
"""A matrix with more columns than the first, or than it has rows, is regressed on that many leading directions."""
_EXACT_LEVERAGE = 1e10
"""Multiplications beyond which leverage is taken to follow a row's length, if it is small on average."""


@dataclass(frozen=True)
class Regression:
    slopes: Tensor
    """(r, W), for the centred columns."""
    mean: Tensor
    """(r,), of the targets."""
    penalty: Tensor
    evidence: Tensor
    """Twice the log of the marginal likelihood's ratio to that of no slopes. By chance it is above 8 less than one
    time in 400, and 0 half the time.
    """


def whitening(covariance: Tensor) -> Tensor:
    """(r, r), with a row of zeros for each direction that does not vary, and those first."""
    spread, axes = torch.linalg.eigh(covariance)
    return (axes * torch.where(spread > (1e-6 * spread[-1]).clamp(min=1e-30), spread.rsqrt(), 0)).T


class Ridge:
    """The principal axes of a complete matrix, from which a regression at any penalty takes one pass."""

    def __init__(self, matrix: DataMatrix) -> None:
        self.matrix, self.subjects = matrix, matrix.subjects
        subjects, width, n = self.subjects, matrix.n_cols, matrix.subjects.total
        ones = subjects.zeros(1, subjects.n, dtype=matrix.dtype) + 1
        self.centre = matrix.sum_over_subjects(ones)[0] / n
        self.n_effective = n / subjects.mean(subjects.weigh(ones[0]))
        span = None if width <= min(_MOST_COLUMNS, max(256, 1.5 * subjects.n_total)) else _leading_span(matrix)
        narrow = matrix if span is None else DataMatrix.of(matrix.times(span).T, subjects)
        centre = self.centre if span is None else span.double() @ self.centre
        values, axes = torch.linalg.eigh((column_gram([narrow]) - n * centre.outer(centre)).to(matrix.dtype))
        self.values = values.flip(0).double().clamp(min=0)
        """The eigenvalues of the centred XᵀX, descending."""
        self.axes = axes.flip(1).T if span is None else axes.flip(1).T @ span

    def fit(self, targets: Tensor) -> Regression:
        """Regress targets (r, N), which share one penalty once they are whitened."""
        subjects, values, n = self.subjects, self.values, self.subjects.total
        mean = subjects.mean(targets)
        centred = targets - mean.to(targets.dtype)[:, None]
        whiten = whitening(subjects.inner(centred, centred) / n)
        products = (self.matrix.sum_over_subjects(centred).to(self.axes.dtype) @ self.axes.T).double()
        penalties = values[0].clamp(min=1e-300) * torch.logspace(-5, 3, 49, dtype=values.dtype, device=values.device)
        explained = (1 / (values + penalties[:, None])) @ (whiten @ products).square().T / n
        cost = whiten.any(1).sum() * (values / penalties[:, None]).log1p().sum(1)
        evidence, best = (-(self.n_effective - 1) * (1 - explained).clamp(min=1e-6).log().sum(1) - cost).max(0)
        penalty = penalties.index_select(0, best[None])
        slopes = (products / (values + penalty)).to(self.axes.dtype) @ self.axes
        return Regression(slopes.double(), mean, penalty, evidence.clamp(min=0))

    def explained_by(self, slopes: Tensor) -> Tensor:
        """The variance of the columns, summed, that their combination with these slopes (W,) accounts for."""
        shares = (self.axes @ slopes.to(self.axes.dtype)).double().square() * self.values
        return shares @ self.values / (shares.sum() * self.subjects.total).clamp(min=1e-300)

    def left_out(self, fit: Regression, targets: Tensor) -> Tensor:
        """(r, N): what the slopes give for each subject when they are fitted to the other subjects alone."""
        subjects, dtype, n = self.subjects, self.matrix.dtype, self.subjects.total
        slopes, centre, inverse = fit.slopes.to(dtype), self.centre.to(dtype), 1 / (self.values + fit.penalty)
        exact = subjects.n_total * self.axes.numel() <= _EXACT_LEVERAGE or subjects.n_total < 20 * len(self.axes)
        root = self.axes * inverse.sqrt().to(dtype)[:, None] if exact else None
        fitted, lengths = torch.empty_like(targets), subjects.empty(subjects.n, dtype=dtype)
        for rows, block in self.matrix.blocks():
            block = block - centre
            fitted[:, rows] = slopes @ block.T
            lengths[rows] = torch.linalg.vector_norm(block if root is None else block @ root.T, dim=1)
        unit = 1.0 if exact else (self.values @ inverse / self.values.sum()).to(dtype)
        share, own = subjects.weigh(torch.full_like(lengths, 1 / n)), targets - fit.mean.to(dtype)[:, None]
        leverage = (share + subjects.weigh(lengths.square_() * unit)).clamp(max=1 - 1e-5)
        # The last term takes out the others' mean, which would give a subject's own target away.
        return (fitted - leverage * own) / (1 - leverage) + own * (share / (1 - share).clamp(min=1e-5))


def _leading_span(matrix: DataMatrix) -> Tensor:
    """Orthonormal rows (m, W) that span the rows of the matrix, or if those are too many their leading directions."""
    subjects = matrix.subjects
    count = min(subjects.n_total, _MOST_AXES, max(64, (1 << 25) // matrix.n_cols))
    keys = hashing.keys(torch.arange(count, device=subjects.device), 7)[:, None]
    vectors = hashing.uniform(keys * hashing.keys(subjects.positions(), 8), matrix.dtype) - 0.5
    span = torch.linalg.qr(matrix.sum_over_subjects(vectors).to(matrix.dtype).T).Q.T
    if count < subjects.n_total:
        span = torch.linalg.qr(matrix.sum_over_subjects(matrix.times(span)).to(matrix.dtype).T).Q.T
    return span
