"""The summaries' likelihood: t = Bπ, plus structure of the covariates' own, plus noise of the subject's own size."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgom.estimators.bayes.covariates.reduction import Reduction
from torchgom.estimators.bayes.covariates.summaries import Measures, noise_shares
from torchgom.estimators.method import State
from torchgom.linalg.matrix import outer
from torchgom.linalg.subjects import Subjects

LEAST_VARIANCE = 1e-5
"""Of a summary, whose whole variance is 1. Float32 cannot resolve much less."""


class CovariateModel(NamedTuple):
    """Along the T columns of `axes`, what the memberships leave of the summaries is uncorrelated."""

    loadings: Tensor
    """(T, K): B, along those axes."""
    axes: Tensor
    """(T, T): orthogonal, with a block for each view."""
    own: Tensor
    noise: Tensor
    """(T,): a subject's variance is own + noise · scale."""

    def as_state(self) -> dict[str, Tensor]:
        return {f"summary_{name}": value for name, value in self._asdict().items()}

    @staticmethod
    def of(state: State) -> "CovariateModel":
        return CovariateModel(*(state[f"summary_{name}"] for name in CovariateModel._fields))

    def evidence(self, measures: Measures) -> tuple[Tensor, Tensor, Tensor]:
        """`pull`, `weight` and `rest`, each (B, T): with m = Bπ, the log likelihood is pull·m - weight·m²/2 + rest.

        If a share ρ of a summary is known, its filled value has mean ρm and variance ρ(ρ·variance + 1 - ρ).
        """
        axes, own, noise = (part.to(measures.values.dtype) for part in self[1:])
        values, variance = measures.values @ axes, LEAST_VARIANCE + own + noise * measures.scale
        known = (measures.known.flatten(1) @ outer(axes.T).T).clamp(0, 1)
        spread = known * variance + (1 - known)
        return values / spread, known / spread, -(spread.log() + values.square() * (1 - variance) / spread) / 2

    def factor(self, measures: Measures) -> tuple[Tensor, Tensor]:
        """The log likelihood as shift·π - π·precision·π/2: (B, K) and (B, K, K)."""
        pull, weight, _ = self.evidence(measures)
        loadings, k = self.loadings.to(pull.dtype), self.loadings.shape[1]
        return pull @ loadings, (weight @ outer(loadings)).unflatten(1, (k, k))

    @staticmethod
    def start(reduction: Reduction, subjects: Subjects, memberships: Tensor) -> "CovariateModel":
        """From memberships (N, K) that are taken for true. They may lean on the covariates, so noise has a floor."""
        size, (n, k) = sum(reduction.sizes), memberships.shape
        half = subjects.zeros(size) + 0.5
        blank = CovariateModel(subjects.zeros(size, k), half.diag() * 2, half, half)
        certain = memberships.new_zeros(1, k, k).expand(n, k, k)
        found = blank.updated(reduction, subjects, memberships, certain)
        found = blank._replace(loadings=found.axes @ found.loadings).updated(reduction, subjects, memberships, certain)
        floor = (found.axes.T @ noise_shares(reduction.summaries, half) @ found.axes).diagonal()
        variance = (found.own + found.noise).maximum(floor)
        return found._replace(own=variance / 2, noise=variance / 2)

    def updated(self, reduction: Reduction, subjects: Subjects, mean: Tensor, covariance: Tensor) -> "CovariateModel":
        """One step of EM, from the subjects' posterior means (N, K) and covariances (N, K, K)."""
        size, k = self.loadings.shape
        if not size:
            return self
        chunks = list(subjects.chunks(4 * (size + k) ** 2)) or [slice(0, 0)]
        parts = (self._sums(reduction.measures.rows(x), mean[x], covariance[x], subjects, x) for x in chunks)
        slope, information, squares, sizes = (
            subjects.all_sum(torch.stack(terms).sum(0)) for terms in zip(*parts, strict=True)
        )
        identity = torch.eye(k, device=slope.device, dtype=slope.dtype)
        loadings = self.loadings + torch.linalg.solve_ex(information + 1e-6 * identity, slope).result
        own, noise = torch.stack([self.own, self.noise]) * sizes[:, 0] / sizes[:, 1].clamp(min=1e-300)
        # Turn each view's axes to where its residuals are uncorrelated.
        unit = ((own + noise) / squares.diagonal().clamp(min=1e-300)).sqrt()
        rows = (squares * torch.outer(unit, unit)).split(reduction.sizes)
        blocks = (row.split(reduction.sizes, dim=1)[at] for at, row in enumerate(rows))
        turn = torch.block_diag(*(torch.linalg.eigh(block).eigenvectors for block in blocks))
        own, noise = ((turn * (squares * torch.outer(x, x) @ turn)).sum(0) for x in _shares(unit, own, noise))
        return CovariateModel(turn.T @ loadings, self.axes @ turn, own, noise)

    def _sums(
        self, measures: Measures, mean: Tensor, covariance: Tensor, subjects: Subjects, rows: slice
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The slope and information in B, the weighted residuals' squares, and those against their expected size."""
        pull, weight, mean, spread = (x.double() for x in (*self.evidence(measures)[:2], mean, covariance.flatten(1)))
        (size, k), loadings = self.loadings.shape, self.loadings
        information = (subjects.weigh(weight.T, rows) @ (outer(mean) + spread)).view(size, k, k)
        slope = subjects.weigh(pull.T, rows) @ mean - (information @ loadings[..., None])[..., 0]
        doubt = spread @ torch.kron(loadings.contiguous(), loadings.contiguous()).T
        squares = outer(pull - weight * (mean @ loadings.T)) + outer(weight) * doubt
        both = torch.stack([squares[:, :: size + 1], weight])
        sizes = subjects.weigh(torch.stack([both, both * measures.scale]).mT, rows).sum(3)
        return slope, information, subjects.weigh(squares.T, rows).sum(1).view(size, size), sizes


def _shares(unit: Tensor, own: Tensor, noise: Tensor) -> list[Tensor]:
    return [unit * (part / (own + noise).clamp(min=1e-300)).sqrt() for part in (own, noise)]
