"""Weighted k-means with no random choice, and the vertex search among its centres."""

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.linalg.simplex import find_vertices
from torchgom.linalg.subjects import Subjects


def kmeans(points: Tensor, subjects: Subjects, count: int) -> tuple[Tensor, Tensor]:
    """Up to `count` centres (L, K) of `points` (K, N), and the weight of the points nearest to each.

    Each stage splits the clusters that hold the largest sums of squares along their longest axes, and takes a few of
    Lloyd's steps. The result depends on no seed, on no order of the rows and on no sharding.
    """
    centres, mass, scatter = _lloyd(points, subjects, subjects.zeros(1, len(points)), True)
    # Eigenvectors vary equally along most axes, so the first split would be left to rounding. Favour the early ones.
    scatter = scatter * (1 + torch.linspace(0.1, 0, len(points), dtype=scatter.dtype, device=scatter.device).diag())
    for _ in range(2 * count.bit_length()):
        if len(centres) >= count:
            break
        variances, axes = torch.linalg.eigh(scatter)
        squares, split = (variances[:, -1] * mass).sort(descending=True, stable=True)
        split = split[squares > 1e-9 * squares[0]]  # a lone point's axes are rounding error
        split = split[: min(count - len(centres), (2 * len(centres) + 2) // 3)]
        step = 0.8 * axes[split, :, -1] * variances[split, -1:].clamp(min=0).sqrt()
        centres = torch.cat([centres.index_copy(0, split, centres[split] - step), centres[split] + step])
        for left in reversed(range(tuning.LLOYD_STEPS)):
            centres, mass, scatter = _lloyd(points, subjects, centres, not left)
    return centres, mass


def _lloyd(points: Tensor, subjects: Subjects, old: Tensor, with_scatter: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, weight and covariance of the points nearest to each centre. Centres without points are dropped."""
    k = len(points)
    sums, half = subjects.zeros(1 + k + with_scatter * k * k, len(old)), old.square().sum(1) / 2
    for rows in subjects.chunks(max(len(old), len(sums))):
        chunk = points[:, rows].double()
        nearest = torch.addmm(-half, chunk.T, old.T).argmax(1, keepdim=True)
        terms = [torch.ones_like(chunk[:1]), chunk, *([(chunk[:, None] * chunk).flatten(0, 1)] * with_scatter)]
        sums += subjects.weigh(torch.cat(terms), rows) @ chunk.new_zeros(len(nearest), len(old)).scatter_(1, nearest, 1)
    sums = subjects.all_sum(sums).T
    sums = sums[sums[:, 0] > 0]
    mass, mean, second = sums[:, 0], sums[:, 1 : 1 + k] / sums[:, :1], sums[:, 1 + k :] / sums[:, :1]
    return mean, mass, second.view(-1, k, k) - mean[:, :, None] * mean[:, None] if with_scatter else second


def vertices_among_centres(points: Tensor, subjects: Subjects) -> tuple[Tensor, Tensor]:
    """As `find_vertices`, for noisy points (B, K, N): the vertices are centres, each named by its nearest subject."""
    k, positions, corners = points.shape[1], [], []
    n = round(subjects.total)  # a sum of weights, whose last digits depend on the sharding
    count = min(tuning.CENTRES_A_VERTEX * k, max(2 * k, n // tuning.SUBJECTS_A_CENTRE))
    for own in points:
        centres, mass = kmeans(own, subjects, count)
        if int((heavy := mass >= min(tuning.LEAST_CLUSTER, n / count / 2)).sum()) >= k:
            centres = centres[heavy]
        corners.append(find_vertices(centres.T[None], Subjects(len(centres), own.device), k)[1][0])
        distances = torch.stack([(own - corner[:, None].to(own.dtype)).square_().sum(0) for corner in corners[-1]])
        least, nearest = subjects.only_counted(distances, torch.inf).min(1)
        winner = subjects.all_stack(least).argmin(0, keepdim=True)
        positions.append(subjects.all_stack(nearest + subjects.offset).gather(0, winner)[0])
    return torch.stack(positions), torch.stack(corners)
