"""Folds of entries, and the error on the entries that a fold holds out."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchgom.encoding.families.fold import Fold
from torchgom.encoding.families.signal import Signal
from torchgom.encoding.observations import Observations, Part
from torchgom.linalg import hashing
from torchgom.linalg.matrix import DataMatrix, observed


class EntryMask:
    """One of `n_folds` sets of a part's entries, by a hash of the seed, the global row and the variable.

    So no mask is stored, the folds do not depend on how rows are sharded, and an answer's indicators stay together.
    Masks of another `stream` are independent.
    """

    def __init__(self, part: Part, index: int, n_folds: int, seed: int, stream: int = 1) -> None:
        self.matrix, self.kept_share = part.matrix, 1 - 1 / n_folds
        self._rows = hashing.keys(part.matrix.subjects.positions(), seed, 0)
        self._columns = hashing.keys(part.groups.index, seed, stream)
        first, after = ((edge << 32) // n_folds for edge in (index, index + 1))
        # Adding the shift, with wrap-around, moves this fold's hashes to the bottom of the int32 range.
        self._shift, self._limit = (-first + 2**31) % 2**32 - 2**31, after - first - 2**31

    def kept(self, row: Tensor | slice, column: Tensor | slice = slice(None)) -> Tensor:
        """1 for the entries that train and 0 for those held out, in the data's dtype."""
        keys = self._rows[row, None] if isinstance(row, slice) else self._rows[row]
        return (keys * self._columns[column]).add_(self._shift).ge_(self._limit).to(self.matrix.dtype)

    def hidden(self) -> DataMatrix:
        """With the held-out entries missing."""
        # Dividing the mask by itself turns its zeros into NaN.
        return self.matrix.map(lambda block, rows: (mask := self.kept(rows)).div_(mask).mul_(block)).resident()

    def thinned(self) -> DataMatrix:
        """The paper's training matrix: held-out entries zero, and the rest rescaled."""
        return self.matrix.scaled(lambda row, column: self.kept(row, column).mul_(1 / self.kept_share))


class EntryFold(Fold):
    """Holds out the responses of one `EntryMask`."""

    def __init__(
        self, data: Observations, index: int, n_folds: int, seed: int, signal: Callable[[Observations], Signal]
    ) -> None:
        self.data, self.signal, self.mask = data, signal, EntryMask(data.responses, index, n_folds, seed)

    @cached_property
    def _hidden(self) -> Part:
        return replace(self.data.responses, matrix=self.mask.hidden(), gaps=True)

    def hidden(self) -> Observations:
        return replace(self.data, responses=self._hidden)

    def training(self) -> Signal:
        return self.signal(replace(self.data, responses=replace(self.data.responses, matrix=self.mask.thinned())))

    def baseline(self) -> Tensor:
        return self._means

    @cached_property
    def _means(self) -> Tensor:
        subjects, width = self.data.subjects, self.data.responses.matrix.n_cols
        sums = subjects.zeros(2, width)
        for rows in subjects.chunks(width, least=64):
            block, mask = self._seen(rows, self.mask.kept(rows))
            weights = subjects.weigh(block.new_ones(len(block)), rows)
            sums += torch.stack([weights @ mask, weights @ (mask * block)])
        count, total = subjects.all_sum(sums)
        return total / count.clamp(min=1e-300)

    def _seen(self, rows: slice, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The responses and the mask, both with zeros in the gaps."""
        block = self.data.responses.matrix.block(rows)
        return (block.nan_to_num(0), mask.mul_(observed(block))) if self.data.responses.gaps else (block, mask)

    def subject_scores(self, memberships: Tensor, probs: Tensor) -> tuple[Tensor, Tensor]:
        """The Brier score of means + c·(πΘᵀ - means), at each fit's best c. It is a quadratic in c.

        Spectral memberships are not shrunk, so at c = 1 a fit would gain by washing them out with noise.
        """
        subjects, items, dtype = self.data.subjects, self.data.responses.groups, memberships.dtype
        (batch, k, _), sizes, means = probs.shape, items.sizes().to(dtype), self._means.to(dtype)
        shares, away = 1 / sizes.clamp(max=2), probs.to(dtype) - means
        left, right = torch.triu_indices(k, k, device=subjects.device)
        pairs = items.sum(away[:, left] * away[:, right] * shares) * (1 + (left != right))[:, None]
        plain, counts = subjects.zeros(2, subjects.n, dtype=dtype)
        along, lengths = subjects.zeros(2, batch, subjects.n, dtype=dtype)
        for rows in subjects.chunks(max(len(means), batch * len(left) // 4), least=64):
            block, mask = self._seen(rows, self.mask.kept(rows).eq_(0))
            misfit, answered, own = (block - means).mul_(mask), items.firsts(mask), memberships[..., rows]
            along[:, rows] = (((away * shares).flatten(0, 1) @ misfit.T).view_as(own) * own).sum(1)
            products = (pairs.flatten(0, 1) @ answered.T).unflatten(0, (batch, -1))
            lengths[:, rows] = products.mul_(own.index_select(1, left)).mul_(own.index_select(1, right)).sum(1)
            plain[rows], counts[rows] = misfit.square_() @ shares, answered.sum(1)
        factor = (subjects.mean(along) / subjects.mean(lengths).clamp(min=1e-30)).clamp(0, 1).to(dtype)[:, None]
        return plain - factor * (2 * along - factor * lengths), counts

    def errors(self, memberships: Callable[[slice], Tensor], probs: Tensor, *, brier: bool = False) -> Tensor:
        """MAE, or Brier score, of ΠΘᵀ on the held-out responses, for B fits at once.

        `memberships` gives (B, K, n) for a range of rows, and `probs` is Θᵀ, (B, K, D).
        Each answer counts once. A wrong guess shows in two of an answer's indicators, so those count a half each.
        """
        responses, subjects = self.data.responses, self.data.subjects
        matrix, sizes = responses.matrix, responses.groups.sizes()
        linear = not (brier or responses.fractional)  # for a 0/1 answer r, |r - p| = r + (1 - 2r) p
        own_probs = probs.to(matrix.dtype)
        slopes = subjects.zeros(len(probs) * (probs.shape[1] if linear else 1), matrix.n_cols)
        counts = subjects.zeros(2, matrix.n_cols)
        for rows in subjects.chunks(matrix.n_cols, least=64):
            block, mask = self._seen(rows, self.mask.kept(rows).eq_(0))
            weights = subjects.weigh(block.new_ones(len(block)), rows)
            counts[0] += weights @ mask
            if linear:
                ones = mask * block
                counts[1] += weights @ ones
                slopes += subjects.weigh(memberships(rows).flatten(0, 1), rows) @ mask.sub_(ones, alpha=2)
            else:
                for b, (shares, profile) in enumerate(zip(memberships(rows), own_probs, strict=True)):
                    misfit = torch.addmm(block, shares.T, profile, alpha=-1).mul_(mask)
                    slopes[b] += weights @ (misfit.square_() if brier else misfit.abs_())
        by_column = (slopes.view(probs.shape) * probs).sum(1) + counts[1] if linear else slopes
        sums = torch.cat([by_column @ (1 / sizes.clamp(max=2).double()), (counts[0] / sizes).sum()[None]])
        sums = subjects.all_sum(sums)
        return sums[:-1] / sums[-1]
