"""Quadrature: each subject's posterior as weights on points that all subjects share. It suits wide posteriors."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom import _tuning as tuning
from torchgom._runtime import full_precision, is_transformed
from torchgom.estimators.bayes.covariates import Evidence, ScoreLikelihood
from torchgom.families.likelihood import EVERY_COLUMN, Likelihood

LEAST_LOG_MASS = -30
"""Of a point, beside the heaviest. Smaller numbers would make exponentials and products slow."""


class Points(NamedTuple):
    """Evenly spaced draws from a Dirichlet distribution, followed by the K vertices."""

    places: Tensor
    """(S + K, K)"""
    logs: Tensor
    """(S, K): the draws' logs, which are exact where a draw rounds to 0."""
    concentration: Tensor
    """(K,): of the distribution drawn from."""

    @staticmethod
    def draw(concentration: Tensor, count: int) -> "Points":
        """A Sobol' sequence, taken through the quantiles of stick breaking."""
        from scipy.special import betaincinv

        shapes, k = concentration.detach().cpu().numpy(), len(concentration)
        with torch.device("cpu"):
            uniform = torch.quasirandom.SobolEngine(k - 1, scramble=True, seed=0).draw(count, dtype=torch.float64)
        even, first, rest = uniform.numpy().clip(1e-9, 1 - 1e-9), shapes[:-1], np.cumsum(shapes[::-1])[-2::-1]
        # Of a share and what it leaves, compute the one that is likely the smaller.
        low = even < rest / (first + rest)
        small = betaincinv(np.where(low, first, rest), np.where(low, rest, first), np.where(low, even, 1 - even))
        own, other = np.log(small.clip(1e-300)), np.log1p(-small.clip(max=1 - 1e-16))
        taken, left = np.where(low, own, other), np.where(low, other, own)
        logs = np.pad(taken, [(0, 0), (0, 1)]) + np.pad(left.cumsum(1), [(0, 0), (1, 0)])
        drawn = torch.from_numpy(logs).to(concentration.device)
        places = torch.cat([drawn.clamp(min=-25).softmax(1), torch.ones_like(concentration).diag()])
        return Points(places, drawn, concentration.detach())

    def log_masses(self, concentration: Tensor, n: float) -> Tensor:
        """(S + K,), under a Dirichlet prior that also expects one pure subject of each profile among `n`."""
        k = len(concentration)
        drawn = (self.logs @ (concentration - self.concentration)).log_softmax(0) + np.log(n / (n + k))
        return pad(drawn, (0, k), value=-np.log(n + k))

    def as_state(self, concentration: Tensor, n: float) -> dict[str, Tensor]:
        log_masses = self.log_masses(concentration, n)
        return {"points": self.places, "points_concentration": self.concentration, "log_masses": log_masses}


def most_points(k: int, n_subjects: float = 0, n_statistics: int = 1) -> int:
    """Past this, EP is the quicker. Few subjects with many profiles can afford four times as many."""
    most = tuning.MOST_POINTS * (4 if n_subjects <= tuning.MOST_POINTS and k > 3 else 1)
    while most > tuning.LEAST_POINTS and most * n_statistics > tuning.LARGEST_TABLE:
        most //= 2
    return most


def statistics(likelihood: Likelihood, values: Tensor) -> Tensor:
    """(B, M·L): the sufficient statistics, end to end. Times `natural_table`, they give the log likelihoods."""
    first, *rest = likelihood.statistics(values)
    return torch.cat([first, *rest], dim=1) if rest else first


def natural_table(likelihood: Likelihood, places: Tensor, at: Any = EVERY_COLUMN) -> Tensor:
    """(M·L, S): the natural parameters of the columns `at`, at the points (S, K) and in their dtype."""
    own = likelihood.to(places.dtype)
    return torch.cat(own.natural_parameters(own.eta(places, at), at), dim=1).T.contiguous()


def prior_tables(covariates: ScoreLikelihood, evidence: Evidence, places: Tensor, log_masses: Tensor) -> list[Tensor]:
    """(B, 2T + 1) and (2T + 1, S), whose product is each point's log mass plus the covariates' log likelihood there."""
    means, (natural_mean, precision) = covariates.loadings.to(places.dtype) @ places.T, evidence
    return [
        torch.cat([natural_mean, precision, precision.new_ones(precision.shape[0], 1)], dim=1),
        torch.cat([means, means * means * -0.5, log_masses.to(means)[None]]),
    ]


def unnormalised(logs: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor, Tensor]:
    """Overwrite (B, S) logs with masses. Returns those, their sums, and in `dtype` the log of their true sums."""
    top = logs.amax(1, keepdim=True)
    masses = logs.sub_(top).clamp_min_(LEAST_LOG_MASS).exp_()
    sums = masses.sum(1, keepdim=True)
    return masses, sums, top.to(dtype) + sums.log()


def below_top(logs: Tensor) -> tuple[Tensor, Tensor]:
    """Log masses (B, S) less each row's largest, and that (B,). Unlike `unnormalised`, it is differentiable."""
    top = logs.detach().amax(1)
    return (logs - top[:, None]).clamp(min=LEAST_LOG_MASS), top


def log_sum_exp(logs: Tensor) -> Tensor:
    """Along the rows of (B, S)."""
    lowered, top = below_top(logs)
    return top + lowered.exp().sum(1).log()


def log_marginal(by_value: Tensor, table: Tensor, posterior: Tensor, prior: Tensor, by_point: Tensor) -> Tensor:
    """(B,): log Σₛ exp(by_value @ table + posterior @ by_point) - log Σₛ exp(prior @ by_point), over the S points."""
    factors = (by_value, table, posterior, prior, by_point)
    if (
        torch.compiler.is_compiling()
        or is_transformed()
        or not (torch.is_grad_enabled() and (table.requires_grad or prior.requires_grad))
    ):
        return _plain_log_marginal(*factors)
    return _LogMarginal.apply(*factors)


def _plain_log_marginal(by_value: Tensor, table: Tensor, posterior: Tensor, prior: Tensor, by_point: Tensor) -> Tensor:
    return log_sum_exp(torch.addmm(by_value @ table, posterior, by_point)) - log_sum_exp(prior @ by_point)


class _LogMarginal(torch.autograd.Function):
    """For a training step. It works in one (2B, S) tensor, where autograd would make sixteen of (B, S)."""

    @staticmethod
    def forward(ctx: Any, *factors: Tensor) -> Tensor:
        by_value, table, posterior, prior, by_point = factors
        logs, n = torch.cat([posterior, prior]) @ by_point, len(prior)
        logs[:n].addmm_(by_value, table)
        masses, sums, totals = unnormalised(logs, logs.dtype)
        ctx.save_for_backward(*factors, masses, sums)
        return (totals[:n] - totals[n:]).view(n)

    @staticmethod
    @full_precision
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        *factors, masses, sums = ctx.saved_tensors
        (by_value, table, posterior, prior, by_point), n, needs = factors, len(gradient), ctx.needs_input_grad
        if torch.is_grad_enabled():  # a second derivative needs the masses as functions of the factors
            logs = torch.cat([torch.addmm(by_value @ table, posterior, by_point), prior @ by_point])
            masses, sums = logs.softmax(1), 1
        weights = torch.cat([gradient, -gradient])[:, None] / sums
        by_subject = (by_point @ masses.T).T * weights
        return (
            masses[:n] @ table.T * weights[:n] if needs[0] else None,
            (weights[:n] * by_value).T @ masses[:n] if needs[1] else None,
            by_subject[:n],
            by_subject[n:],
            (weights * torch.cat([posterior, prior])).T @ masses if needs[4] else None,
        )
