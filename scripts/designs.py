"""Data that `torchgom.simulate` does not offer, for the benchmarks and the tests."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

import torchgom


class Graded(NamedTuple):
    responses: Tensor
    memberships: Tensor
    slopes: Tensor
    cuts: Tensor
    concentration: float

    def probabilities(self, memberships: Tensor) -> Tensor:
        """(N, J, C)"""
        below = (self.cuts - (memberships @ self.slopes.T)[..., None]).sigmoid()
        return below.diff(prepend=0 * below[..., :1], append=1 + 0 * below[..., :1])

    def best(self, draws: int = 20_000) -> Tensor:
        """Posterior means under the true parameters, by weighting draws from the prior."""
        shape = [self.concentration] * self.slopes.shape[1]
        points = torch.from_numpy(np.random.default_rng(0).dirichlet(shape, draws)).float()
        chosen = (self.responses[..., None] == torch.arange(self.cuts.shape[1] + 1)).flatten(1).float()
        logs = chosen @ self.probabilities(points).flatten(1).clamp(min=1e-12).log().T
        return (logs - logs.amax(1, keepdim=True)).clamp(min=-40).softmax(1) @ points


def graded(
    n: int = 1000, items: int = 30, k: int = 3, levels: int = 5, concentration: float = 1.0, seed: int = 0
) -> Graded:
    """Answers under the logit link, with slopes of standard deviation 2."""
    rng = np.random.default_rng(seed)
    memberships, slopes = rng.dirichlet([concentration] * k, n), rng.normal(0, 2, (items, k))
    cuts = slopes.mean(1, keepdims=True) + np.linspace(-2.5, 2.5, levels + 1)[1:-1] + rng.normal(0, 0.5, (items, 1))
    answers = ((memberships @ slopes.T + rng.logistic(size=(n, items)))[..., None] > cuts).sum(2)
    return Graded(*(torch.from_numpy(x).float() for x in (answers, memberships, slopes, cuts)), concentration)


def buried(covariates: Tensor, width: int = 128, seed: int = 0) -> Tensor:
    """The covariates as an embedding would hold them: mixed with ten stronger, unrelated factors, plus noise."""
    rng, (n, own) = np.random.default_rng([seed, 1]), covariates.shape
    mixed = np.hstack([covariates.numpy(), rng.normal(0, 2, (n, 10))]) @ rng.normal(size=(own + 10, width))
    return torch.from_numpy(mixed + rng.normal(0, 0.5, (n, width))).to(covariates)


def useless(n: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Covariates that say nothing of the memberships."""
    rng = np.random.default_rng([seed, 2])
    kinds = {
        "noise, W=10": rng.normal(size=(n, 10)),
        "factors, W=128": rng.normal(0, 2, (n, 5)) @ rng.normal(size=(5, 128)) + rng.normal(size=(n, 128)),
        "a rare dummy": np.arange(n)[:, None] % 10 == 0,
        "noise, W=2000": rng.normal(size=(n, 2000)),
    }
    return {name: values.astype(np.float32) for name, values in kinds.items()}


def likert(n: int = 50_000, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """40 items of 5 levels with 10% gaps, and 10 covariates, for K = 4."""
    rng, truth = np.random.default_rng(seed), torchgom.simulate(n, 1, 10, 4, concentration=0.5, seed=seed)
    assert truth.covariates is not None
    below = np.einsum("nk,kjc->njc", truth.memberships.numpy(), rng.dirichlet([0.5] * 5, (4, 40)).cumsum(2)[..., :-1])
    answers = (rng.random((n, 40, 1)) > below).sum(2).astype(np.float32)
    answers[rng.random(answers.shape) < 0.1] = np.nan
    return answers, truth.covariates.numpy()


def digits(seed: int = 0) -> list[Tensor]:
    """scikit-learn's digits, as the inputs and responses of a random two thirds, and then those of the rest.

    The input is the top half. A response is whether a pixel of the bottom half is above 7, unless under 2% are.
    """
    from sklearn.datasets import load_digits

    pixels = torch.from_numpy(np.random.default_rng(seed).permutation(load_digits().data)).float()
    inputs, responses, n = pixels[:, :32] / 16, (pixels[:, 32:] > 7).float(), 2 * len(pixels) // 3
    responses = responses[:, responses.mean(0) > 0.02]
    return [inputs[:n], responses[:n], inputs[n:], responses[n:]]


@dataclass
class Sample:
    responses: np.ndarray
    covariates: np.ndarray
    memberships: np.ndarray
    item_probs: np.ndarray

    def order(self, estimate: Any) -> np.ndarray:
        """The columns of `estimate` that match the true profiles."""
        return linear_sum_assignment(np.abs(np.asarray(estimate)[:, None] - self.memberships[:, :, None]).mean(0))[1]

    def error(self, estimate: Any) -> float:
        return np.abs(np.asarray(estimate)[:, self.order(estimate)] - self.memberships).mean()


@dataclass
class Measurements(Sample):
    sds: np.ndarray


def _subjects(rng: np.random.Generator, n: int, k: int, concentration: Any) -> tuple[np.ndarray, np.ndarray]:
    memberships = rng.dirichlet(np.full(k, concentration), n)
    return memberships, memberships @ rng.normal(size=(k, 4)) + 0.2 * rng.normal(size=(n, 4))


def counts(
    n: int = 200,
    width: int = 300,
    k: int = 3,
    depth: float = 80.0,
    spread: float = 0.5,
    concentration: Any = 0.4,
    seed: int = 0,
) -> Sample:
    rng = np.random.default_rng(seed)
    memberships, covariates = _subjects(rng, n, k, concentration)
    rates = np.exp(rng.normal(size=(width, 1)) + 1.2 * rng.normal(size=(width, k)))
    item_probs, depths = rates / rates.sum(0), depth * np.exp(spread * rng.normal(size=(n, 1)))
    return Sample(rng.poisson(depths * memberships @ item_probs.T).astype(float), covariates, memberships, item_probs)


def measurements(
    n: int = 500, width: int = 20, k: int = 3, concentration: float = 0.5, noise: float = 1.0, seed: int = 0
) -> Measurements:
    """Normal responses. The columns differ in their noise, by a factor of four, and in their units."""
    rng = np.random.default_rng(seed)
    memberships, covariates = _subjects(rng, n, k, concentration)
    units = 10 ** rng.uniform(-1, 2, width)
    means, sds = units[:, None] * (rng.normal(size=(width, k)) + 3), units * noise * 2 ** rng.uniform(-2, 0, width)
    return Measurements(memberships @ means.T + sds * rng.normal(size=(n, width)), covariates, memberships, means, sds)


def genotypes(
    n: int = 150,
    width: int = 1500,
    k: int = 3,
    drift: float = 0.15,
    missing: float = 0.0,
    concentration: float = 0.4,
    seed: int = 0,
) -> Sample:
    rng = np.random.default_rng(seed)
    memberships, covariates = _subjects(rng, n, k, concentration)
    ancestral, size = rng.uniform(0.05, 0.95, (width, 1)), 1 / drift - 1
    item_probs = rng.beta(size * ancestral, size * (1 - ancestral), (width, k))
    copies = rng.binomial(2, (memberships @ item_probs.T).clip(0, 1)).astype(float)
    copies[rng.random(copies.shape) < missing] = np.nan
    return Sample(copies, covariates, memberships, item_probs)


@dataclass
class Batches(Sample):
    batch: np.ndarray


def _feature_shares(rng: np.random.Generator, width: int, k: int) -> np.ndarray:
    rates = rng.lognormal(0, 1.2, (width, 1)) * rng.lognormal(0, 0.7, (width, k))
    return rates / rates.sum(0)


def batches(
    n: int = 1500, width: int = 1000, effect: float = 0.7, log_depth: float = 6.5, mixing: float = 1.0, seed: int = 0
) -> Batches:
    """Counts of K = 4 profiles in three batches, which multiply each feature by lognormal(0, `effect`).

    The second has more of the first profile, and the third less of the second. Only the counts depend on `effect`.
    `mixing` multiplies the Dirichlet distributions' concentrations.
    """
    rng, batch = np.random.default_rng(seed), np.arange(n) * 3 // n
    concentrations = mixing * np.array([[0.3, 0.3, 0.3, 0.3], [0.6, 0.3, 0.3, 0.3], [0.3, 0.1, 0.3, 0.3]])
    memberships = np.concatenate([rng.dirichlet(own, (batch == at).sum()) for at, own in enumerate(concentrations)])
    item_probs, depths = _feature_shares(rng, width, 4), rng.lognormal(log_depth, 0.5, n).round().astype(int)
    covariates = memberships @ rng.normal(size=(4, 4)) + 0.2 * rng.normal(size=(n, 4))
    rates = memberships @ item_probs.T * np.exp(effect * rng.normal(size=(3, width)))[batch]
    drawn = rng.multinomial(depths, rates / rates.sum(1, keepdims=True))
    return Batches(drawn.astype(np.float32), covariates.astype(np.float32), memberships, item_probs, batch)


def mixed_spots(n: int = 300, width: int = 1000, depth: int = 300, effect: float = 0.0, seed: int = 0) -> Sample:
    """Counts of K = 4 profiles, with nobody near a vertex. A platform multiplies them by lognormal(0, `effect`)."""
    rng = np.random.default_rng(seed)
    item_probs, (memberships, covariates) = _feature_shares(rng, width, 4), _subjects(rng, n, 4, 3.0)
    rates = memberships @ item_probs.T * np.exp(effect * rng.normal(size=width))
    drawn = rng.multinomial(depth, rates / rates.sum(1, keepdims=True))
    return Sample(drawn.astype(np.float32), covariates.astype(np.float32), memberships, item_probs)


def floor_of_spots(spots: Sample, draws: int = 50_000) -> float:
    """The error of the posterior means under the true Θ and prior, by weighting draws from the prior."""
    points = torch.from_numpy(np.random.default_rng(0).dirichlet([3.0] * 4, draws)).float()
    logs = torch.from_numpy(spots.responses) @ (points @ torch.from_numpy(spots.item_probs).float().T).log().T
    return float(np.abs((logs.softmax(1) @ points).numpy() - spots.memberships).mean())


def spots_of_cells(
    cells: np.ndarray, types: np.ndarray, n: int = 500, effect: float = 0.7, seed: int = 0
) -> tuple[Sample, list[str]]:
    """Spots that each pool 2 to 8 real `cells` (N, D), and the names of their `types` (N,).

    The reference, `item_probs`, comes from one half of the cells, and the spots from the other. Each feature is then
    multiplied by lognormal(0, `effect`) and by 0.2, in a Poisson draw. The truth is each type's share of the counts.
    """
    rng, names = np.random.default_rng(seed), sorted(set(types))
    is_of_type = (types[:, None] == np.array(names)).astype(float)
    first, second = np.array_split(rng.permutation(len(cells)), 2)
    reference = cells[first].T @ is_of_type[first]
    members = np.zeros((n, len(cells)))
    for row in members:
        row[rng.choice(second, rng.integers(2, 9), replace=False)] = 1
    amounts = members * cells.sum(1) @ is_of_type
    drawn = rng.poisson(0.2 * members @ cells * np.exp(effect * rng.normal(size=cells.shape[1])))
    truth = amounts / amounts.sum(1, keepdims=True)
    return Sample(drawn.astype(np.float32), truth[:, :0], truth, reference / reference.sum(0)), names
