"""Subjects' posteriors as a `torch.distributions` object."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, constraints

from torchgom import _tuning as tuning
from torchgom._messages import InputError, check_level
from torchgom._runtime import full_precision
from torchgom.estimators.bayes.intervals import LEAST_MEMBERSHIP, intervals
from torchgom.linalg.matrix import precise_dtype

_LEAST_REMAINDER = 1e-30
"""What a membership is raised to before it divides, or has its logarithm taken. float32 can hold it."""


class MembershipPosterior(Distribution):
    """A distribution on the simplex with a given mean (..., K) and covariance (..., K, K), by stick breaking.

    Profile k takes a Beta share of what the earlier profiles left, r_k = π_k + ... + π_K:

        π_k / r_k  ~  Beta(s_k μ_k, s_k (1 - μ_k)),    μ_k = c_k / r_k,    s_k = E[π_k r_(k+1)] / σ_k²

    c_k is the linear regression of π_k on the earlier memberships, and σ_k² its residual variance. That gives the mean
    and the covariance exactly, but for the draws in which μ_k has to be held inside (0, 1). A Dirichlet's moments give
    back the Dirichlet, and a small covariance gives a Gaussian.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.simplex
    has_rsample = True

    def __init__(self, mean: Tensor, covariance_matrix: Tensor) -> None:
        super().__init__(mean.shape[:-1], mean.shape[-1:], validate_args=False)
        self._mean, self.covariance_matrix = mean, covariance_matrix

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self.covariance_matrix.diagonal(dim1=-2, dim2=-1).relu()

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Lower and upper ends, each (..., K), of credible intervals like those of `GoM.membership_intervals`."""
        check_level(level)
        return intervals(self.mean.detach(), self.covariance_matrix.detach(), level)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "MembershipPosterior":
        return MembershipPosterior(
            self.mean.expand(*batch_shape, -1), self.covariance_matrix.expand(*batch_shape, -1, -1)
        )

    @full_precision
    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """(*sample_shape, ..., K), differentiable in the mean and the covariance."""
        mean, slopes, sizes = self._regressions()
        expected = mean.expand(*sample_shape, *mean.shape)
        memberships, remainder, usual = [], torch.ones_like(expected[..., 0]), mean / _remainders(mean)
        for k in range(mean.shape[-1] - 1):
            first, second = _beta_shapes(expected[..., k] / remainder, usual[..., k], sizes[..., k])
            log_odds = _log_gamma_draw(first) - _log_gamma_draw(second)
            memberships.append((remainder * log_odds.sigmoid()).clamp(min=_LEAST_REMAINDER))
            remainder = (remainder * (-log_odds).sigmoid()).clamp(min=_LEAST_REMAINDER)
            expected = expected + slopes[..., k] * (memberships[k] - mean[..., k])[..., None]
        return torch.stack([*memberships, remainder], dim=-1).to(self.mean.dtype)

    @full_precision
    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of memberships (..., K), over the first K - 1 of them, as a Dirichlet's is."""
        if value.shape[-1:] != self.event_shape:
            raise InputError(
                f"value must end in the {self.event_shape[0]} memberships; got shape {tuple(value.shape)}."
            )
        mean, slopes, sizes = self._regressions()
        is_inside, value = (value >= 0).all(-1) & ((value.sum(-1) - 1).abs() < 0.05), value.to(mean)
        value = value.clamp(min=_LEAST_REMAINDER)
        expected, remainders = mean + (slopes @ (value - mean)[..., None])[..., 0], _remainders(value)
        first, second = _beta_shapes((expected / remainders)[..., :-1], (mean / _remainders(mean))[..., :-1], sizes)
        own, before, after = value[..., :-1].log(), remainders[..., :-1].log(), remainders[..., 1:].log()
        log_beta = first.lgamma() + second.lgamma() - (first + second).lgamma()
        logs = (first - 1) * (own - before) + (second - 1) * (after - before) - log_beta - before
        return torch.where(is_inside.to(mean.device), logs.sum(-1), -torch.inf).to(self.mean.dtype)

    def _regressions(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean (..., K), each membership's slopes on the earlier ones (..., K, K), and s (..., K - 1)."""
        dtype = precise_dtype(self.mean.device)
        mean, covariance = self.mean.to(dtype).clamp(min=LEAST_MEMBERSHIP), self.covariance_matrix.to(dtype)
        identity = torch.eye(mean.shape[-1], dtype=dtype, device=mean.device)
        is_later = torch.ones_like(identity).triu(1)
        # Gaussian elimination. Rounding can leave a residual variance at or below 0.
        least = 1e-4 * self.variance.to(dtype) + LEAST_MEMBERSHIP**2
        residual, whitening, variances = covariance, identity.expand_as(covariance), []
        for k in range(len(identity) - 1):
            variances.append(residual[..., k, k].maximum(least[..., k]))
            factors = (residual[..., k] * is_later[k] / variances[k][..., None])[..., None]
            residual, whitening = (x - factors * x[..., k, None, :] for x in (residual, whitening))
        products = ((covariance + mean[..., None] * mean[..., None, :]) * is_later).sum(-1)[..., :-1]
        return mean, identity - whitening, (products / torch.stack(variances, dim=-1)).clamp(min=tuning.LEAST_BETA_SIZE)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean: {self.mean.shape})"


def _remainders(memberships: Tensor) -> Tensor:
    """r (..., K). Adding up the later memberships keeps the digits that subtracting the earlier from 1 would lose."""
    k = memberships.shape[-1]
    return memberships @ memberships.new_ones(k, k).tril()


def _beta_shapes(share: Tensor, usual: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """For the mean `share`, which is held inside (0, 1) by a part of the `usual` one's distance from each end."""
    share = share.clamp(tuning.LEAST_SHARE * usual, 1 - tuning.LEAST_SHARE * (1 - usual))
    return size * share, size * (1 - share).clamp(min=LEAST_MEMBERSHIP)


def _log_gamma_draw(shape: Tensor) -> Tensor:
    """Gamma(a) is Gamma(a + 1) · U^(1/a). At a small shape the draw itself would round to 0."""
    larger = Gamma(shape + 1, torch.ones_like(shape), validate_args=False).rsample()
    return larger.log() + torch.rand_like(shape).neg().log1p() / shape
