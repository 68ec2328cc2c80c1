"""Credible intervals and draws, from each subject's posterior mean and covariance.

Each membership is given the Beta distribution with its mean and variance, which is exact where the data say nothing.
"""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError
from torchgom._progress import progress
from torchgom.encoding.known import Known
from torchgom.estimators.bayes.population import concentration_precision
from torchgom.estimators.estimator import Parameters
from torchgom.linalg.devices import free_bytes
from torchgom.linalg.matrix import outer
from torchgom.linalg.subjects import Subjects

LEAST_MEMBERSHIP = 1e-9
"""What a posterior mean is raised to before a Beta distribution is matched to it."""


def vertex_covariance(gradients: Iterable[tuple[slice, Tensor]], sample: Subjects, n: float, held: Tensor) -> Tensor:
    """(K, K, K, K): at [k, j, l, m], that of E[k, l] and E[j, m], where the true memberships are (I + E)π.

    The `gradients` (B, K + 1, K) are those of some rows of a `sample` of the `n` subjects, in E and then in log a.
    Their outer products stand for the information. However sharp the subjects' posteriors, they place the faces only to
    about their spacing, 1 / n. `held` (K,) is each vertex's further precision, from being given or labelled.
    """
    k = len(held)
    identity = sample.ones(k).diag()
    information, centring = sample.zeros(k * k + k, k * k + k), identity - 1 / k
    for rows, own in gradients:
        flat = torch.cat([own[:, :k] - own[:, :k].mean(1, keepdim=True), own[:, k:]], dim=1).flatten(1)
        information += sample.weigh(flat.T, rows) @ flat
    prior = torch.block_diag((tuning.VERTEX_PRECISION + held).repeat(k).diag(), concentration_precision(identity))
    inverse = torch.linalg.inv_ex(sample.all_sum(information) * (n / sample.total) + prior).inverse
    sampling = torch.einsum("ka,albm,jb->kjlm", centring, inverse[:-k, :-k].reshape(k, k, k, k), centring)
    is_free = (held == 0).double()
    return sampling + (centring * k / (k - 1) / n**2)[..., None, None] * is_free.outer(is_free)


def vertex_precision(known: Known, subjects: Subjects, covariance: Tensor) -> Tensor:
    """(K,): what being given or labelled adds. A labelled subject places its vertex as well as any other is placed.

    `covariance` (N, K, K) is that of the subjects' posteriors.
    """
    k = covariance.shape[1]
    precision = subjects.zeros(k)
    if known.labels is not None:
        variance = known.unlabelled(subjects).mean(covariance.diagonal(dim1=1, dim2=2).mean(1))
        precision = subjects.mean(known.indicators(k, covariance.dtype).T) * subjects.total / variance.clamp(min=1e-9)
    precision[: known.n_given] = 1e15
    return precision


def with_parameter_uncertainty(
    parameters: Parameters, mean: Tensor, covariance: Tensor, n_observations: Tensor
) -> Tensor:
    """The `covariance` C (B, K, K) of posteriors that take the model for known, plus what its uncertainty adds.

    The likelihood's parameters add nCRC, where R is the bias correction, and the vertices add the covariance of Eπ.
    Overdispersed data multiply it all by their dispersion, as in a quasi-likelihood.
    """
    state, dispersion = parameters.state, parameters.choices.get("dispersion", 1)
    total = covariance + n_observations[:, None, None] * covariance @ state["bias_correction"].to(mean) @ covariance
    if "vertex_covariance" in state:  # files before format 6 have none
        total = total + torch.einsum("bn,kjn->bkj", outer(mean), state["vertex_covariance"].to(mean).flatten(2))
    return (total + total.mT) * (dispersion / 2 if dispersion > tuning.OVERDISPERSED else 0.5)


def intervals(memberships: Tensor, covariance: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """Nearly shortest intervals (..., K)."""
    from scipy.special import betaincinv

    first, second = _beta_shapes(memberships, covariance.cpu().double())
    # Less is left out on the side where the density piles up against a bound, and nothing once it peaks there.
    below, above = (1 - 1 / first).relu(), (1 - 1 / second).relu()
    left_out = (1 - level) * torch.where(below + above > 0, below / (below + above), (first > second).double())
    lower, upper = (
        torch.from_numpy(betaincinv(first.numpy(), second.numpy(), tail.clamp(max=1).numpy())).to(memberships)
        for tail in (left_out, left_out + level)
    )
    return lower.minimum(memberships), upper.maximum(memberships)


def draws(memberships: Tensor, covariance: Tensor, n_draws: int, seed: int) -> Tensor:
    """(n_draws, N, K): those Beta distributions, joined by a Gaussian copula and rescaled to sum to 1."""
    from scipy.special import betaincinv

    _check_room(memberships, n_draws)
    covariance = covariance.cpu().double()
    first, second = (shape.numpy() for shape in _beta_shapes(memberships, covariance))
    values, vectors = torch.linalg.eigh(covariance.nan_to_num())
    root = torch.nn.functional.normalize(vectors * values.relu().sqrt()[:, None], dim=2, eps=1e-300)
    rng, result = np.random.default_rng(seed % 2**64), memberships.new_empty(n_draws, *memberships.shape)
    for draw in progress(result.unbind(), "Drawing"):
        normal = (root * torch.from_numpy(rng.standard_normal(first.shape))[:, None]).sum(2)
        shares = torch.from_numpy(betaincinv(first, second, torch.special.ndtr(normal).numpy())).clamp(min=1e-300)
        draw.copy_(shares / shares.sum(1, keepdim=True))
    return result


def _check_room(memberships: Tensor, n_draws: int) -> None:
    n_bytes, is_endless = n_draws * memberships.nbytes, n_draws > 10**5 and n_draws * memberships.numel() > 10**8
    if is_endless or n_bytes > free_bytes(memberships.device):
        raise InputError(
            f"n_draws={n_draws:,} for each of {len(memberships):,} subjects would take {n_bytes / 1e9:,.1f} GB and far "
            "too long. Ask for fewer: 5 to 20 are usual as plausible values. For more, draw in turns, each with a seed "
            "of its own."
        )


def _beta_shapes(memberships: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    mean = memberships.detach().cpu().double().clamp(LEAST_MEMBERSHIP, 1 - LEAST_MEMBERSHIP)
    variance = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=LEAST_MEMBERSHIP**2)
    size = (mean * (1 - mean) / variance - 1).clamp(min=tuning.LEAST_BETA_SIZE)
    return mean * size, (1 - mean) * size
