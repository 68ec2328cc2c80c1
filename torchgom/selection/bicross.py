"""Bi-cross-validation (Owen and Perry, 2009): how well K - 1 factors predict hidden answers of unseen subjects.

K profiles make the expected answers vary in K - 1 dimensions. Those are learned without one fold of subjects, whose
answers are then predicted, a fifth of the items at a time, from their other answers and their covariates. The errors
are those of this factor model, whatever the estimator.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._progress import progress
from torchgom.families import Family
from torchgom.families.folds import Hidden
from torchgom.linalg import hashing
from torchgom.linalg.matrix import observed
from torchgom.linalg.ppca import FactorModel, factor_posterior, spiked_variance
from torchgom.linalg.subjects import Subjects
from torchgom.linalg.tiles import Piece
from torchgom.selection.correlations import Correlations, CountedComponents, Standardised
from torchgom.selection.held_out import per_answer, summed_losses


@dataclass(frozen=True)
class ErrorAtK:
    n_profiles: int
    mae: float
    brier: float
    se: float | None = None
    """The standard error, over subjects, of the difference from the least Brier score."""


@dataclass(frozen=True)
class _Factors:
    factors: FactorModel
    axes: Tensor
    """(response columns, m): the directions in which the responses can be predicted, the best first."""


def error_by_k(data: Standardised) -> list[ErrorAtK]:
    """Errors from K = 1, which is item means, to a few more than stand above chance."""
    for columns in (range(data.width), data.responses):
        whole, limit = data.components(columns, common=True), data.correlations(columns).limit
        if whole.count < limit:  # otherwise the covariates' own components leave the responses no room
            break
    folds, rank = (
        progress(range(data.n_folds), "Held-out error by K"),
        min(max(whole.count, 1) + tuning.COMPONENTS_BEYOND, limit),
    )
    models = [_factors(data.correlations(columns, fold), whole, rank, data) for fold in folds]

    subjects, size = data.subjects, models[0].axes.shape[1] + 1
    share = max(tuning.CHEAP_REFIT / data.width, 2 * tuning.LEAST_SAMPLE) / subjects.n_total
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


def smallest_that_gains(errors: list[ErrorAtK]) -> int:
    """`smallest_as_good`, or less. On a large survey every small dependence passes a standard error."""
    price = tuning.LEAST_GAIN_A_PROFILE * max(errors[0].brier - errors[:2][-1].brier, 0.0)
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


def _factors(training: Correlations, whole: CountedComponents, rank: int, data: Standardised) -> _Factors:
    """A factor model from the leading components, each shrunk as the spiked covariance model says is best."""
    leading = training.like(whole)
    values, vectors = leading.values[:rank].clamp(min=0), leading.vectors[:, :rank]
    left = (1 - vectors[:, : leading.count].square() @ values[: leading.count]).clamp(tuning.LEAST_COLUMN_NOISE, 1)
    noise = left.square().sum() / left.sum()
    # Noise alone reaches (1 + √shape)² - 1, where shape is the columns over the subjects.
    shape = (((1 + whole.threshold) ** 0.5 - 1) / training.mean_overlap) ** 2 * left.mean() / noise
    excess = values / noise
    loadings = (
        vectors * (noise * spiked_variance(excess, shape).maximum(tuning.WEAK_COMPONENT * (excess - shape) / 2)).sqrt()
    )
    precision = 1 / (1 - loadings.square().sum(1)).clamp(min=tuning.LEAST_COLUMN_NOISE)
    # The covariates may have factors of their own, so the order is that of the variance explained in the responses.
    information, turn = torch.linalg.eigh((loadings.T * precision) @ loadings)
    explained = loadings[: data.n_responses] @ turn * (information / (1 + information)).clamp(min=0).sqrt()
    return _Factors(FactorModel(0 * precision, loadings, precision), torch.linalg.svd(explained, full_matrices=False).U)


def _errors(values: Tensor, model: _Factors, data: Standardised) -> Tensor:
    """For each subject: the squared errors at each K, then the absolute errors, then the number of answers."""
    variable, factors, subjects = data.variable[: data.n_responses], model.factors, Subjects(len(values), values.device)
    sizes, sd = variable.bincount()[variable].to(values.dtype), data.variance[: len(variable)].sqrt().to(values.dtype)
    place = hashing.keys(torch.arange(int(variable[-1]) + 1, device=values.device), data.seed, 9).argsort()[variable]
    seen, values = observed(values), values.nan_to_num(0)
    natural_mean, precision = factors.evidence(values, seen)
    onto_axes = factors.loadings[: len(variable)].T @ model.axes

    def pieces() -> Iterator[Hidden]:
        for fold in range(tuning.ITEM_FOLDS):
            columns = (place % tuning.ITEM_FOLDS == fold).nonzero()[:, 0]
            for rows in subjects.chunks(len(columns) * onto_axes.shape[1] // 2):
                piece, is_held = Piece(rows, columns, values[rows, columns] * sd[columns]), seen[rows, columns]
                yield Hidden(piece, is_held, is_held / sizes[columns].clamp(max=2), is_held / sizes[columns])

    def predict(hidden: Hidden) -> Tensor:
        rows, columns = hidden.piece.lines, hidden.piece.places
        own_mean, own_precision = factors.columns(columns).evidence(values[rows, columns], hidden.is_held)
        scores = factor_posterior(natural_mean[rows] - own_mean, precision[rows] - own_precision)[0] @ onto_axes
        predicted = values.new_zeros(1 + scores.shape[1], *hidden.is_held.shape)
        for k, (score, axis) in enumerate(zip(scores.T, model.axes[columns].T * sd[columns], strict=True)):
            torch.addr(predicted[k], score, axis, out=predicted[k + 1])
        return predicted

    if not len(values):
        return values.new_zeros(0, 2 * onto_axes.shape[1] + 3)
    kinds = [per_answer(Family.loss), per_answer(Family.absolute_error)]
    losses = summed_losses(pieces(), predict, kinds, subjects)
    return torch.cat([losses.by_subject.flatten(0, 1), losses.counts[None]]).T
