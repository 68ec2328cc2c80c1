"""Responses as counts over levels, the form in which the likelihood treats all items alike.

There are 2D levels: the D response columns, then their complements. Only a binary item's complement is ever counted.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchgom.encoding.observations import Groups


def level_counts(responses: Tensor, items: Groups) -> Tensor:
    """(B, D) with NaN gaps to (B, 2D), with zeros in the gaps."""
    seen = ~responses.isnan()
    chosen = torch.where(seen, responses, 0.0)
    return torch.cat([chosen, (1 - chosen) * (seen & (items.sizes() == 1))], dim=1)


def level_probs(item_probs: Tensor) -> Tensor:
    """(D, K) to (2D, K)."""
    return torch.cat([item_probs, 1 - item_probs])


def item_totals(values: Tensor, items: Groups) -> Tensor:
    """(2D, ...) to (D, ...): for each response column, the sum over the levels of its item."""
    columns = values.unflatten(0, (2, -1)).sum(0)
    return items.sum(columns.movedim(0, -1)).movedim(-1, 0)[items.index]


class Levels:
    """Every level of every item: the D response columns, then the complement of each binary item's column."""

    def __init__(self, items: Groups, count: int | None = None) -> None:
        """`count` spares the host a wait to learn the number of levels. Levels past the true number are never taken."""
        width, sizes = len(items.index), items.sizes()
        self.items, self.count = items, width + int((sizes == 1).sum()) if count is None else count
        self.lone = sizes.argsort(stable=True)[: self.count - width]
        self.binary = sizes[self.lone] == 1

    def counts(self, responses: Tensor) -> Tensor:
        """(B, D) with NaN gaps to (B, L), with zeros in the gaps."""
        if not len(self.lone):
            return responses.nan_to_num()
        rest = 1 - responses if self.items.all_single else (1 - responses[:, self.lone]) * self.binary
        return torch.cat([responses, rest], dim=1).nan_to_num()

    def probs(self, item_probs: Tensor) -> Tensor:
        """(D, K) to (L, K)."""
        return torch.cat([item_probs, 1 - item_probs[self.lone]])

    @cached_property
    def item(self) -> Tensor:
        """(L,): each level's item."""
        return torch.cat([self.items.index, self.items.index[self.lone]])

    @cached_property
    def steps(self) -> Tensor:
        """(L,): each level's place on its item's scale, or -1 if it is off the scale."""
        index, steps = self.items.index, self.items.steps
        if steps is None:
            steps = torch.arange(len(index), device=index.device) - torch.searchsorted(index, index)
            steps = steps + (self.items.sizes() == 1)
        return torch.cat([steps, torch.zeros_like(self.lone)])

    @cached_property
    def members(self) -> Tensor:
        """(J, C): each item's levels, those off its scale first and the others in order, padded with L."""
        order = (self.item * (self.count + 1) + self.steps).argsort(stable=True)
        items = torch.arange(self.items.count + 1, device=order.device)
        bounds = torch.searchsorted(self.item[order], items)
        places = bounds[:-1, None] + torch.arange(int(bounds.diff().max()), device=order.device)
        return torch.where(places < bounds[1:, None], order[places.clamp(max=self.count - 1)], self.count)

    def by_item(self, values: Tensor) -> Tensor:
        """(L, ...) to (J, C, ...), padded with zeros."""
        return torch.cat([values, torch.zeros_like(values[:1])])[self.members]

    def totals(self, values: Tensor) -> Tensor:
        """(L, ...) to (L, ...): for each level, the sum over the levels of its item."""
        return self.by_item(values).sum(1)[self.item]
