"""Probabilistic PCA (Tipping and Bishop), which fills every gap in this package.

A row is mean + loadings·z + noise, with z standard normal. A gap gets its expected value given the rest of its row.
Unlike zero-filling, that is right however unevenly the entries are missing; unlike unregularised low-rank imputation,
it shrinks a subject with few values toward the average.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom import _tuning as tuning
from torchgom._messages import warn
from torchgom._progress import progress
from torchgom.linalg.eigen import Components, leading_components
from torchgom.linalg.matrix import DataMatrix, matrix_vector, observed, outer, spans, symmetric_inverse, tall_product

_Blocks = Iterable[tuple[slice, Tensor, Tensor]]
"""Chunks of a matrix: their rows, their values with zeros in the gaps, and 1 where there is a value."""


class FactorModel(NamedTuple):
    """Of D columns, with r factors."""

    mean: Tensor
    loadings: Tensor
    """(D, r)"""
    precision: Tensor
    """(D,): one over the noise variance."""

    def to(self, dtype: torch.dtype) -> "FactorModel":
        return FactorModel(*(part.to(dtype) for part in self))

    def columns(self, place: slice | Tensor) -> "FactorModel":
        return FactorModel(*(part[place] for part in self))

    def beside(self, other: "FactorModel") -> "FactorModel":
        """With further columns, which share the factors."""
        return FactorModel(*map(torch.cat, zip(self, other, strict=True)))

    def evidence(self, values: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The natural mean (B, r) and precision (B, r, r) that rows add to the factors' prior.

        `values` (B, D) have zeros in their gaps, and `seen` is 1 elsewhere. One row of `seen` may stand for all.
        """
        rank, weighted = self.loadings.shape[1], self.loadings * self.precision[:, None]
        table = torch.cat([weighted * self.mean[:, None], outer(self.loadings) * self.precision[:, None]], dim=1)
        # A CPU is up to three times as quick on a thin table that is stored by columns.
        sums, natural_mean = seen @ table.T.contiguous().T, values @ weighted.T.contiguous().T
        return natural_mean - sums[:, :rank], sums[:, rank:].unflatten(1, (rank, rank))

    def posterior(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The mean (B, r) and covariance (B, r, r) of the factors, given rows with NaN for gaps."""
        return factor_posterior(*self.evidence(rows.nan_to_num(0), observed(rows)))

    def fill(self, rows: Tensor) -> Tensor:
        return torch.where(rows.isnan(), self.mean + self.posterior(rows)[0] @ self.loadings.T, rows)


def factor_posterior(natural_mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """From `FactorModel.evidence` to `FactorModel.posterior`."""
    prior = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
    covariance = symmetric_inverse(precision + prior)
    return matrix_vector(covariance, natural_mean), covariance


def factor_scores(model: FactorModel, parts: Sequence[DataMatrix], gaps: Sequence[bool]) -> Tensor:
    """(N, r): the factors' posterior means, given the `parts` side by side. A part with no gaps may stay sparse."""
    subjects, dtype, rank = parts[0].subjects, parts[0].dtype, model.loadings.shape[1]
    scores, shared = subjects.zeros(subjects.n, rank, dtype=dtype), subjects.zeros(1, rank, rank, dtype=dtype)
    incomplete = []
    for part, has_gaps, place in zip(parts, gaps, spans(parts), strict=True):
        own = model.columns(place).to(dtype)
        if has_gaps:
            incomplete.append((part, own))
        else:
            weighted = own.loadings.T * own.precision
            scores += part.times(weighted).T - weighted @ own.mean
            shared += weighted @ own.loadings
    for rows in subjects.chunks(sum(part.n_cols for part, _ in incomplete) + rank * rank):
        natural_mean, precision = scores[rows], shared
        for part, own in incomplete:
            block = part.block(rows)
            added_mean, added_precision = own.evidence(block.nan_to_num(0), observed(block))
            natural_mean, precision = natural_mean + added_mean, precision + added_precision
        scores[rows] = factor_posterior(natural_mean, precision)[0]
    return scores


def filled(matrix: DataMatrix, model: FactorModel, scores: Tensor) -> DataMatrix:
    """`matrix` with what the `model` of its columns expects in its gaps, given `factor_scores`."""
    mean, loadings, _ = model.to(matrix.dtype)

    def fill(block: Tensor, rows: slice) -> Tensor:
        gaps = observed(block).neg_().add_(1)
        return gaps.mul_(torch.addmm(mean, scores[rows], loadings.T)).add_(block.nan_to_num(0))

    return matrix.map(fill).resident()


def from_components(components: Components, rank: int) -> tuple[Tensor, Tensor]:
    """The maximum-likelihood loadings (D, rank) and noise variance, for complete data with these components."""
    variances, axes, total = components
    width = len(axes)
    noise = ((total - variances[:rank].sum()) / max(width - rank, 1)).maximum(1e-3 * total / width).clamp(min=1e-30)
    return axes[:, :rank] * (variances[:rank] - noise).relu().sqrt(), noise


def spiked_variance(excess: Tensor, aspect: Tensor | float) -> Tensor:
    """The population's variance along a sample component, by the spiked covariance model (Johnstone; Paul).

    The component's variance is 1 + `excess` times the noise's, and `aspect` is the columns over the subjects. The
    result is in the same units, without the noise. It is 0 within the bulk of the noise's eigenvalues.
    """
    rest = (excess - aspect).clamp(min=1e-12)
    spike = (rest + (rest.square() - 4 * aspect).relu().sqrt()) / 2
    return ((spike.square() - aspect) / (spike + aspect)).relu()


def fit_factors(
    matrix: DataMatrix, gaps: bool, rank: int, tol: float = 0.0, start: FactorModel | None = None
) -> FactorModel:
    """Probabilistic PCA of columns of about unit scale: in closed form if they are complete, and otherwise by EM.

    From a `start` that a sample gave, EM ends once what is left is small beside the sampling error of all the subjects.
    """
    subjects = matrix.subjects
    rank = max(1, min(rank, matrix.n_cols - 1, subjects.n_total - 1))
    if not gaps:
        mean = matrix.column_means()
        loadings, noise = from_components(leading_components(matrix, rank, mean), rank)
        return FactorModel(mean, loadings, (1 / noise).expand_as(mean))

    def split() -> _Blocks:
        return ((rows, block.nan_to_num(0), observed(block)) for rows, block in matrix.blocks())

    kept = list(split()) if matrix.is_small and start is None else None
    model, tol = start or _initial_model(matrix, kept or split(), rank), tol or tuning.FILLING_TOLERANCE
    for iteration in progress(range(tuning.FILLING_ITERATIONS), "Filling gaps"):
        (model, count), old = _em_step(matrix, kept or split(), model), model
        if start is not None and iteration == 0:  # what is left to change reaches a column's mean by the odds of a gap
            odds = float(subjects.total / count.mean() - 1)
            tol = max(tol, tuning.FILLING_ERROR / subjects.total**0.5 / max(odds, 1e-9))
        if _change(old, model) < tol:
            return model
    warn("The model that fills the gaps did not converge, so the result is approximate. Try a smaller n_profiles.")
    return model


def regress_on_factors(matrix: DataMatrix, gaps: bool, scores: Tensor) -> FactorModel:
    """A model of further columns, which had no part in the factors, from their regression on `factor_scores`.

    Since they had no part in the scores, adding the scores' uncertainty would bias the slopes.
    """
    subjects, size = matrix.subjects, scores.shape[1] + 1
    _, mean, variance = matrix.moments(gaps)
    design, products = subjects.zeros(size * size, matrix.n_cols), subjects.zeros(size, matrix.n_cols)
    for rows, block in matrix.blocks():
        first = pad(scores[rows], (1, 0), value=1.0)
        design += subjects.weigh(outer(first).T, rows) @ (observed(block) if gaps else first[:, :1])
        products += subjects.weigh(first.T, rows) @ (block - mean.to(block.dtype)).nan_to_num_(0)
    design = subjects.all_sum(design).T.unflatten(1, (size, size))
    fitted = _intercepts_and_loadings(design, subjects.all_sum(products).T, tuning.COVARIATE_LOADING_PENALTY)
    explained = fitted[:, 1:].square().sum(1)
    shrink = ((1 - tuning.LEAST_RESIDUAL) * variance / explained.clamp(min=1e-300)).clamp(max=1)
    loadings = fitted[:, 1:] * shrink.sqrt()[:, None]
    return FactorModel(mean + fitted[:, 0], loadings, 1 / residual_variance(variance, explained))


def residual_variance(variance: Tensor, explained: Tensor) -> Tensor:
    """What the factors leave of each column's variance. It is never quite zero."""
    return torch.where(variance > 0, (variance - explained).maximum(tuning.LEAST_RESIDUAL * variance), 1)


def fill_covariance(known: Tensor, unknown: Tensor, filled: Tensor, axes: Tensor, momentum: float) -> Tensor:
    """The fixed point of S = known + unknown ∘ ΛΛᵀ, where ΛΛᵀ is the part of S along its r leading `axes` (D, r).

    This fills gaps from second moments alone: `known` holds products of columns with zeros in their gaps, and
    `unknown` the share of each product that is lacking. `filled` is the start.
    """
    before = filled
    for _ in range(tuning.FILLING_ITERATIONS // 15):
        for _ in range(3):
            ahead = torch.lerp(filled, before, -momentum)
            axes = torch.linalg.qr(ahead @ axes).Q
            before, filled = filled, torch.addcmul(known, unknown, axes @ (axes.T @ ahead @ axes) @ axes.T)
        if (filled - before).norm() <= tuning.ROUGH_FILLING_TOLERANCE * filled.norm():
            break
    return filled


def _initial_model(matrix: DataMatrix, blocks: _Blocks, rank: int) -> FactorModel:
    """From the principal components of the data with each gap at its column's mean."""
    subjects, sums = matrix.subjects, matrix.subjects.zeros(2, matrix.n_cols)
    for rows, values, seen in blocks:
        weights = subjects.row_weights(matrix.dtype, rows)
        sums += torch.stack([weights @ seen, weights @ values])
    count, total = subjects.all_sum(sums)
    mean, share = total / count.clamp(min=1e-300), (count + 1) / (subjects.total + 1)
    centre = mean.to(matrix.dtype)
    components = leading_components(matrix.map(lambda block, _: (block - centre).nan_to_num_(0)).resident(), rank)
    loadings, noise = from_components(components, rank)
    floor = 0.1 * noise.sqrt() * components.axes  # EM cannot bring a factor back from zero
    loadings = torch.where(loadings.abs() > floor.abs(), loadings, floor)
    return FactorModel(mean, loadings / (share * share.mean()).sqrt()[:, None], (share.mean() / noise).expand_as(mean))


def _em_step(matrix: DataMatrix, blocks: _Blocks, model: FactorModel) -> tuple[FactorModel, Tensor]:
    """Regress each column on f = (1, z) over its observed entries. Also returns their total weight (D,)."""
    subjects, size, own = matrix.subjects, model.loadings.shape[1] + 1, model.to(matrix.dtype)
    design, products = subjects.zeros(size * size, matrix.n_cols), subjects.zeros(size, matrix.n_cols)
    overall, squares = subjects.zeros(size * size), subjects.zeros(1)
    for rows, values, seen in blocks:
        scores, covariance = factor_posterior(*own.evidence(values, seen))
        first = torch.cat([torch.ones_like(scores.T[:1]), scores.T.contiguous()])
        second = first[:, None] * first
        second[1:, 1:] += covariance.permute(1, 2, 0)
        second = subjects.weigh(second.flatten(0, 1), rows)
        design += tall_product(second, seen)
        products += tall_product(subjects.weigh(first, rows), values)
        overall += second.sum(1)
        squares += subjects.weigh(torch.linalg.vector_norm(values, dim=1).square_(), rows).sum()
    design, products = subjects.all_sum(design).T.unflatten(1, (size, size)), subjects.all_sum(products).T
    overall = subjects.all_sum(overall).view(size, size)

    fitted = _intercepts_and_loadings(design, products, 1 / (model.precision[0] * tuning.LOADING_VARIANCE))
    error = subjects.all_sum(squares) - (fitted * (2 * products - matrix_vector(design, fitted))).sum()
    precision = (design[:, 0, 0].sum() / error).abs().clamp(max=1e4).expand(len(fitted))
    # Parameter expansion: rescaling the factors to mean 0 and covariance I saves most of EM's slow drift.
    centre = overall[0, 1:] / overall[0, 0]
    root = torch.linalg.cholesky_ex(overall[1:, 1:] / overall[0, 0] - centre.outer(centre)).L
    return FactorModel(fitted[:, 0] + fitted[:, 1:] @ centre, fitted[:, 1:] @ root, precision), design[:, 0, 0]


def _intercepts_and_loadings(design: Tensor, products: Tensor, prior_precision: Tensor | float) -> Tensor:
    """(D, 1 + r), from each column's Σ ffᵀ and Σ y f. The loadings have a Gaussian prior."""
    penalty = torch.ones_like(products[0]) * prior_precision
    penalty[0] = 1e-9
    return matrix_vector(symmetric_inverse(design + penalty.diag()), products)


def _change(old: FactorModel, new: FactorModel) -> float:
    """The root mean square move of the fitted values, whatever the rotation of the factors."""
    turn = torch.linalg.svdvals(old.loadings.T @ new.loadings).sum()
    moved = old.loadings.square().sum() + new.loadings.square().sum() - 2 * turn + (old.mean - new.mean).square().sum()
    return float(moved.clamp(min=0) / len(new.mean)) ** 0.5
