"""Weighted k-means with no random choice, and the vertex search among its centres. Both take a batch of problems."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom import _tuning as tuning
from torchgom.linalg.simplex import find_vertices
from torchgom.linalg.subjects import Subjects


def kmeans(points: Tensor, subjects: Subjects, count: int) -> tuple[Tensor, Tensor]:
    """`count` centres (B, L, K) of `points` (B, K, N), and the weight (B, L) of the points nearest to each.

    Each stage splits the clusters that hold the largest sums of squares along their longest axes, and takes a few of
    Lloyd's steps. A centre that loses all its points keeps its place in the tensors, with no weight. The result depends
    on no seed, on no order of the rows and on no sharding.
    """
    (batch, k, _), points = points.shape, points.double()
    step_of_lloyd = partial(_lloyd, points, subjects.weigh(pad(points, (0, 0, 1, 0), value=1.0)), subjects)
    centres, mass, scatter = step_of_lloyd(subjects.zeros(batch, 1, k), subjects.ones(batch, 1), True)
    # Eigenvectors vary equally along most axes, so the first split would be left to rounding. Favour the early ones.
    scatter = scatter * (1 + torch.linspace(0.1, 0, k, dtype=scatter.dtype, device=scatter.device).diag())
    while (size := centres.shape[1]) < count:
        variances, axes = torch.linalg.eigh(scatter)
        squares, split = (variances[..., -1] * mass).sort(dim=1, descending=True, stable=True)
        split = split[:, : count - size if count <= 1.8 * size else (2 * size + 2) // 3, None].expand(-1, -1, k)
        is_real = squares[:, : split.shape[1]] > 1e-9 * squares[:, :1]  # a lone point's axes are rounding error
        step = (0.8 * axes[..., -1] * variances[..., -1:].relu().sqrt()).gather(1, split) * is_real[..., None]
        parents = centres.gather(1, split)
        centres = torch.cat([centres.scatter(1, split, parents - step), parents + step], dim=1)
        mass = torch.cat([mass, is_real], dim=1)
        for left in reversed(range(tuning.LLOYD_STEPS)):
            centres, mass, scatter = step_of_lloyd(centres, mass, not left and centres.shape[1] < count)
    return centres, mass


def _lloyd(
    points: Tensor, terms: Tensor, subjects: Subjects, old: Tensor, old_mass: Tensor, with_scatter: bool
) -> tuple[Tensor, ...]:
    """The mean, weight and covariance of the points nearest to each centre that has any weight.

    `terms` (B, 1 + K, N) are the weights, above the weighted points.
    """
    (batch, size, k), total = old.shape, None
    offsets = torch.linalg.vecdot(old, old).masked_fill_(old_mass == 0, torch.inf)[:, None]
    for rows in subjects.chunks(batch * max(size, k * k * with_scatter)):
        own, chunk = terms[..., rows], points[..., rows]
        nearest = torch.baddbmm(offsets, chunk.mT, old.mT, alpha=-2).min(2, keepdim=True).indices
        own = torch.cat([own, (own[:, 1:, None] * chunk[:, None]).flatten(1, 2)], dim=1) if with_scatter else own
        if own.is_cpu:
            sums = own.new_zeros(batch, own.shape[1], size).scatter_add_(2, nearest.mT.expand_as(own), own)
        else:  # where that would add in no fixed order
            sums = own @ own.new_zeros(batch, own.shape[2], size).scatter_(2, nearest, 1)
        total = sums if total is None else total.add_(sums)
    assert total is not None
    sums = subjects.all_sum(total).mT
    mass, means = sums[..., 0], sums[..., 1:] / sums[..., :1].clamp(min=1e-300)
    mean, second = means[..., :k], means[..., k:]
    return mean, mass, second.unflatten(2, (k, k)) - mean[..., None] * mean[:, :, None] if with_scatter else second


def vertices_among_centres(points: Tensor, subjects: Subjects, found: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """As `find_vertices`, for noisy points (B, K, N): the vertices are centres, each named by its nearest subject."""
    k, n = points.shape[1], round(subjects.total)  # a sum of weights, whose last digits depend on the sharding
    count = min(tuning.CENTRES_A_VERTEX * k, max(2 * k, n // tuning.SUBJECTS_A_CENTRE))
    centres, mass = kmeans(points, subjects, count)
    is_heavy = mass >= min(tuning.LEAST_CLUSTER, n / count / 2)
    # At the origin, a centre cannot become a vertex.
    candidates = centres * (is_heavy | (is_heavy.sum(1, keepdim=True) < k))[..., None]
    wanted = k - (0 if found is None else found.shape[1])
    corners = find_vertices(candidates.mT, Subjects(count, points.device), wanted, found=found)[1]
    distances = (points - corner[..., None] for corner in corners.to(points.dtype).unbind(1))
    closest = [subjects.only_counted(distance.square_().sum(1), torch.inf).min(1) for distance in distances]
    least, nearest = (torch.stack(parts, dim=1) for parts in zip(*closest, strict=True))
    return subjects.position_of_largest(-least, nearest), corners
