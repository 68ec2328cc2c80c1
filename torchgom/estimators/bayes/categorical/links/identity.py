"""The identity link: a level's probability is θ·π, and each profile's probabilities are uniform a priori."""

import torch
from torch import Tensor

from torchgom.estimators.bayes.categorical.links.link import FAR, Curves, Link, Solver
from torchgom.estimators.levels import Levels

_WALL = 0.6
"""With about this much, a level that nobody in a profile gave keeps the room that its posterior mean has."""


class Identity(Link):
    """The vector holds the logs (J, C, K) of each level's room above the floor `eps`, up to a constant an item."""

    def __init__(self, levels: Levels, chosen: Tensor, counts: Tensor, k: int, eps: float) -> None:
        super().__init__(levels, chosen, counts, k, eps)
        self.size, self.beside_others = self.real.numel() * k, not bool(chosen.all())
        sizes = self.real.sum(1).double()[:, None, None]
        self.floor = torch.where(sizes == 2, 0.499, 0.5 / sizes).clamp(max=max(eps, 1e-6))
        self.span = 1 - sizes * self.floor

    def start(self, probs: Tensor) -> Tensor:
        return torch.lerp(self.gathered(probs), self.frequencies[..., None], 0.1).log().flatten()

    def _room(self, vector: Tensor) -> Tensor:
        logs = torch.where(self.real[..., None], vector.view(*self.real.shape, self.k), -FAR)
        return self.span * logs.softmax(1)

    def curves(self, vector: Tensor, frame: Tensor) -> Curves:
        return Curves.blending((self.floor + self._room(vector)).flatten(0, 1), self.beside_others)

    def penalty(self, vector: Tensor, moments: Tensor, frame: Tensor) -> tuple[Tensor, Solver]:
        """Half the log determinant of each item's information, over the changes that keep its levels' sum.

        Each level's room is given a log scale for this, which makes a soft wall of the floor.
        """
        real = self.real[..., None, None]
        room = torch.where(real[..., 0], self._room(vector), 1).clamp(min=1e-12)
        exposure = (self.answers[:, None] / self.frequencies)[..., None, None] * moments
        information = torch.where(real, exposure + _WALL * room.pow(-2).diag_embed(), self.identity)
        pooled = (torch.linalg.inv_ex(information).inverse * real).sum(1)
        value = (information.slogdet().logabsdet.sum() + pooled.slogdet().logabsdet.sum()) / 2

        def solve(gradient: Tensor, wanted: Tensor) -> Tensor:
            # As in a primal-dual method, a level that is being pushed feels the wall before it gets there.
            inverse = torch.linalg.inv_ex(information + (gradient.view(room.shape).abs() / room**2).diag_embed())[0]
            inverse = inverse * real
            free = inverse @ (wanted.view(room.shape) / room)[..., None]
            held = inverse @ torch.linalg.solve_ex(inverse.sum(1), free.sum(1)).result[:, None]
            return ((free - held)[..., 0] / room).flatten()

        return value, solve
