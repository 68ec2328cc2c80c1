"""The paper's algorithms in plain dense NumPy, N×N matrices and all. The fast paths are checked against these."""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment


def top(gram, k):
    values, vectors = np.linalg.eigh(gram)
    return values[::-1][:k], vectors[:, ::-1][:, :k]


def hetero_pca(data, k, steps=10):
    gram = data @ data.T
    if steps is None or data.shape[1] <= k:
        return gram
    np.fill_diagonal(gram, 0)
    for _ in range(steps):
        values, vectors = top(gram, k)
        np.fill_diagonal(gram, vectors**2 @ values)
    return gram


def vertices(points):
    found = []
    for _ in range(points.shape[1]):
        found.append(int((points**2).sum(1).argmax()))
        direction = points[found[-1]] / np.linalg.norm(points[found[-1]])
        points = points - np.outer(points @ direction, direction)
    return found


def simplex(points):
    ordered = -np.sort(-points, axis=1)
    shifts = (ordered.cumsum(1) - 1) / np.arange(1, points.shape[1] + 1)
    support = (ordered > shifts).sum(1)
    return np.maximum(points - shifts[np.arange(len(points)), support - 1, None], 0)


def standardized(covariates):
    return (covariates - covariates.mean(0)) / covariates.std(0, ddof=1)


def fit(responses, covariates, k, alpha, steps=10):
    """Π, Θ, M and the pure subjects."""
    gram = hetero_pca(responses, k, steps) + alpha * hetero_pca(covariates, k, steps)
    u = top(gram, k)[1]
    pure = vertices(u)
    memberships = simplex(u @ np.linalg.inv(u[pure]))
    b = u @ u.T @ memberships @ np.linalg.inv(memberships.T @ memberships)
    return memberships, np.clip(responses.T @ b, 1e-3, 1 - 1e-3), covariates.T @ b, pure


def as_array(value):
    return value.detach().cpu().double().numpy() if isinstance(value, torch.Tensor) else np.asarray(value, float)


def matching(estimate, truth):
    cost = np.abs(as_array(truth)[:, :, None] - as_array(estimate)[:, None]).sum(0)
    return linear_sum_assignment(cost)[1]


def assert_same_fit(first, second, tol=1e-8):
    """Two models agree, profile by profile in their own order."""
    for name in ("memberships_", "item_probs_", "covariate_means_"):
        np.testing.assert_allclose(as_array(getattr(first, name)), as_array(getattr(second, name)), atol=tol, rtol=tol)
