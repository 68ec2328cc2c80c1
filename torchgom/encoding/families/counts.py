"""Counts of features: a row is multinomial given its total."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom._messages import InputError, listing
from torchgom.encoding.codebook import Columns, Unseen
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.families.count_reading import count_part, numbers_only, refuse_other_than_counts
from torchgom.encoding.families.count_signal import CountSignal
from torchgom.encoding.families.family import LEAST_PROBABILITY, Family
from torchgom.encoding.families.fold import Fold
from torchgom.encoding.families.signal import Signal
from torchgom.encoding.families.thinning import ThinnedFold
from torchgom.encoding.observations import Groups, Observations, Part
from torchgom.encoding.table import Table
from torchgom.linalg.compressed import product
from torchgom.linalg.subjects import Subjects, together

_SLACK = 0.01
"""How far from a whole number a new count may lie, so that finite differences can be taken."""


class Counts(Family):
    """Every feature is a column, the empty ones too, and each profile is a distribution over the features."""

    noun, unit, is_wide, scores_sparse = "feature", "count", True, True
    loss = "log loss"

    def read(self, given: Table, columns: Columns, subjects: Subjects, dtype: torch.dtype) -> tuple[Part, Encoder]:
        if columns.missing:
            raise InputError(
                f"missing_values names {listing(map(columns.name, columns.missing))}, but counts cannot have gaps. "
                "Leave out the features that were not measured on every subject."
            )
        columns.missing_everywhere = []  # those codes are the covariates': 99 is a count like any other
        encoder = Encoder(columns, subjects.device)
        table = together(lambda: numbers_only(given, columns), subjects.sharded)
        part = count_part(table, subjects, dtype, encoder.groups)
        assert part.totals is not None
        if not float(subjects.mean(part.totals)):
            raise InputError("Every count is zero, so there is nothing to fit. Check the columns or the layer chosen.")
        return part, encoder

    def normalise(self, values: Tensor, items: Groups, eps: float) -> Tensor:
        values = values.clamp(min=LEAST_PROBABILITY)
        return values / values.sum(-1, keepdim=True)

    def fold(self, data: Observations, index: int, n_folds: int, seed: int) -> Fold:
        return ThinnedFold(data, index, n_folds, seed)

    def log_likelihood(self, responses: Tensor, probs: Tensor, items: Groups) -> tuple[Tensor, Tensor]:
        responses = responses.to_dense()
        return (responses * probs.clamp(min=LEAST_PROBABILITY).log()).sum(-1), responses.sum(-1)

    def shifted(self, item_probs: Tensor, shift: Tensor, items: Groups) -> Tensor:
        mass = item_probs * shift.exp()
        return mass / mass.sum(0)

    def variance(self, mean: Tensor) -> Tensor:
        return mean * (1 - mean)

    def signal(self, data: Observations) -> Signal:
        return CountSignal(data)

    def signal_rows(self, responses: Tensor, state: Mapping[str, Tensor]) -> Tensor:
        """A row without counts comes out as all gaps."""
        sums = product(responses, pad(state["axes"], (0, 1), value=1.0))
        counted = sums[:, -1:] > 0
        return torch.where(counted, sums[:, :-1] / torch.where(counted, sums[:, -1:], 1), torch.nan)

    def deviations(self, responses: Tensor, item_probs: Tensor) -> Tensor:
        """Pearson residuals of the row's shares, as if it had a count a feature."""
        responses = responses.to_dense()
        totals, even = responses.sum(-1, keepdim=True), item_probs.mean(1)
        scale = (len(even) / (even + 1 / len(even))).sqrt()
        return (responses - totals * even) / totals.clamp(min=1) * scale

    def encode(
        self,
        encoder: Encoder,
        raw: Tensor,
        dtype: torch.dtype,
        unseen: Unseen | None = None,
        doubts: list[Tensor] | None = None,
    ) -> Tensor:
        values = raw if raw.layout == torch.strided else raw.values()
        if doubts is not None:
            plain = values.detach().to(dtype)
            doubts.append((~((plain - plain.round().clamp(min=0)).abs() <= _SLACK)).sum())
        if unseen is not None:
            refuse_other_than_counts(values, _SLACK)
        return raw.to(dtype)

    def read_again(
        self, table: Table, encoder: Encoder, subjects: Subjects, dtype: torch.dtype, unseen: Unseen
    ) -> Part:
        return count_part(table, subjects, dtype, encoder.groups)
