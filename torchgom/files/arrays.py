"""Matrices: what every format of them opens as, and NumPy's .npy and .npz and SciPy's sparse .npz."""

import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from torchgom._messages import InputError, listing, warn
from torchgom.files import size_limits
from torchgom.files.column_names import Note, made_unique
from torchgom.files.contents import Contents, choose_sheet
from torchgom.files.source import Options

SUBJECTS_SHEET = "obs"
"""The sheet that has a format's own columns about its subjects."""
_GENES = ("Gene Expression", "GEX", "RNA")
_OTHER_KINDS = ("Antibody Capture", "CRISPR Guide Capture", "Multiplexing Capture", "Peaks", "ADT", "ATAC")


class ArrayContents(Contents):
    """A matrix, with further columns (`side`) and further matrices (`blocks`) about the same rows.

    Columns with no names are numbered from 1: ``column_1`` in the matrix, and ``pca_1`` in the block ``pca``.
    """

    is_turned = False
    """Whether the format has a row a feature, and was turned as it was read."""

    def __init__(
        self,
        path: Path,
        matrix: Any,
        names: list[str] | None = None,
        side: pd.DataFrame | None = None,
        blocks: Mapping[str, Any] | None = None,
    ) -> None:
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
            raise InputError(
                f"{path.name} should hold a matrix of numbers with a row per subject; "
                f"it holds {matrix.dtype} of shape {matrix.shape}."
            )
        measured = names or _numbered("column", matrix)
        self._side = pd.DataFrame(index=range(matrix.shape[0])) if side is None else side
        blocks = blocks or {}
        groups = {key: _numbered(key, block) for key, block in blocks.items()}
        self._matrices = [(matrix, measured), *((blocks[key], group) for key, group in groups.items())]
        grouped = [name for group in groups.values() for name in group]
        super().__init__(path, [*measured, *self._side.columns, *grouped], matrix.shape[0])
        self.measured, self.groups, self.is_named = measured, groups, names is not None

    def take(self, columns: Sequence[str], rows: slice) -> Any:
        """Columns of one matrix keep its form, and neighbours are a view. A mixture is a DataFrame."""
        wanted = pd.Index(columns, dtype=object)
        parts = [self._side.iloc[rows, self._side.columns.isin(wanted)].reset_index(drop=True)]
        for matrix, names in self._matrices:
            places = pd.Index(names, dtype=object).get_indexer(wanted)
            places = places[places >= 0]
            if not len(places):
                continue
            part = (
                matrix
                if sparse.issparse(matrix) and rows.indices(self.n_rows)[:2] == (0, self.n_rows)
                else matrix[rows]
            )
            if not np.array_equal(places, np.arange(len(names))):
                part = part[:, slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places]
            if len(places) == len(columns):
                return part
            parts.append(as_frame(part, [names[place] for place in places]))
        return pd.concat(parts, axis=1).reindex(columns=list(columns))

    def row_names(self, rows: slice) -> pd.Index | None:
        return None if isinstance(self._side.index, pd.RangeIndex) else self._side.index[rows]

    def frame(self, columns: Sequence[str]) -> pd.DataFrame:
        """A sparse matrix gives sparse columns."""
        part = self.take(columns, slice(None))
        if not sparse.issparse(part):
            return as_frame(part, columns)
        table = pd.DataFrame.sparse.from_spmatrix(part, columns=list(columns))
        return table if table.dtypes.iloc[0].fill_value == 0 else table.fillna(0)  # pandas 3 fills floats with NaN

    def on_sheet(self, sheet: str | None, others: Sequence[str] = ()) -> Self:
        """With the subjects' own columns or a group as what is `measured`. The format has the `others` too."""
        if sheet is not None:
            sheets = {SUBJECTS_SHEET: list(self._side.columns), **self.groups}
            self.measured = sheets[choose_sheet(sheet, [*others, *sheets], [], self.path)]
            self.left_out = {}
        return self


def with_features(
    path: Path, matrix: Any, features: pd.DataFrame, side: pd.DataFrame, blocks: Mapping[str, Any] | None = None
) -> ArrayContents:
    """`features` has each column's `name`, and perhaps its `id`, `symbol` and `kind`.

    Each of several kinds is a group. Beside genes, the others are used only if named.
    """
    names = made_unique(features["name"].tolist())
    taken = set(names)
    side = side.rename(columns=lambda name: f"obs.{name}" if name in taken else name)
    contents = ArrayContents(path, matrix, names, side, blocks)
    if {"id", "symbol"} & set(features):
        described = features.reindex(columns=["id", "symbol"], fill_value="").to_numpy().tolist()
        contents.notes = {x: Note(id=own, symbol=symbol) for x, (own, symbol) in zip(names, described, strict=True)}
    kinds = {kind: [names[at] for at in rows] for kind, rows in _by_kind(features).items()}
    if len(kinds) > 1 and kinds.keys() & {*_GENES, *_OTHER_KINDS}:  # and not the biotypes of genes
        contents.groups |= kinds
        if kinds.keys().isdisjoint(_GENES):
            warn(f"{path.name} mixes features of the kinds {listing(kinds)}. One kind alone makes a better fit.")
        else:
            for kind in (kind for kind in kinds if kind not in _GENES):
                contents.leave_out(kinds[kind], f"features of the kind {kind!r}")
    return contents


def as_texts(values: pd.Series | pd.Index) -> list[str]:
    """For a column of `features`, where a gap is empty."""
    return ["" if pd.isna(value) else str(value) for value in values.tolist()]


def _by_kind(features: pd.DataFrame) -> dict[str, np.ndarray]:
    return dict(features.groupby("kind", sort=False).indices) if "kind" in features else {}


def as_frame(part: Any, names: Sequence[str]) -> pd.DataFrame:
    """What `Contents.take` gave, as a DataFrame."""
    if isinstance(part, pd.DataFrame):
        return part
    return pd.DataFrame(part.toarray() if sparse.issparse(part) else np.asarray(part), columns=list(names))


def read_npy(path: Path, options: Options, id_column: str | None) -> ArrayContents:
    matrix = np.lib.format.open_memmap(path, mode="r")
    return ArrayContents(path, matrix[:, None] if matrix.ndim == 1 else matrix)


def read_npz(path: Path, options: Options, id_column: str | None) -> ArrayContents:
    """A sparse matrix, or named arrays: the responses, with other matrices as blocks and vectors as columns."""
    with zipfile.ZipFile(path) as archive:
        size_limits.check_memory(sum(member.file_size for member in archive.infolist()), path)
    with np.load(path, allow_pickle=False) as archive:
        if {"format", "shape", "data"} <= set(archive):
            return ArrayContents(path, compact(sparse.load_npz(path)))
        arrays = dict(archive)
    matrices = [key for key, array in arrays.items() if array.ndim == 2]
    key = choose_sheet(options.sheet, list(arrays), ["responses"] if "responses" in matrices else matrices, path)
    matrix = arrays.pop(key)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    arrays = {key: array for key, array in arrays.items() if array.shape[:1] == matrix.shape[:1]}
    side = pd.DataFrame({key: array for key, array in arrays.items() if array.ndim == 1}, index=range(len(matrix)))
    return ArrayContents(path, matrix, side=side, blocks={key: arrays[key] for key in matrices if key in arrays})


def compact(matrix: Any) -> Any:
    """A checked CSR matrix, or an array."""
    if not sparse.issparse(matrix):
        return np.asarray(matrix)
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return sparse.csr_matrix(matrix)


def _numbered(stem: str, matrix: Any) -> list[str]:
    return [f"{stem}_{number + 1}" for number in range(matrix.shape[1])]
