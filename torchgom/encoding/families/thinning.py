"""Holding out counts by binomial thinning."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchgom.encoding.families.count_reading import packed, smallest_type, with_totals
from torchgom.encoding.families.count_signal import CountSignal, overall_shares
from torchgom.encoding.families.family import LEAST_PROBABILITY
from torchgom.encoding.families.fold import Fold
from torchgom.encoding.families.signal import Signal
from torchgom.encoding.observations import Observations, Part
from torchgom.linalg import hashing
from torchgom.linalg.compressed import Compressed, in_lanes
from torchgom.linalg.sparse import SparseMatrix

_TABULATED = 256
"""Counts below this are thinned by the exact binomial distribution, and the rest by its normal approximation."""


class ThinnedFold(Fold):
    """Each single count is held out with probability 1 / `n_folds`, so both parts follow the model with the same Π, Θ.

    How many of an entry's counts are held out is the binomial quantile of a hash of its row and column. Each fold turns
    that hash by 1 / `n_folds`, so that a lone count is held out in exactly one fold.
    """

    def __init__(self, data: Observations, index: int, n_folds: int, seed: int) -> None:
        self.data, self.share, self.turn = data, 1 / n_folds, index / n_folds
        self._rows = hashing.keys(data.subjects.positions(), seed, 0)
        self._columns = hashing.keys(data.responses.groups.index, seed, 1)
        n = torch.arange(_TABULATED, dtype=torch.float64, device=data.subjects.device)
        drawn = torch.distributions.Binomial(n[:, None], n.new_tensor(self.share), validate_args=False).log_prob(n)
        cumulative = drawn.exp() @ (n[:, None] <= n).double()
        self._steps = (torch.where(n < n[:, None], cumulative.clamp(max=1), 1) + n[:, None]).flatten()

    def held(self, counts: Tensor, row: Tensor, column: Tensor) -> Tensor:
        """How many of the `counts` at these places are held out. All three are vectors."""
        hashed = self._rows.index_select(0, row) * self._columns.index_select(0, column)
        level, n = hashing.uniform(hashed).add_(self.turn).frac_().clamp_(min=1e-10), counts.double()
        result = (level > 1 - self.share).double().mul_(n)
        several = (n > 1).nonzero()[:, 0]
        level, n = level.index_select(0, several), n.index_select(0, several)
        drawn = torch.searchsorted(self._steps, n + level) - _TABULATED * n
        large = (n >= _TABULATED).nonzero()[:, 0]
        mean, z = n[large] * self.share, torch.special.ndtri(level[large])
        skew = (1 - 2 * self.share) * (z.square() - 1) / 6
        drawn[large] = (mean + (mean * (1 - self.share)).sqrt() * z + skew).round().clamp(min=0).minimum(n[large])
        return result.index_copy_(0, several, drawn).to(counts.dtype)

    @cached_property
    def _kept(self) -> Part:
        part = self.data.responses
        matrix = part.matrix
        if isinstance(matrix, SparseMatrix):
            kind = matrix.by_column.values.dtype
            return with_totals(matrix.mapped(lambda x, row, column: x - self.held(x, row, column), kind), part.groups)

        def thinned(block: Tensor, rows: slice) -> Tensor:
            stored = Compressed.from_dense(block)
            held = self.held(stored.values, stored.line_numbers() + rows.start, stored.indices)
            return block - stored.holding(held).dense(block.dtype)

        assert part.totals is not None
        return with_totals(packed(matrix.map(thinned), smallest_type(float(part.totals.max()))), part.groups)

    def hidden(self) -> Observations:
        """The thinned counts. The covariates stay whole."""
        return replace(self.data, responses=self._kept)

    def training(self) -> Signal:
        return CountSignal(self.hidden())

    def baseline(self) -> Tensor:
        return overall_shares(self._kept)

    def errors(self, memberships: Callable[[slice], Tensor], probs: Tensor, *, brier: bool = False) -> Tensor:
        """The negative log likelihood of a held-out count, in nats. It is proper, so `brier` changes nothing."""
        losses, counts = self._losses(memberships, probs)
        return self.data.subjects.mean(losses) / self.data.subjects.mean(counts)

    def subject_scores(self, memberships: Tensor, probs: Tensor) -> tuple[Tensor, Tensor]:
        """Each subject's summed loss (B, n) on its held-out counts, and their number (n,)."""
        return self._losses(lambda rows: memberships[..., rows], probs)

    def _losses(self, memberships: Callable[[slice], Tensor], probs: Tensor) -> tuple[Tensor, Tensor]:
        subjects, dtype = self.data.subjects, self.data.responses.matrix.dtype
        tables, sums = [in_lanes(profile.T.to(dtype)) for profile in probs], subjects.zeros(len(probs) + 1, subjects.n)
        for rows, held in self._held_runs():
            counts, lengths = held.values.double(), held.offsets.diff()
            sums[-1, rows] = torch.segment_reduce(counts, "sum", lengths=lengths, unsafe=True)
            for b, (shares, table) in enumerate(zip(memberships(rows), tables, strict=True)):
                logs = held.dots(in_lanes(shares.T.to(dtype)), table).clamp_(min=LEAST_PROBABILITY).log_()
                sums[b, rows] = -torch.segment_reduce(logs * counts, "sum", lengths=lengths, unsafe=True)
        return sums[:-1], sums[-1]

    def _held_runs(self) -> Iterator[tuple[slice, Compressed]]:
        whole, kept = self.data.responses.matrix, self._kept.matrix
        if isinstance(whole, SparseMatrix) and isinstance(kept, SparseMatrix):
            for rows, run in whole.by_row.runs():
                yield rows, run.holding(run.values - kept.by_row[rows].values).without_zeros()
        else:
            yield from ((rows, Compressed.from_dense(block - kept.block(rows))) for rows, block in whole.blocks())
