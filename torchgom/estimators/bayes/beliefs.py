"""Expectation propagation (EP): a Gaussian on the simplex's plane for each subject, which suits sharp posteriors.

It has a factor for the data, and one for each coordinate of the Dirichlet prior. On the plane, a subject's coordinates
are its first K - 1 memberships.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom.estimators.bayes.dirichlet import DirichletFactors
from torchgom.linalg.matrix import outer

ROUNDS = 5
"""Enough to settle, from the prior. A round is two sweeps."""
_DAMPING = (0.95, 0.5)
"""How far the prior's factors move, in turn. They are renewed together: long steps alone can cycle, short ones lag."""
_LEAST_PRECISION = 0.1
"""Of a prior's factor. Under a < 1 the exact one is negative, and the product need not be a distribution."""

Factor = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From means (B, K) and covariances on the plane (B, (K - 1)²), the data's slope and precision on the plane."""


def on_plane(slopes: Tensor) -> Tensor:
    """(..., K) to (..., K - 1)."""
    return slopes[..., :-1] - slopes[..., -1:]


class Belief(NamedTuple):
    """Gaussian posteriors for B subjects, and the factors exp(shift·π - precision·π²/2) that stand for the prior."""

    mean: Tensor
    spread: Tensor
    """(B, (K - 1)²): the covariance on the plane."""
    shift: Tensor
    precision: Tensor

    @property
    def memberships(self) -> Tensor:
        """The mean, which leaves the simplex only before EP has settled."""
        inside = self.mean.clamp(min=1e-9)
        return inside / inside.sum(1, keepdim=True)


class Beliefs:
    """The updates under one concentration."""

    def __init__(self, concentration: Tensor) -> None:
        self.concentration, self.factors = concentration, DirichletFactors(concentration)
        self.plane = on_plane(torch.ones_like(concentration).diag())
        self.squares = outer(self.plane)

    def prior(self, n: int) -> Belief:
        """Where EP starts: the prior's mean, with factors of about its spread."""
        mean = (self.concentration / self.concentration.sum()).expand(n, -1)
        precision = (self.concentration.sum() + 1) / mean
        return Belief(mean, mean.new_zeros(n, self.squares.shape[1]), precision * mean, precision)

    def improved(self, belief: Belief, factor: Factor, rounds: int = ROUNDS) -> Belief:
        for damping in _DAMPING * rounds:
            belief = self._sweep(belief, factor, damping)
        return belief

    def covariance(self, belief: Belief) -> Tensor:
        """(B, K, K)"""
        size = self.plane.shape[1]
        return (belief.spread.unflatten(1, (size, size)) @ self.plane.T).mT.contiguous() @ self.plane.T

    def shape_slope(self, belief: Belief) -> Tensor:
        """(B, K): the slope of the log marginal likelihood in a."""
        z, scale = self._cavity(belief)
        expected = self.concentration.digamma() - self.concentration.sum().digamma()
        return self.factors.derivatives(z)[2] - scale.log() - expected

    def _cavity(self, belief: Belief) -> tuple[Tensor, Tensor]:
        """Each coordinate's mean in standard deviations, and its inverse standard deviation, without its own factor."""
        total = 1 / (belief.spread @ self.squares.T).clamp(min=1e-20)
        rest = (total - belief.precision).clamp(min=_LEAST_PRECISION / 2).sqrt()
        return (belief.mean * total - belief.shift) / rest, rest

    def _sweep(self, belief: Belief, factor: Factor, damping: float) -> Belief:
        """Renew the data's factor, and then the prior's."""
        mean, size = belief.memberships, self.plane.shape[1]
        slope, precision = (part.to(mean.dtype) for part in factor(mean, belief.spread))

        def combined(shift: Tensor, diagonal: Tensor) -> Belief:
            total = torch.addmm(precision, diagonal, self.squares).unflatten(1, (size, size))
            inverse = torch.linalg.inv_ex(total).inverse.mT  # symmetric, and contiguous this way round
            step = (inverse * torch.addmm(slope, shift - diagonal * mean, self.plane)[:, None]).sum(2)
            return Belief(torch.addmm(mean, step, self.plane.T), inverse.flatten(1), shift, diagonal)

        z, scale = self._cavity(combined(belief.shift, belief.precision))
        shift, diagonal = self.factors.sites(z)
        diagonal = diagonal * scale * scale + _LEAST_PRECISION
        return combined(belief.shift.lerp(shift * scale, damping), belief.precision.lerp(diagonal, damping))
