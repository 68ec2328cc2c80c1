"""The logit link: P(answer ≤ c) = sigmoid(b_c - a·π), with slopes a that share a learned Gaussian prior."""

import math

import torch
from torch import Tensor

from torchgom.estimators.bayes.categorical.links.link import FAR, Curves, Link, Solver
from torchgom.estimators.levels import Levels

_USUAL_SLOPE = 2.0
"""The spread of an item's log odds over the profiles. Those of uniform probabilities have a spread of 1.8."""
_PRIOR_ITEMS = 4.0
"""The prior on the slopes' covariance is worth this many items, so that a few cannot make it singular."""


class Logit(Link):
    """The vector holds the log probabilities (J, C) of the levels at the simplex's centre, then the slopes (J, K - 1).

    Its end is the slopes' prior: their mean, a triangular root of their covariance, and the log of their usual spread.
    A level that is off the scale, such as Refused, has the same probability for everybody.
    """

    def __init__(self, levels: Levels, chosen: Tensor, counts: Tensor, k: int, eps: float) -> None:
        super().__init__(levels, chosen, counts, k, eps)
        self.on_scale = self.gathered(levels.steps >= 0)
        self.up_to = torch.ones_like(self.frequencies[0]).outer(torch.ones_like(self.frequencies[0])).triu()
        self.plane = torch.linalg.qr(self.identity[:, :-1] - 1 / k).Q
        self.sizes = [self.real.numel(), len(self.real) * (k - 1), k - 1, (k - 1) ** 2, 1]
        self.size = sum(self.sizes)
        shares = self.frequencies * self.on_scale
        # An ordered logit's information on a shift, for each answer.
        self.sharpness = (1 - ((shares / shares.sum(1, keepdim=True)) ** 3).sum(1)) / 3

    def start(self, probs: Tensor) -> Tensor:
        probs = torch.lerp(self.gathered(probs), self.frequencies[..., None], 0.1) * self.real[..., None]
        scale = (probs * self.on_scale[..., None]).mT
        below = (scale / scale.sum(2, keepdim=True) @ self.up_to).clamp(1e-9, 1 - 1e-9)
        weights = (below * (1 - below)).mean(1, keepdim=True)
        slopes = -(below.logit() * weights).sum(2) / weights.sum(2) @ self.plane
        logs = torch.where(self.real, probs.mean(2), 1).log()
        usual = slopes.new_full((1,), math.log(_USUAL_SLOPE))
        return torch.cat(
            [logs.flatten(), slopes.flatten(), slopes.mean(0), (usual * self.identity[1:, 1:]).flatten(), usual]
        )

    def curves(self, vector: Tensor, frame: Tensor) -> Curves:
        logs, slopes, *_ = vector.split(self.sizes)
        probs = torch.where(self.real, logs.view(self.real.shape), -FAR).softmax(1)
        scale = probs * self.on_scale
        upper = _cumulative_log_odds(scale, self.up_to)
        lower = torch.cat([torch.full_like(upper[:, :1], -FAR), upper[:, :-1]], dim=1)
        shares = torch.where(self.on_scale, scale.sum(1, keepdim=True) * -(lower - upper).expm1(), probs)
        slopes = slopes.view(len(probs), 1, -1) @ (self.plane.T @ frame) * self.on_scale[..., None]
        ends = (torch.where(self.on_scale, end, far).flatten() for end, far in ((upper, FAR), (lower, -FAR)))
        return Curves(shares.reshape(-1, 1).expand(-1, self.k), slopes.flatten(0, 1), *ends)

    def penalty(self, vector: Tensor, moments: Tensor, frame: Tensor) -> tuple[Tensor, Solver]:
        logs, slopes, mean, root, usual = vector.split(self.sizes)
        size, n_items, centre = self.k - 1, len(self.real), moments.sum(1)
        slopes, root, identity = slopes.view(-1, size), root.view(size, size), self.identity[1:, 1:]
        log_diagonal = root.diagonal()
        root = (identity + root.tril(-1)) * log_diagonal.exp()
        whitening = torch.linalg.solve_triangular(root, identity, upper=False)
        spread = self.plane.T @ frame @ (moments - centre.outer(centre)) @ frame.T @ self.plane
        exposure = (self.answers * self.sharpness)[:, None, None] * spread
        log_probs = torch.where(self.real, logs.view(self.real.shape), -FAR).log_softmax(1)
        value = (
            ((slopes - mean) @ whitening.T).square().sum() / 2
            + (identity + root.T @ exposure @ root).slogdet().logabsdet.sum() / 2
            + _PRIOR_ITEMS * (log_diagonal.sum() - size * usual[0] + (whitening * usual.exp()).square().sum() / 2)
            + (mean / usual.exp()).square().sum() / 2
            + (usual[0] - math.log(_USUAL_SLOPE)) ** 2 / 2
            - (log_probs * self.real).sum() / 2
        )

        def solve(gradient: Tensor, wanted: Tensor) -> Tensor:
            by_log, by_slope, by_mean, by_root, by_usual = wanted.split(self.sizes)
            stiffness = self.counts.flatten() + 0.5 + gradient[: len(by_log)].abs()
            by_slope = torch.linalg.solve_ex(exposure + whitening.T @ whitening, by_slope.view(-1, size)).result
            count = n_items + _PRIOR_ITEMS
            by_prior = [root @ root.T @ by_mean / count, by_root / (2 * count), by_usual / (2 * _PRIOR_ITEMS * size)]
            return torch.cat([by_log / stiffness, by_slope.flatten(), *by_prior])

        return value, solve

    def steepness(self, vector: Tensor, frame: Tensor) -> Tensor:
        """The standard deviation of an item's log odds over the profiles, as a root mean square over the items."""
        return (vector.split(self.sizes)[1].view(-1, self.k - 1) @ (self.plane.T @ frame)).var(1).mean().sqrt()


def blended(levels: Levels, item_probs: Tensor, memberships: Tensor) -> Tensor:
    """The probabilities (..., D) at memberships (..., K), from pure subjects' (D, K). Differentiable in both."""
    probs, on_scale = levels.by_item(levels.probs(item_probs)), levels.by_item(levels.steps >= 0)
    up_to = probs.new_ones(probs.shape[1], probs.shape[1]).triu()
    log_odds = _cumulative_log_odds((probs * on_scale[..., None]).mT, up_to).mT
    below, plain = (torch.einsum("...k,jck->...jc", memberships, part) for part in (log_odds, probs))
    steps = below.sigmoid().diff(prepend=torch.zeros_like(below[..., :1])).relu()
    curved = steps * (plain * on_scale).sum(-1, keepdim=True)
    places = levels.members.flatten().argsort(stable=True)[: len(item_probs)]
    return torch.where(on_scale & levels.ordered[:, None], curved, plain).flatten(-2)[..., places]


def _cumulative_log_odds(probs: Tensor, up_to: Tensor) -> Tensor:
    """(..., C): of an answer at or below each level."""
    least = torch.finfo(probs.dtype).tiny ** 0.5
    return (probs @ up_to).clamp(min=least).log() - (probs @ up_to.T.tril(-1)).clamp(min=least).log()
