"""The M-step for the covariates: their means by shrunken regression, and their noise."""

import torch
from torch import Tensor

from torchgom.encoding.observations import Observations
from torchgom.estimators.bayes.propagation.posterior import Posterior
from torchgom.estimators.bayes.propagation.sums import Sums
from torchgom.estimators.estimate import Estimate

_DOF_RANGE = (2.0, 50.0)
_LEAST_NOISE = 0.03
"""As a share of the covariate's standard deviation. Without a floor, one covariate could become a membership."""


def initial_noise(data: Observations, start: Estimate) -> tuple[Tensor, Tensor]:
    """The standard deviation of what `start` leaves of each covariate, and the least that its noise may become."""
    subjects, means = data.subjects, start.covariate_means
    totals = subjects.zeros(4, len(means))
    for rows, block in () if data.covariates is None else data.covariates.matrix.blocks():
        values = block.double() - means.mean(1)
        residual = block.double() - start.memberships[:, rows].T.double() @ means.T
        terms = torch.stack([(~values.isnan()).double(), values, values**2, residual**2]).nan_to_num()
        totals += subjects.weigh(terms.mT, rows).sum(2)
    totals = subjects.all_sum(totals)
    mean, square, unexplained = totals[1:] / totals[0].clamp(min=1e-12)
    spread = (square - mean**2).relu().sqrt()
    spread = torch.where(spread > 0, spread, 1.0)
    return unexplained.sqrt().clamp(_LEAST_NOISE * spread, spread), _LEAST_NOISE * spread


class CovariateUpdate:
    """The regression of each covariate, in noise units, on the memberships."""

    def __init__(self, sums: Sums, posterior: Posterior, iteration: int) -> None:
        self.sums, self.old = sums, posterior.parameters
        self.loadings, self.information = posterior.loadings.double(), sums["covariate_information"]
        centring = posterior.identity - 1 / len(posterior.identity)
        target = sums["covariate_slope"][..., None] + self.information @ self.loadings[..., None]
        # Differences between profiles are shrunk by one learned amount, by MacKay's evidence update. Its limit
        # is lifted gradually: after a poor start, useful covariates look useless, and means shrunk to nothing stay so.
        typical = (self.information * centring).sum() / (len(target) * centring.trace())
        most = 1e-6 + typical * (iteration / 20) ** 2
        shrinkage = most.clamp(max=1)
        for _ in range(4):
            inverse = torch.linalg.inv(self.information + shrinkage * centring + 1e-9 * posterior.identity)
            new = (inverse @ target)[..., 0]
            determined = (len(new) * centring.trace() - shrinkage * (inverse * centring).sum()).relu()
            shrinkage = (determined / (new @ centring).square().sum().clamp(min=1e-12)).clamp(min=1e-6).minimum(most)
        self.own_step = new - self.loadings
        self.force = (self.information @ self.own_step[..., None])[..., 0]
        self.pull = -self.loadings.T @ (sums["covariate_slope"] - self.force)

    def transform_slope(self) -> Tensor:
        """(K, K): the slope in the geometry's E."""
        return self.old.covariate_weight * self.loadings.T @ self.force

    def changes(self, transform: Tensor, least_noise: Tensor) -> dict[str, Tensor]:
        """New values of the covariates' parameters, given the geometry's step."""
        sums, noise = self.sums, self.old.covariate_noise
        saved = (self.own_step * (2 * sums["covariate_slope"] - self.force)).sum(1)
        variance = (sums["covariate_squares"] - saved + 1).clamp(min=1e-6) / (sums["covariate_trust"] + 1)
        size, square = sums["tails"][1:] / sums["tails"][0].clamp(min=1e-12)
        step = self.own_step + self.loadings @ transform
        return {
            "covariate_means": self.old.covariate_means + step * noise[:, None],
            "covariate_noise": (noise * variance.sqrt()).maximum(least_noise),
            "covariate_restraint": self.pull @ torch.linalg.pinv(sums["covariate_exposure"], hermitian=True),
            # The log of a t distribution's scale has variance trigamma(dof / 2), about 2 / (dof - 1).
            "covariate_dof": (1 + 2 / (square - size**2).clamp(min=1e-6)).clamp(*_DOF_RANGE),
        }
