"""How well a whole fit predicts responses that it has not seen."""

from dataclasses import dataclass

from torch import Tensor

from torchgom._messages import recording
from torchgom.encoding.observations import Observations
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.registry import method_of
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import completion, vertices
from torchgom.estimators.spectral.problem import Problem
from torchgom.estimators.spectral.subspace import Subspace
from torchgom.selection.folds import training
from torchgom.selection.sweep import TOLERANCE


@dataclass(frozen=True)
class HeldOut:
    """Errors on one fold, of the model refitted without it and of plain item means."""

    mae: float
    brier: float
    item_means_mae: float
    item_means_brier: float


def held_out_errors(data: Observations, k: int, alpha: float, settings: Settings) -> HeldOut:
    """MAE and Brier score on the first fold, of the model refitted without it and of plain item means.

    The spectral method is refitted as in cross-validation; the others treat the fold as missing.
    """
    method = method_of(settings)
    if not method.needs_covariates(alpha):
        data = data.without_covariates()
    fold = settings.response_family.fold(data, 0, settings.n_folds, settings.seed)
    with recording([], quiet=True):  # warnings about a trial fit would mislead
        found: Estimate
        if not method.refines:
            gaps = any(part.gaps for part in fold.training().data.parts)
            signal, parts = training(fold, completion.learn(fold.hidden(), k - 1, tol=1e-3) if gaps else None)
            subspace = Subspace(parts, k, settings.steps, tol=TOLERANCE)
            found = vertices.estimate(subspace, alpha, signal, settings)
        else:
            hidden = fold.hidden()
            found = method.refine(hidden, Problem(hidden, k, settings).spectral(alpha))
    means = fold.baseline()

    def fitted(rows: slice) -> Tensor:
        return found.memberships[None, :, rows]

    def average(rows: slice) -> Tensor:
        return found.memberships.new_ones(1, 1, rows.stop - rows.start)

    guesses = (fitted, found.item_probs.T[None]), (average, means[None, None])
    return HeldOut(*(float(fold.errors(*guess, brier=brier)) for guess in guesses for brier in (False, True)))
