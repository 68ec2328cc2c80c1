"""What a link provides, and the one form that its answer probabilities take."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchgom.estimators.levels import Levels
from torchgom.estimators.method import State
from torchgom.linalg.matrix import outer

FAR = 1e4
"""Log odds that stand for infinity, and that half precision can hold."""

Solver = Callable[[Tensor, Tensor], Tensor]
"""From the objective's gradient and a vector, an approximate inverse Hessian times the vector."""


def flattening(variance: Tensor) -> Tensor:
    """E sigmoid(x) is nearly sigmoid(E x times this), for a Gaussian x with this variance."""
    return (1 + torch.pi / 8 * variance).rsqrt()


class Curves(NamedTuple):
    """A level's probability is (shares·π) · sigmoid(upper - slopes·π) · sigmoid(slopes·π - lower).

    The identity link has the first factor alone. Under the logit link that factor is constant.
    """

    shares: Tensor
    slopes: Tensor
    """(L, K). Where no item has the logit link, this and the next two have no rows."""
    upper: Tensor
    lower: Tensor
    """(L,)"""

    @property
    def curved(self) -> bool:
        return len(self.slopes) > 0

    @staticmethod
    def blending(probs: Tensor, curved: bool = False) -> "Curves":
        """Under the identity link. With `curved`, they can stand beside curves of the logit link."""
        flat = torch.zeros_like(probs if curved else probs[:0])
        return Curves(probs, flat, flat[:, 0] + FAR, flat[:, 0] - FAR)

    def log_probs(self, points: Tensor) -> Tensor:
        """(L, S) at memberships (S, K)."""
        shares, slopes, upper, lower = self.to(points.dtype)
        blended = (shares @ points.T).clamp(min=1e-30).log()
        if not self.curved:
            return blended
        place = slopes @ points.T
        return blended + logsigmoid(upper[:, None] - place) + logsigmoid(place - lower[:, None])

    def log_slopes(self, points: Tensor) -> Tensor:
        """(K, L, S): the gradient of `log_probs`."""
        shares, slopes, upper, lower = self.to(points.dtype)
        blended, place = shares.T[..., None] / (shares @ points.T).clamp(min=1e-30), slopes @ points.T
        rise = (lower[:, None] - place).sigmoid() - (place - upper[:, None]).sigmoid()
        return blended + slopes.T[..., None] * rise if self.curved else blended

    def expected(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """(B, L): curved levels' probabilities, averaged over memberships with this mean (B, K) and covariance."""
        shares, slopes, upper, lower = self.to(mean.dtype)
        place, scale = mean @ slopes.T, flattening(covariance.flatten(1) @ outer(slopes).T)
        between = ((upper - place) * scale).sigmoid() * ((place - lower) * scale).sigmoid()
        gap = (lower - upper).clamp(max=-1e-6)
        return mean @ shares.T * between * (gap * scale).expm1() / gap.expm1()

    def to(self, dtype: torch.dtype) -> "Curves":
        return Curves(*(part.to(dtype) for part in self))

    def as_state(self) -> dict[str, Tensor]:
        return {f"level_{name}": value for name, value in self._asdict().items()}

    @staticmethod
    def of(state: State) -> "Curves":
        return Curves(*(state[f"level_{name}"] for name in Curves._fields))

    @staticmethod
    def are_curved(state: State) -> bool:
        return len(state.get("level_slopes", ())) > 0


class Link(ABC):
    """The parameters of some of the items, as one vector that any real numbers may fill, and their prior."""

    size: int

    def __init__(self, levels: Levels, chosen: Tensor, counts: Tensor, k: int, eps: float) -> None:
        """`chosen` (J,) marks the items, and `counts` (L,) says how many subjects gave each answer."""
        members = levels.members[chosen]
        self.members = members[:, : int((members < levels.count).sum(1).max())]
        self.real, self.k = self.members < levels.count, k
        self.counts = self.gathered(counts)
        self.answers = self.counts.sum(1)
        self.frequencies = (self.counts + 0.5) / ((self.counts + 0.5) * self.real).sum(1, keepdim=True)
        self.identity = torch.eye(k, device=counts.device, dtype=counts.dtype)

    def gathered(self, values: Tensor) -> Tensor:
        """(L, ...) to (J, C, ...), for this link's items, padded with zeros."""
        return torch.cat([values, torch.zeros_like(values[:1])])[self.members]

    @abstractmethod
    def start(self, probs: Tensor) -> Tensor:
        """The vector whose curves are near the blends of `probs` (L, K)."""

    @abstractmethod
    def curves(self, vector: Tensor, frame: Tensor) -> Curves:
        """With a row for each entry of `members`. A link may hold its parameters in the moving `frame`."""

    @abstractmethod
    def penalty(self, vector: Tensor, moments: Tensor, frame: Tensor) -> tuple[Tensor, Solver]:
        """What integrating the parameters out, by Laplace's method, takes off the log likelihood.

        `moments` (K, K) is the mean of E[π]E[π]ᵀ over answers.
        """
