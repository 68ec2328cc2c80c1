"""Bi-cross-validation (Owen and Perry, 2009): how well K profiles predict hidden answers of unseen subjects.

K profiles make the expected answers vary in K - 1 dimensions. Those are learned without one fold of subjects, whose
answers are then predicted, a fifth of the items at a time, from their other answers and their covariates.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgom._progress import progress
from torchgom.linalg import hashing
from torchgom.linalg.matrix import observed
from torchgom.selection.correlations import Components, Correlations
from torchgom.selection.standardised import Standardised

WORTH = 0.05
"""A further profile is worth having if it gains this share of what two profiles gain over item means."""
_ITEM_FOLDS = 5
_CELLS, _LEAST_SUBJECTS = 1e6, 4000
"""The subjects that are scored are a sample, with this many values or this many subjects."""
_BEYOND = 3
"""How many components to try beyond those that stand above chance."""
_LEAST_NOISE = 0.05
_TRACE = 0.05
"""What a component within the noise keeps of its variance, so that held-out answers can still speak for it."""


@dataclass(frozen=True)
class ErrorAtK:
    n_profiles: int
    mae: float
    brier: float
    se: float | None = None
    """The standard error, over subjects, of the difference from the least Brier score."""


@dataclass(frozen=True)
class _Factors:
    loadings: Tensor
    """(D, r)."""
    precision: Tensor
    axes: Tensor
    """(response columns, m): the directions in which the responses can be predicted, the best first."""


def error_by_k(data: Standardised) -> list[ErrorAtK]:
    """Errors from K = 1, which is item means, to a few more than stand above chance."""
    for columns in (range(data.width), data.responses):
        whole, limit = data.components(columns, common=True), data.correlations(columns).limit
        if whole.count < limit:  # otherwise the covariates' own components leave the responses no room
            break
    folds, rank = progress(range(data.n_folds), "Held-out error by K"), min(max(whole.count, 1) + _BEYOND, limit)
    models = [_factors(data.correlations(columns, fold), whole, rank, data) for fold in folds]

    subjects, size = data.subjects, models[0].axes.shape[1] + 1
    share = max(_CELLS / data.width, _LEAST_SUBJECTS) / subjects.n_total
    sums, squares = subjects.zeros(2 * size + 1), subjects.zeros(size, size)
    for values, weights, fold in _scored(data, share):
        errors = _errors(values[:, : len(columns)], models[fold], data).double() * weights[:, None]
        sums += errors.sum(0)
        squares += errors[:, :size].T @ errors[:, :size]
    sums, squares = subjects.all_sum(sums), subjects.all_sum(squares)
    brier, mae = (sums[:-1] / sums[-1]).view(2, size)
    best = int(brier.argmin())
    variance = squares.diagonal() - 2 * squares[best] + squares[best, best]
    variance -= (sums[:size] - sums[best]).square() / (min(share, 1) * subjects.n_total)
    table = torch.stack([mae, brier, variance.clamp(min=0).sqrt() / sums[-1]], dim=1)
    return [ErrorAtK(place + 1, *row) for place, row in enumerate(table.tolist())]


def smallest_as_good(errors: list[ErrorAtK]) -> int:
    """The least K within a standard error of the best."""
    best = min(row.brier for row in errors)
    return next(row.n_profiles for row in errors if row.brier - best <= (row.se or 0.0))


def smallest_worth_having(errors: list[ErrorAtK]) -> int:
    """`smallest_as_good`, or less. On a large survey every small dependence passes a standard error."""
    price = WORTH * max(errors[0].brier - errors[:2][-1].brier, 0.0)
    return min(smallest_as_good(errors), min(errors, key=lambda row: row.brier + price * row.n_profiles).n_profiles)


def _scored(data: Standardised, share: float) -> list[tuple[Tensor, Tensor, int]]:
    """The standardised rows and the weights of a share of the subjects, fold by fold."""
    subjects, pieces = data.subjects, []
    for rows in subjects.chunks(data.width, least=512):
        chosen, block = data.sample(rows, share), data.rows(rows)
        weights = subjects.weigh(block.new_ones(len(block)), rows)
        pieces.append((block[chosen], weights[chosen], subjects.positions(rows)[chosen] % data.n_folds))
    values, weights, folds = (torch.cat(piece) for piece in zip(*pieces, strict=True))
    return [(values[folds == fold], weights[folds == fold], fold) for fold in range(data.n_folds)]


def _factors(training: Correlations, whole: Components, rank: int, data: Standardised) -> _Factors:
    """A factor model from the leading components, each shrunk as the spiked covariance model says is best."""
    found = training.like(whole)
    values, vectors = found.values[:rank].clamp(min=0), found.vectors[:, :rank]
    left = (1 - vectors[:, : found.count].square() @ values[: found.count]).clamp(_LEAST_NOISE, 1)
    noise = left.square().sum() / left.sum()
    # Noise alone reaches (1 + √shape)² - 1, where shape is the columns over the subjects.
    shape = (((1 + whole.threshold) ** 0.5 - 1) / training.mean_overlap) ** 2 * left.mean() / noise
    excess = (values / noise - shape).clamp(min=1e-12)
    spike = (excess + (excess.square() - 4 * shape).clamp(min=0).sqrt()) / 2
    loadings = vectors * (noise * ((spike.square() - shape) / (spike + shape)).maximum(_TRACE * spike)).sqrt()
    precision = 1 / (1 - loadings.square().sum(1)).clamp(min=_LEAST_NOISE)
    # The covariates may have factors of their own, so the order is that of the variance explained in the responses.
    told, turn = torch.linalg.eigh((loadings.T * precision) @ loadings)
    explained = loadings[: data.n_responses] @ turn * (told / (1 + told)).clamp(min=0).sqrt()
    return _Factors(loadings, precision, torch.linalg.svd(explained, full_matrices=False).U)


def _errors(values: Tensor, model: _Factors, data: Standardised) -> Tensor:
    """For each subject: the squared errors at each K, then the absolute errors, then the number of answers."""
    variable, loadings, width = data.variable[: data.n_responses], model.loadings, data.n_responses
    sizes = variable.bincount()[variable].to(values.dtype)
    counted, spread = 1 / sizes.clamp(max=2), data.spread[:width].to(values.dtype)  # as in a fold's errors
    place = hashing.keys(torch.arange(int(variable[-1]) + 1, device=values.device), data.seed, 9).argsort()[variable]
    seen, values, rank = observed(values), values.nan_to_num(0), loadings.shape[1]
    weighted = loadings * model.precision[:, None]
    pairs = (weighted[:, :, None] * loadings[:, None]).flatten(1)
    information = seen @ pairs + torch.eye(rank, dtype=values.dtype, device=values.device).flatten()
    pull, onto_axes = values @ weighted, loadings[:width].T @ model.axes
    totals = values.new_zeros(2, len(values), model.axes.shape[1] + 1)
    for fold in range(_ITEM_FOLDS):
        hidden = (place % _ITEM_FOLDS == fold).nonzero()[:, 0]
        asked, misfit = seen[:, hidden], values[:, hidden]
        rest = (information - asked @ pairs[hidden]).unflatten(1, (rank, rank))
        scores = torch.linalg.solve_ex(rest, pull - misfit @ weighted[hidden]).result @ onto_axes
        for k in range(totals.shape[2]):
            if k:
                misfit = torch.addr(misfit, scores[:, k - 1], model.axes[hidden, k - 1], alpha=-1).mul_(asked)
            totals[0, :, k] += misfit.square() @ (counted * spread)[hidden]
            totals[1, :, k] += misfit.abs() @ (counted * spread.sqrt())[hidden]
    return torch.cat([*totals, (seen[:, :width] @ (1 / sizes))[:, None]], dim=1)
