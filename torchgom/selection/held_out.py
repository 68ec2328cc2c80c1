"""How well a whole fit predicts responses that it has not seen."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgom._messages import recording, warn
from torchgom.encoding.families.fold import Fold
from torchgom.encoding.observations import Observations
from torchgom.estimators.registry import method_of
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import completion
from torchgom.estimators.spectral.problem import Problem
from torchgom.estimators.spectral.weighting import Weighting
from torchgom.selection.sweep import TOLERANCE
from torchgom.selection.trials import Trial, Trials

_HARM = 0.005


@dataclass(frozen=True)
class HeldOut:
    """Errors on one fold, of the model refitted without it and of plain item means."""

    mae: float
    brier: float
    item_means_mae: float
    item_means_brier: float


def held_out_errors(data: Observations, k: int, weighting: Weighting | float, settings: Settings) -> HeldOut:
    """MAE and Brier score on the first fold, of the model refitted without it and of plain item means.

    The spectral method is refitted as in cross-validation; the others treat the fold as missing.
    """
    method = method_of(settings)
    with recording([], quiet=True):  # warnings about a trial fit would mislead
        if not method.refines:
            problem = Problem(data, k, settings)
            return SpectralRefit(
                problem, weighting if isinstance(weighting, Weighting) else problem.uniform(weighting)
            ).errors()
        if not method.needs_covariates(weighting.alpha if isinstance(weighting, Weighting) else weighting):
            data = data.without_covariates()
        fold = settings.response_family.fold(data, 0, settings.n_folds, settings.seed)
        found = method.refine(fold.hidden(), Problem(fold.hidden(), k, settings).spectral(weighting))
    return _errors(fold, found.memberships[None], found.item_probs.T[None])


class SpectralRefit:
    """The spectral fit without the first fold. For tall data it is that of the problem's sample."""

    def __init__(self, problem: Problem, weighting: Weighting) -> None:
        sample, settings, factors = problem.sample()[1], problem.settings, None
        if sample.responses.gaps:  # the gap model has seen the fold, and forgets it in a few steps
            hidden = settings.response_family.fold(
                sample.data.without_covariates(), 0, settings.n_folds, settings.seed
            ).hidden()
            factors = completion.adapted(
                settings.response_family.signal(hidden).data.responses.matrix, sample.factors, 3
            )
        self.trials, self.weighting = Trials(sample, [0], TOLERANCE, factors), weighting
        found = self.trials.beside(problem.used_in_sample(weighting), [weighting.alpha]) if weighting.alpha else None
        self.trial: Trial = (found or self.trials.alone())[0]

    def errors(self) -> HeldOut:
        return _errors(self.trial.fold, self.trial.memberships, self.trial.probs)

    def warn_if_covariates_hurt(self) -> None:
        """They must do so by three standard errors over the subjects, and by more than the vertices' luck explains."""
        subjects = self.trial.fold.data.subjects
        (ours, counts), (alone, _) = self.trial.subject_scores(), self.trials.alone()[0].subject_scores()
        rows = [ours[0], alone[0], counts, subjects.weigh((ours - alone)[0].square())]
        used, unused, count, squares = subjects.mean(torch.stack(rows)).tolist()
        if used - unused > max(3 * (squares / subjects.total) ** 0.5, _HARM * unused):
            warn(
                f"The covariates hurt: at alpha = {self.weighting.alpha:.3g}, held-out responses are predicted worse "
                f"with them than without (a loss of {used / count:.4f} against {unused / count:.4f}). "
                'Leave alpha and distill at "auto", or leave the covariates out.'
            )


def _errors(fold: Fold, memberships: Tensor, probs: Tensor) -> HeldOut:
    """Of one fit, (1, K, N) and (1, K, D)."""
    both = torch.cat([probs, fold.baseline().expand_as(probs)])
    errors = [fold.errors(lambda rows: memberships[..., rows].expand(2, -1, -1), both, brier=x) for x in (False, True)]
    return HeldOut(*torch.stack(errors).T.flatten().tolist())
