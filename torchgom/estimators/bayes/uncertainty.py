"""Credible intervals and draws, from each subject's posterior mean and covariance.

Each membership is given the Beta distribution with its mean and variance, which is exact where the data say nothing.
"""

import numpy as np
import torch
from torch import Tensor

from torchgom.estimators.bayes.prior import concentration_precision
from torchgom.estimators.method import State
from torchgom.linalg.subjects import Subjects

_VERTEX_PRECISION = 20.0
"""Of the prior on E. Where the data say nothing, a vertex is in doubt by about a fifth of the simplex's side."""


def vertex_covariance(scores: Tensor, subjects: Subjects, n: float) -> Tensor:
    """(K, K, K, K): at [k, j, l, m], the covariance of E[k, l] and E[j, m], where the true memberships are (I + E)π.

    The outer products of the subjects' `scores` (N, K + 1, K), in E and then in log a, stand for the information.
    The subjects may be a sample of `n`.
    """
    k = scores.shape[2]
    identity = torch.eye(k, device=scores.device, dtype=torch.float64)
    scores = torch.cat([scores[:, :k] - scores[:, :k].mean(1, keepdim=True), scores[:, k:]], dim=1).flatten(1)
    prior = torch.block_diag(_VERTEX_PRECISION * torch.kron(identity, identity), concentration_precision(identity))
    covariance = torch.linalg.inv_ex(subjects.inner(scores.T, scores.T) * (n / subjects.total) + prior).inverse[
        :-k, :-k
    ]
    return torch.einsum("ka,albm,jb->kjlm", identity - 1 / k, covariance.reshape(k, k, k, k), identity - 1 / k)


def with_doubt_about_vertices(mean: Tensor, covariance: Tensor, vertices: Tensor, n: float) -> Tensor:
    """Add to `covariance` (B, K, K) that of Eπ, where `vertices[k, j, l, m]` is that of E[k, l] and E[j, m].

    However sharp their posteriors, `n` subjects place the simplex's faces only to about their spacing, 1 / n.
    """
    k = mean.shape[1]
    moved = (mean[:, :, None] * mean[:, None]).flatten(1) @ vertices.reshape(k * k, k * k).T.to(mean.dtype)
    centring = (k * torch.eye(k, device=mean.device, dtype=mean.dtype) - 1) / (k - 1)
    return covariance + moved.view(-1, k, k) + centring / n**2


def intervals(memberships: Tensor, per_subject: State, level: float) -> tuple[Tensor, Tensor]:
    """Nearly shortest intervals (N, K)."""
    from scipy.special import betaincinv

    first, second = _beta_shapes(memberships, _covariance(per_subject))
    # Less is left out on the side where the density piles up against a bound, and nothing once it peaks there.
    below, above = (1 - 1 / first).relu(), (1 - 1 / second).relu()
    left_out = (1 - level) * torch.where(below + above > 0, below / (below + above), (first > second).double())
    lower, upper = (
        torch.from_numpy(betaincinv(first.numpy(), second.numpy(), tail.clamp(max=1).numpy())).to(memberships)
        for tail in (left_out, left_out + level)
    )
    return lower.minimum(memberships), upper.maximum(memberships)


def draws(memberships: Tensor, per_subject: State, n_draws: int, seed: int) -> Tensor:
    """(n_draws, N, K): those Beta distributions, joined by a Gaussian copula and rescaled to sum to 1."""
    from scipy.special import betaincinv

    covariance = _covariance(per_subject)
    first, second = (shape.numpy() for shape in _beta_shapes(memberships, covariance))
    values, vectors = torch.linalg.eigh(covariance.nan_to_num())
    root = torch.nn.functional.normalize(vectors * values.relu().sqrt()[:, None], dim=2, eps=1e-300)
    rng, result = np.random.default_rng(seed % 2**64), memberships.new_empty(n_draws, *memberships.shape)
    for draw in result:
        normal = (root * torch.from_numpy(rng.standard_normal(first.shape))[:, None]).sum(2)
        shares = torch.from_numpy(betaincinv(first, second, torch.special.ndtr(normal).numpy())).clamp(min=1e-300)
        draw.copy_(shares / shares.sum(1, keepdim=True))
    return result


def _covariance(per_subject: State) -> Tensor:
    """(N, K, K), in float64 on the CPU."""
    if "covariance" in per_subject:
        return per_subject["covariance"].cpu().double()
    spread = per_subject["membership_sd"].cpu().double()  # all that format 1 kept
    k = spread.shape[1]
    return spread[:, :, None] * spread[:, None] * (k * torch.ones_like(spread[0]).diag() - 1) / (k - 1)


def _beta_shapes(memberships: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    mean = memberships.detach().cpu().double().clamp(1e-9, 1 - 1e-9)
    size = (mean * (1 - mean) / covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-18) - 1).clamp(min=0.1)
    return mean * size, (1 - mean) * size
