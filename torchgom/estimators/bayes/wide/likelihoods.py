"""What the engine asks of a family: an entry's log likelihood in its probability p = π·θ, and the prior on θ."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from torchgom.encoding.families.count_signal import overall_shares
from torchgom.encoding.families.family import LEAST_PROBABILITY
from torchgom.encoding.observations import Part
from torchgom.linalg.compressed import product
from torchgom.linalg.matrix import observed
from torchgom.linalg.tiles import pieces


class Likelihood(ABC):
    """The prior on a column's θ is exp(-strength · divergence), about the column's `centre`."""

    needs_variance: ClassVar[bool]
    """Whether `terms` takes the posterior variance of p, which costs one more product."""
    passes: ClassVar[int]
    """How many times scoring renews its quadratic approximation to a row's log likelihood."""
    moves_faces: ClassVar[bool]
    """Whether the prior may move the faces. Real counts are overdispersed, and would push them past Θ = 0."""
    tolerance: ClassVar[float]
    """A change in a membership that is too small to matter."""

    @abstractmethod
    def terms(self, values: Tensor, p: Tensor, variance: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each entry's expected slope in p, and its curvature, negated. Differentiable."""

    @abstractmethod
    def sizes(self, responses: Part | Tensor) -> Tensor:
        """(N,): how many observations each row holds."""

    @abstractmethod
    def centre(self, responses: Part) -> Tensor:
        """(D,): each column's overall probability, which is never 0 or 1."""

    @abstractmethod
    def divergence(self, probs: Tensor, centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its value, slope and curvature, each (D, K)."""

    @abstractmethod
    def moved(self, probs: Tensor, step: Tensor, eps: float) -> Tensor:
        """Θ + step, bent so that it stays probabilities."""

    def along_constraint(self, probs: Tensor, slope: Tensor) -> Tensor:
        """`slope` (D, K) without the part that would break a constraint between the columns."""
        return slope


def _bent(room: Tensor, step: Tensor) -> Tensor:
    """What is left of `room` after a step. Towards 0 this is Newton's step in 1 / room, which cannot cross it."""
    return torch.where(step < 0, room / (1 - step / room), room + step)


class Multinomial(Likelihood):
    """Zeros add nothing, since a profile sums to 1. The prior is a gamma distribution for each θ."""

    needs_variance, passes, moves_faces, tolerance = True, 7, False, 1.5e-3

    def terms(self, values: Tensor, p: Tensor, variance: Tensor | None) -> tuple[Tensor, Tensor]:
        """Without one of its counts, a subject would expect p / (1 + variance / p²) for that feature."""
        assert variance is not None
        inverse = p.reciprocal()
        ratio = values * inverse
        curvature = ratio * inverse
        return torch.addcmul(ratio, curvature, variance * inverse), curvature

    def sizes(self, responses: Part | Tensor) -> Tensor:
        if isinstance(responses, Part):
            assert responses.totals is not None
            return responses.totals
        return product(responses, torch.ones(responses.shape[1], 1, dtype=responses.dtype, device=responses.device))[
            :, 0
        ]

    def centre(self, responses: Part) -> Tensor:
        return overall_shares(responses)

    def divergence(self, probs: Tensor, centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        ratio = probs / centre
        return ratio - 1 - ratio.log(), (ratio - 1) / probs, probs.pow(-2)

    def moved(self, probs: Tensor, step: Tensor, eps: float) -> Tensor:
        probs = _bent(probs, step).clamp(min=LEAST_PROBABILITY)
        return probs / probs.sum(0)

    def along_constraint(self, probs: Tensor, slope: Tensor) -> Tensor:
        return slope - (probs * slope).sum(0)


class Binomial(Likelihood):
    """Two draws a marker, and a value is half their successes. The prior is Balding and Nichols's beta distribution."""

    needs_variance, passes, moves_faces, tolerance = False, 4, True, 1e-4

    def terms(self, values: Tensor, p: Tensor, variance: Tensor | None) -> tuple[Tensor, Tensor]:
        """The curvature is Fisher's."""
        curvature = observed(values) / torch.addcmul(p, p, p, value=-1) * 2
        return (values.nan_to_num(0) - p) * curvature, curvature

    def sizes(self, responses: Part | Tensor) -> Tensor:
        if isinstance(responses, Tensor):
            return observed(responses).sum(1)
        matrix = responses.matrix
        sizes = matrix.subjects.zeros(matrix.subjects.n, dtype=matrix.dtype)
        for piece in pieces(matrix) if responses.gaps else ():
            sizes[piece.lines] += observed(piece.values).sum(1)
        return sizes if responses.gaps else sizes + matrix.n_cols

    def centre(self, responses: Part) -> Tensor:
        subjects = responses.matrix.subjects
        sums = subjects.zeros(2, responses.matrix.n_cols)
        weights = subjects.weigh(subjects.zeros(subjects.n, dtype=responses.matrix.dtype) + 1)
        for piece in pieces(responses.matrix):
            sums[0, piece.places] += weights[piece.lines] @ piece.values.nan_to_num(0)
            sums[1, piece.places] += weights[piece.lines] @ observed(piece.values)
        copies, seen = subjects.all_sum(sums)
        return (copies + 0.25) / (seen + 0.5)

    def divergence(self, probs: Tensor, centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        one, other = centre / probs, (1 - centre) / (1 - probs)
        return centre * one.log() + (1 - centre) * other.log(), other - one, one / probs + other / (1 - probs)

    def moved(self, probs: Tensor, step: Tensor, eps: float) -> Tensor:
        least = max(eps, 1e-6)
        return torch.where(step < 0, _bent(probs, step), 1 - _bent(1 - probs, -step)).clamp(least, 1 - least)
