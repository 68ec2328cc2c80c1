"""M: each covariate's mean in a pure subject, by regression on the memberships' posteriors."""

import torch
from torch import Tensor

from torchgom.encoding.observations import Groups, Part
from torchgom.linalg.matrix import observed, outer

_PROJECTIONS = 50


def covariate_means(covariates: Part | None, mean: Tensor, covariance: Tensor) -> Tensor:
    """(W, K), from posterior means (N, K) and covariances (N, K, K).

    Every mean lies within its column's range, so a level's share lies in [0, 1]. Weighted by the memberships of the
    subjects who have the value, the means give back the sample's.
    """
    k = mean.shape[1]
    if covariates is None:
        return mean.new_zeros(0, k, dtype=torch.float64)
    subjects, width = covariates.matrix.subjects, covariates.matrix.n_cols
    sums, information = subjects.zeros(width, k), subjects.zeros(width, k * k)
    ends = subjects.zeros(2, width) - torch.inf
    for rows, block in covariates.matrix.blocks():
        seen = observed(block) if covariates.gaps else torch.ones_like(block[:, :1])
        second = outer(mean[rows]) + covariance[rows].flatten(1)
        sums += (subjects.weigh(mean[rows].T, rows).double() @ block.nan_to_num().double()).T
        information += (subjects.weigh(second.T, rows).double() @ seen.double()).T
        counted = block if subjects.weights is None else torch.where(subjects.weights[rows, None] > 0, block, torch.nan)
        ends = ends.maximum(torch.stack([(sign * counted).nan_to_num(-torch.inf).amax(0) for sign in (-1, 1)]))
    sums, information, ends = (
        subjects.all_sum(sums),
        subjects.all_sum(information).view(-1, k, k),
        subjects.all_max(ends),
    )
    count = information.sum((1, 2))[:, None].clamp(min=1e-300)
    average, shares = sums.sum(1, keepdim=True) / count, information.sum(2) / count
    identity = torch.eye(k, device=sums.device, dtype=sums.dtype)
    slopes = torch.linalg.solve_ex(information + 1e-6 * identity, sums - average * information.sum(2)).result
    room = (ends[..., None] + torch.stack([average, -average])).relu()
    return average + _within(slopes, -room[0], room[1], shares, covariates.groups)


def _within(offsets: Tensor, low: Tensor, high: Tensor, shares: Tensor, groups: Groups) -> Tensor:
    """Offsets near the given ones, within bounds, that average to 0 over profiles and over a variable's levels."""
    sizes = groups.sizes()[:, None]
    for _ in range(1 if bool(((low <= offsets) & (offsets <= high)).all()) else _PROJECTIONS):
        offsets = offsets.clamp(low, high)
        offsets = offsets - (sizes > 1) * groups.sum(offsets.T).T[groups.index] / sizes
        offsets = offsets - (offsets * shares).sum(1, keepdim=True)
    # Alternating projections end close to the bounds, but outside. Shrink what is left, a whole variable at a time.
    beyond = torch.where(offsets > 0, offsets / high, offsets / low).nan_to_num(0).abs().amax(1)
    worst = beyond.new_ones(groups.count).scatter_reduce(0, groups.index, beyond, "amax")
    return offsets / worst[groups.index, None]
