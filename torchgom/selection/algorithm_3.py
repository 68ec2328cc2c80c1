"""Algorithm 3 of Xu and Gu: the error of Algorithm 2 on held-out entries, for each fold and each α.

Each fit is judged twice: by the paper's MAE, and by the score that alpha="auto" goes by. Both only rank values of α.
They are of fits to zero-filled data, and the model's own error is in `held_out`. No fit learns anything from its own
fold. A batch of folds, at all values of α, is solved at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.encoding.observations import Observations, Part
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.algorithm_2 import find_simplex, noise_variance
from torchgom.families import Family
from torchgom.families.family import Signal
from torchgom.families.folds import EntryFold, Fold, Hidden
from torchgom.linalg import ppca
from torchgom.linalg.devices import batch_cells
from torchgom.linalg.eigen import Gram
from torchgom.linalg.heteropca import Denoised, algorithm_1
from torchgom.linalg.matrix import DataMatrix
from torchgom.selection.held_out import blends, per_answer, summed_losses


class Candidate(NamedTuple):
    """Covariates as Algorithm 2 would take them, and the values of α to try them at."""

    covariates: Part
    alphas: Sequence[float]
    distilled_on: Denoised | None
    """If they are distilled: Algorithm 1's result for all the responses."""


class Errors(NamedTuple):
    """One fold's, at A values of α."""

    mae: Tensor
    score: Tensor
    """(A,) each."""
    by_subject: Tensor
    """(A, N): each subject's sum of the score's losses."""


def algorithm_3(
    data: Observations, indices: range, candidates: Sequence[Candidate], k: int, settings: Settings, tol: float
) -> list[list[Errors]]:
    """For each candidate, the errors on the folds with these `indices`. The eigenvectors are exact to `tol`."""
    family, n_folds, seed, errors = settings.response_family, settings.n_folds, settings.seed, []

    # Lines 1 and 5: split the entries of R into folds. Zero a fold's entries, and rescale the rest.
    folds = family.folds(data.responses, indices, n_folds, seed)
    training, fillings = [fold.zero_filled() for fold in folds], [_Filling(data, fold, family, k) for fold in folds]
    signals = [family.signal(part) for part in training]
    means = [family.moments(part)[0] if family.has_absolute_error else None for part in training]
    matrices = [filling.responses(signal.responses) for filling, signal in zip(fillings, signals, strict=True)]
    responses = _denoised(matrices, k, settings, tol)

    for covariates, alphas, distilled_on in candidates:
        # The same for X. Distilled covariates are too few to lose any, so they stay whole. Zeros make R noisier, so α
        # is then raised by as much, and stands for the same balance as in a fit to all the data.
        whole, weights = signals[0].beside(covariates), data.subjects.zeros(1).new_tensor([alphas] * len(folds))
        if distilled_on is None:
            masked = [fold.zero_filled() for fold in EntryFold.several(whole, indices, n_folds, seed, stream=2)]
        else:
            noisier = noise_variance(responses) / noise_variance(distilled_on)
            masked, weights = [whole] * len(folds), weights * noisier.nan_to_num(1, 1, 1).clamp(min=1)[:, None]
        matrices = [filling.covariates(whole, part) for filling, part in zip(fillings, masked, strict=True)]

        # Line 6: Algorithm 2, at every α.
        fits = _fits(responses, _denoised(matrices, k, settings, tol), weights, signals, settings, tol)

        # Line 7: the error of ΠΘᵀ on the fold.
        errors.append([_errors(family, *own) for own in zip(folds, means, *fits, strict=True)])
    return errors


def folds_at_once(data: Observations, k: int) -> int:
    """Folds are solved together if they are small."""
    subjects, width = data.subjects, sum(part.matrix.n_cols for part in data.parts)
    return max(1, batch_cells(subjects.device) // (subjects.largest_shard * (width + 40 * k) + 40 * k * width))


class _Filling:
    """Fills the true gaps, by probabilistic PCA of the responses without one fold."""

    def __init__(self, data: Observations, fold: Fold, family: Family, k: int) -> None:
        if any(part.gaps for part in data.parts):
            training = family.signal(fold.training if data.responses.gaps else fold.zero_filled()).responses
            self.factors = ppca.fit_factors(training.matrix, training.gaps, k - 1, tuning.FOLD_FILLING_TOLERANCE)
            self.scores = ppca.factor_scores(self.factors, [training.matrix], [training.gaps])

    def responses(self, masked: Part) -> DataMatrix:
        return ppca.filled(masked.matrix, self.factors, self.scores) if masked.gaps else masked.matrix

    def covariates(self, whole: Part, masked: Part) -> DataMatrix:
        if not whole.gaps:
            return masked.matrix
        return ppca.filled(masked.matrix, ppca.regress_on_factors(whole.matrix, True, self.scores), self.scores)


def _denoised(matrices: Sequence[DataMatrix], k: int, settings: Settings, tol: float) -> Denoised:
    """Algorithm 1, once for each matrix that differs. It leaves its eigenvectors as a start for the next solve."""
    is_shared = all(matrix is matrices[0] for matrix in matrices)
    max_steps = tuning.FOLD_STEPS * (1 if tol >= tuning.FOLD_TOLERANCE else 10)
    denoised = algorithm_1(Gram([matrices[:1] if is_shared else matrices], k, max_steps), settings.steps, tol)
    if denoised.gram.latest is None:
        denoised.gram.eigenpairs(denoised.noise[None], tol=tol)
    return denoised


def _fits(
    responses: Denoised, covariates: Denoised, alphas: Tensor, signals: Sequence[Signal], settings: Settings, tol: float
) -> tuple[Tensor, Tensor]:
    """Lines 2 to 13 of Algorithm 2, for F folds and `alphas` (F, A): Π (F, A, K, N) and Θᵀ (F, A, K, D)."""
    shape, n_folds = alphas.shape, len(alphas)
    parts = [responses.matrices, (covariates.matrices * n_folds)[:n_folds]]
    noise = torch.stack([responses.noise, covariates.noise.expand(n_folds, -1)])
    weights = torch.stack([torch.ones_like(alphas), alphas], 2)
    gram = Gram(parts, responses.gram.k, responses.gram.max_steps)
    vectors = gram.eigenpairs(noise, weights, tol=tol, starts=[responses.gram, covariates.gram]).vectors
    simplex = find_simplex(vectors.flatten(0, 1), signals[0])
    sums = torch.cat([x.sum_over_subjects(own.flatten(0, 1)) for x, own in zip(parts[0], vectors, strict=True)])
    means, overlaps = (
        x.unflatten(0, shape) for x in (simplex.readout @ sums.unflatten(0, (-1, gram.k)), simplex.overlap)
    )
    if signals[0].is_learned:
        by_fold = zip(signals, means, overlaps, strict=True)
        item_probs = torch.stack([signal.item_probs(own, overlap, settings.eps) for signal, own, overlap in by_fold])
    else:
        item_probs = signals[0].item_probs(means, overlaps, settings.eps)
    return simplex.memberships.unflatten(0, shape), item_probs.to(gram.dtype)


def _errors(family: Family, fold: Fold, means: Tensor | None, memberships: Tensor, item_probs: Tensor) -> Errors:
    """The score is the Brier score after calibration: that of m + c (ΠΘᵀ - m), with item means m and the best slope c.

    Spectral memberships are not shrunk, so at c = 1 a fit would gain by washing them out with noise. With the errors
    e = ΠΘᵀ - r and the deviations d = r - m, the score is the mean of (c e - (1 - c) d)².
    A family without an absolute error needs no `means`, and has its own loss for both.
    """
    subjects, size, pieces = fold.subjects, len(memberships), fold.hidden(len(memberships))
    if means is None:
        known = fold.training.known
        losses = summed_losses(
            pieces, lambda x: blends(x, memberships, item_probs, known), [per_answer(family.loss)], subjects
        )
        return Errors(losses.means(subjects)[0], losses.means(subjects)[0], losses.by_subject[0])

    def sums(hidden: Hidden) -> Tensor:
        values, own, root = hidden.piece.values, memberships[..., hidden.piece.lines], hidden.weights.sqrt()
        deviations = (values - means.to(values.dtype)).mul_(root)
        weighted = deviations * root
        products = ((item_probs.flatten(0, 1) @ weighted.T).view_as(own) * own).sum(1) - (weighted * values).sum(1)
        errors = (own.mT @ item_probs).sub_(values).mul_(root)
        squares = torch.linalg.vector_norm(errors, dim=2).square()
        absolute = (errors if hidden.weights is hidden.is_held else errors.mul_(root)).abs_().sum(2)
        of_subjects = (x.sum(1).expand(size, -1) for x in (deviations.square_(), hidden.counts))
        return torch.stack([squares, products, *of_subjects, absolute])

    by_subject = torch.cat([sums(hidden) for hidden in pieces], dim=2)
    ee, ed, dd, count, absolute = totals = subjects.mean(by_subject)
    c = ((dd + ed) / (ee + 2 * ed + dd).clamp(min=1e-300)).clamp(0, 1)
    terms = torch.stack([c * c, 2 * c * (c - 1), (1 - c).square()])
    return Errors(absolute / count, (terms * totals[:3]).sum(0) / count, (terms[..., None] * by_subject[:3]).sum(0))
