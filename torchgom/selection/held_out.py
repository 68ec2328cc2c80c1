"""How well a whole fit predicts responses that it has not seen."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgom._messages import recording, warn
from torchgom.encoding.families.fold import Fold
from torchgom.encoding.observations import Observations
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.method import Method
from torchgom.estimators.registry import method_of
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import completion
from torchgom.estimators.spectral.problem import Problem
from torchgom.estimators.spectral.weighting import Weighting
from torchgom.linalg.sparse import marked_rows
from torchgom.selection.item_errors import ItemErrors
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
    by_item: list[list[float]] | None = None
    """As `ItemErrors.by_item`. Only for categorical answers, and only from a refit that was asked for."""
    covariate_gain: list[float] | None = None
    """For a method with posteriors: the share of its loss that knowing the covariates saves, and the standard error."""

    def scores(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("mae", "brier", "item_means_mae", "item_means_brier")}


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
            ).errors(by_item=True)
        if not method.needs_covariates(weighting.alpha if isinstance(weighting, Weighting) else weighting):
            data = data.without_covariates()
        fold = settings.response_family.fold(data, 0, settings.n_folds, settings.seed)
        found = method.refine(fold.hidden(), Problem(fold.hidden(), k, settings).spectral(weighting))
    is_compared = method.has_posterior and data.covariates is not None
    errors, losses = (_of_wide if settings.response_family.is_wide else _of_answers)(fold, method, found, is_compared)
    if not is_compared:
        return errors
    saved, subjects = losses[1] - losses[0], data.subjects
    gain, alone = subjects.mean(torch.stack([saved, losses[1]])).tolist()
    variance = float(subjects.mean(subjects.weigh((saved - gain).square()))) / subjects.total
    return replace(errors, covariate_gain=[gain / max(alone, 1e-300), variance**0.5 / max(alone, 1e-300)])


def _of_answers(fold: Fold, method: Method, found: Estimate, is_compared: bool) -> tuple[HeldOut, Tensor]:
    """Also each subject's loss, and with `is_compared` that when its covariates are withheld."""
    responses, part = fold.hidden().responses, fold.data.covariates
    state, probs = (
        {name: x.to(found.memberships) for name, x in found.state.items()},
        found.item_probs.to(found.memberships),
    )

    def predict(rows: slice) -> list[Tensor]:
        if not method.has_posterior:
            return [found.memberships[:, rows].T @ probs.T]
        given = [part.matrix.block(rows) if part else None, None][: 1 + is_compared]
        return [method.predict(state, responses.groups, probs, responses.matrix.block(rows), x) for x in given]

    errors = ItemErrors(fold, predict)
    mae, brier, means_mae, means_brier = errors.overall()
    return HeldOut(mae, brier, means_mae, means_brier, errors.by_item()), errors.by_subject


def _of_wide(fold: Fold, method: Method, found: Estimate, is_compared: bool) -> tuple[HeldOut, Tensor]:
    """As `_of_answers`, with no matrix of probabilities."""
    responses, memberships, probs = fold.hidden().responses, found.memberships[None], found.item_probs.T[None]
    errors = blended_errors(fold, memberships, probs)
    if is_compared:
        state, alone = {name: x.to(memberships) for name, x in found.state.items()}, torch.empty_like(memberships)
        everyone = torch.ones_like(memberships[0, 0], dtype=torch.bool)
        for rows, block in marked_rows(responses.matrix, everyone, method.settings.response_family.scores_sparse):
            alone[0, :, rows] = method.score(state, responses.groups, block, None).T
        return errors, fold.subject_scores(torch.cat([memberships, alone]), probs.expand(2, -1, -1))[0]
    return errors, memberships[:, 0]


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
        self.is_wide = settings.response_family.is_wide
        found = self.trials.beside(problem.used_in_sample(weighting), [weighting.alpha]) if weighting.alpha else None
        self.trial: Trial = (found or self.trials.alone())[0]

    def errors(self, by_item: bool = False) -> HeldOut:
        fold, memberships, probs = self.trial.fold, self.trial.memberships, self.trial.probs
        errors = blended_errors(fold, memberships, probs)
        if not by_item or self.is_wide:
            return errors
        items = ItemErrors(fold, lambda rows: [memberships[0, :, rows].T @ probs[0].to(memberships)])
        return replace(errors, by_item=items.by_item())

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


def blended_errors(fold: Fold, memberships: Tensor, probs: Tensor) -> HeldOut:
    """Of one fit, (1, K, N) and (1, K, D)."""
    both = torch.cat([probs, fold.baseline().expand_as(probs)])
    errors = [fold.errors(lambda rows: memberships[..., rows].expand(2, -1, -1), both, brier=x) for x in (False, True)]
    mae, brier, means_mae, means_brier = torch.stack(errors).T.flatten().tolist()
    return HeldOut(mae, brier, means_mae, means_brier)
