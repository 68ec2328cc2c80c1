"""The cross-validation of the covariates' weights, a fold at a time."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from torchgom._messages import InputError
from torchgom.estimators.registry import method_of
from torchgom.estimators.spectral.problem import Problem
from torchgom.estimators.spectral.relevance import leads_with
from torchgom.estimators.spectral.weighting import Weighting
from torchgom.selection import grid
from torchgom.selection.grid import Curve
from torchgom.selection.trials import Trial, Trials, folds_at_once

TOLERANCE, _ROUGH_TOLERANCE = 3e-3, 3e-2
"""Eigenvectors this exact move a fold's error by far less than the folds differ."""
RELEVANT = 8.0
"""The `Distilled.evidence` that a view needs to be given any weight."""
_MOST_GROWTH = 16


@dataclass(frozen=True)
class Candidate:
    """One way to use the covariates, and the values of α to try it at."""

    weighting: Weighting
    alphas: list[float]

    @property
    def positive(self) -> list[float]:
        return sorted(alpha for alpha in self.alphas if alpha)


class Sweep:
    """Step s scores fold s % n_folds. Steps are taken in order.

    The first pass tries each view alone. Several views take a second pass together, in the ratios so found.
    """

    def __init__(self, problem: Problem, finished: list[list[float]]) -> None:
        self.problem, self.settings, self.finished = problem, problem.settings, finished
        self.given = self.settings.alpha if isinstance(self.settings.alpha, list) else None
        # A refinement learns the covariates' weight itself. It needs only a fair start, so its search is rough.
        self.rough = self.given is None and method_of(self.settings).refines
        self.as_published = self.given is not None and self.settings.distill is not True
        self.n_views = len(problem.uniform(1.0).weights)
        self.n_steps = self.settings.n_folds * min(self.n_views, 2)
        self._results: dict[int, list[float]] = {}
        self.first_fold: dict[Weighting, Trial] = {}
        """The fits without the first fold, where they saw all else and nothing of it."""

    def step(self, step: int) -> list[float]:
        """The fold's MAE and score, in turn: without covariates, and then for each candidate at each positive α."""
        if step >= len(self.finished):
            self.finished.append(self._score(step))
        return self.finished[step]

    def choice(self) -> tuple[Weighting, Curve]:
        """Distilled covariates must do better than the paper's by more than the folds' standard error explains."""
        found = self._curves(self.n_steps - 1)
        (candidate, curve), (other, rival) = found[0], found[-1]
        if not any(self._relevant):
            curve = rival = replace(curve, best=0.0)
        gains = curve.best_scores - rival.best_scores
        if rival.best and (not curve.best or gains.mean() > 2 * gains.std(ddof=1) / len(gains) ** 0.5):
            candidate, curve = other, rival
        return candidate.weighting.at(curve.best) if curve.best else Weighting((0.0,) * self.n_views), curve

    @cached_property
    def _relevant(self) -> list[bool]:
        """Any α moves the vertices a little, and so the held-out error. Only a test keeps a useless view out."""
        if self.given is not None:
            return [True] * self.n_views
        problem = self.problem
        return [
            distilled.evidence > RELEVANT or leads_with(view, problem.responses_alone.parts[0], problem.k - 1)
            for view, distilled in zip(problem.views, problem.distilled, strict=True)
        ]

    @cached_property
    def _singles(self) -> list[Candidate]:
        distill, views = self.settings.distill, [at for at, relevant in enumerate(self._relevant) if relevant]
        kinds = [distill is True] if self.given or distill != "auto" else [False, True]
        if not views:  # the curve is still wanted
            kinds, views = kinds[:1], [0]
        return [self._single(at, distilled) for distilled in kinds for at in views]

    def _single(self, view: int, distilled: bool) -> Candidate:
        """If all noise were Gaussian and even, the best α would be the ratio of the noise variances."""
        problem, weighting = self.problem, Weighting(tuple(float(at == view) for at in range(self.n_views)), distilled)
        if self.given:
            return Candidate(weighting, self.given)
        noise = 0.25 * problem.distilled[view].unit ** 2 if distilled else problem.views[view].noise(problem.k - 1)
        return Candidate(weighting, self._around(problem.noise / noise))

    def _around(self, centre: float) -> list[float]:
        return self.given or (grid.around(centre, 9, 1, 3) if self.rough else grid.around(centre, 32, 16, 13))

    def _candidates(self, step: int) -> list[Candidate]:
        if step < self.settings.n_folds:
            return self._singles
        found, singles = [], self._curves(0)
        for distilled in dict.fromkeys(candidate.weighting.distilled for candidate, _ in singles):
            own = [pair for pair in singles if pair[0].weighting.distilled == distilled]
            weights = sum(curve.best * np.array(candidate.weighting.weights) for candidate, curve in own)
            joint = Weighting(tuple(np.array(weights).tolist()), distilled)
            useful = [candidate for candidate, curve in own if curve.best] or [own[0][0]]
            found.append(useful[0] if len(useful) == 1 else Candidate(joint, self._around(joint.alpha)))
        return found

    def _curves(self, step: int) -> list[tuple[Candidate, Curve]]:
        """Those of the pass that `step` is in."""
        first = step - step % self.settings.n_folds
        errors = np.array(self.finished[first : first + self.settings.n_folds]).reshape(self.settings.n_folds, -1, 2)
        found, start = [], 1
        for candidate in self._candidates(step):
            places = [start + candidate.positive.index(alpha) if alpha else 0 for alpha in candidate.alphas]
            mae, score = errors[:, places].transpose(2, 0, 1)
            found.append((candidate, grid.curve(candidate.alphas, mae, score, by_mae=self.as_published)))
            start += len(candidate.positive)
        return found

    @cached_property
    def _sample_size(self) -> int:
        """Enough subjects to pin down the K-th direction of the responses, by the rates of the spiked model."""
        problem = self.problem
        if problem.sample()[0] is None:
            return problem.sample_size
        last = problem.start.spectrum.eigenvalues[problem.k - 1]
        strength = max(last / max(problem.noise * problem.responses.matrix.subjects.total, 1e-300) - 1, 1e-3)
        wanted = 10 * problem.responses.matrix.n_cols * (1 + strength) / strength**2 / problem.sample_size
        return problem.sample_size * min(_MOST_GROWTH, 2 ** math.ceil(math.log2(max(wanted, 1))))

    def _score(self, step: int) -> list[float]:
        if step not in self._results:
            sample, n_folds = self.problem.sample(self._sample_size)[1], self.settings.n_folds
            index, size = step % n_folds, folds_at_once(sample)
            indices = range(n_folds)[index - index % size :][:size]
            trials = Trials(
                sample, indices, _ROUGH_TOLERANCE if self.rough else TOLERANCE, as_published=self.as_published
            )
            found = [([Weighting((0.0,) * self.n_views)], trials.alone())]
            for candidate in self._candidates(step):
                if candidate.positive:
                    part = self.problem.used_in_sample(candidate.weighting, self._sample_size)
                    found.append(
                        ([*map(candidate.weighting.at, candidate.positive)], trials.beside(part, candidate.positive))
                    )
            if indices[0] == 0 and sample is self.problem and not (self.as_published or sample.responses.gaps):
                self.first_fold |= {x: own[0].only(at) for tried, own in found for at, x in enumerate(tried)}
            errors = [_errors(own) for _, own in found]
            rows = torch.cat(errors, dim=1).flatten(1).tolist()
            if not np.isfinite(rows).all():
                raise InputError("There are too few responses to cross-validate alpha. Give alpha as one number.")
            self._results = {step - index + at: row for at, row in zip(indices, rows, strict=True)}
        return self._results[step]


def _errors(trials: list[Trial]) -> torch.Tensor:
    """(F, A, 2)."""
    found = []
    for trial in trials:
        subjects, (losses, counts) = trial.fold.data.subjects, trial.subject_scores()
        found.append(torch.stack([trial.errors(), subjects.mean(losses) / subjects.mean(counts)], dim=1))
    return torch.stack(found)
