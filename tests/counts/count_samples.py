"""Made-up counts and genotypes with known memberships."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment


@dataclass
class Sample:
    responses: np.ndarray
    covariates: np.ndarray
    memberships: np.ndarray
    item_probs: np.ndarray

    def order(self, found):
        """The columns of `found` that match the true profiles."""
        return linear_sum_assignment(np.abs(np.asarray(found)[:, None] - self.memberships[:, :, None]).mean(0))[1]

    def error(self, found):
        return np.abs(np.asarray(found)[:, self.order(found)] - self.memberships).mean()


def _subjects(rng, n, k, concentration):
    memberships = rng.dirichlet(np.full(k, concentration), n)
    return memberships, memberships @ rng.normal(size=(k, 4)) + 0.2 * rng.normal(size=(n, 4))


def counts(n=200, width=300, k=3, depth=80.0, spread=0.5, concentration=0.4, seed=0):
    rng = np.random.default_rng(seed)
    memberships, covariates = _subjects(rng, n, k, concentration)
    rates = np.exp(rng.normal(size=(width, 1)) + 1.2 * rng.normal(size=(width, k)))
    item_probs, depths = rates / rates.sum(0), depth * np.exp(spread * rng.normal(size=(n, 1)))
    return Sample(rng.poisson(depths * memberships @ item_probs.T).astype(float), covariates, memberships, item_probs)


def genotypes(n=150, width=1500, k=3, drift=0.15, missing=0.0, concentration=0.4, seed=0):
    rng = np.random.default_rng(seed)
    memberships, covariates = _subjects(rng, n, k, concentration)
    ancestral, size = rng.uniform(0.05, 0.95, (width, 1)), 1 / drift - 1
    item_probs = rng.beta(size * ancestral, size * (1 - ancestral), (width, k))
    copies = rng.binomial(2, (memberships @ item_probs.T).clip(0, 1)).astype(float)
    copies[rng.random(copies.shape) < missing] = np.nan
    return Sample(copies, covariates, memberships, item_probs)
