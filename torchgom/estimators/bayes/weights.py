"""Sampling weights under `bayes`: the largest are trimmed unless they change the answer, and all are scaled.

A pseudo-likelihood learns only as much as the effective sample holds. Yet where the weights say nothing of the
responses beyond the memberships, each subject tells as much of Θ as any other. docs/bayes.md has the formulas.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import warn
from torchgom.encoding.observations import Observations
from torchgom.estimators.estimator import Estimate
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.start import other_start
from torchgom.linalg.subjects import Subjects, over_chance


def choose_weights(data: Observations, start: Estimate, settings: Settings) -> tuple[dict[str, Any], Estimate]:
    """The choices that `fitting_weights` takes, and a spectral start that suits them."""
    subjects, choices = data.subjects, {"weight_scale": 1.0}
    if subjects.weights is None:
        return choices, start
    cap = _cap(subjects)
    if subjects.own_weights is None:
        # A short test's patterns do repeat, very unevenly. Long rows never repeat by chance.
        if cap is not None and data.responses.groups.count > 2 * math.log2(subjects.total):
            warn(
                "The weights are whole numbers, so they count repeated rows, and a few subjects decide the profiles. "
                "If they are sampling weights, add 0.01 to each, and they will be treated as such."
            )
        return choices, start
    if cap is not None:
        choices |= {"weight_cap": cap, "excess_kept": 0.0}
        trimmed, family = data.under(fitting_weights(subjects, choices)).responses, settings.response_family
        other = other_start(trimmed, start, settings)
        # The trimmed Θ can spend a profile on the very difference that is sought, so the untrimmed one is tried too.
        fits = [(other.item_probs, family.moments(trimmed)), (start.item_probs, family.moments(data.responses))]
        ratio = max(_change_over_chance(data, item_probs, *moments, cap) for item_probs, moments in fits)
        # A sum of n terms has at most n times the square that it has under random signs.
        choices["excess_kept"] = 1 - 1 / max(1, min(ratio, subjects.effective_size()) / tuning.TRIMMING_MARGIN)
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


def _cap(subjects: Subjects) -> float | None:
    """The largest weight at which they are even enough, by bisection of its log. None if they are so already."""
    weights = subjects.row_weights(torch.float64)
    wanted = min(tuning.ENOUGH_SUBJECTS, tuning.LEAST_EFFECTIVE_SHARE * float(subjects.all_sum((weights > 0).sum())))

    def is_even(cap: Tensor) -> Tensor:
        capped = weights.minimum(cap)
        total, squares = subjects.all_sum(torch.stack([capped.sum(), capped.square().sum()]))
        return (total.square() / squares).minimum(tuning.HEAVIEST_SUBJECT * total / cap) >= wanted

    low, high = -subjects.largest(-weights), subjects.largest(weights)
    if bool(is_even(high)):
        return None
    for _ in range(30):
        middle = (low * high).sqrt()
        is_enough = is_even(middle)
        low, high = torch.where(is_enough, middle, low), torch.where(is_enough, high, middle)
    return float(low)


def _change_over_chance(data: Observations, item_probs: Tensor, mean: Tensor, variance: Tensor, cap: float) -> float:
    """The squared change that trimming makes to the columns' means, outside the span of Θ.

    It is divided by the most that it reaches by chance, when the subjects' parts in that change get random signs.
    """
    subjects, matrix = data.subjects, data.responses.matrix
    if data.responses.gaps:
        matrix = matrix.map(lambda block, _: torch.where(block.isnan(), mean.to(block.dtype), block))
    below = (cap / subjects.row_weights(matrix.dtype)).clamp(max=1)
    change, scale = 1 - below / subjects.mean(below).to(below.dtype), (variance + variance.mean() / 10).rsqrt()
    span = torch.linalg.qr(torch.cat([item_probs, mean[:, None]], dim=1) * scale[:, None]).Q
    if len(span) <= span.shape[1]:  # nothing is left to tell by
        return math.inf
    flips = subjects.sign_flips(1, matrix.dtype)
    sums = torch.cat([matrix.sum_over_subjects(signs * change) for signs in flips]) * scale
    return float(over_chance((sums - sums @ span @ span.T).square().sum(1)))
