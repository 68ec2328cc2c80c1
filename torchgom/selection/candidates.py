"""The choice between models, for method="auto" and a list of K.

1. Each candidate is fitted with one fold of the responses hidden, and scored on that fold.
2. Of those about as good as the best, the simplest is taken: the fewest profiles, and then the plainest method.
3. If its profiles do not replicate, it is struck out, and step 2 is taken again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchgom import _tuning as tuning
from torchgom._messages import InputError, in_words, recording, warn
from torchgom._progress import progress
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.observations import Observations
from torchgom.estimators import estimator_for
from torchgom.estimators.estimator import Estimator
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.start import Start, Weighting, fit_start
from torchgom.linalg import hashing
from torchgom.selection.alpha import choose_weighting
from torchgom.selection.held_out import HiddenFold
from torchgom.selection.stability import SplitHalves, TooFewToSplitError


@dataclass(frozen=True)
class Candidate:
    """A row of the table of models that were compared."""

    n_profiles: int
    method: str
    link: str
    brier: float
    """The family's loss on the hidden responses."""
    se: float
    """The standard error of its difference from the least."""
    stability: float | None
    """The weakest profile's correlation between halves. None if the choice did not depend on it."""
    chosen: bool


@dataclass
class Record:
    """The results of the fits so far, as plain values by name. A comparison that is given them skips those fits."""

    finished: dict[str, Any] = field(default_factory=dict)
    save: Callable[[], None] = lambda: None
    """Called after each fit."""

    def get(self, name: str, work: Callable[[], Any]) -> Any:
        if name not in self.finished:
            self.finished[name] = work()
            self.save()
        return self.finished[name]


def compare(
    data: Observations, models: list[Settings], codebook: Encoder, record: Record
) -> tuple[Settings, list[Candidate]]:
    """The chosen one of `models`, which come simplest first, and the table of all."""
    trials = _Trials(data, codebook, models[0], record)
    broken = [model for model in progress(models, "Comparing models") if not np.isfinite(trials.losses(model)).all()]
    if len(broken) == len(models):
        raise InputError("No model could be scored on held-out responses. Give one method and one n_profiles.")
    if broken:
        warn(f"The fit of {in_words(map(_name, broken))} broke down, and is left out of the comparison.")
    models = [model for model in models if model not in broken]
    losses = np.array([trials.losses(model) for model in models])

    remaining, stability = list(range(len(models))), dict[int, float | None]()
    first_choice = _simplest_as_good(losses, remaining)
    splits_to_pass = math.ceil(len(models) / tuning.MODELS_A_SPLIT)
    while remaining:
        choice = _simplest_as_good(losses, remaining)
        stability[choice] = measured = trials.stability(models[choice], splits_to_pass)
        if measured is None or measured >= tuning.STABLE:
            break
        remaining.remove(choice)
    else:
        choice = first_choice
        warn(
            "None of the models compared has profiles that replicate between halves of the subjects, so the choice "
            "rests on prediction alone. model.stability gives the cause."
        )

    brier, se = losses[:, 0].sum(1), _standard_errors(losses[:, 0], int(losses[:, 0].sum(1).argmin()))
    table = [
        Candidate(own.k, own.method, own.link, float(brier[at]), float(se[at]), stability.get(at), at == choice)
        for at, own in enumerate(models)
    ]
    return models[choice], table


def _simplest_as_good(losses: np.ndarray, among: list[int]) -> int:
    """The first within a standard error of the best, or with nearly all its gain over item means."""
    of_models, of_means = losses[among].sum(2).T
    best = int(of_models.argmin())
    slack = np.maximum(_standard_errors(losses[among, 0], best), tuning.SMALL_GAIN * (of_means - of_models)[best])
    return among[int((of_models - of_models[best] <= slack.clip(0, tuning.MOST_LOSS * of_models[best])).argmax())]


def _standard_errors(losses: np.ndarray, best: int) -> np.ndarray:
    """Of each model's difference from the best, from the parts (models, G) that G groups of subjects have in it."""
    return (losses - losses[best]).std(1, ddof=1) * math.sqrt(losses.shape[1])


class _Trials:
    """The fits that a comparison takes."""

    def __init__(self, data: Observations, codebook: Encoder, settings: Settings, record: Record) -> None:
        self.record, self.fold = record, HiddenFold(data, settings, codebook, requested=True)
        self.halves = SplitHalves(data, settings.seed, bounded=True)
        self._latest: tuple[tuple[int, str], Weighting, Start] | None = None

    def losses(self, model: Settings) -> list[list[float]]:
        """(2, G): the parts that random groups of the subjects have in the mean loss, and in that of item means.

        They are NaN if the fit broke down.
        """
        return self._scored(model)["losses"]

    def stability(self, model: Settings, splits_to_pass: int) -> float | None:
        """That of the weakest profile. Splitting stops at a clear failure, or a clear pass after `splits_to_pass`."""
        weights, distilled = self._scored(model)["weighting"]
        weighting, estimator, splits = Weighting(tuple(weights), distilled), estimator_for(model), []
        for number in range(tuning.SPLITS):

            def correlations(number: int = number) -> list[float]:
                return self.halves.split(number, model.k, weighting, estimator).correlation

            try:
                splits.append(min(self.record.get(f"{_name(model)}, split {number}", correlations)))
            except TooFewToSplitError:
                return None
            (low, high), mean = tuning.DOUBTFUL, np.mean(splits)
            at_best = (sum(splits) + tuning.SPLITS - len(splits)) / tuning.SPLITS
            if mean < low or at_best < tuning.STABLE or (mean > high and len(splits) >= splits_to_pass):
                break
        return float(np.mean(splits))

    def _scored(self, model: Settings) -> dict[str, Any]:
        return self.record.get(_name(model), lambda: self._score(model))

    def _score(self, model: Settings) -> dict[str, Any]:
        """The search for α takes another seed, or one of its folds would be the hidden one."""
        max_iter, subjects = model.max_iter or tuning.SCORING_ITERATIONS, self.fold.subjects
        estimator = estimator_for(replace(model, max_iter=max_iter, seed=model.seed ^ 1))
        try:
            with recording([], quiet=True):  # warnings about a trial fit would mislead
                weighting, start = self._start(model.k, estimator)
                losses = self.fold.losses(estimator, estimator.trial(self.fold.training, start))
        except torch.linalg.LinAlgError:
            return {"losses": [[math.nan]]}
        groups = (hashing.uniform(hashing.keys(subjects.positions(), model.seed, 14)) * tuning.ERROR_GROUPS).long()
        by_subject = subjects.weigh(losses.by_subject[1].flip(0)) / (subjects.mean(losses.counts) * subjects.total)
        sums = torch.stack([groups.cpu().bincount(own, tuning.ERROR_GROUPS) for own in by_subject.cpu()])
        by_group = subjects.all_sum(sums.to(subjects.device))
        return {"losses": by_group.tolist(), "weighting": [list(weighting.weights), weighting.distilled]}

    def _start(self, k: int, estimator: Estimator) -> tuple[Weighting, Start]:
        """It does not depend on the link."""
        key, training = (k, estimator.settings.method), self.fold.training
        if self._latest is None or self._latest[0] != key:
            weighting, pilot = choose_weighting(training, k, estimator)
            self._latest = key, weighting, fit_start(training, k, estimator.settings, weighting, pilot)
        return self._latest[1:]


def _name(model: Settings) -> str:
    return f"{model.method} ({model.link} link, K = {model.n_profiles})"
