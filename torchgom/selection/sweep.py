"""Algorithm 3 of Xu and Gu: the cross-validation of α, a fold at a time."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchgom._messages import InputError
from torchgom.encoding.families.fold import Fold
from torchgom.encoding.families.signal import Signal
from torchgom.encoding.scanning import moments
from torchgom.estimators.registry import method_of
from torchgom.estimators.spectral import completion, vertices
from torchgom.estimators.spectral.completion import FactorModel
from torchgom.estimators.spectral.problem import Problem
from torchgom.estimators.spectral.subspace import Denoised, Subspace
from torchgom.linalg.gram import GUARDS
from torchgom.linalg.simplex import onto_simplex
from torchgom.selection import grid
from torchgom.selection.folds import training
from torchgom.selection.narrowing import Narrowed, narrowed

TOLERANCE = 2e-4
"""Eigenvectors this exact move a fold's error by far less than the folds differ."""
_ROUGH_TOLERANCE = 1e-2
_BATCH_CELLS = {"cpu": 1 << 23, "cuda": 1 << 28}


class Sweep:
    """Step s scores fold s % n_folds on the grid of pass s // n_folds. Steps are taken in order."""

    def __init__(self, problem: Problem, finished: list[list[float]]) -> None:
        self.problem, self.settings, self.finished = problem, problem.settings, finished
        given = self.settings.alpha
        # The refinement learns the covariates' weight itself. It needs only a fair start, so its search is rough.
        # A start that the covariates dominate can trap it, so that search stops where all columns weigh alike.
        self.rough = given == "auto" and method_of(self.settings).refines
        self.two_passes = given == "auto" and not self.rough
        self.tolerance = _ROUGH_TOLERANCE if self.rough else TOLERANCE
        if isinstance(given, list):
            self.first_grid = given
        else:
            self.first_grid = grid.rough_grid(self._parity()) if self.rough else grid.coarse_grid(problem.subspace(1.0))
        self.n_steps = self.settings.n_folds * (1 + self.two_passes)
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
        if not self.two_passes:
            curve = grid.one_pass(self.first_grid, self.finished)
            return replace(curve, at_edge=False) if self.rough else curve
        curve = grid.two_passes(self.first_grid, self.finished[:folds], self.alphas(folds), self.finished[folds:])
        return curve.at_most(self._ceiling(min(curve.smoothed)))

    @cached_property
    def _response_moments(self) -> tuple[Tensor, Tensor, Tensor]:
        responses = self.problem.signal.data.responses
        return moments(responses.matrix, responses.gaps)

    def _parity(self) -> float:
        """The α that weighs all columns alike: the ratio of the mean variances."""
        part = self.problem.signal.data.parts[1]
        responses, covariates = (float(x[2].mean()) for x in (self._response_moments, moments(part.matrix, part.gaps)))
        return responses / covariates if min(responses, covariates) > 0 else 1.0

    def _ceiling(self, least_error: float) -> float:
        """The largest α to accept.

        On a short test, pure-noise covariates lower the error by washing the memberships out toward the item means.
        So if no α beats those means, α is held to parity.
        """
        responses = self.problem.signal.data.responses
        if responses.fractional:
            return math.inf
        count, mean, _ = self._response_moments
        sizes = responses.groups.sizes()
        of_means = (count * 2 * mean * (1 - mean) / sizes.clamp(max=2)).sum() / (count / sizes).sum()
        return math.inf if least_error < float(of_means) else self._parity()

    def _score(self, index: int, alphas: list[float], step: int) -> list[float]:
        data, k, settings = self.problem.data, self.problem.k, self.settings
        fold = settings.response_family.fold(data, index, settings.n_folds, settings.seed)
        factors, known = self._learned.pop(index, (None, None))
        if factors is None and self.problem.factors is not None:
            factors = completion.learn(fold.hidden(), k - 1, tol=1e-3)

        errors: dict[float, float] = {}
        if factors is not None and 0 in alphas:  # at α = 0 covariates must not fill gaps either
            signal, alone = training(fold, factors.ignoring_covariates(data.responses.matrix.n_cols))
            errors |= self._errors(fold, signal, Subspace(alone[:1], k, settings.steps, tol=self.tolerance / 4), [0.0])
        signal, parts = training(fold, factors)
        subspace = Subspace(parts, k, settings.steps, known, self.tolerance / 4)
        subspace.forget_parts()
        if step + settings.n_folds < self.n_steps:
            self._learned[index] = factors, subspace.denoised
        errors |= self._errors(fold, signal, subspace, sorted(set(alphas) - set(errors)))
        if not all(map(math.isfinite, errors.values())):
            raise InputError("There are too few responses to cross-validate alpha. Give alpha as one number.")
        return [errors[alpha] for alpha in alphas]

    def _errors(self, fold: Fold, signal: Signal, subspace: Subspace, alphas: list[float]) -> dict[float, float]:
        if not alphas:
            return {}
        if narrow := narrowed(subspace, alphas):
            errors = self._narrow_errors(fold, signal, narrow, alphas)
        else:
            errors = torch.cat(
                [self._batch_errors(fold, signal, subspace, batch) for batch in _batches(subspace, alphas)]
            )
        return dict(zip(alphas, errors.tolist(), strict=True))

    def _batch_errors(self, fold: Fold, signal: Signal, subspace: Subspace, alphas: list[float]) -> Tensor:
        found = vertices.corners(subspace.basis(alphas, self.tolerance), signal)
        probs = signal.item_probs(found.profiles[..., : subspace.parts[0].n_cols], self.settings.eps)
        return fold.errors(lambda rows: found.memberships[..., rows], probs)

    def _narrow_errors(self, fold: Fold, signal: Signal, narrow: Narrowed, alphas: list[float]) -> Tensor:
        """Keep only each α's small matrices, and score them all in one pass."""

        def solve(batch: list[float]) -> tuple[Tensor, Tensor, Tensor]:
            basis = narrow.subspace.basis(batch, self.tolerance)
            found = vertices.corners(basis, signal)
            profiles = found.profiles[..., : len(narrow.response_axes)] @ narrow.response_axes
            return (
                found.inverse.mT @ narrow.linear_map(basis, batch),
                found.inverse.mT @ basis.bias[..., None],
                profiles,
            )

        weights, bias, profiles = map(torch.cat, zip(*map(solve, _batches(narrow.subspace, alphas)), strict=True))
        weights, bias = weights.to(narrow.coordinates.dtype), bias.to(narrow.coordinates.dtype)

        def memberships(rows: slice) -> Tensor:
            flat = torch.addmm(bias.flatten(0, 1), weights.flatten(0, 1), narrow.coordinates[:, rows])
            return onto_simplex(flat.unflatten(0, bias.shape[:2]), 1)

        return fold.errors(memberships, signal.item_probs(profiles, self.settings.eps))


def _batches(subspace: Subspace, alphas: list[float]) -> list[list[float]]:
    """As many values of α at once as a fixed amount of memory allows."""
    subjects, width = subspace.subjects, sum(part.n_cols for part in subspace.parts)
    cells = (subspace.k + GUARDS) * (subjects.largest_shard + 4 * width)
    cells += 0 if subspace.gram.columns is None else 4 * width**2
    count = math.ceil(len(alphas) / max(1, _BATCH_CELLS.get(subjects.device.type, _BATCH_CELLS["cpu"]) // cells))
    return [alphas[len(alphas) * at // count : len(alphas) * (at + 1) // count] for at in range(count)]
