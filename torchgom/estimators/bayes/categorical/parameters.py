"""All that the subjects share, as one vector, and its prior."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom.estimators.bayes.categorical.answers import Answers
from torchgom.estimators.bayes.categorical.frame import frame, rotation
from torchgom.estimators.bayes.categorical.links.identity import Identity
from torchgom.estimators.bayes.categorical.links.link import Curves, Link
from torchgom.estimators.bayes.categorical.links.logit import Logit
from torchgom.estimators.bayes.covariates.likelihood import LEAST_VARIANCE, CovariateModel
from torchgom.estimators.bayes.covariates.summaries import Summary, noise_shares
from torchgom.estimators.bayes.prior import LEAST_CONCENTRATION, concentration_penalty

_STEEPEST = 3.5
"""Of the log odds' spread over the profiles. Steeper items would have only 0 and 1 at the vertices."""
_READABILITY = 0.04
"""Nats a subject given up for slopes e times too steep, even at a ≤ 1: covariates can narrow the prior as well."""
_VALLEY_REACH = 0.15
"""The likelihood repeats itself as the simplex turns, so a long step could land in another hollow unnoticed."""
_SURPLUS_SCALE, _SURPLUS_TAIL = 0.1, 1.5
"""A heavy-tailed prior holds a summary's variance within about 10% of what the covariates' own noise explains."""
_SHAPE, _SHAPE_IN_FRAME, _TURN, _AXES, _VARIANCE = 0.3, 0.1, 0.03, 0.1, 0.03
"""About what a subject tells of log a, the frame's turn, the axes' turn and a log variance. They size first steps."""


class Layout(NamedTuple):
    """What fixes the meaning of the vector, whichever subjects are fitted."""

    link: str
    eps: float
    concentration: Tensor
    axes: Tensor
    """(K,) and (T, T): a and the summaries' axes at the start."""
    summaries: list[Summary]


class Unpacked(NamedTuple):
    curves: Curves
    concentration: Tensor
    covariates: CovariateModel
    frame: Tensor


class Parameters:
    """The vector holds each link's part, a, the frame's turn, and the summaries' loadings, turn and log variances."""

    def __init__(self, layout: Layout, answers: Answers) -> None:
        link, eps, self.start, self.axes, summaries = layout
        levels, size, k = answers.levels, len(self.axes), len(self.start)
        ordered = levels.ordered & (link == "logit")
        kinds = ((Logit, ordered), (Identity, ~ordered))
        self.links: list[Link] = [x(levels, items, answers.totals, k, eps) for x, items in kinds if items.any()]
        self.order = torch.cat([link.members.flatten() for link in self.links]).argsort(stable=True)[: levels.count]
        self.k, self.moves = k, bool(ordered.any())
        self.noise = noise_shares(summaries, self.axes)
        ones = (self.axes.new_ones(2 * view.projection.shape[1:]) for view in summaries)
        self.turnable = torch.block_diag(self.axes[:0, :0], *ones)
        self.sizes = [*(link.size for link in self.links), k, (k - 1) ** 2, size * k, size * size, 2 * size]
        valleys = (len(self.links), len(self.links) + 1) if self.moves else ()
        self.in_valley = torch.cat([self.start.new_full((n,), at in valleys) for at, n in enumerate(self.sizes)])
        """1 for a and the turn, if the frame moves."""
        self.reach = 1 - (1 - _VALLEY_REACH) * self.in_valley

    def packed(self, probs: Tensor, covariates: CovariateModel) -> Tensor:
        """A vector near these level probabilities (L, K) of pure subjects, whose covariates lie along `axes`."""
        variances = torch.cat([covariates.own, covariates.noise]).clamp(min=LEAST_VARIANCE).log()
        shape, turn = (self.start - LEAST_CONCENTRATION).log(), probs.new_zeros((self.k - 1) ** 2)
        rest = [shape, turn, self.axes @ covariates.loadings, 0 * self.turnable, variances]
        return torch.cat([*(link.start(probs) for link in self.links), *(part.flatten() for part in rest)])

    def concentration(self, vector: Tensor) -> Tensor:
        return LEAST_CONCENTRATION + vector.split(self.sizes)[len(self.links)].exp()

    def unpacked(self, vector: Tensor) -> Unpacked:
        *items, _, turn, loadings, axes, variances = vector.split(self.sizes)
        concentration, k = self.concentration(vector), self.k
        moved = frame(self.start, concentration, turn.view(k - 1, -1)) if self.moves else self.links[0].identity
        parts = [link.curves(part, moved) for link, part in zip(self.links, items, strict=True)]
        curves = Curves(*(x[self.order] if len(x) else x for x in map(torch.cat, zip(*parts, strict=True))))
        axes = self.axes @ rotation(axes.view(self.turnable.shape) * self.turnable)
        covariates = CovariateModel(axes.T @ loadings.view(-1, k) @ moved, axes, *variances.exp().view(2, -1))
        return Unpacked(curves, concentration, covariates, moved)

    def penalty(
        self, vector: Tensor, found: Unpacked, moments: Tensor, n: float
    ) -> tuple[Tensor, Callable[[Tensor, Tensor], Tensor]]:
        """As `Link.penalty`, for the whole vector, which unpacks as `found`."""
        *items, _, _, _, _, variances = vector.split(self.sizes)
        pairs, logs = zip(self.links, items, strict=True), found.concentration.log()
        values, solvers = zip(*(link.penalty(part, moments, found.frame) for link, part in pairs), strict=True)
        # The two variances of a summary cannot be told apart where all subjects are equally noisy: keep them finite.
        value = sum(values) + concentration_penalty(logs) + (variances / 10).square().sum() / 2
        model = found.covariates
        surplus = ((model.own + model.noise) / (model.axes.T @ self.noise @ model.axes).diagonal()).log()
        value = value + _SURPLUS_TAIL * (surplus / _SURPLUS_SCALE).square().log1p().sum()
        if isinstance(first := self.links[0], Logit):
            excess = (first.steepness(items[0], found.frame) / _STEEPEST).clamp(min=1).log()
            value = value + n * excess**2 * (_READABILITY + logs.relu().square().mean())

        def solve(gradient: Tensor, wanted: Tensor) -> Tensor:
            *by_item, by_shape, by_turn, by_loading, by_axes, by_variance = wanted.split(self.sizes)
            steps = [x(*pair) for x, *pair in zip(solvers, gradient.split(self.sizes), by_item, strict=False)]
            exposure = 2 * n * found.frame @ moments @ found.frame.T + self.links[0].identity
            by_loading = torch.linalg.solve_ex(exposure, by_loading.view(-1, self.k).T).result.T.flatten()
            steps += [
                by_shape / (10 + n * (_SHAPE_IN_FRAME if self.moves else _SHAPE)),
                by_turn / (1 + n * _TURN),
                by_loading,
            ]
            return torch.cat([*steps, by_axes / (1 + n * _AXES), by_variance / (1 + n * _VARIANCE)])

        return value, solve
