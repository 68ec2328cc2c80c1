"""Filling gaps, so that the paper's estimator sees a complete matrix.

Memberships vary in K - 1 dimensions, so a row is about mean + loadings·z + noise. A gap gets its expected value given
the rest of its row. Unlike zero-filling, that is right however unevenly the entries are missing; unlike unregularised
low-rank imputation, it shrinks a subject with few answers toward the average.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgom._messages import warn
from torchgom._progress import progress
from torchgom.encoding.observations import Observations
from torchgom.encoding.scanning import moments
from torchgom.linalg.gram import Gram
from torchgom.linalg.matrix import DataMatrix, observed, outer, spans

MAX_ITERATIONS = 500
_LOADING_VARIANCE = 0.03
"""A weak prior on the loadings of responses, which matters only for items that few subjects answered."""


@dataclass(frozen=True)
class FactorModel:
    """A Gaussian model of the response columns followed by the covariate columns."""

    mean: Tensor
    loadings: Tensor
    """(D, K - 1), for standard normal factors."""
    precision: Tensor
    """(D,): one over the noise variance. Zero for covariates that must not inform the result."""
    fallback_precision: Tensor
    """(D,): used instead for a subject with no response at all."""

    def to(self, dtype: torch.dtype) -> "FactorModel":
        return FactorModel(*(value.to(dtype) for value in vars(self).values()))

    def ignoring_covariates(self, n_responses: int) -> "FactorModel":
        precision = self.precision.clone()
        precision[n_responses:] = 0
        return replace(self, precision=precision)

    def posterior(self, rows: Tensor, n_responses: int) -> tuple[Tensor, Tensor]:
        """The mean (B, r) and covariance (B, r, r) of the factors."""
        seen, centred, rank = observed(rows), (rows - self.mean).nan_to_num(0), self.loadings.shape[1]
        terms = torch.cat([self.loadings, outer(self.loadings)], dim=1).T

        def sums(precision: Tensor, columns: slice) -> Tensor:
            weighted = (terms * precision)[:, columns]
            return torch.cat([weighted[:rank] @ centred[:, columns].T, weighted[rank:] @ seen[:, columns].T])

        found = sums(self.precision, slice(None))
        if n_responses < len(self.mean):
            silent = 1 - seen[:, :n_responses].amax(1)
            found = found + silent * sums(self.fallback_precision - self.precision, slice(n_responses, None))
        prior = torch.eye(rank, dtype=rows.dtype, device=rows.device)
        covariance = torch.linalg.inv_ex(found[rank:].T.unflatten(1, (rank, rank)) + prior).inverse
        return (covariance * found[:rank].T[:, None]).sum(-1), covariance

    def fill(self, rows: Tensor, n_responses: int) -> Tensor:
        factors, _ = self.posterior(rows, n_responses)
        return torch.where(rows.isnan(), self.mean + factors @ self.loadings.T, rows)


def expected(data: Observations, model: FactorModel) -> list[DataMatrix]:
    """The value that the model expects for every entry of each part, given the entry's row."""
    subjects, parts = data.subjects, [part.matrix for part in data.parts]
    model = model.to(parts[0].dtype)
    factors = subjects.empty(subjects.n, model.loadings.shape[1], dtype=parts[0].dtype)
    for rows in subjects.chunks(len(model.mean)):
        factors[rows] = model.posterior(torch.cat([part.block(rows) for part in parts], dim=1), parts[0].n_cols)[0]

    def of(part: DataMatrix, mean: Tensor, loadings: Tensor) -> DataMatrix:
        return DataMatrix(subjects, part.n_cols, part.dtype, lambda rows: torch.addmm(mean, factors[rows], loadings.T))

    return [of(part, model.mean[at], model.loadings[at]) for part, at in zip(parts, spans(parts), strict=True)]


def filled(matrix: DataMatrix, values: DataMatrix) -> DataMatrix:
    """`matrix` with `values` in its gaps."""
    return matrix.map(lambda block, rows: block.nan_to_num(0).addcmul_(1 - observed(block), values.block(rows)))


def complete(data: Observations, model: FactorModel | None) -> list[DataMatrix]:
    if model is None:
        return [part.matrix for part in data.parts]
    pairs = zip(data.parts, expected(data, model), strict=True)
    return [filled(part.matrix, values).resident() if part.gaps else part.matrix for part, values in pairs]


def learn(data: Observations, rank: int, tol: float = 1e-4, start: FactorModel | None = None) -> FactorModel:
    """Probabilistic PCA of the responses by EM; the covariates are then regressed on its factors.

    Covariates do not shape the factors here, so uninformative ones cannot spoil what is filled in.
    """
    responses = data.responses.matrix
    model = start or _start(responses, max(1, min(rank, responses.n_cols - 1, data.subjects.n_total - 1)))
    for _ in progress(range(MAX_ITERATIONS), "Filling gaps"):
        model, old = _em_step(responses, model), model
        if _change(old, model) < tol:
            break
    else:
        warn("The model that fills the gaps did not converge, so the result is approximate. Try a smaller n_profiles.")
    return with_covariates(data, model)


def adapted(responses: DataMatrix, model: FactorModel, steps: int) -> FactorModel:
    """A model of similar responses, after a few steps of EM on these."""
    for _ in range(steps):
        model = _em_step(responses, model)
    return model


def implied(data: Observations, profiles: Tensor, memberships: Tensor, variances: Tensor | None) -> FactorModel:
    """The model that a fit to complete data implies, for filling the gaps of new subjects."""
    subjects, responses = data.subjects, data.responses.matrix
    centre = subjects.mean(memberships)
    spread, axes = torch.linalg.eigh(subjects.inner(memberships, memberships) / subjects.total - centre.outer(centre))
    mean, loadings = profiles @ centre, profiles @ (axes * spread.clamp(min=0).sqrt())[:, 1:]
    explained, width = loadings.square().sum(1), responses.n_cols
    noise = (subjects.mean(responses.row_norms) - (mean.square() + explained)[:width].sum()) / width
    noise = noise.clamp(min=1e-4).expand(width)
    if variances is not None:
        noise = torch.cat([noise, _residual(variances, explained[width:])])
    return FactorModel(mean, loadings, 1 / noise, 1 / noise)


def _residual(variances: Tensor, explained: Tensor) -> Tensor:
    return torch.where(variances > 0, (variances - explained).maximum(0.02 * variances), 1)


def _start(responses: DataMatrix, rank: int) -> FactorModel:
    subjects = responses.subjects
    count, mean, variance = moments(responses, gaps=True)
    centre = mean.to(responses.dtype)
    gram = Gram([responses.map(lambda block, _: (block - centre).nan_to_num_(0)).resident()])
    pairs = gram.eigenpairs(subjects.zeros(1, subjects.n, dtype=gram.dtype), rank, tol=1e-3)
    sums = gram.sums(pairs.vectors) if pairs.sums is None else pairs.sums
    precision = (count.sum() / (count @ variance).clamp(min=1e-12)).expand(len(mean))
    return FactorModel(mean, sums[0].T / (count[:, None] + 1).sqrt(), precision, precision)


def _regression(responses: DataMatrix, target: DataMatrix, model: FactorModel) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Sums for regressing each column of `target` on f = (1, z), over its observed entries.

    They are Σ E[ffᵀ], Σ y E[f] and Σ y² by column, and Σ E[ffᵀ] over all subjects. Where the target is not the
    responses, z is its posterior mean: the target had no part in that, so adding its uncertainty would bias the slopes.
    """
    subjects, size = responses.subjects, model.loadings.shape[1] + 1
    model = model.to(responses.dtype)
    by_column, overall = subjects.zeros(target.n_cols, size * size + size + 1), subjects.zeros(size * size)
    for rows, block in responses.blocks():
        factors, covariance = model.posterior(block, responses.n_cols)
        first = torch.nn.functional.pad(factors, (1, 0), value=1.0)
        second = first[:, :, None] * first[:, None]
        if target is responses:
            second[:, 1:, 1:] += covariance
        else:
            block = target.block(rows)
        weights = subjects.weigh(block.new_ones(len(block)), rows)
        second, values = second.flatten(1) * weights[:, None], block.nan_to_num(0)
        by_column[:, : size * size] += (second.T @ observed(block)).T
        by_column[:, size * size : -1] += ((first.T * weights) @ values).T
        by_column[:, -1] += weights @ values.square_()
        overall += second.sum(0)
    by_column = subjects.all_sum(by_column)
    design = by_column[:, : size * size].unflatten(1, (size, size))
    return design, by_column[:, size * size : -1], by_column[:, -1], subjects.all_sum(overall).view(size, size)


def _solve(design: Tensor, moments: Tensor, ridge: Tensor | float) -> Tensor:
    penalty = torch.ones_like(moments[0]) * ridge
    penalty[0] = 1e-9
    return torch.linalg.solve_ex(design + penalty.diag(), moments).result


def _em_step(responses: DataMatrix, model: FactorModel) -> FactorModel:
    design, products, squares, overall = _regression(responses, responses, model)
    fitted = _solve(design, products, 1 / (model.precision[0] * _LOADING_VARIANCE))
    errors = squares - 2 * (fitted * products).sum(1) + (fitted[:, None] @ design @ fitted[..., None])[:, 0, 0]
    precision = (design[:, 0, 0].sum() / errors.sum()).abs().clamp(max=1e4).expand(len(fitted))
    # Parameter expansion: rescaling the factors to mean 0 and covariance I saves most of EM's slow drift.
    centre = overall[0, 1:] / overall[0, 0]
    spread, axes = torch.linalg.eigh(overall[1:, 1:] / overall[0, 0] - centre.outer(centre))
    root = axes * spread.clamp(min=0).sqrt()
    return FactorModel(fitted[:, 0] + fitted[:, 1:] @ centre, fitted[:, 1:] @ root, precision, precision)


def _change(old: FactorModel, new: FactorModel) -> float:
    """The root mean square move of the fitted probabilities, whatever the rotation of the factors."""
    turn = torch.linalg.svdvals(old.loadings.T @ new.loadings).sum()
    moved = old.loadings.square().sum() + new.loadings.square().sum() - 2 * turn + (old.mean - new.mean).square().sum()
    return float(moved.clamp(min=0) / len(new.mean)) ** 0.5


def with_covariates(data: Observations, model: FactorModel) -> FactorModel:
    """A model of the responses, extended to any covariates."""
    if data.covariates is None:
        return model
    responses, covariates = data.responses.matrix, data.covariates.matrix
    _, _, variance = moments(covariates, gaps=True)
    design, products, _, _ = _regression(responses, covariates, model)
    fitted = _solve(design, products, 2.0)
    explained = fitted[:, 1:].square().sum(1)
    shrink = (0.98 * variance / explained.clamp(min=1e-300)).clamp(max=1)
    precision = torch.cat([model.precision, 1 / _residual(variance, explained)])
    loadings = torch.cat([model.loadings, fitted[:, 1:] * shrink.sqrt()[:, None]])
    return FactorModel(torch.cat([model.mean, fitted[:, 0]]), loadings, precision, precision)
