"""The error floor: posterior mean memberships given the true Θ, M, noise and prior, by MCMC."""

from collections.abc import Callable

import numpy as np


def posterior_mean(
    responses: np.ndarray,
    covariates: np.ndarray,
    item_probs: np.ndarray,
    covariate_means: np.ndarray,
    noise: float,
    concentration: float,
    steps: int,
    seed: int = 0,
) -> np.ndarray:
    """(N, K), for binary items."""
    sign, base = 2 * responses - 1, 1 - responses

    def log_likelihood(points: np.ndarray) -> np.ndarray:
        answers = np.log(base + sign * (points @ item_probs.T)).sum(1)
        measures = ((covariates - points @ covariate_means.T) ** 2).sum(1) / (2 * noise**2)
        return answers - measures

    return metropolis(log_likelihood, len(responses), item_probs.shape[1], concentration, steps, seed)


def metropolis(
    log_likelihood: Callable[[np.ndarray], np.ndarray], n: int, k: int, concentration: float, steps: int, seed: int = 0
) -> np.ndarray:
    """The posterior means (N, K), for all subjects at once.

    A move shares out again the mass of two profiles. It is a Gaussian step of random size in the share, or in its
    logit, which reaches the faces of the simplex that a small concentration favours.
    """
    rng = np.random.default_rng(seed)

    def log_density(points: np.ndarray) -> np.ndarray:
        return log_likelihood(points) + (concentration - 1) * np.log(points).sum(1)

    points = np.full((n, k), 1 / k)
    density, total = log_density(points), np.zeros((n, k))
    for step in range(steps):
        pair = rng.choice(k, 2, replace=False)
        old, jump = points[:, pair], rng.standard_normal((n, 1)) * rng.choice([0.5, 1, 3])
        if step % 2:
            new = old * np.exp(jump * [1, -1])
            new *= old.sum(1, keepdims=True) / new.sum(1, keepdims=True)
            correction = np.log(new / old).sum(1)
        else:
            new, correction = old + 0.08 * jump * [1, -1], np.zeros(n)
        inside = (new > 1e-100).all(1)
        proposal = points.copy()
        proposal[:, pair] = np.where(inside[:, None], new, old)
        proposed = log_density(proposal)
        accept = inside & (np.log(rng.random(n)) < proposed - density + correction)
        points[accept], density[accept] = proposal[accept], proposed[accept]
        if step >= steps // 5:
            total += points
    return total / total.sum(1, keepdims=True)
