"""Credible intervals for the memberships."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchgom.estimators.bayes.posterior import Belief, outer


def standard_deviations(belief: Belief, geometry: Tensor, n: float) -> Tensor:
    """(B, K), from the posterior and from the doubt about the vertices: the covariance (K, K, K) of each row of E.

    However sharp their posteriors, `n` subjects place the simplex's faces only to about their spacing, 1 / n.
    """
    vertices = outer(belief.memberships()) @ geometry.flatten(1).T + 1 / n**2
    return (belief.covariance.diagonal(dim1=1, dim2=2) + vertices).sqrt()


def intervals(memberships: Tensor, per_subject: Mapping[str, Tensor], level: float) -> tuple[Tensor, Tensor]:
    """Nearly shortest intervals (N, K), from the Beta distribution with each membership's mean and variance."""
    from scipy.special import betaincinv

    mean = memberships.detach().cpu().double().clamp(1e-9, 1 - 1e-9)
    variance = per_subject["membership_sd"].cpu().double().square().clamp(min=1e-18)
    size = (mean * (1 - mean) / variance - 1).clamp(min=0.1)
    first, second = mean * size, (1 - mean) * size
    # Less is left out on the side where the density piles up against a bound, and nothing once it peaks there.
    below, above = (1 - 1 / first).relu(), (1 - 1 / second).relu()
    left_out = (1 - level) * torch.where(below + above > 0, below / (below + above), (mean > 0.5).double())
    lower, upper = (
        torch.from_numpy(betaincinv(first.numpy(), second.numpy(), tail.clamp(max=1).numpy())).to(memberships)
        for tail in (left_out, left_out + level)
    )
    return lower.minimum(memberships), upper.maximum(memberships)
