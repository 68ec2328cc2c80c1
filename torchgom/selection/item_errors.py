"""Errors of any predicted probabilities on a fold of categorical answers, by item and by subject."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchgom.encoding.families.fold import Fold


class ItemErrors:
    """Of B models. The item means are added as the last. An answer counts once, as in `Fold.errors`."""

    def __init__(self, fold: Fold, predict: Callable[[slice], list[Tensor]]) -> None:
        """`predict` gives each model's probabilities (n, D) for a range of rows."""
        whole, hidden, subjects = fold.data.responses, fold.hidden().responses.matrix, fold.data.subjects
        items, means = whole.groups, fold.baseline().to(hidden.dtype)
        shares, by_column, by_subject = 1 / items.sizes().clamp(max=2).to(means), [], []
        counts = subjects.zeros(hidden.n_cols)
        for rows in subjects.chunks(4 * hidden.n_cols, least=2048):
            block = whole.matrix.block(rows)
            held, weights = (
                hidden.block(rows).isnan() & ~block.isnan(),
                subjects.weigh(block.new_ones(len(block)), rows),
            )
            misfit = torch.where(held, torch.stack([*predict(rows), means.expand_as(block)]) - block, 0)
            by_column.append(torch.stack([weights @ misfit.abs(), weights @ misfit.square()]).double() * shares)
            by_subject.append(misfit.square() @ shares)
            counts += weights @ held.to(weights)
        self.sums = items.sum(subjects.all_sum(torch.stack(by_column).sum(0)))
        """(2, B + 1, J): of absolute and of squared errors."""
        self.counts = items.sum(subjects.all_sum(counts) / items.sizes())
        self.by_subject = torch.cat(by_subject, dim=1)
        """(B + 1, N): sums of squared errors."""

    def overall(self) -> list[float]:
        """The first model's MAE and Brier score, and then those of the item means."""
        return (self.sums[:, [0, -1]].sum(2).T.flatten() / self.counts.sum()).tolist()

    def by_item(self) -> list[list[float]]:
        """For each item: the answers held out, the first model's Brier score, and that of the item's mean."""
        return torch.cat([self.counts[None], self.sums[1, [0, -1]] / self.counts.clamp(min=1e-300)]).T.tolist()
