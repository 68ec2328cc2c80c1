"""Folds of entries, and the error on the entries that a fold holds out."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgom.data.observations import Observations
from torchgom.estimators import completion
from torchgom.estimators.completion import FactorModel
from torchgom.linalg import hashing
from torchgom.linalg.matrix import DataMatrix


class Fold:
    """One of `n_folds` sets of entries. An entry's fold is a hash of the seed, its global row and its variable.

    So no mask is stored, the folds do not depend on how rows are sharded, and an answer's indicators stay together.
    """

    def __init__(self, data: Observations, index: int, n_folds: int, seed: int) -> None:
        self.data, self.kept_share = data, 1 - 1 / n_folds
        self._rows = hashing.keys(data.subjects.positions(), seed, 0)
        self._columns = [hashing.keys(part.groups.index, seed, 1 + p) for p, part in enumerate(data.parts)]
        first, after = ((edge << 32) // n_folds for edge in (index, index + 1))
        # Adding the shift, with wrap-around, moves this fold's hashes to the bottom of the int32 range.
        self._shift, self._limit = (-first + 2**31) % 2**32 - 2**31, after - first - 2**31

    def held_out(self, part: int, row: Tensor | slice, column: Tensor | slice = slice(None)) -> Tensor:
        keys = self._rows[row, None] if isinstance(row, slice) else self._rows[row]
        return (keys * self._columns[part][column]).add_(self._shift) < self._limit

    def hidden(self) -> Observations:
        """The data with the held-out entries missing."""

        def hide(p: int, matrix: DataMatrix) -> DataMatrix:
            return matrix.map(lambda block, rows: block.masked_fill(self.held_out(p, rows), torch.nan)).resident()

        return Observations.of([replace(x, matrix=hide(p, x.matrix), gaps=True) for p, x in enumerate(self.data.parts)])

    def training(self, factors: FactorModel | None) -> list[DataMatrix]:
        """The paper's training matrices: held-out entries zero, the rest rescaled, gaps filled from the rest alone."""

        def thinned(p: int, matrix: DataMatrix) -> DataMatrix:
            return matrix.scaled(
                lambda row, column: (~self.held_out(p, row, column)).to(matrix.dtype).div_(self.kept_share)
            )

        parts = [thinned(p, part.matrix) for p, part in enumerate(self.data.parts)]
        if factors is not None:
            triples = zip(self.data.parts, parts, completion.expected(self.hidden(), factors), strict=True)
            parts = [completion.filled(thin, values) if part.gaps else thin for part, thin, values in triples]
        return [part.resident() for part in parts]

    def errors(self, memberships: Tensor, probs: Tensor, *, brier: bool = False) -> Tensor:
        """MAE, or Brier score, of ΠΘᵀ on the held-out responses: Π is (B, K, N), Θᵀ is (B, K, D), the result (B,).

        Each answer counts once. A wrong guess shows in two of an answer's indicators, so those count a half each.
        """
        responses, subjects = self.data.responses, self.data.subjects
        matrix, sizes = responses.matrix, responses.groups.sizes()
        linear = not (brier or responses.fractional)  # for a 0/1 answer r, |r - p| = r + (1 - 2r) p
        flat, own_probs = memberships.flatten(0, 1), probs.to(matrix.dtype)
        slopes = subjects.zeros(len(flat) if linear else len(probs), matrix.n_cols)
        counts = subjects.zeros(2, matrix.n_cols)
        for rows in subjects.chunks(matrix.n_cols, least=64):
            block, held = matrix.block(rows), self.held_out(0, rows)
            if responses.gaps:
                held, block = held & ~block.isnan(), block.nan_to_num(0)
            weights, mask = subjects.weigh(block.new_ones(len(block)), rows), held.to(block.dtype)
            counts[0] += weights @ mask
            if linear:
                ones = mask * block
                counts[1] += weights @ ones
                slopes += subjects.weigh(flat[:, rows], rows) @ mask.sub_(ones, alpha=2)
            else:
                for b, (shares, profile) in enumerate(zip(memberships[..., rows], own_probs, strict=True)):
                    misfit = torch.addmm(block, shares.T, profile, alpha=-1).mul_(mask)
                    slopes[b] += weights @ (misfit.square_() if brier else misfit.abs_())
        by_column = (slopes.view(probs.shape) * probs).sum(1) + counts[1] if linear else slopes
        sums = torch.cat([by_column @ (1 / sizes.clamp(max=2).double()), (counts[0] / sizes).sum()[None]])
        sums = subjects.all_sum(sums)
        return sums[:-1] / sums[-1]
