"""From a table of numbers to a matrix of counts, held sparse unless most of it is filled."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError, either, listing
from torchgom.encoding.codebook import Columns
from torchgom.encoding.labels import key
from torchgom.encoding.observations import Groups, Part
from torchgom.encoding.table import BadEntryError, Table, view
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
        frame = _without_text(table, [at for at, kind in enumerate(frame.dtypes) if kind in wrong], columns)
        kinds = set(frame.dtypes)
    if all(isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 for kind in kinds):
        return replace(table, values=frame.sparse.to_coo().tocsr())
    plain = all(isinstance(kind, np.dtype) and kind.kind != "b" for kind in kinds)
    return replace(table, values=view(frame.to_numpy() if plain else frame.to_numpy(np.float32, na_value=np.nan)))


def _without_text(table: Table, places: list[int], columns: Columns) -> Any:
    """The frame, in which these columns are numbers now. They may hold no text but numbers and missing codes."""
    import pandas as pd

    frame, names = table.values.copy(deep=False), table.names or list(map(columns.name, range(table.width)))
    own, worded = {name: at for at, name in enumerate(columns.names or names)}, []
    for at in places:
        codes = set(map(key, columns.missing_codes(own.get(names[at], at))))
        cells = frame.iloc[:, at].astype(object).map(lambda cell: None if key(cell) in codes else cell)  # noqa: B023
        numbers = pd.to_numeric(cells.map(str, na_action="ignore"), errors="coerce").astype(float)
        is_word = (numbers.isna() & cells.notna()).to_numpy()
        if 2 * is_word.sum() > cells.count():
            worded.append(names[at])
        elif is_word.any():
            row = int(is_word.argmax())
            message = f"Every {columns.kind} must be a column of numbers, but {{where}} holds {cells.iloc[row]!r}."
            raise BadEntryError(f"{message} Correct it.", row, names[at]).named(table)
        frame.isetitem(at, numbers.to_numpy())
    if worded:
        remedy = either(
            f"Make ids the index, and pass labels as covariates. If the rows are the {columns.kind}s, transpose it",
            f"Name ids as --data.id_column, and labels as --data.covariates. If the rows are the {columns.kind}s, add "
            "--data.transpose true",
        )
        raise InputError(
            f"Every {columns.kind} must be a column of numbers, and these are not: {listing(worded)}. {remedy}."
        )
    return frame


def are_not_counts(values: Tensor, slack: float = 0.0) -> Tensor:
    return ~((values - values.round().clamp(min=0)).abs() <= slack)


def refuse_other_than_counts(rows: Tensor, columns: Columns, slack: float = 0.0) -> None:
    """Name the first entry of these `rows`, dense or CSR, that is not within `slack` of a count."""
    rows = rows.detach().cpu()
    if rows.layout == torch.strided:
        stored = Compressed.from_dense(rows.reshape(-1, rows.shape[-1]).double())
    else:
        stored = Compressed.from_torch(rows)
    if not len(bad := are_not_counts(values := stored.values.double(), slack).nonzero()[:, 0]):
        return
    at = int(bad[(values[bad] < -slack).int().argmax()])  # a negative value says the most
    value, takes = float(values[at]), 'family="counts" takes'
    raw = either(
        "Pass the raw counts, which an AnnData often keeps in adata.raw, or in a layer: "
        'AnnData(adata.layers["counts"], adata.obs, adata.var)',
        "Give the raw counts. An .h5ad file often has them in a layer (--data.sheet counts) or in --data.sheet raw.X",
    )
    if not np.isfinite(value):
        message = (
            f"{takes} no missing (NaN) or infinite values, as in {{where}}. Write 0 where nothing was counted, and "
            "leave out the features that were not measured on every subject."
        )
    elif value < 0:
        message = (
            f"{takes} no negative values, such as {value:g} in {{where}}: these data look scaled or centred. {raw}."
        )
    else:
        message = (
            f"{takes} whole numbers, and {value:g} in {{where}} is not one: these data look already normalised or "
            f"log-transformed. {raw}. If they are estimates, as salmon's are, round them."
        )
    raise BadEntryError(message, int(stored.line_numbers()[at]), columns.name(int(stored.indices[at])))


def smallest_type(largest: float) -> torch.dtype:
    """The narrowest type that holds counts up to this one."""
    return next(
        (kind for kind in (torch.uint8, torch.int16, torch.int32) if largest <= torch.iinfo(kind).max), torch.int64
    )


def count_part(table: Table, columns: Columns, subjects: Subjects, dtype: torch.dtype, groups: Groups) -> Part:
    """Check a matrix of numbers. What it is held as depends on how full it is, not on what it came in."""
    n_stored, largest = together(lambda: _scan(table, columns), subjects.sharded)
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


def _scan(table: Table, columns: Columns) -> tuple[int, float]:
    """The number of non-zeros, and the largest. All must be counts."""
    entries = Table(view(table.values.data[:, None])) if table.is_sparse else table
    device = entries.values.device if isinstance(entries.values, Tensor) else torch.device("cpu")
    n_stored, largest = 0, 0.0
    for rows in Subjects(entries.n, device).chunks(entries.width, least=1):
        block = entries.block(rows, device)
        if not block.numel():
            continue
        values = block.float() if block.itemsize < 4 else block
        low, high = torch.aminmax(values)
        fraction = (values - values.round()).abs_().amax() if block.is_floating_point() else 0 * low
        least, most, part = torch.stack([low, high, fraction]).tolist()
        if not (0 <= least <= most < np.inf and part == 0):
            _refuse(table, columns)
        n_stored, largest = n_stored + int(block.count_nonzero()), max(largest, most)
    return n_stored, largest


def _refuse(table: Table, columns: Columns) -> None:
    cpu = torch.device("cpu")
    for rows in Subjects(table.n, cpu).chunks(table.width, least=1):
        with table.naming_rows(rows.start):
            refuse_other_than_counts(table.block(rows, cpu), columns)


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
