"""How well a whole fit predicts responses that it has not seen."""

from torchgom._messages import recording
from torchgom.encoding.observations import Observations
from torchgom.encoding.scanning import moments
from torchgom.estimators.methods import Problem, refine
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import completion, vertices
from torchgom.estimators.spectral.subspace import Subspace
from torchgom.selection.folds import Fold
from torchgom.selection.sweep import TOLERANCE


def held_out_errors(data: Observations, k: int, alpha: float, settings: Settings) -> dict[str, float]:
    """MAE and Brier score on the first fold, of the model refitted without it and of plain item means.

    The spectral method is refitted as in cross-validation; the others treat the fold as missing.
    """
    if not alpha and settings.method != "bayes":
        data = data.without_covariates()
    fold, responses = Fold(data, 0, settings.n_folds, settings.seed), data.responses
    with recording([], quiet=True):  # warnings about a trial fit would mislead
        if settings.method == "spectral":
            gaps = any(part.gaps for part in data.parts)
            parts = fold.training(completion.learn(fold.hidden(), k - 1, tol=1e-3) if gaps else None)
            subspace = Subspace(parts, k, settings.steps, tol=TOLERANCE)
            found = vertices.estimate(subspace, alpha, responses.groups, settings.eps)
        else:
            hidden = fold.hidden()
            found = refine(hidden, Problem(hidden, k, settings).spectral(alpha), settings)
    means = moments(
        Fold(data.without_covariates(), 0, settings.n_folds, settings.seed).hidden().responses.matrix, True
    )[1]
    guesses = {
        "": (lambda rows: found.memberships[None, :, rows], found.item_probs.T[None]),
        "item_means_": (lambda rows: found.memberships.new_ones(1, 1, rows.stop - rows.start), means[None, None]),
    }
    return {
        name + score: float(fold.errors(*guess, brier=score == "brier"))
        for name, guess in guesses.items()
        for score in ("mae", "brier")
    }
