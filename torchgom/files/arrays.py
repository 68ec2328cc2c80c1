"""Matrices: NumPy's .npy and .npz, SciPy's sparse .npz, and AnnData's .h5ad, which can also take the results."""

import shutil
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchgom._messages import InputError
from torchgom.files import size_limits
from torchgom.files.column_names import made_unique
from torchgom.files.contents import Contents, choose_sheet
from torchgom.files.libraries import require
from torchgom.files.source import Options


class ArrayContents(Contents):
    """A matrix, with further columns (`side`) and further matrices (`blocks`) about the same rows.

    Columns with no names are numbered from 1: ``column_1`` in the matrix, and ``pca_1`` in the block ``pca``.
    """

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
            return ArrayContents(path, _compact(sparse.load_npz(path)))
        arrays = dict(archive)
    matrices = [key for key, array in arrays.items() if array.ndim == 2]
    key = choose_sheet(options.sheet, list(arrays), ["responses"] if "responses" in matrices else matrices, path)
    matrix = arrays.pop(key)
    arrays = {key: array for key, array in arrays.items() if array.shape[:1] == matrix.shape[:1]}
    side = pd.DataFrame({key: array for key, array in arrays.items() if array.ndim == 1}, index=range(len(matrix)))
    return ArrayContents(path, matrix, side=side, blocks={key: arrays[key] for key in matrices if key in arrays})


def read_h5ad(path: Path, options: Options, id_column: str | None) -> ArrayContents:
    """`X`, or the layer named by the sheet option, with `obs` as columns and `obsm` as blocks."""
    read = require("anndata.io", "anndata", path).read_elem
    with require("h5py", "anndata", path).File(path, "r") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about elements written by older versions of anndata
        layers = {"X": file["X"]} if "X" in file else {}
        layers |= dict(file.get("layers", {}))
        stored = layers[choose_sheet(options.sheet, list(layers), ["X"] if "X" in layers else list(layers), path)]
        parts = stored.values() if hasattr(stored, "values") else [stored]
        size_limits.check_memory(sum(part.nbytes for part in parts), path)
        matrix, side, names = (
            _compact(read(stored)),
            read(file["obs"]),
            made_unique(list(map(str, read(file["var"]).index))),
        )
        blocks = {key: _compact(read(block)) for key, block in file.get("obsm", {}).items()}
    taken = set(names)
    side = side.rename(columns=lambda name: f"obs.{name}" if name in taken else name)
    blocks = {key: block for key, block in blocks.items() if block.ndim == 2 and block.dtype.kind in "biuf"}
    return ArrayContents(path, matrix, names, side, blocks)


def _compact(matrix: Any) -> Any:
    if not sparse.issparse(matrix):
        return np.asarray(matrix)
    if hasattr(matrix, "check_format"):
        matrix.check_format()
    return sparse.csr_matrix(matrix)


def _numbered(stem: str, matrix: Any) -> list[str]:
    return [f"{stem}_{number + 1}" for number in range(matrix.shape[1])]


def annotate(original: Path, copy: Path, memberships: pd.DataFrame, item_probs: pd.DataFrame) -> None:
    """Memberships go in obsm["X_gom"] and profiles in varm["gom"], with NaN for a feature that has no row.

    The profiles' names go in uns["gom_profiles"].
    """
    io = require("anndata.io", "anndata", original)
    shutil.copyfile(original, copy)
    with require("h5py", "anndata", original).File(copy, "r+") as file:
        features = made_unique(list(map(str, io.read_elem(file["var"]).index)))
        for group, key, values in (("obsm", "X_gom", memberships), ("varm", "gom", item_probs.reindex(features))):
            if group not in file:
                io.write_elem(file, group, {})
            io.write_elem(file[group], key, values.to_numpy())
        if "uns" not in file:
            io.write_elem(file, "uns", {})
        io.write_elem(file["uns"], "gom_profiles", memberships.columns.to_numpy(object))
