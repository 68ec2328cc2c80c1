"""Turning estimates of Θ into probabilities."""

import torch
from torch import Tensor

from torchgom.encoding.observations import Groups


def as_probabilities(values: Tensor, items: Groups, eps: float) -> Tensor:
    """Clip (..., D) to [eps, 1 - eps], and make the levels of each item with more than two sum to 1.

    Such an item gets max(eps, c·value), with the one c that makes the sum 1. Given expected counts, that is also the
    most likely distribution with no level below eps.
    """
    clipped = values.clamp(eps, 1 - eps)
    if items.all_single:
        return clipped
    sizes = items.sizes()
    floor = (0.5 / sizes.to(values.dtype)).clamp(max=eps)
    mass = values.clamp(min=torch.finfo(values.dtype).tiny ** 0.5)
    free = torch.ones_like(mass, dtype=torch.bool)
    while True:  # each round pins at least one more level to the floor
        scale = (1 - items.sum(floor * ~free)) / items.sum(mass * free)
        scaled = mass * scale[..., items.index]
        low = free & (scaled < floor)
        if not bool(low.any()):
            return torch.where(sizes == 1, clipped, torch.where(free, scaled, floor))
        free &= ~low
