"""Θ: a Newton step for every column at once, under a prior whose strength is learned."""

import torch
from torch import Tensor

from torchgom.estimators.bayes.wide.likelihoods import Likelihood

_DOF = 4.0
"""Of the gamma distribution of the columns' strengths. Most features hardly differ between profiles; markers do."""
_MOST_ROUNDS, _SETTLED = 8, 0.1
"""Θ and the strengths are renewed in turn, with no pass over the data, until the usual strength moves by this share."""
_STRENGTHS = (0.1, 1e5)


class Profiles:
    def __init__(self, likelihood: Likelihood, probs: Tensor, centre: Tensor, eps: float) -> None:
        self.likelihood, self.centre, self.eps = likelihood, centre[:, None], eps
        self.probs = likelihood.moved(probs.clamp(1e-12, 1 - 1e-12), 0 * probs, eps)
        deviance, k = self._deviance(), probs.shape[1]
        self.usual = ((k - 1) / deviance.mean().clamp(min=1e-12)).clamp(*_STRENGTHS)
        self.strengths = self._strengths(k - 1 + 0 * deviance, deviance)

    def _deviance(self) -> Tensor:
        return 2 * self.likelihood.divergence(self.probs, self.centre)[0].sum(1)

    def _strengths(self, freedom: Tensor, deviance: Tensor) -> Tensor:
        return ((_DOF + freedom) / (_DOF / self.usual + deviance)).clamp(*_STRENGTHS)

    def transform(self, change: Tensor) -> None:
        """To Θ(I + `change`)."""
        self.probs = self.likelihood.moved(self.probs, self.probs @ change, self.eps)

    def step(self, slope: Tensor, curvature: Tensor) -> None:
        """Take the data's slope (D, K) and curvature (D, K, K)."""
        origin = self.probs
        for _ in range(_MOST_ROUNDS):
            before = self.usual
            self._round(slope - (curvature * (self.probs - origin)[:, None]).sum(2), curvature)
            if float((self.usual / before).log().abs()) < _SETTLED:
                break

    def _round(self, slope: Tensor, curvature: Tensor) -> None:
        old, k = self.probs, self.probs.shape[1]
        _, drag, firmness = (self.strengths[:, None] * x for x in self.likelihood.divergence(old, self.centre))
        total = curvature + firmness.diag_embed()
        doubt = torch.linalg.inv_ex(total).inverse
        wanted = self.likelihood.along_constraint(old, slope - drag)
        self.probs = self.likelihood.moved(old, (doubt * wanted[:, None]).sum(2), self.eps)

        # MacKay's update: a strength is the degrees of freedom that the data settle, over the deviance. The centre
        # took up to one of them.
        freedom = k - 1 - (doubt.diagonal(dim1=1, dim2=2) * firmness).sum(1) + firmness.sum(1) / total.sum((1, 2))
        freedom, deviance = freedom.relu(), self._deviance()
        ratio = freedom.sum() / (self.strengths @ deviance).clamp(min=1e-12)
        self.usual = (self.usual * ratio.clamp(0.25, 4)).clamp(*_STRENGTHS)
        self.strengths = self._strengths(freedom, deviance)
