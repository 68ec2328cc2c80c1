"""Sampling weights under `bayes`: the largest are trimmed unless they change the answer, and all are scaled.

A pseudo-likelihood learns only as much as the effective sample holds. Yet where the weights say nothing of the
responses beyond the memberships, each subject tells as much of Θ as any other. docs/bayes.md has the formulas.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.encoding.observations import Observations
from torchgom.estimators.estimator import Estimate
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.start import other_start
from torchgom.families import Family
from torchgom.linalg.subjects import Subjects


def choose_weights(data: Observations, start: Estimate, settings: Settings) -> tuple[dict[str, Any], Estimate]:
    """The choices that `fitting_weights` takes, and a spectral start that suits them."""
    subjects, choices = data.subjects, {"weight_scale": 1.0}
    if subjects.weights is None or subjects.own_weights is None:
        return choices, start
    counted = float(subjects.all_sum((subjects.weights > 0).sum()))
    wanted = min(tuning.ENOUGH_SUBJECTS, tuning.LEAST_EFFECTIVE_SHARE * counted)
    if subjects.effective_size() < wanted:
        choices |= {"weight_cap": _cap(subjects, wanted), "excess_kept": 0.0}
        other = other_start(data.under(fitting_weights(subjects, choices)).responses, start, settings)
        # The trimmed Θ can spend a profile on the very difference that is sought, so the untrimmed one is tried too.
        both = torch.stack([other.item_probs, start.item_probs])
        trimmed, untrimmed = _change_over_chance(data, settings.response_family, both, choices["weight_cap"])
        choices["excess_kept"] = 1 - 1 / max(1, trimmed, untrimmed / tuning.UNTRIMMED_MARGIN)
        start = other if choices["excess_kept"] < 0.5 else start
    used = fitting_weights(subjects, choices)
    return choices | {"weight_scale": used.effective_size() / used.total}, start


def fitting_weights(subjects: Subjects, choices: dict[str, Any]) -> Subjects:
    """Trimmed, and scaled to add up to Kish's effective size, which is what the priors are weighed against."""
    weights = subjects.weights if subjects.before_resampling is None else subjects.before_resampling
    if "weight_cap" in choices and weights is not None:
        below = (choices["weight_cap"] / weights).clamp(max=1)
        subjects = subjects.times(below + choices["excess_kept"] * (1 - below))
    return subjects.scaled(choices["weight_scale"])


def _cap(subjects: Subjects, wanted: float) -> float:
    """The largest weight to allow, for the effective size to be `wanted`. By bisection of its log."""
    weights = subjects.row_weights(torch.float64)
    low, high = -subjects.largest(-weights), subjects.largest(weights)
    for _ in range(30):
        middle = (low * high).sqrt()
        capped = weights.minimum(middle)
        total, squares = subjects.all_sum(torch.stack([capped.sum(), capped.square().sum()]))
        is_enough = total.square() / squares >= wanted
        low, high = torch.where(is_enough, middle, low), torch.where(is_enough, high, middle)
    return float(low)


def _change_over_chance(data: Observations, family: Family, item_probs: Tensor, cap: float) -> list[float]:
    """For each Θ of (B, D, K): the squared change that trimming makes to the columns' means, outside the span of Θ.

    It is divided by the most that it reaches by chance, when the subjects' parts in that change get random signs.
    """
    subjects, matrix, (mean, variance) = data.subjects, data.responses.matrix, family.moments(data.responses)
    if data.responses.gaps:
        matrix = matrix.map(lambda block, _: torch.where(block.isnan(), mean.to(block.dtype), block))
    below = (cap / subjects.row_weights(matrix.dtype)).clamp(max=1)
    change, scale = 1 - below / subjects.mean(below).to(below.dtype), (variance + variance.mean() / 10).rsqrt()
    columns = torch.cat([item_probs, mean[:, None].expand(len(item_probs), -1, 1)], dim=2)
    span = torch.linalg.qr(columns * scale[:, None]).Q
    if span.shape[1] <= span.shape[2]:  # nothing is left to tell by
        return [math.inf] * len(span)
    flips = subjects.sign_flips(1, matrix.dtype)
    sums = torch.cat([matrix.sum_over_subjects(signs * change) for signs in flips]) * scale
    logs = (sums - sums @ span @ span.mT).square().sum(2).clamp(min=1e-300).log()
    actual, by_chance = logs[:, 0], logs[:, 1:]
    return (actual - by_chance.mean(1) - 3 * by_chance.std(1)).exp().tolist()
