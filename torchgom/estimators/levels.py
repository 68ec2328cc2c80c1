"""Responses as counts over levels, the form in which a likelihood treats all items alike."""

from functools import cached_property

import torch
from torch import Tensor

from torchgom.encoding.observations import Groups


class Levels:
    """Every level of every item: the D response columns, then the complement of each binary item's column."""

    def __init__(self, items: Groups, count: int | None = None) -> None:
        """`count` spares the host a wait to learn the number of levels. Levels past the true number are never taken."""
        width, sizes = len(items.index), items.sizes()
        self.items, self.count = items, width + int((sizes == 1).sum()) if count is None else count
        self.lone = sizes.argsort(stable=True)[: self.count - width]
        self.binary = sizes[self.lone] == 1

    @staticmethod
    def padded(items: Groups) -> "Levels":
        """With a complement for every column, in order, so that the host need not wait to count them."""
        levels = Levels(items, 2 * len(items.index))
        levels.lone, levels.binary = torch.arange(len(items.index), device=items.index.device), items.sizes() == 1
        return levels

    @property
    def ordered(self) -> Tensor:
        """(J,): whether the order of each item's levels is known."""
        everything = torch.ones(self.items.count, dtype=torch.bool, device=self.lone.device)
        return everything if self.items.ordered is None else self.items.ordered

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
