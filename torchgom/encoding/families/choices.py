"""What the families share whose columns are each the chance of one outcome of a trial."""

from typing import ClassVar

import torch
from torch import Tensor

from torchgom.encoding.families.entry_fold import EntryFold
from torchgom.encoding.families.family import LEAST_PROBABILITY, Family
from torchgom.encoding.families.fold import Fold
from torchgom.encoding.observations import Groups, Observations


class Choices(Family):
    """An item's columns hold the shares of its `trials` that went to each level. A lone column has a complement."""

    trials: ClassVar[int] = 1

    def normalise(self, values: Tensor, items: Groups, eps: float) -> Tensor:
        return as_probabilities(values, items, eps)

    def fold(self, data: Observations, index: int, n_folds: int, seed: int) -> Fold:
        return EntryFold(data, index, n_folds, seed, self.signal)

    def log_likelihood(self, responses: Tensor, probs: Tensor, items: Groups) -> tuple[Tensor, Tensor]:
        seen = ~responses.isnan()
        chosen = torch.where(seen, responses, 0.0)
        declined = (1 - chosen) * (seen & (items.sizes() == 1))
        logs = chosen * probs.clamp(min=LEAST_PROBABILITY).log()
        logs = logs + declined * (1 - probs).clamp(min=LEAST_PROBABILITY).log()
        return self.trials * logs.sum(-1), (chosen + declined).sum(-1)

    def shifted(self, item_probs: Tensor, shift: Tensor, items: Groups) -> Tensor:
        mass = item_probs.clamp(min=LEAST_PROBABILITY) * shift.exp()
        complement = (1 - item_probs).clamp(min=LEAST_PROBABILITY) * (items.sizes() == 1)[:, None]
        return mass / (items.sum(mass.T).T[items.index] + complement)

    def variance(self, mean: Tensor) -> Tensor:
        return mean * (1 - mean) / self.trials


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
