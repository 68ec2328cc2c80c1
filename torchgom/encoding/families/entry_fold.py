"""Folds of entries, and the error on the entries that a fold holds out."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchgom.encoding.families.fold import Fold
from torchgom.encoding.families.signal import Signal
from torchgom.encoding.observations import Observations
from torchgom.encoding.scanning import moments
from torchgom.linalg import hashing
from torchgom.linalg.matrix import DataMatrix, observed


class EntryFold(Fold):
    """One of `n_folds` sets of entries. An entry's fold is a hash of the seed, its global row and its variable.

    So no mask is stored, the folds do not depend on how rows are sharded, and an answer's indicators stay together.
    """

    def __init__(
        self, data: Observations, index: int, n_folds: int, seed: int, signal: Callable[[Observations], Signal]
    ) -> None:
        self.data, self.signal, self.kept_share = data, signal, 1 - 1 / n_folds
        self._rows = hashing.keys(data.subjects.positions(), seed, 0)
        self._columns = [hashing.keys(part.groups.index, seed, 1 + p) for p, part in enumerate(data.parts)]
        first, after = ((edge << 32) // n_folds for edge in (index, index + 1))
        # Adding the shift, with wrap-around, moves this fold's hashes to the bottom of the int32 range.
        self._shift, self._limit = (-first + 2**31) % 2**32 - 2**31, after - first - 2**31

    def kept(self, part: int, row: Tensor | slice, column: Tensor | slice = slice(None)) -> Tensor:
        """1 for the entries that train and 0 for those held out, in the data's dtype."""
        keys = self._rows[row, None] if isinstance(row, slice) else self._rows[row]
        hashed = (keys * self._columns[part][column]).add_(self._shift)
        return hashed.ge_(self._limit).to(self.data.responses.matrix.dtype)

    def hidden(self) -> Observations:
        """The data with the held-out entries missing."""
        return Observations.of([replace(x, matrix=self._hide(p), gaps=True) for p, x in enumerate(self.data.parts)])

    def _hide(self, p: int) -> DataMatrix:
        # Dividing the mask by itself turns its zeros into NaN.
        matrix = self.data.parts[p].matrix
        return matrix.map(lambda block, rows: (mask := self.kept(p, rows)).div_(mask).mul_(block)).resident()

    def training(self) -> Signal:
        """The paper's training matrices: held-out entries zero, and the rest rescaled."""

        def thinned(p: int, matrix: DataMatrix) -> DataMatrix:
            return matrix.scaled(lambda row, column: self.kept(p, row, column).mul_(1 / self.kept_share))

        parts = [replace(part, matrix=thinned(p, part.matrix)) for p, part in enumerate(self.data.parts)]
        return self.signal(Observations.of(parts))

    def baseline(self) -> Tensor:
        return moments(self._hide(0), True)[1]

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
            block, mask = matrix.block(rows), self.kept(0, rows).eq_(0)
            if responses.gaps:
                mask, block = mask.mul_(observed(block)), block.nan_to_num(0)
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
