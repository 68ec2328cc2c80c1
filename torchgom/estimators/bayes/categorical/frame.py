"""Coordinates in which the likelihood's flat directions are straight.

Under the logit link, the answers hardly change if the simplex turns, or if it grows as the prior draws in. For the
slopes those are long, narrow and curved valleys. So slopes are held in a frame that moves: they apply to Mπ, which has
the starting prior's mean and covariance whatever the concentration and the turn. This changes the path of the climb.
"""

import torch
from torch import Tensor


def rotation(turn: Tensor) -> Tensor:
    """Cayley's transform of the upper triangle of `turn`."""
    identity, skew = torch.eye(len(turn), device=turn.device, dtype=turn.dtype), (turn.triu(1) - turn.triu(1).T) / 2
    return torch.linalg.solve_ex(identity - skew, identity + skew).result


def frame(start: Tensor, concentration: Tensor, turn: Tensor) -> Tensor:
    """M (K, K), from two concentrations (K,) and a turn (K - 1, K - 1). Its columns sum to 1."""
    (centre, root), (mean, own) = _moments(start), _moments(concentration)
    centred = (torch.ones_like(mean).diag() - mean[:, None])[:-1]
    moved = root @ rotation(turn) @ torch.linalg.solve_triangular(own, centred, upper=False)
    return centre[:, None] + torch.cat([moved, -moved.sum(0, keepdim=True)])


def _moments(concentration: Tensor) -> tuple[Tensor, Tensor]:
    """The Dirichlet distribution's mean, and a root of its first K - 1 coordinates' covariance."""
    mean = concentration / concentration.sum()
    covariance = (mean.diag() - mean.outer(mean))[:-1, :-1] / (concentration.sum() + 1)
    return mean, torch.linalg.cholesky_ex(covariance).L
