"""Points of the simplex that all subjects share, and their mass under the prior."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgom.estimators.method import State


class Points(NamedTuple):
    """Evenly spread draws from a Dirichlet distribution, followed by the K vertices."""

    places: Tensor
    """(S + K, K)"""
    logs: Tensor
    """(S, K): the draws' logs, which are exact where a draw rounds to 0."""
    concentration: Tensor
    """(K,): of the distribution drawn from."""

    @staticmethod
    def draw(concentration: Tensor, count: int = 256) -> "Points":
        """A Sobol' sequence, taken through the quantiles of stick breaking."""
        from scipy.special import betaincinv

        shapes, k = concentration.detach().cpu().numpy(), len(concentration)
        with torch.device("cpu"):
            uniform = torch.quasirandom.SobolEngine(k - 1, scramble=True, seed=0).draw(count, dtype=torch.float64)
        even, first, rest = uniform.numpy().clip(1e-9, 1 - 1e-9), shapes[:-1], np.cumsum(shapes[::-1])[-2::-1]
        # Of a share and what it leaves, compute the one that is likely the smaller.
        low = even < rest / (first + rest)
        small = betaincinv(np.where(low, first, rest), np.where(low, rest, first), np.where(low, even, 1 - even))
        own, other = np.log(small.clip(1e-300)), np.log1p(-small.clip(max=1 - 1e-16))
        taken, left = np.where(low, own, other), np.where(low, other, own)
        logs = np.pad(taken, [(0, 0), (0, 1)]) + np.pad(left.cumsum(1), [(0, 0), (1, 0)])
        drawn = torch.from_numpy(logs).to(concentration.device)
        places = torch.cat([drawn.clamp(min=-25).softmax(1), torch.ones_like(concentration).diag()])
        return Points(places, drawn, concentration.detach())

    def as_state(self) -> dict[str, Tensor]:
        return {"points": self.places, "points_logs": self.logs, "points_concentration": self.concentration}

    @staticmethod
    def of(state: State) -> "Points":
        return Points(state["points"], state["points_logs"], state["points_concentration"])

    def log_masses(self, concentration: Tensor, n: float) -> Tensor:
        """(S + K,), under a Dirichlet prior that also expects one pure subject of each profile among `n`."""
        k = len(concentration)
        drawn = (self.logs @ (concentration - self.concentration)).log_softmax(0) + np.log(n)
        return torch.cat([drawn, drawn.new_zeros(k)]) - np.log(n + k)
