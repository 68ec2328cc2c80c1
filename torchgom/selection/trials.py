"""Spectral fits without each of several folds, at many values of α, solved together and scored on their folds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchgom.encoding.families.entry_fold import EntryMask
from torchgom.encoding.families.fold import Fold
from torchgom.encoding.observations import Observations, Part
from torchgom.estimators.spectral import completion, vertices
from torchgom.estimators.spectral.completion import FactorModel
from torchgom.estimators.spectral.problem import Problem
from torchgom.estimators.spectral.subspace import noise_variance
from torchgom.linalg.matrix import DataMatrix
from torchgom.linalg.shared_basis import Denoised, denoised, denoised_exactly, joint_eigenvectors

BATCH_CELLS = {"cpu": 1 << 23, "cuda": 1 << 27}
"""Entries that a batch of folds, or of their eigenvectors, may hold."""


@dataclass(frozen=True)
class Trial:
    """A values of α, fitted without one fold."""

    fold: Fold
    memberships: Tensor
    """(A, K, N)."""
    probs: Tensor
    """(A, K, D)."""

    def only(self, at: int) -> "Trial":
        return Trial(self.fold, self.memberships[at : at + 1], self.probs[at : at + 1])

    def errors(self, *, brier: bool = False) -> Tensor:
        return self.fold.errors(lambda rows: self.memberships[..., rows], self.probs, brier=brier)

    def subject_scores(self) -> tuple[Tensor, Tensor]:
        return self.fold.subject_scores(self.memberships, self.probs)


def batch_cells(device: torch.device) -> int:
    return BATCH_CELLS.get(device.type, BATCH_CELLS["cpu"])


def folds_at_once(problem: Problem) -> int:
    """Folds are solved together if they are small, and weigh the subjects alike."""
    subjects, width = problem.data.subjects, sum(part.matrix.n_cols for part in problem.data.parts)
    if problem.signal.data.subjects is not subjects:
        return 1
    return max(1, batch_cells(subjects.device) // (subjects.largest_shard * (width + 40 * problem.k)))


class Trials:
    """`factors` fills the gaps, from each fold's training entries alone. Eigenvectors are exact to `tol`.

    Holding out responses makes them noisier, so each α is raised by as much, and stands for the same balance as in a
    fit to all the data. Algorithm 3 `as_published` holds out covariates too, and leaves α as it is.
    """

    def __init__(
        self,
        problem: Problem,
        indices: Sequence[int],
        tol: float,
        factors: FactorModel | None = None,
        *,
        as_published: bool = False,
    ) -> None:
        self.problem, self.indices, self._factors, self.as_published = problem, indices, factors, as_published
        self.tol = tol / 50 if as_published else tol
        self.settings = settings = problem.settings
        data = problem.data.without_covariates()
        self.folds = [settings.response_family.fold(data, at, settings.n_folds, settings.seed) for at in indices]
        self.signals = [fold.training() for fold in self.folds]
        self.subjects = self.signals[0].data.subjects

    def alone(self) -> list[Trial]:
        """α = 0."""
        return self._trials(self._responses, self._responses.vectors[:, None, : self.problem.k])

    def beside(self, covariates: Part, alphas: Sequence[float]) -> list[Trial]:
        problem, settings, part = self.problem, self.settings, self.signals[0].beside(covariates)
        first, seen, others = self._responses, [part] * len(self.folds), [part.matrix] * len(self.folds)
        if self.as_published:
            masks = [EntryMask(part, at, settings.n_folds, settings.seed, stream=2) for at in self.indices]
            others = [mask.thinned().resident() for mask in masks]
            seen = [replace(part, matrix=mask.hidden()) for mask in masks] if self._has_gaps(part) else seen
        if self._has_gaps(part):
            model = completion.with_covariates(
                Observations(problem.responses, problem.signal.beside(covariates)), self.factors
            )
            values = [completion.expected(self._hidden(at, own), model) for at, own in enumerate(seen)]
            if problem.responses.gaps:
                first = self._denoised(self._filled([own[0] for own in values]))
            if part.gaps:
                others = [completion.filled(x, own[1]).resident() for x, own in zip(others, values, strict=True)]
        weights = self.subjects.zeros(1).new_tensor([alphas]).expand(len(others), -1)
        weights = weights if self.as_published else weights * self._inflation[:, None]
        space, coordinates = joint_eigenvectors(first, self._denoised(others), weights, self.tol)
        return self._trials(first, space.vectors(coordinates))

    @property
    def factors(self) -> FactorModel:
        return self._factors or self.problem.factors

    def _has_gaps(self, covariates: Part) -> bool:
        return covariates.gaps or self.problem.responses.gaps

    def _hidden(self, at: int, covariates: Part | None) -> Observations:
        return Observations(self.settings.response_family.signal(self.folds[at].hidden()).data.responses, covariates)

    @cached_property
    def _responses(self) -> Denoised:
        if not self.problem.responses.gaps:
            return self._denoised([signal.data.responses.matrix.resident() for signal in self.signals])
        values = [completion.expected(self._hidden(at, None), self.factors)[0] for at in range(len(self.folds))]
        return self._denoised(self._filled(values))

    @cached_property
    def _inflation(self) -> Tensor:
        pairs = zip(self._responses.matrices, self._responses.values, strict=True)
        return torch.stack([noise_variance(*pair) for pair in pairs]) / max(self.problem.noise, 1e-300)

    def _filled(self, values: Sequence[DataMatrix]) -> list[DataMatrix]:
        pairs = zip(self.signals, values, strict=True)
        return [completion.filled(signal.data.responses.matrix, own).resident() for signal, own in pairs]

    def _denoised(self, matrices: Sequence[DataMatrix]) -> Denoised:
        return (denoised_exactly if self.as_published else denoised)(
            matrices, self.problem.k, self.settings.steps, self.tol
        )

    def _trials(self, responses: Denoised, vectors: Tensor) -> list[Trial]:
        """From the eigenvectors (F, A, K, N)."""
        shape = vectors.shape[:2]
        found = vertices.corners(vectors.flatten(0, 1), self.signals[0])
        memberships, readout = found.memberships.unflatten(0, shape), found.readout.unflatten(0, shape)
        sums = [x.sum_over_subjects(own.flatten(0, 1)) for x, own in zip(responses.matrices, vectors, strict=True)]
        profiles = readout @ torch.stack(sums).unflatten(1, vectors.shape[1:3])
        probs = self.signals[0].item_probs(profiles.flatten(0, 1), self.settings.eps, found.overlap)
        return [Trial(*own) for own in zip(self.folds, memberships, probs.unflatten(0, shape), strict=True)]
