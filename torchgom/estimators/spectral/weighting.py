"""How much each view of the covariates weighs, and the one matrix that the views then make."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from torchgom.encoding.observations import Groups, Part
from torchgom.linalg.matrix import DataMatrix


@dataclass(frozen=True)
class Weighting:
    weights: tuple[float, ...] = ()
    """The α of each of `Part.views`."""
    distilled: bool = False

    @property
    def alpha(self) -> float:
        return max(self.weights, default=0.0)

    @property
    def scales(self) -> tuple[float, ...]:
        """What each view's columns are multiplied by, so that the one weight `alpha` serves them all."""
        return tuple((weight / self.alpha) ** 0.5 if weight else 0.0 for weight in self.weights)

    def at(self, alpha: float) -> "Weighting":
        """With the same ratios between the views."""
        return Weighting(tuple(alpha * (weight / self.alpha) for weight in self.weights), self.distilled)


def as_part(matrix: DataMatrix, gaps: bool) -> Part:
    """Columns that each stand for themselves."""
    return Part(matrix, Groups(torch.arange(matrix.n_cols, device=matrix.subjects.device), matrix.n_cols), gaps)


def side_by_side(matrices: Sequence[DataMatrix], scales: Sequence[float], gaps: bool) -> Part:
    """The views whose scale is not zero, each multiplied by it."""
    used = [(matrix, scale) for matrix, scale in zip(matrices, scales, strict=True) if scale]
    first, width = used[0][0], sum(matrix.n_cols for matrix, _ in used)
    if len(used) == 1:
        return as_part(first, gaps)
    whole = DataMatrix(
        first.subjects, width, first.dtype, lambda rows: torch.cat([x.block(rows) * s for x, s in used], 1)
    )
    return as_part(whole.resident(), gaps)
