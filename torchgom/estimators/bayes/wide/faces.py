"""Where the simplex's faces lie, and the prior's concentration.

Replacing Θ by Θ(I + E), where E's columns sum to 0, changes the likelihood only through the prior on π. Alternating
between Θ and Π crawls along that ridge. Given each subject's quadratic log likelihood, it takes no pass over the data
to climb it.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchgom.estimators.bayes.beliefs import Belief, Beliefs, Factor
from torchgom.estimators.bayes.prior import LEAST_CONCENTRATION, concentration_penalty, concentration_precision
from torchgom.estimators.bayes.wide.passes import Quadratic
from torchgom.linalg.lbfgs import Descent, Point
from torchgom.linalg.subjects import Subjects

_STIFFNESS = 0.1
"""For each subject, what holds E near 0 within one climb. The quadratics are true only nearby."""
_STEPS, _REACH = 3, 0.05
"""Of one climb, and of a step in E."""
_ROOM = 1 - LEAST_CONCENTRATION
"""a stays below 1. Above that, the prior would gain without end by a wider simplex around the same subjects."""


class Faces:
    """Keeps the subjects' beliefs, by chunk, and what it has learned of the ridge's curvature."""

    def __init__(self, subjects: Subjects, memberships: Tensor, concentration: Tensor) -> None:
        self.subjects, self.k, self.descent = subjects, len(concentration), Descent()
        self.moves = False
        """Until `release`, only a is learned."""
        self.log_odds = ((concentration - LEAST_CONCENTRATION) / _ROOM).logit(1e-3)
        self.chunks = list(subjects.chunks(self.k**2, least=256))
        prior, self.identity = Beliefs(concentration), torch.ones_like(concentration).diag()
        self.reach = torch.cat([0 * self.identity[1:] + _REACH, 0 * self.identity[:1] + 1]).flatten()
        self.beliefs = [prior.prior(len(x))._replace(mean=x.double()) for x in (memberships[at] for at in self.chunks)]

    def release(self) -> None:
        self.moves, self.descent = True, Descent()

    @property
    def concentration(self) -> Tensor:
        return LEAST_CONCENTRATION + _ROOM * self.log_odds.sigmoid()

    def posteriors(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        """Means (N, K), spreads and covariances (N, K, K)."""
        prior = Beliefs(self.concentration)
        chunks = ([x.to(dtype) for x in (own.memberships, own.spread, prior.covariance(own))] for own in self.beliefs)
        means, spreads, covariances = map(torch.cat, zip(*chunks, strict=True))
        return means, spreads, covariances

    def climb(self, likelihood: Quadratic) -> Tensor:
        """Update the beliefs and the concentration. Returns E."""
        point = self._point(likelihood, None, torch.cat([0 * self.identity[1:], self.log_odds[None]]).flatten())
        for _ in range(_STEPS if self.moves else 1):
            point, fall = self.descent.step(partial(self._point, likelihood, point.solve), point)
            if fall * self.subjects.total < 0.01:
                break
        change, self.log_odds = self._unpacked(point.position)
        return change

    def subject_scores(self, likelihood: Quadratic) -> Tensor:
        """As `vertex_covariance` takes them."""
        prior, pairs = Beliefs(self.concentration), zip(self.chunks, self.beliefs, strict=True)
        found = (_scores(prior, likelihood.rows(rows, torch.float64), own, self.identity) for rows, own in pairs)
        return torch.cat([torch.cat([x[:, :-1], 0 * x[:, -1:], x[:, -1:]], dim=1) for x in found])

    def _unpacked(self, position: Tensor) -> tuple[Tensor, Tensor]:
        free, log_odds = position.view(self.k, self.k).split(self.k - 1)
        return torch.cat([free, -free.sum(0, keepdim=True)]) * self.moves, log_odds[0]

    def _point(self, likelihood: Quadratic, solve: Callable[[Tensor], Tensor] | None, position: Tensor) -> Point:
        """Without a `solve`, one is made from the outer products of the subjects' slopes."""
        subjects, k, n = self.subjects, self.k, self.subjects.total
        change, log_odds = self._unpacked(position)
        prior, turn = Beliefs(LEAST_CONCENTRATION + _ROOM * log_odds.sigmoid()), self.identity + change
        slope, information = subjects.zeros(k * k), subjects.zeros(k * k, k * k)
        for at, rows in enumerate(self.chunks):
            own = likelihood.rows(rows, torch.float64)
            self.beliefs[at] = prior.improved(self.beliefs[at], _turned(own, turn, prior.plane), 1 + (solve is None))
            scores = _scores(prior, own, self.beliefs[at], turn)
            scores[:, :-1] *= self.moves
            weighted = subjects.weigh(scores.flatten(1).T, rows)
            slope += weighted.sum(1)
            if solve is None:
                information += weighted @ scores.flatten(1)
        slope = subjects.all_sum(slope).view(k, k)
        with torch.enable_grad():
            logs = prior.concentration.log().requires_grad_()
            slope[-1] -= torch.autograd.grad(concentration_penalty(logs), logs)[0]
        slope[-1] *= _ROOM * log_odds.sigmoid() * (-log_odds).sigmoid() / prior.concentration
        slope[:-1] -= _STIFFNESS * n * (change[:-1] - change[-1])
        if solve is None:
            stiffness = _STIFFNESS * n * torch.kron(self.identity[1:, 1:] + 1, self.identity)
            held = torch.block_diag(stiffness, concentration_precision(self.identity))
            solve = (torch.linalg.inv_ex(subjects.all_sum(information) + held).inverse * n).mv
        return Point(position, -slope.flatten() / n, solve, reach=self.reach)


def _turned(likelihood: Quadratic, turn: Tensor, plane: Tensor) -> Factor:
    """The likelihood of (I + E)π, as a factor in π."""
    flat = turn[:-1] @ plane
    precision = ((likelihood.precision.unflatten(1, flat.shape) @ flat).mT @ flat).flatten(1)
    return lambda mean, _: (likelihood.factor(mean @ turn.T)[0] @ flat, precision)


def _scores(prior: Beliefs, likelihood: Quadratic, belief: Belief, turn: Tensor) -> Tensor:
    """(B, K, K): each subject's slope in the first K - 1 rows of E, and then in log a."""
    size = len(turn) - 1
    slope, precision = likelihood.factor(belief.memberships @ turn.T)
    doubt = precision.unflatten(1, (size, size)) @ (prior.covariance(belief) @ turn[:-1].T).mT
    shape = prior.concentration * prior.shape_slope(belief)
    return torch.cat([slope[..., None] * belief.memberships[:, None] - doubt, shape[:, None]], dim=1)
