"""How much the covariates count.

Real covariates are correlated beyond what the profiles explain. At full weight they would bend the profiles to their
own structure, so their weight is the one under which left-out answers are predicted best.
"""

import torch
from torch import Tensor

from torchgom.encoding.observations import Observations
from torchgom.estimators.bayes.propagation.posterior import Belief, Posterior
from torchgom.estimators.bayes.propagation.sums import visit

_WEIGHTS: tuple[float, ...] = (1.0, 0.3, 0.1, 0.02)
_REVIEWS = (5, 15, 30, 60, 120, 240)
"""The iterations at which the weight is reviewed. A weight below 1 is reviewed again when the fit settles."""
_STANDARD_ERRORS = 2.0


class Tempering:
    """The search for the weight. It moves only on evidence beyond chance, and never back to a weight found too high."""

    def __init__(self) -> None:
        self.weights, self.weight = _WEIGHTS, 1.0

    def review(self, data: Observations, posterior: Posterior, beliefs: Belief, iteration: int, settled: bool) -> bool:
        """Choose the weight again if that is due, and say whether it changed."""
        if data.covariates is None or not (iteration in _REVIEWS or (settled and self.weight < 1)):
            return False
        if self.weight == 1:  # the usual case in which less weight is plainly worse needs no more than this
            gain, error = self._gains(data, posterior, beliefs, self.weights[:2], rounds=1)
            if gain[1] < -_STANDARD_ERRORS * error[1]:
                return False
        gain, error = self._gains(data, posterior, beliefs, self.weights, rounds=2)
        best = int((gain - _STANDARD_ERRORS * error).argmax())
        if not gain[best] > _STANDARD_ERRORS * error[best] + 1:
            return False
        old, self.weight = self.weight, self.weights[best]
        if self.weight < old:
            self.weights = tuple(weight for weight in self.weights if weight < old)
        return True

    def _gains(
        self, data: Observations, posterior: Posterior, beliefs: Belief, weights: tuple[float, ...], rounds: int
    ) -> tuple[Tensor, Tensor]:
        """What each weight adds to the log probability of left-out answers, and the standard error of that."""
        subjects, parameters = data.subjects, posterior.parameters
        rivals = [
            Posterior(parameters._replace(covariate_weight=weight), posterior.items, posterior.dtype)
            for weight in parameters.covariate_weight.new_tensor(weights)
        ]
        totals = subjects.zeros(2, len(rivals))
        for rows, evidence, current in visit(data, posterior, beliefs):
            scores = []
            for rival in rivals:
                belief = rival.infer(evidence, current, rounds)
                left_out = rival.answers(belief.memberships(), belief.covariance)[2]
                scores.append((evidence.counts * left_out.log()).sum(1, dtype=torch.float64))
            gains = torch.stack(scores) - scores[weights.index(self.weight)]
            totals += subjects.weigh(torch.stack([gains, gains**2]), rows).sum(2)
        gain, square = subjects.all_sum(totals)
        return gain, square.sqrt()
