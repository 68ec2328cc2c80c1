"""Genotypes: 0, 1 or 2 copies of an allele, each of which comes from one of the profiles."""

import torch
from torch import Tensor

from torchgom._messages import InputError
from torchgom.encoding.codebook import Columns, Unseen
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.families.choices import Choices
from torchgom.encoding.families.count_reading import numbers_only
from torchgom.encoding.observations import Part
from torchgom.encoding.table import Table
from torchgom.linalg.matrix import DataMatrix
from torchgom.linalg.subjects import Subjects, together
from torchgom.linalg.tiles import TiledMatrix

_SLACK = 0.01
_NO_CALL = -127
"""How `bed-reader` marks a gap in an array of int8."""


class Dosage(Choices):
    """Every marker is one column, which holds half the copies. Imputed dosages may lie anywhere from 0 to 2."""

    noun, unit, is_wide, trials = "marker", "genotype", True, 2

    def read(self, given: Table, columns: Columns, subjects: Subjects, dtype: torch.dtype) -> tuple[Part, Encoder]:
        encoder = Encoder(columns, subjects.device)
        table = together(lambda: numbers_only(given, columns), subjects.sharded)
        return self.read_again(table, encoder, subjects, dtype, {}), encoder

    def encode(
        self,
        encoder: Encoder,
        raw: Tensor,
        dtype: torch.dtype,
        unseen: Unseen | None = None,
        doubts: list[Tensor] | None = None,
    ) -> Tensor:
        copies = raw.to(dtype) if encoder.changes_nothing else encoder(raw, dtype, check=False)
        if raw.dtype == torch.int8:
            copies = torch.where(raw == _NO_CALL, torch.nan, copies)
        if doubts is not None:
            doubts.append(((copies.detach() - 1).abs() > 1 + _SLACK).sum())
        if unseen is not None and copies.numel():
            _refuse_other_than_copies(copies.detach().reshape(-1, copies.shape[-1]), encoder.columns)
        return copies / 2

    def read_again(
        self, table: Table, encoder: Encoder, subjects: Subjects, dtype: torch.dtype, unseen: Unseen
    ) -> Part:
        def halves(rows: slice, checked: Unseen | None = None) -> Tensor:
            return self.encode(encoder, table.block(rows, subjects.device), dtype, checked)

        def gaps() -> Tensor:
            sums = [halves(rows, unseen).sum() for rows in subjects.chunks(table.width, least=1)]
            return torch.stack(sums).isnan().sum()

        def tile(rows: slice, columns: slice) -> Tensor:
            raw = table.values[rows, columns].to(subjects.device)
            return self.encode(encoder, raw, dtype) if found else raw.to(dtype, copy=True).mul_(0.5)

        found = bool(subjects.all_sum(together(gaps, subjects.sharded)))
        matrix = DataMatrix(subjects, table.width, dtype, halves)
        if isinstance(table.values, Tensor) and encoder.changes_nothing:
            matrix = TiledMatrix(subjects, table.width, dtype, tile)
        return Part(matrix.resident(), encoder.groups, found, True)


def _refuse_other_than_copies(copies: Tensor, columns: Columns) -> None:
    least, largest = torch.stack(torch.aminmax(copies.nan_to_num(1, torch.inf, -torch.inf))).tolist()
    if least < -_SLACK or largest > 2 + _SLACK:
        row, column = ((copies - 1).abs() > 1 + _SLACK).nonzero()[0].tolist()
        value = float(copies[row, column])
        raise InputError(
            f'family="dosage" takes 0, 1 or 2 copies of an allele, and {columns.name(column)!r} holds {value:g}. '
            f"If that marks a gap, declare it with missing_values=[{value:g}], or write NaN."
        )
