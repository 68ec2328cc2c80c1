"""What each subject's responses alone say of its memberships, in a form that is linear and so unbiased.

Memberships are π = 1/K + Qu, where the K - 1 columns of Q are orthonormal. The responses have the mean m + Λu. With
weights V that do not depend on a subject's answers, the score s = ΛᵀV(r - m) has the mean Iu, where I = ΛᵀVΛ. Both are
sums over the answers that were given.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgom.encoding.families import Family
from torchgom.encoding.observations import Groups, Part
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.method import Method
from torchgom.linalg.matrix import observed

_POINTS = 4096


@dataclass(frozen=True)
class LinearScores:
    scores: Tensor
    """(N, K - 1)"""
    information: Tensor
    """(N, K - 1, K - 1)"""


def plane(k: int, device: torch.device) -> Tensor:
    """Q, (K, K - 1)."""
    return torch.linalg.qr(torch.eye(k, k - 1, dtype=torch.float64, device=device) - 1 / k).Q


def linear_profiles(method: Method, estimate: Estimate, items: Groups) -> Tensor:
    """Θ, or under a curved link the Θ whose blends are nearest to the model's probabilities over the fitted prior.

    What is left over is then uncorrelated with the memberships, and so adds next to nothing to a slope.
    """
    probs = estimate.item_probs
    if method.settings.link == "identity":
        return probs
    from scipy.special import gammaincinv

    levels = torch.quasirandom.SobolEngine(probs.shape[1], scramble=True, seed=0).draw(_POINTS, dtype=torch.float64)
    shapes = np.array(estimate.convergence.concentration or 1.0)
    points = probs.new_tensor(gammaincinv(shapes, levels.cpu().numpy())).clamp(min=1e-300)
    points /= points.sum(1, keepdim=True)
    curved = method.probabilities({name: x.double() for name, x in estimate.state.items()}, items, probs, points)
    return torch.linalg.solve(points.T @ points, points.T @ curved).T


def precisions(profiles: Tensor, items: Groups, family: Family) -> Tensor:
    """V, (D,): the inverse variance of an even blend's responses. An item's indicators vary as counts do."""
    mean = profiles.mean(1).clamp(1e-3 / len(profiles), 1 - 1e-3)
    return 1 / torch.where(items.sizes() == 1, family.variance(mean), mean)


def linear_scores(responses: Part, profiles: Tensor, weights: Tensor) -> LinearScores:
    """From Θ (D, K) and V (D,), in float64."""
    matrix, size = responses.matrix, profiles.shape[1] - 1
    mean, loadings = profiles.mean(1), profiles @ plane(size + 1, profiles.device)
    weighted = loadings * weights[:, None]
    if not responses.gaps:
        trials = matrix.subjects.zeros(matrix.subjects.n) + (1 if responses.totals is None else responses.totals)
        scores = matrix.times(weighted.T).T - trials.outer(mean @ weighted)
        return LinearScores(scores, trials[:, None, None] * (weighted.T @ loadings))
    by_answer = torch.cat([weighted * mean[:, None], (weighted[:, :, None] * loadings[:, None]).flatten(1)], dim=1)
    expected, information = matrix.map(lambda block, _: observed(block)).times(by_answer.T).T.tensor_split([size], 1)
    scores = matrix.map(lambda block, _: block.nan_to_num(0)).times(weighted.T).T.double() - expected
    return LinearScores(scores, information.double().unflatten(1, (size, size)))
