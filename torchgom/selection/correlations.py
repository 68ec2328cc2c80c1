"""Counting the components of a correlation matrix that has gaps."""

from dataclasses import dataclass

import torch
from torch import Tensor

MOST_COMPONENTS = 48
_QUANTILE_95 = 1.645
_MOST_ROUNDS, _STEPS, _TOLERANCE = 30, 3, 1e-3


@dataclass(frozen=True)
class Components:
    count: int
    """How many stand above the threshold."""
    threshold: float
    values: Tensor
    """All the eigenvalues, in descending order."""
    vectors: Tensor
    filled: Tensor
    """The common matrix, filled from the components that count."""


class Correlations:
    """Products of standardised columns with zeros in their gaps.

    The product of two columns falls short of their correlation by the factor `overlap`. Left so, a booklet design shows
    one component once for each booklet, so the shortfall is made up from the components that are already counted.

    The *common* matrix has the same done to each variable's products with itself, as HeteroPCA does. It then holds only
    what variables share, and its noise is centred on zero.
    """

    def __init__(self, matrix: Tensor, overlap: Tensor, variable: Tensor, n_subjects: int) -> None:
        self.matrix, self._between = matrix, (variable[:, None] != variable).to(matrix.dtype)
        self._known = matrix * self._between
        self.limit = max(0, min(MOST_COMPONENTS, len(matrix) - 1, n_subjects - 2))
        self._unknown, pairs = 1 - overlap * self._between, self._between.sum(1).clamp(min=1)
        self.mean_overlap = float(((overlap * self._between).sum(1) / pairs).mean().clamp(min=1e-3))
        spread = ((overlap - self.mean_overlap).abs() * self._between).sum(1) / pairs
        self._unevenness = 2 * float(spread.max()) / self.mean_overlap

    def components(self, by_chance: Tensor, *, common: bool) -> Components:
        """Those above the 95% point of the largest eigenvalue of `by_chance`, matrices of unrelated variables."""
        largest = torch.linalg.eigvalsh(by_chance * self._between if common else by_chance)[:, -1]
        threshold, filled, count = float(largest.mean() + _QUANTILE_95 * largest.std()), self._known, 0
        while True:
            values, vectors = _descending(filled if common else torch.lerp(self.matrix, filled, self._between))
            if count == self.limit or values[count] <= threshold:
                return Components(count, threshold, values, vectors, filled)
            # Uneven gaps give a component echoes, until it fills them. What is stronger than any echo counts at once.
            sure = int((values > threshold + self._unevenness * values[count]).sum())
            count = min(max(count + 1, sure), self.limit)
            filled = self._filled(filled, vectors[:, :count])

    def like(self, other: Components) -> Components:
        """As many common components as `other` has, which is of nearly the same subjects and serves as a start."""
        filled = self._filled(other.filled, other.vectors[:, : other.count]) if other.count else self._known
        return Components(other.count, other.threshold, *_descending(filled), filled)

    def _filled(self, filled: Tensor, basis: Tensor) -> Tensor:
        """Alternate a step of subspace iteration with filling from that subspace. Wide gaps call for momentum."""
        momentum, before = 1 - self.mean_overlap**0.5, filled
        for _ in range(_MOST_ROUNDS):
            for _ in range(_STEPS):
                ahead = torch.lerp(filled, before, -momentum)
                basis = torch.linalg.qr(ahead @ basis).Q
                low_rank = basis @ (basis.T @ ahead @ basis) @ basis.T
                before, filled = filled, torch.addcmul(self._known, self._unknown, low_rank)
            if (filled - before).norm() <= _TOLERANCE * filled.norm():
                break
        return filled


def _descending(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix)
    return values.flip(0), vectors.flip(1)
