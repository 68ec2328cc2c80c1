"""A user's matrix, whatever holds it, read by rows and never copied whole or modified."""

import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgom._messages import InputError, listing
from torchgom.files.column_names import Note, notes_by_name
from torchgom.linalg.devices import storage

MAX_COLUMNS = 5_000_000
_TORCH_KINDS = {np.dtype(name) for name in ("?", "i1", "u1", "i2", "i4", "i8", "f2", "f4", "f8")}


@dataclass(frozen=True)
class Table:
    """`values` is a dense tensor, an array that torch cannot view, a CSR matrix, a DataFrame, `Views` or a `Spool`."""

    values: Any
    names: list[str] | None = None
    index: Any = None
    """The pandas index, if the rows came with one."""
    notes: Mapping[str, Note] = field(default_factory=dict)
    """What the file said of the columns, by name."""
    absent: str | None = None
    """Of new counts: whether the features that they lack are "zero" or "unmeasured", if the user has said."""
    measured: np.ndarray | None = None
    """(D,), of new counts in the columns of a fit, if some were not measured. Those hold zeros."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.width

    @property
    def n(self) -> int:
        return int(self.values.shape[0])

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    @property
    def is_frame(self) -> bool:
        return is_pandas(self.values)

    @property
    def is_sparse(self) -> bool:
        return _is_scipy(self.values)

    @property
    def views(self) -> "dict[str, Table]":
        """Empty unless the table is several views side by side."""
        return self.values.tables if isinstance(self.values, Views) else {}

    @property
    def fits_float32(self) -> bool:
        """Whether float32 is known to hold every value exactly."""
        if self.views:
            return all(table.fits_float32 for table in self.views.values())
        dtype = getattr(self.values, "dtype", None)
        return isinstance(dtype, torch.dtype) and dtype.itemsize <= 4 and dtype != torch.int32

    @property
    def is_float64(self) -> bool:
        if self.views:
            return any(table.is_float64 for table in self.views.values())
        kinds = set(self.values.dtypes) if self.is_frame else [self.values.dtype]
        return any(str(kind).lower().endswith(("float64", "f8", "float128", "double[pyarrow]")) for kind in kinds)

    def first_numbers(self, cells: int = 200_000) -> np.ndarray:
        """The numeric columns of the first rows, or no column if those hold nothing above 1."""
        rows = slice(0, min(self.n, max(2, cells // max(self.width, 1))))
        if self.is_frame:
            values = self.values.iloc[rows].select_dtypes(["integer", "floating"]).to_numpy(np.float32, na_value=np.nan)
        else:
            values = self.block(rows, torch.device("cpu")).float().numpy()
        return values if values.size and np.fmax.reduce(values, None) > 1 else values[:, :0]

    def take_columns(self, places: list[int]) -> "Table":
        values = self.values.iloc[:, places] if self.is_frame else self.values[:, places]
        names = None if self.names is None else [self.names[at] for at in places]
        return replace(self, values=_canonical(values) if self.is_sparse else values, names=names)

    def row_name(self, row: int) -> object:
        """Its id, or None if it has none."""
        name = None if self.index is None else self.index[[row]].tolist()[0]
        return None if str(name) in ("nan", "<NA>") else name

    @contextmanager
    def naming_rows(self, first: int) -> Iterator[None]:
        """For work on the rows from `first` on, in which a bad entry knows only its place among those."""
        try:
            yield
        except BadEntryError as error:
            template, row, column = error.args
            raise BadEntryError(template, first + row, column).named(self) from None

    def near(self, device: torch.device) -> "Table":
        """On the device, if it is a dense tensor that fits there with room to spare. Otherwise `block` streams it."""
        if self.views:
            return replace(self, values=Views({name: table.near(device) for name, table in self.views.items()}))
        if isinstance(self.values, Tensor) and storage(device, self.values.nbytes) == device:
            return replace(self, values=self.values.to(device))
        return self

    def block(self, rows: slice, device: torch.device) -> Tensor:
        """Dense rows in their own dtype. Not for a DataFrame."""
        if self.views:
            dtype = torch.float32 if self.fits_float32 else torch.float64
            return torch.cat([table.block(rows, device).to(dtype) for table in self.views.values()], dim=1)
        block = self.values[rows]
        if not isinstance(block, Tensor):
            block = block.toarray() if self.is_sparse else block
            kind = block.dtype if block.dtype in _TORCH_KINDS else np.float64
            block = torch.from_numpy(np.array(block, dtype=kind, order="C"))
        return block.to(device)


class BadEntryError(InputError):
    """Its arguments are a message with "{where}" in it, the entry's row from 0, and its column's name."""

    def __str__(self) -> str:
        template, row, column = self.args
        return str(template).replace("{where}", f"row {row} (counting from 0) of the column {column!r}")

    def named(self, table: Table) -> InputError:
        template, row, column = self.args
        where = f"the row {table.row_name(row)!r} of the column {column!r}"
        return InputError(str(self) if table.row_name(row) is None else template.replace("{where}", where))


@dataclass(frozen=True)
class Views:
    """Named tables of the same subjects, which stand side by side without being copied."""

    tables: dict[str, Table]

    @property
    def shape(self) -> tuple[int, int]:
        return next(iter(self.tables.values())).n, sum(table.width for table in self.tables.values())

    def names(self) -> list[str]:
        """A column keeps its name, which becomes `view.name` if two views have it. Unnamed ones are `view_1`, ..."""
        pairs = [
            (view, name)
            for view, table in self.tables.items()
            for name in table.names or [f"{view}_{column + 1}" for column in range(table.width)]
        ]
        uses = Counter(name for _, name in pairs)
        return [name if uses[name] == 1 else f"{view}.{name}" for view, name in pairs]


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def is_anndata(value: object) -> bool:
    """Or its `raw`. A DataFrame with columns of these names is none."""
    return hasattr(type(value), "var_names") and hasattr(type(value), "obs_names")


def is_sparse(value: object) -> bool:
    """Whether it is a sparse matrix of SciPy's or of torch's."""
    return value.layout != torch.strided if isinstance(value, Tensor) else _is_scipy(value)


def _is_scipy(value: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def as_table(value: Any, role: str) -> Table:
    """Wrap the responses or the covariates. One covariate may come as a vector, and several views as a dictionary.

    To give an array names or ids, pass `dataclasses.replace(as_table(array, role), names=..., index=...)`.
    """
    if isinstance(value, Table):
        return value
    if isinstance(value, Mapping) and role == "covariates":
        return _side_by_side(value)
    if is_anndata(value):
        return _of_anndata(value, role)
    if hasattr(value, "to_pandas") or hasattr(value, "collect_schema"):
        from torchgom.encoding.other_frames import as_pandas

        value = as_pandas(value)
    if not (is_pandas(value) or _is_scipy(value) or isinstance(value, Tensor)):
        value = _as_array(value, role)
    if value.ndim == 1 and role == "covariates":
        value = value.to_frame() if is_pandas(value) else value.reshape(-1, 1)
    if value.ndim != 2:
        raise InputError(
            f"{role} must be a matrix with a row per subject; got shape {tuple(value.shape)}. "
            "For one subject, pass a matrix of one row."
        )
    if value.shape[1] > MAX_COLUMNS:
        raise InputError(f"{role} has {value.shape[1]:,} columns; the limit is {MAX_COLUMNS:,}. Select fewer.")
    if isinstance(value, np.ndarray) and value.dtype.kind in "OUS":
        import pandas as pd

        return Table(pd.DataFrame(value.astype(str) if value.dtype.kind == "S" else value).infer_objects())
    if is_pandas(value):
        return Table(value, list(value.columns.to_flat_index().map(str)), value.index, notes_by_name(value))
    if value.is_complex() if isinstance(value, Tensor) else value.dtype.kind not in "biuf":
        raise InputError(f"{role} must hold real numbers or labels; got dtype {value.dtype}.")
    if isinstance(value, Tensor):
        return Table(value.detach() if value.layout == torch.strided else _torch_to_csr(value))
    return Table(_canonical(value) if _is_scipy(value) else view(value))


def _of_anndata(data: Any, role: str) -> Table:
    from torchgom.files.ann_data import in_memory

    contents = in_memory(data)
    contents.warn_of_left_out()
    table = as_table(contents.take(contents.measured, slice(None)), role)
    return replace(table, names=contents.measured, index=data.obs_names, notes=contents.notes)


def _side_by_side(given: Mapping[Any, Any]) -> Table:
    """A view that is None, which no subject has, becomes a table with no columns."""
    if not all(isinstance(name, str) and not isinstance(value, Mapping) for name, value in given.items()):
        raise InputError(
            f"covariates must map each view's name, a string, to one matrix; got the keys {listing(given)}."
        )
    tables: dict[str, Table] = {}
    for name, value in given.items():
        if value is not None:
            try:
                table = as_table(value, "covariates")
            except InputError as error:
                raise InputError(f"In the view {name!r}: {error}") from error
            for earlier, other in tables.items():
                check_same_rows(other, table, f"covariates[{name!r}]", f"covariates[{earlier!r}]")
            tables[name] = table
    if not tables:
        raise InputError("covariates is a dictionary with no view in it. Give at least one, if need be all NaN.")
    absent = Table(torch.empty(next(iter(tables.values())).n, 0, device="cpu"))
    views = Views({name: tables.get(name, absent) for name in given})
    return Table(views, views.names(), next((x.index for x in tables.values() if x.index is not None), None))


def view(array: np.ndarray) -> Tensor | np.ndarray:
    """A tensor on the array's own memory, where torch allows one."""
    if array.dtype not in _TORCH_KINDS or any(step < 0 or step % array.itemsize for step in array.strides):
        return array
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # it is only read
        return torch.from_numpy(array)


def _as_array(value: Any, role: str) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    if isinstance(value, np.ndarray):
        return np.asarray(value)
    if not isinstance(value, list | tuple) and not hasattr(value, "__array__"):
        hint = " Read a file with torchgom.read_table." if hasattr(value, "__fspath__") or type(value) is str else ""
        raise InputError(
            f"{role} must be a tensor, an array, a sparse matrix, a DataFrame or an AnnData; "
            f"got {type(value).__name__}.{hint}"
        )
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"The rows of {role} differ in length. Use NaN for a missing value.") from error
    return np.asarray(value, dtype=object) if array.dtype.kind == "U" else array


def _canonical(matrix: Any) -> Any:
    csr = matrix.tocsr()
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    return csr


def _torch_to_csr(tensor: Tensor) -> Any:
    from scipy import sparse

    tensor = tensor.detach().cpu()
    tensor = tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor
    if tensor.layout == torch.sparse_csr:
        pieces = (tensor.values().numpy(), tensor.col_indices().numpy(), tensor.crow_indices().numpy())
        return _canonical(sparse.csr_array(pieces, shape=tensor.shape))
    tensor = tensor.to_sparse_coo().coalesce()
    return sparse.csr_array((tensor.values().numpy(), tuple(tensor.indices().numpy())), shape=tensor.shape)


def check_same_rows(table: Table, other: Table, role: str, own_role: str = "responses") -> None:
    """Refuse rows that cannot be matched by position."""
    if other.n != table.n:
        hint = "Give both a row per subject, with NaN for what is missing."
        if other.width == table.n:
            hint = f"It looks as if {role} is transposed: pass its transpose."
        elif table.width == other.n:
            hint = f"It looks as if {own_role} is transposed: pass its transpose."
        elif table.width == other.width:
            hint += " If subjects are in the columns, transpose both."
        raise InputError(f"{own_role} has {table.n:,} rows but {role} has {other.n:,}. {hint}")
    first, second = table.index, other.index
    if first is None or second is None or first.equals(second):
        return
    numbered = any(np.array_equal(index, np.arange(len(index))) for index in (first, second))
    if not numbered or set(first) == set(second):
        raise InputError(
            f"{own_role} and {role} have different indexes, so their rows may be different subjects. "
            f"Align them with {role}.loc[{own_role}.index], or pass an array to match rows by position."
        )
