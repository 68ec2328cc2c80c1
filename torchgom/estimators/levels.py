"""Responses as counts over levels, the form in which the likelihood treats all items alike.

There are 2D levels: the D response columns, then their complements. Only a binary item's complement is ever counted.
"""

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
