"""Ridge regression on principal components, with the shrinkage of each chosen by marginal likelihood.

A component's coefficient has a Gaussian prior whose variance rises with the component's own. That spans least squares,
ordinary ridge regression, and keeping only the leading components.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.linalg.eigen import Components
from torchgom.linalg.matrix import DataMatrix, observed, outer


class Ridge(NamedTuple):
    """A regression of d targets on the m components of W columns."""

    components: Components
    slopes: Tensor
    """(m, d), on the components scaled to unit variance."""
    shrinkage: Tensor
    """(m,): the share of each least-squares slope that is kept."""
    log_bayes_factor: float
    """Averaged over the grid of priors, against no slopes at all."""

    @property
    def basis(self) -> Tensor:
        """(W, m): takes a row to its components, scaled to unit variance."""
        return self.components.axes * self.components.variances.rsqrt()

    @property
    def coefficients(self) -> Tensor:
        """(W, d)"""
        return self.basis @ self.slopes


def fit_ridge(components: Components, covariance: Tensor, n: float) -> Ridge:
    """Regress d targets of mean 0 and unit covariance on W columns, given their `covariance` (W, d) in `n` subjects.

    A slope's prior variance is g / (1 + (λ / variance)^γ) times its sampling variance, with the best g, λ and γ of a
    grid. Half of the prior belief goes to the paper's model, in which only the first d components matter.
    """
    variances, size = components.variances, covariance.shape[1]
    ridge = Ridge(components, variances.new_zeros(len(variances), size), torch.zeros_like(variances), 0.0)
    if not ridge.slopes.numel():
        return ridge
    least_squares = ridge.basis.T @ covariance
    like: dict[str, Any] = {"device": variances.device, "dtype": variances.dtype}
    knees, powers = variances[0] * torch.logspace(-5, 1, 19, **like), variances.new_tensor([1, 2, 6])
    shapes = 1 / (1 + (knees[:, None] / variances) ** powers[:, None, None]).flatten(0, 1)
    shapes = torch.cat([(variances >= variances[:size].min())[None], shapes])
    sizes = n * torch.logspace(-4, 1, 21, **like)
    # For each prior of the grid, the share of each least-squares slope that it takes away, and then its log.
    lost = (sizes[:, None] * (shapes / shapes[:, :1])[:, None]).flatten(0, 1).add_(1).reciprocal_()
    squares = least_squares.square().mean(1)
    unexplained = (1 - squares.sum() + lost @ squares).clamp(min=1e-6)
    log_factors = size / 2 * (lost.log_().sum(1) - (n - 1) * unexplained.log())
    log_factors[len(sizes) :] -= math.log(len(shapes) - 1)
    log_bayes_factor = float(log_factors.logsumexp(0)) - math.log(2 * len(sizes))
    shrinkage = -lost[log_factors.argmax()].expm1()
    return Ridge(components, shrinkage[:, None] * least_squares, shrinkage, log_bayes_factor)


class LeaveOneOut:
    """What a regression would predict for each of its own subjects, had it been fitted without that subject.

    Leaving a subject out turns the predictions within their own span, which changes nothing that they are used for,
    and out of it. Only the second is corrected.
    """

    def __init__(self, ridge: Ridge, matrix: DataMatrix, unit: Tensor) -> None:
        """The rows to come are those of the regression's `matrix`, over `unit`."""
        subjects, dtype, basis = matrix.subjects, matrix.dtype, ridge.basis * unit
        shares, span = ridge.shrinkage / subjects.total, torch.linalg.qr(ridge.slopes).Q
        used = ridge.shrinkage > 1e-3 * ridge.shrinkage.max() if len(shares) > tuning.FEW_COLUMNS else slice(None)
        self._root = (basis * shares.sqrt())[:, used].to(dtype)
        self._within = torch.cat([basis @ span, basis @ (shares[:, None] * span)], dim=1).to(dtype)
        # Where it is costly and small on average, leverage is taken to follow a row's squared length.
        costly = subjects.n_total * self._root.numel() > tuning.EXACT_LEVERAGE_PRODUCTS
        is_small = subjects.n_total > 20 * self._root.shape[1]
        self._by_length = (shares.sum() * unit**2 / ridge.components.total).to(dtype) if costly and is_small else None

    def correction(self, rows: Tensor, residuals: Tensor, weights: Tensor | float) -> Tensor:
        """(B, d): what to take off the predictions for `rows` (B, W), which have these `residuals` and `weights`."""
        lengths = torch.linalg.vector_norm(rows @ self._root if self._by_length is None else rows, dim=1).square()
        leverage = weights * (lengths if self._by_length is None else lengths * self._by_length)
        first, second = (self._within.T @ rows.T).chunk(2)
        outward = leverage - weights * (first * second).sum(0)
        return (outward / (1 - leverage.clamp(max=0.99)))[:, None] * residuals


def regress_columns(matrix: DataMatrix, design: Tensor) -> Tensor:
    """(W, K): weighted least squares, with no penalty, of each column's observed values on the `design` (N, K)."""
    subjects, k = matrix.subjects, design.shape[1]
    squares, products = (subjects.zeros(matrix.n_cols, size) for size in (k * k, k))
    for rows in subjects.chunks(2 * matrix.n_cols + k * k):
        block, own = matrix.block(rows).double(), design[rows].double()
        seen = subjects.weigh(observed(block).T, rows)
        squares += seen @ outer(own)
        products += (seen * block.T.nan_to_num()) @ own
    inverse = torch.linalg.pinv(subjects.all_sum(squares).unflatten(1, (k, k)), hermitian=True)
    return (inverse * subjects.all_sum(products)[:, None]).sum(2)
