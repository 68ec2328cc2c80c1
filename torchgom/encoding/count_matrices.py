"""From a table of numbers to a matrix of counts, held sparse unless most of it is filled."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError, listing
from torchgom.encoding.codebook import Columns
from torchgom.encoding.observations import Groups, Part
from torchgom.encoding.table import Table, view
from torchgom.linalg.devices import storage
from torchgom.linalg.matrix import DataMatrix
from torchgom.linalg.sparse import Compressed, SparseMatrix
from torchgom.linalg.subjects import Subjects, together
from torchgom.linalg.tiles import TiledMatrix


def numbers_only(table: Table, columns: Columns) -> Table:
    """A frame's numbers as a matrix, which is sparse if all its columns are."""
    if not table.is_frame:
        return table
    import pandas as pd

    frame = table.values
    kinds = set(frame.dtypes)
    if wrong := {kind for kind in kinds if not pd.api.types.is_numeric_dtype(kind) or kind.kind == "c"}:
        names = listing(columns.name(at) for at, kind in enumerate(frame.dtypes) if kind in wrong)
        raise InputError(
            f"Every {columns.kind} must be a column of numbers, and these are not: {names}. Make ids the index, and "
            "pass labels as covariates."
        )
    if all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in kinds):
        return replace(table, values=frame.sparse.to_coo().tocsr())
    plain = all(isinstance(kind, np.dtype) and kind.kind != "b" for kind in kinds)
    return replace(table, values=view(frame.to_numpy() if plain else frame.to_numpy(np.float32, na_value=np.nan)))


def refuse_other_than_counts(values: Tensor, slack: float = 0.0) -> float:
    """The largest of the values, which must be counts to within `slack`."""
    if not values.numel():
        return 0.0
    whole = values.is_floating_point()
    values = values.detach().float() if values.itemsize < 4 else values.detach()
    low, high = torch.aminmax(values)
    fraction = (values - values.round()).abs_().amax() if whole else 0 * low
    least, largest, part = torch.stack([low, high, fraction]).tolist()
    raw = 'Pass the raw counts, which an AnnData often keeps in layers["counts"] or in raw.X'
    if not -np.inf < least <= largest < np.inf:
        raise InputError(
            'family="counts" takes no missing (NaN) or infinite values. Write 0 where nothing was counted, and leave '
            "out the features that were not measured on every subject."
        )
    if least < -slack:
        raise InputError(
            f'family="counts" takes no negative values, such as {least:g}: these data look scaled or centred. {raw}.'
        )
    if part > slack:
        example = float(values.flatten()[(values - values.round()).abs().argmax()])
        raise InputError(
            f'family="counts" takes whole numbers, and {example:g} is not one: these data look already normalised or '
            f"log-transformed. {raw}. Round counts that were estimated."
        )
    return largest


def smallest_type(largest: float) -> torch.dtype:
    """The narrowest type that holds counts up to this one."""
    return next(
        (kind for kind in (torch.uint8, torch.int16, torch.int32) if largest <= torch.iinfo(kind).max), torch.int64
    )


def count_part(table: Table, subjects: Subjects, dtype: torch.dtype, groups: Groups) -> Part:
    """Check a matrix of numbers. What it is held as depends on how full it is, not on what it came in."""
    n_stored, largest = together(lambda: _scan(table), subjects.sharded)
    kind = smallest_type(largest)
    if float(subjects.all_sum(subjects.zeros(1) + n_stored)) < tuning.DENSE_SHARE * subjects.n_total * table.width:
        matrix: DataMatrix = _sparse(table.values if table.is_sparse else _as_csr(table), subjects, dtype, kind)
    elif isinstance(table.values, Tensor) and table.values.is_contiguous() and table.values.device == subjects.device:
        matrix = TiledMatrix.converting(table.values, subjects, dtype)
    else:
        matrix = packed(DataMatrix(subjects, table.width, dtype, lambda rows: table.block(rows, subjects.device)), kind)
    return with_totals(matrix, groups)


def with_totals(matrix: DataMatrix, groups: Groups) -> Part:
    return Part(matrix, groups, False, totals=matrix.times(matrix.subjects.ones(1, matrix.n_cols))[0])


def packed(matrix: DataMatrix, kind: torch.dtype) -> DataMatrix:
    """Dense counts, computed once and kept in the narrow type `kind`."""
    subjects, dtype = matrix.subjects, matrix.dtype
    kept_on = storage(subjects.device, subjects.n * matrix.n_cols * kind.itemsize)
    whole = torch.empty(subjects.n, matrix.n_cols, dtype=kind, device=kept_on)
    for rows, block in matrix.blocks():
        whole[rows] = block.to(whole)
    return TiledMatrix.converting(whole, subjects, dtype)


def _scan(table: Table) -> tuple[int, float]:
    """The number of non-zeros, and the largest."""
    entries = Table(view(table.values.data[:, None])) if table.is_sparse else table
    device = entries.values.device if isinstance(entries.values, Tensor) else torch.device("cpu")
    n_stored, largest = 0, 0.0
    for rows in Subjects(entries.n, device).chunks(entries.width, least=1):
        block = entries.block(rows, device)
        largest = max(largest, refuse_other_than_counts(block))
        n_stored += int(block.count_nonzero())
    return n_stored, largest


def _as_csr(table: Table) -> Any:
    from scipy import sparse

    cpu = torch.device("cpu")

    def of_rows(rows: slice) -> Any:
        block = table.block(rows, cpu)
        lines = Compressed.from_dense(block.float() if block.itemsize == 2 else block)
        return sparse.csr_array(
            (lines.values.numpy(), lines.indices.int().numpy(), lines.offsets.int().numpy()), block.shape
        )

    return sparse.vstack([of_rows(rows) for rows in Subjects(table.n, cpu).chunks(table.width)], "csr")


def _sparse(csr: Any, subjects: Subjects, dtype: torch.dtype, kind: torch.dtype) -> SparseMatrix:
    """The rows stay on the caller's memory. The copy by columns holds its counts in the narrow type `kind`."""
    narrow = type(csr)((csr.data.astype(str(kind).removeprefix("torch.")), csr.indices, csr.indptr), csr.shape)
    shared = subjects.device.type == "cpu" and csr.dtype.kind != "u" and csr.data.flags.writeable
    by_row, by_column = Compressed.from_scipy(csr if shared else narrow), Compressed.from_scipy(narrow.tocsc())
    return SparseMatrix.placed(subjects, by_row, by_column, dtype)
