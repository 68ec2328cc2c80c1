"""The factor by which a batch, or another platform than the reference's, multiplies each feature's counts.

In batch g, the mean of a row is proportional to Θπ ∘ b_g, and log b is N(0, τ²) a priori, with τ learned. A batch's
total of feature j then has the mean b_gj (ΘA_g)_j, where A_g (K,) is how much of each profile the batch holds. Given
profiles fix the scale of Θ, so with them there is a factor even for one batch. Otherwise log b averages to 0 over the
batches. docs/counts.md says what tells a batch's factors from its mix of profiles.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.encoding.observations import Part
from torchgom.estimators.estimator import BATCH
from torchgom.families.counts import with_unmeasured


class Factors(NamedTuple):
    logs: Tensor
    """(G, D): log b."""
    variance: Tensor
    """τ²"""

    @staticmethod
    def unknown(observed: Tensor) -> "Factors":
        return Factors(torch.zeros_like(observed), observed.new_ones(()))

    def renewed(self, observed: Tensor, expected: Tensor, centred: bool) -> "Factors":
        """From the batches' totals (G, D), and what they would be with no factors.

        Each log b goes to its posterior mode under a Poisson likelihood, and τ² takes MacKay's update: the sum of
        squares over the degrees of freedom that the data settle. If the factors are `centred`, each feature's level
        over all the batches is free, and takes one of those.
        """
        logs, variance = self
        is_present = (observed.sum(1, keepdim=True) > 0).to(observed.dtype)
        for _ in range(tuning.FACTOR_STEPS):
            fitted = expected * logs.exp()
            if centred:
                fitted = fitted * (observed.sum(0) + 0.5) / (fitted.sum(0) + 0.5)
            # Newton's step for the likelihood is taken on the log scale, where it cannot overshoot.
            precision = 1 / variance
            logs = (
                logs + ((observed + precision * (1 + (-logs).relu())) / (fitted + precision * (1 + logs.relu()))).log()
            )
            settled = (fitted / (fitted + precision)).sum()
            if centred:
                logs = is_present * (logs - logs.sum(0) / is_present.sum())
                settled = settled * (1 - 1 / is_present.sum())
            variance = (logs.square().sum() / settled.clamp(min=1e-12)).clamp(*tuning.FACTOR_VARIANCES)
        return Factors(logs, variance)


def has_factors(responses: Part) -> bool:
    return responses.totals is not None and (responses.known.batch is not None or responses.known.n_given > 0)


def batch_totals(responses: Part) -> Tensor:
    """(G, D): each batch's weighted counts of each feature."""
    known, matrix = responses.known, responses.matrix
    indicators = (known.batch_indicators(matrix.subjects, matrix.dtype, some) for some in known.some_batches())
    return torch.cat([matrix.sum_over_subjects(own) for own in indicators])


def batch_amounts(responses: Part, item_probs: Tensor, memberships: Tensor) -> Tensor:
    """A (G, K), each batch's sum of nπ / (c·π) over the `memberships` (N, K). The responses know their factors."""
    assert responses.totals is not None
    scale = responses.totals / (memberships * responses.known.normalisers(item_probs, memberships.dtype)).sum(1)
    return responses.known.sums_by_batch(responses.matrix.subjects, memberships.T * scale)


def from_totals(observed: Tensor, item_probs: Tensor, shares: Tensor, centred: bool) -> Factors:
    """Those of the batches' mixes that leave the least to the factors, given the totals (G, D) and Θ (D, K).

    This is Fisher scoring in log A for the totals' marginal likelihood. The profiles' usual `shares` (K,) count for K
    features, which decides only what the totals cannot.
    """
    k, factors = len(shares), Factors.unknown(observed)
    shares = (shares / shares.sum() + 1 / k**2) / (1 + 1 / k)
    amounts = observed.sum(1, keepdim=True).clamp(min=1e-12) * shares
    for _ in range(tuning.MIX_STEPS if k > 1 else tuning.FACTOR_STEPS):
        expected = amounts @ item_probs.T
        logs, variance = factors = factors.renewed(observed, expected, centred)
        weights, mix = 1 / (variance + 1 / (expected * logs.exp())), amounts / amounts.sum(1, keepdim=True)
        gradient = (logs / variance / expected) @ item_probs * amounts + k * (shares - mix)
        information = torch.stack([item_probs.T * own @ item_probs for own in weights / expected.square()])
        information = information * amounts[:, :, None] * amounts[:, None] + (k * mix + gradient.abs()).diag_embed()
        step = torch.linalg.solve_ex(information, gradient).result
        amounts = amounts * (step / step.abs().amax(1, keepdim=True).clamp(min=1)).exp()
    return factors


def as_state(responses: Part) -> dict[str, Tensor]:
    """The factors that the responses know, under the names that `Parameters.in_batch` takes."""
    if (logs := responses.known.log_factors) is None:
        return {}
    return {"log_factors": logs[0]} if responses.known.batch is None else {BATCH + "log_factors": logs}


def log_factors_of(state: Mapping[str, Tensor]) -> Tensor | None:
    """(G, D): those of a fit's `state`, if it has any."""
    logs = with_unmeasured(state.get("log_factors", state.get(BATCH + "log_factors")), state)
    return None if logs is None else torch.atleast_2d(logs)


def with_factors_of(state: Mapping[str, Tensor], responses: Part) -> Part:
    """The responses, which now know the `log_factors_of` a state."""
    return knowing(responses, log_factors_of(state))


def knowing(responses: Part, logs: Tensor | None) -> Part:
    return replace(responses, known=replace(responses.known, log_factors=logs))


class FactorSteps:
    """The factors within variational EM, where a subject's log likelihood is Σ y log(θ·π) - n log(c·π), with c = Θᵀb.

    log b is the sum of a platform's part, which all batches share, and of a part that averages to 0 over them.
    """

    def __init__(self, responses: Part) -> None:
        logs, self.known = responses.known.log_factors, responses.known
        assert logs is not None
        self.totals, shared = batch_totals(responses), logs.mean(0, keepdim=True)
        shared = shared if self.known.n_given else 0 * shared
        self.platform, self.batches = (Factors(x, x.square().mean().clamp(min=0.01)) for x in (shared, logs - shared))
        self.platform_share = 0 * self.platform.variance
        """How much of a change in all the given profiles the platform's factors would take up."""

    @property
    def logs(self) -> Tensor:
        return self.platform.logs + self.batches.logs

    def exposure(self, amounts: Tensor) -> Tensor:
        """(D, K): what the normalisers take off the gradient in Θ."""
        return self.logs.exp().T @ amounts

    def step_batches(self, item_probs: Tensor, amounts: Tensor) -> None:
        if self.known.n_batches > 1:
            expected = amounts @ item_probs.T * self.platform.logs.exp()
            self.batches = self.batches.renewed(self.totals, expected, centred=True)

    def step_platform(self, gradient: Tensor, information: Tensor, pace: float) -> Tensor:
        """From the gradient and the information (D,) in each log factor, of whose step it takes the share `pace`.

        Returns what the factors were multiplied by. τ² is learned from what several given profiles have in common.
        Factors could make a single one into any profile, so it then stays as it started.
        """
        before, information = self.platform.logs, information.clamp(min=1e-12)[None]
        logs, variance = self.platform.renewed(
            (information + gradient).relu(), information / before.exp(), centred=False
        )
        step = (logs - before).clamp(-tuning.LONGEST_STEP, tuning.LONGEST_STEP)
        self.platform = Factors(before + pace * step, variance if self.known.n_given > 1 else self.platform.variance)
        self.platform_share = (information**2 / (information + 1 / self.platform.variance)).sum() / information.sum()
        return (self.platform.logs - before)[0].exp()

    def n_parameters(self) -> float:
        """How many the factors take, in effect."""
        overall, n_batches = self.totals.sum(0), len(self.totals)
        of_batches = (self.totals / (self.totals + 1 / self.batches.variance)).sum() * (1 - 1 / n_batches)
        return float(of_batches + (overall / (overall + 1 / self.platform.variance)).sum() * bool(self.known.n_given))
