"""What the spectral fit says of where to begin."""

import torch
from torch import Tensor

from torchgom.encoding.observations import Part
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.levels import Levels
from torchgom.linalg.matrix import observed

_MOST_DRAWS = 1000.0
_CONCENTRATIONS = (0.3, 20.0)
"""The range of the starting a. Projection piles spectral memberships on the faces, so less is no evidence."""


class Outline:
    """The answers, taken to be linear in the starting memberships."""

    def __init__(self, responses: Part, levels: Levels, start: Estimate) -> None:
        subjects, dtype = responses.matrix.subjects, responses.matrix.dtype
        self.subjects, self.memberships = subjects, start.memberships.T.nan_to_num()
        self.probs, centre = levels.probs(start.item_probs), subjects.mean(self.memberships.T)
        self.worth = self._worth(responses, levels) if responses.fractional else torch.ones_like(self.probs[:, 0])
        variance = subjects.mean(self.memberships.square().sum(1)) - centre.square().sum()
        total = (1 - centre.square().sum()) / variance.clamp(min=1e-12) - 1
        self.concentration = (total / len(centre)).clamp(*_CONCENTRATIONS).expand_as(centre)
        """(K,): of the symmetric Dirichlet distribution with the memberships' variance."""
        usual = (self.probs @ centre)[:, None]
        slopes = (self.worth[:, None] * (self.probs - usual) / usual.clamp(min=1e-3)).to(dtype)
        self.scores = responses.matrix.map(lambda block, _: levels.counts(block), levels.count).times(slopes.T).T
        """(N, K): the slope of each subject's log likelihood at the centre. It owes nothing to their covariates."""

    def _worth(self, responses: Part, levels: Levels) -> Tensor:
        """(L,): how many draws a fraction is the mean of. The mean y of n draws has E[y(1 - y)] = (n - 1) Var y."""
        subjects, sums = self.subjects, self.subjects.zeros(2, levels.count)
        for rows, block in responses.matrix.blocks():
            shares, seen = levels.counts(block), observed(levels.probs(block.T).T)
            errors = seen * (shares - self.memberships[rows] @ self.probs.T.to(shares)).square()
            sums += subjects.weigh(torch.stack([shares * (1 - shares), errors]).mT, rows).sum(2)
        fractions, errors = levels.totals(subjects.all_sum(sums).T).T
        return (1 + fractions / errors.clamp(min=1e-30)).clamp(1, _MOST_DRAWS)
