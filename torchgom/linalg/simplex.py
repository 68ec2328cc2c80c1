"""Simplex geometry: its plane, the vertex search, the projection, and matching the vertices of two simplices."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom import _tuning as tuning
from torchgom._messages import InputError
from torchgom._runtime import full_precision
from torchgom.linalg.matrix import as_floating, inverse, matrix_vector
from torchgom.linalg.subjects import Subjects

_NETWORK_LIMIT = 10
"""Up to this many coordinates, sorting by pairwise minima and maxima of whole rows beats `torch.sort`."""


def on_plane(gradients: Tensor) -> Tensor:
    """(..., K) to (..., K - 1): a gradient in π as one in its first K - 1 coordinates, which fix the last."""
    return gradients[..., :-1] - gradients[..., -1:]


def contrasts(k: int, device: torch.device) -> Tensor:
    """(K, K - 1): orthonormal directions within the simplex's plane."""
    return torch.linalg.qr(torch.eye(k, k - 1, dtype=torch.float64, device=device) - 1 / k).Q


def squared_lengths(points: Tensor) -> Tensor:
    """(B, K, N) to (B, N), with no temporary as large as the points."""
    lengths = points[:, 0].square()
    for axis in range(1, points.shape[1]):
        lengths.addcmul_(points[:, axis], points[:, axis])
    return lengths


def find_vertices(
    points: Tensor, subjects: Subjects, count: int, left_out: Tensor | None = None, found: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Successive projection on (B, K, N) points: global positions (B, count) and coordinates (B, count, K).

    The subjects at the global positions `left_out` are passed over. Vertices (B, L, K) that are `found` already are
    projected out first.
    """
    batch, dims, _ = points.shape
    lengths = subjects.only_counted(squared_lengths(points), -torch.inf)
    if left_out is not None:
        lengths.masked_fill_(torch.isin(subjects.positions(), left_out), -torch.inf)
    problems = torch.arange(batch, device=points.device)
    vertices, directions = subjects.zeros(batch, count, dims + 2), subjects.zeros(batch, count, dims)
    if found is not None:
        earlier = torch.linalg.qr(found.mT).Q.mT
        lengths -= squared_lengths(earlier.to(points.dtype) @ points)
        directions = torch.cat([directions, earlier], dim=1)
    for step in range(count):
        best = _argmax(lengths)
        local = [lengths[problems, best, None], best[:, None] + subjects.offset, points[problems, :, best]]
        offers = subjects.all_stack(torch.cat([piece.double() for piece in local], dim=1))
        vertices[:, step] = offers[offers[..., 0].argmax(0), problems]
        if step + 1 < count:
            vertex = vertices[:, step, None, 2:]
            vertex = vertex - vertex @ directions.mT @ directions
            directions[:, step, None] = direction = vertex / vertex.norm(dim=-1, keepdim=True).clamp(min=1e-300)
            along = (direction.to(points.dtype) @ points)[:, 0]
            lengths.addcmul_(along, along, value=-1)
    return vertices[..., 1].long(), vertices[..., 2:]


def _argmax(values: Tensor, group: int = 512) -> Tensor:
    """The first largest of each row of (B, N). `amax` is vectorised and `argmax` is not, so narrow down first."""
    n = values.shape[1]
    if n < 8 * group:
        return values.argmax(1)
    whole = n - n % group
    tops = values[:, :whole].unflatten(1, (-1, group)).amax(2)
    if whole < n:
        tops = pad(tops, (0, 1))
        tops[:, -1] = values[:, whole:].amax(1)
    near = (tops.argmax(1, keepdim=True) * group + torch.arange(group, device=values.device)).clamp(max=n - 1)
    return near.gather(1, values.gather(1, near).argmax(1, keepdim=True))[:, 0]


@full_precision
def successive_projection(points: Tensor, n_vertices: int | None = None) -> Tensor:
    """Find the rows of `points` (N, K) that are the vertices of the simplex they fill.

    Returns their indices in the order found: K of them, unless `n_vertices` is given.
    """
    points = as_floating(points).detach()
    if points.ndim != 2 or not bool(points.isfinite().all()):
        raise InputError(f"points must be a matrix of finite numbers; got shape {tuple(points.shape)}.")
    count = points.shape[1] if n_vertices is None else n_vertices
    if not 1 <= count <= min(points.shape):
        raise InputError(f"n_vertices must be from 1 to {min(points.shape)} for these points; got {count!r}.")
    return find_vertices(points.T[None], Subjects(len(points), points.device), count)[0][0]


def project_to_simplex(points: Tensor, dim: int = -1) -> Tensor:
    """The nearest points whose coordinates along `dim` are non-negative and sum to 1. Differentiable."""
    points = as_floating(points)
    return onto_simplex(points - points.detach().amax(dim, keepdim=True), dim)


def onto_simplex(points: Tensor, dim: int) -> Tensor:
    """`project_to_simplex` for points small enough that their sums lose no precision."""
    if points.shape[dim] > _NETWORK_LIMIT:
        ordered = list(points.sort(dim, descending=True).values.unbind(dim))
    else:
        ordered = list(points.unbind(dim))
        for end in range(1, len(ordered)):
            for at in range(end, 0, -1):
                left, right = ordered[at - 1], ordered[at]
                ordered[at - 1], ordered[at] = left.maximum(right), left.minimum(right)
    # The threshold is the largest of (sum of the j largest coordinates - 1) / j.
    threshold = total = ordered[0] - 1
    for count, coordinate in enumerate(ordered[1:], start=2):
        total = total + coordinate
        threshold = threshold.maximum(total * (1 / count))
    return (points - threshold.unsqueeze(dim)).relu()


def project_in_metric(points: Tensor, covariance: Tensor) -> Tensor:
    """The points of the simplex nearest to `points` (B, K) by the Mahalanobis distance of `covariance` (B, K, K).

    ADMM alternates between that distance and the plain projection. It is differentiable, and the host does not wait.
    """
    identity = torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
    scaled = covariance * (points.shape[1] / (covariance * identity).sum((1, 2), keepdim=True).clamp(min=1e-30))
    gain, projected, dual = scaled @ inverse(identity + scaled), project_to_simplex(points), torch.zeros_like(points)
    for _ in range(tuning.PROJECTION_STEPS):
        free = points + matrix_vector(gain, projected - dual - points) + dual
        projected = project_to_simplex(free)
        dual = free - projected
    return projected


def match_columns(estimate: Tensor, truth: Tensor) -> Tensor:
    """The order of `estimate`'s columns with the least total absolute difference from `truth`'s."""
    return best_order(torch.cdist(truth.T, estimate.T, p=1))


def best_order(cost: Tensor) -> Tensor:
    """For each row its column, with the least total cost."""
    table = cost.cpu().numpy()
    order = table.argmin(1)
    if len(set(order.tolist())) < len(order):  # otherwise each row has its best, and SciPy need not be loaded
        from scipy.optimize import linear_sum_assignment

        order = linear_sum_assignment(table)[1]
    return torch.from_numpy(order).to(cost.device)
