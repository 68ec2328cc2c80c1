"""Algorithm 3 of Xu and Gu: the cross-validation of α, a fold at a time."""

import math

from torchgom._messages import InputError
from torchgom.estimators import completion, spectral
from torchgom.estimators.completion import FactorModel
from torchgom.estimators.methods import Problem
from torchgom.estimators.probabilities import as_probabilities
from torchgom.estimators.subspace import Denoised, Subspace
from torchgom.linalg.gram import GUARDS
from torchgom.selection import grid
from torchgom.selection.folds import Fold

TOLERANCE = 2e-4
"""Eigenvectors this exact move a fold's error by far less than the folds differ."""
_BATCH_CELLS = {"cpu": 1 << 23, "cuda": 1 << 28}


class Sweep:
    """Step s scores fold s % n_folds on the grid of pass s // n_folds. Steps are taken in order."""

    def __init__(self, problem: Problem, finished: list[list[float]]) -> None:
        self.problem, self.settings, self.finished = problem, problem.settings, finished
        given = self.settings.alpha
        self.automatic = not isinstance(given, list)
        self.first_grid = given if isinstance(given, list) else grid.coarse_grid(problem.subspace(1.0))
        self.n_steps = self.settings.n_folds * (1 + self.automatic)
        self._learned: dict[int, tuple[FactorModel | None, Denoised]] = {}

    def alphas(self, step: int) -> list[float]:
        folds = self.settings.n_folds
        return self.first_grid if step < folds else grid.fine_grid(self.first_grid, self.finished[:folds])

    def step(self, step: int) -> list[float]:
        """The fold's MAE at each α of its pass."""
        if step >= len(self.finished):
            self.finished.append(self._score(step % self.settings.n_folds, self.alphas(step), step))
        return self.finished[step]

    def curve(self) -> grid.Curve:
        folds = self.settings.n_folds
        if not self.automatic:
            return grid.one_pass(self.first_grid, self.finished)
        return grid.two_passes(self.first_grid, self.finished[:folds], self.alphas(folds), self.finished[folds:])

    def _score(self, index: int, alphas: list[float], step: int) -> list[float]:
        data, k, settings = self.problem.data, self.problem.k, self.settings
        fold = Fold(data, index, settings.n_folds, settings.seed)
        factors, known = self._learned.pop(index, (None, None))
        if factors is None and self.problem.factors is not None:
            factors = completion.learn(fold.hidden(), k - 1, tol=1e-3)

        errors: dict[float, float] = {}
        if factors is not None and 0 in alphas:  # at α = 0 covariates must not fill gaps either
            alone = fold.training(factors.ignoring_covariates(data.responses.matrix.n_cols))[:1]
            errors |= self._errors(fold, Subspace(alone, k, settings.steps), [0.0])
        subspace = Subspace(fold.training(factors), k, settings.steps, known)
        subspace.forget_parts()
        if step + settings.n_folds < self.n_steps:
            self._learned[index] = factors, subspace.denoised
        errors |= self._errors(fold, subspace, sorted(set(alphas) - set(errors)))
        if not all(map(math.isfinite, errors.values())):
            raise InputError("There are too few responses to cross-validate alpha. Give alpha as one number.")
        return [errors[alpha] for alpha in alphas]

    def _errors(self, fold: Fold, subspace: Subspace, alphas: list[float]) -> dict[float, float]:
        subjects, responses = subspace.subjects, self.problem.data.responses
        n_cols, width = responses.matrix.n_cols, sum(part.n_cols for part in subspace.parts)
        cells = (subspace.k + GUARDS) * (subjects.largest_shard + 4 * width)
        cells += 0 if subspace.gram.columns is None else 4 * width**2
        n_batches = math.ceil(len(alphas) / max(1, _BATCH_CELLS.get(subjects.device.type, 1 << 23) // cells))
        errors = []
        for at in range(n_batches):
            batch = alphas[len(alphas) * at // n_batches : len(alphas) * (at + 1) // n_batches]
            found = spectral.corners(subspace.basis(batch, TOLERANCE), subjects)
            probs = as_probabilities(found.profiles[..., :n_cols], responses.groups, self.settings.eps)
            errors.append(fold.errors(found.memberships, probs))
        return dict(zip(alphas, (error for batch in errors for error in batch.tolist()), strict=True))
