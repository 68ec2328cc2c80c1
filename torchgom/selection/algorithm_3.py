"""Algorithm 3 of Xu and Gu: the held-out error of Algorithm 2, for each fold and each α.

`algorithm_3` is the paper's. `alpha_scores` is the criterion of alpha="auto", which differs in three ways: held-out
responses are gaps rather than zeros, predictions allow for the memberships' noise, and the loss is a proper one.
Neither learns anything from a fold's own responses. A batch of folds, at all values of α, is solved at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.encoding.observations import Observations, Part
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.algorithm_2 import find_simplex, noise_variance
from torchgom.families.family import Signal
from torchgom.families.folds import EntryFold, Fold
from torchgom.linalg import ppca
from torchgom.linalg.eigen import Gram
from torchgom.linalg.heteropca import Denoised, algorithm_1
from torchgom.linalg.matrix import DataMatrix
from torchgom.linalg.ppca import FactorModel
from torchgom.linalg.sparse import SparseMatrix
from torchgom.selection.held_out import Loss, Losses, blends, per_answer, summed_losses


class Candidate(NamedTuple):
    """Covariates as Algorithm 2 would take them, and the values of α to try them at."""

    covariates: Part
    alphas: Sequence[float]
    is_distilled: bool


@dataclass(frozen=True)
class Split:
    """One fold of the responses, and what the rest of them say of any gaps."""

    index: int
    fold: Fold
    factors: FactorModel | None
    scores: Tensor | None
    """Probabilistic PCA of the fold's training responses, and the subjects' factor scores under it."""

    def filled(self, responses: Part) -> DataMatrix:
        if not responses.gaps:
            return responses.matrix
        assert self.factors is not None
        assert self.scores is not None
        return ppca.filled(responses.matrix, self.factors, self.scores)

    def covariates_filled(self, covariates: Part, masked: Part) -> DataMatrix:
        """`masked`, which is `covariates` or its training matrix, with the true gaps filled."""
        if not covariates.gaps:
            return masked.matrix
        assert self.scores is not None
        return ppca.filled(masked.matrix, ppca.regress_on_factors(covariates.matrix, True, self.scores), self.scores)


def split(data: Observations, k: int, settings: Settings, index: int) -> Split:
    """Line 1. Sparse responses are never filled: their means are near zero, so a zero stands for a gap."""
    family = settings.response_family
    fold = family.fold(data.responses, index, settings.n_folds, settings.seed)
    training = family.signal(_training(data, fold)).responses if _needs_factors(data, fold) else None
    if training is None:
        return Split(index, fold, None, None)
    factors = ppca.fit_factors(training.matrix, training.gaps, k - 1, tuning.FOLD_FILLING_TOLERANCE)
    return Split(index, fold, factors, ppca.factor_scores(factors, [training.matrix], [training.gaps]))


def algorithm_3(
    splits: Sequence[Split], candidates: Sequence[Candidate], k: int, settings: Settings, tol: float
) -> Tensor:
    """MAE (folds, values of α), with the candidates end to end. The eigenvectors are exact to `tol`."""
    family, errors = settings.response_family, []
    # Line 5: zero the fold's entries of R and of X, and rescale the rest. Distilled covariates stay whole.
    signals = [family.signal(own.fold.zero_filled()) for own in splits]
    responses = _denoised([own.filled(x.responses) for own, x in zip(splits, signals, strict=True)], k, settings, tol)
    for covariates, alphas, is_distilled in candidates:
        whole = signals[0].beside(covariates)
        folds = (EntryFold(whole, own.index, settings.n_folds, settings.seed, stream=2) for own in splits)
        masked = [whole] * len(splits) if is_distilled else [fold.zero_filled() for fold in folds]
        matrices = [own.covariates_filled(whole, part) for own, part in zip(splits, masked, strict=True)]
        # Line 6: Algorithm 2, and the prediction ΠΘᵀ.
        fits = _fits(responses, _denoised(matrices, k, settings, tol), alphas, signals[0], settings, tol, shrink=False)
        # Line 7: its mean absolute error on the fold.
        losses = _losses(splits, fits, per_answer(family.absolute_error))
        errors.append(torch.stack([own.means(x.fold.subjects)[0] for own, x in zip(losses, splits, strict=True)]))
    return torch.cat(errors, dim=1)


def alpha_scores(
    data: Observations, splits: Sequence[Split], candidates: Sequence[Candidate], k: int, settings: Settings, tol: float
) -> list[list[Losses]]:
    """For each candidate and each fold, the family's proper loss at each α.

    Spectral memberships are not shrunk, so a fit that predicted ΠΘᵀ would gain by washing them out with noise.
    """
    family, results = settings.response_family, []
    signals = [family.signal(_training(data, own.fold)) for own in splits]
    responses = _denoised([own.filled(x.responses) for own, x in zip(splits, signals, strict=True)], k, settings, tol)
    for covariates, alphas, _ in candidates:
        whole = signals[0].beside(covariates)
        matrices = [own.covariates_filled(whole, whole) for own in splits]
        fits = _fits(responses, _denoised(matrices, k, settings, tol), alphas, signals[0], settings, tol, shrink=True)
        results.append(_losses(splits, fits, per_answer(family.loss)))
    return results


def folds_at_once(data: Observations, k: int) -> int:
    """Folds are solved together if they are small, and weigh the subjects alike, as rows with totals do not."""
    subjects, width = data.subjects, sum(part.matrix.n_cols for part in data.parts)
    room = tuning.BATCH_CELLS.get(subjects.device.type, tuning.BATCH_CELLS["cpu"])
    return max(1, room // (subjects.largest_shard * (width + 40 * k))) if data.responses.totals is None else 1


def _training(data: Observations, fold: Fold) -> Part:
    return fold.zero_filled() if isinstance(data.responses.matrix, SparseMatrix) else fold.training


def _needs_factors(data: Observations, fold: Fold) -> bool:
    is_filled = not isinstance(data.responses.matrix, SparseMatrix) and fold.training.gaps
    return is_filled or any(part.gaps for part in data.parts)


def _denoised(matrices: Sequence[DataMatrix], k: int, settings: Settings, tol: float) -> Denoised:
    """Algorithm 1, once for each matrix that differs, and then a solve that leaves the eigenvectors as a start."""
    is_shared = all(matrix is matrices[0] for matrix in matrices)
    max_steps = tuning.FOLD_STEPS * (1 if tol >= tuning.FOLD_TOLERANCE else 10)
    denoised = algorithm_1(Gram([matrices[:1] if is_shared else matrices], k, max_steps), settings.steps, tol)
    if denoised.gram.latest is None:
        denoised.gram.eigenpairs(denoised.noise[None], tol=tol)
    return denoised


def _fits(
    responses: Denoised,
    covariates: Denoised,
    alphas: Sequence[float],
    signal: Signal,
    settings: Settings,
    tol: float,
    *,
    shrink: bool,
) -> tuple[Tensor, Tensor]:
    """Lines 2 to 13 of Algorithm 2 for F folds and A values of α: Π (F, A, K, N) and Θᵀ (F, A, K, D)."""
    subjects, k, n_folds = signal.subjects, responses.gram.k, len(responses.matrices)
    parts = [responses.matrices, (covariates.matrices * n_folds)[:n_folds]]
    noise = torch.stack([responses.noise, covariates.noise.expand(n_folds, -1)])
    weights = subjects.zeros(1).new_tensor([[1.0, alpha] for alpha in alphas]).expand(n_folds, -1, -1)
    gram = Gram(parts, k, responses.gram.max_steps)
    pairs = gram.eigenpairs(noise, weights, tol=tol, starts=[responses.gram, covariates.gram])
    shape, simplex = pairs.vectors.shape[:3], find_simplex(pairs.vectors.flatten(0, 1), signal)
    sums = [x.sum_over_subjects(own.flatten(0, 1)) for x, own in zip(responses.matrices, pairs.vectors, strict=True)]
    means = torch.stack(sums).unflatten(1, shape[1:])
    if shrink:  # of the eigenvalue λ, Nσ² is each response's product with its own noise, which no held-out one shares
        own_noise = subjects.total * noise_variance(responses)[:, None, None]
        means = means * (1 - own_noise / pairs.values[..., :k].clamp(min=1e-300)).clamp(0, 1)[..., None]
    item_probs = signal.item_probs(simplex.readout @ means.flatten(0, 1), settings.eps, simplex.overlap)
    return simplex.memberships.unflatten(0, shape[:2]), item_probs.unflatten(0, shape[:2]).to(gram.dtype)


def _losses(splits: Sequence[Split], fits: tuple[Tensor, Tensor], loss: Loss) -> list[Losses]:
    def of_fold(fold: Fold, memberships: Tensor, item_probs: Tensor) -> Losses:
        pieces = fold.hidden(len(memberships))
        return summed_losses(pieces, lambda hidden: blends(hidden, memberships, item_probs), [loss], fold.subjects)

    return [of_fold(own.fold, *fit) for own, *fit in zip(splits, *fits, strict=True)]
