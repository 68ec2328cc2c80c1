"""Memberships from covariates alone, for a subject who gave no response.

The estimator's own map takes covariates at face value, which is right only beside responses. Here they are shrunk by
a ridge regression, on the memberships that best reproduce each subject's responses. Those are noisy but unbiased, so
the prediction falls back on the item means as far as the covariates say nothing.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchgom.encoding.observations import Part
from torchgom.encoding.scanning import moments
from torchgom.estimators.spectral.distillation import View, centred


def learn(responses: Part, views: Sequence[View], means: Tensor) -> dict[str, Tensor]:
    """The state for `score`. `means` (D, K) are the profiles' means of the response columns."""
    matrix, subjects, middle = responses.matrix, responses.matrix.subjects, means.mean(1)
    inverse = torch.linalg.pinv(means - middle[:, None], rtol=1e-4)
    if responses.gaps:
        count, average, _ = moments(matrix, gaps=True)
        origin, share = average.to(matrix.dtype), (count.mean() / subjects.total).clamp(min=1e-6)
        targets = matrix.map(lambda block, _: (block - origin).nan_to_num_(0)).times(inverse / share)
        base = inverse @ (average - middle)
    else:
        targets = matrix.times(inverse)
        base = subjects.mean(targets) - inverse @ middle
    fits = [view.ridge.fit(targets) for view in views]
    trust = subjects.zeros(len(views)) + 1
    if len(views) > 1:  # views may say the same thing, so their predictions are weighed against each other
        guesses = [view.predictions(fit, targets) for view, fit in zip(views, fits, strict=True)]
        stacked = torch.stack([*guesses, targets - subjects.mean(targets).to(targets.dtype)[:, None]], dim=1)
        products = subjects.inner(stacked, stacked).sum(0)
        prior = products[-1, -1] / subjects.total + 1e-300
        trust = torch.linalg.solve_ex(products[:-1, :-1] + prior * trust.diag(), products[:-1, -1]).result.clamp(0, 1)
    return {
        "unanswered_centre": torch.cat([view.centre for view in views]),
        "unanswered_slopes": torch.cat([share * fit.slopes.T for share, fit in zip(trust, fits, strict=True)]),
        "unanswered_mean": base + 1 / len(base),
    }


def score(state: Mapping[str, Tensor], covariates: Tensor) -> Tensor:
    """(B, K), before the projection onto the simplex."""
    return centred(covariates, state["unanswered_centre"]) @ state["unanswered_slopes"] + state["unanswered_mean"]
