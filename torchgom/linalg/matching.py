"""Matching the profiles of two estimates."""

import torch
from torch import Tensor


def match_columns(estimate: Tensor, truth: Tensor) -> Tensor:
    """The order of `estimate`'s columns with the least total absolute difference from `truth`'s."""
    return best_order(torch.cdist(truth.T, estimate.T, p=1))


def best_order(cost: Tensor) -> Tensor:
    """For each row its column, with the least total cost."""
    from scipy.optimize import linear_sum_assignment

    return torch.from_numpy(linear_sum_assignment(cost.cpu().numpy())[1]).to(cost.device)
