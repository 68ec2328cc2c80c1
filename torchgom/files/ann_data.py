"""AnnData: reading an .h5ad file or an object in memory, and writing results into a copy of the file."""

import io
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchgom._messages import InputError
from torchgom.files import size_limits
from torchgom.files.arrays import SUBJECTS_SHEET, ArrayContents, as_texts, compact, with_features
from torchgom.files.column_names import made_unique, name_key
from torchgom.files.libraries import require
from torchgom.files.source import NeedsOptionError, Options

_RAW = "raw.X"
_IN_VAR = {
    "id": ("gene_ids", "gene_id", "ensembl_id", "ensembl_ids", "ensembl_gene_id", "ensembl", "feature_id", "accession"),
    "symbol": ("feature_name", "gene_symbols", "gene_symbol", "gene_names", "gene_name", "symbol"),
    "kind": ("feature_types", "feature_type", "modality"),
}
"""The names that scanpy, CELLxGENE and others give to what `with_features` takes."""
_MATRIX_ENCODINGS = ("array", "csr_matrix", "csc_matrix", "dataframe")
_ROOM_FOR_METADATA = 1 << 18


def read_h5ad(path: Path, options: Options, id_column: str | None) -> ArrayContents:
    """`X`, or the layer or raw.X that the sheet option names, with `obs` as columns and `obsm` as blocks."""
    with _opened(path, "r") as (anndata, file):
        if "obs" not in file or "var" not in file:
            raise InputError(
                f"{path.name} is an HDF5 file with no obs and var, so it is not AnnData. If Cell Ranger wrote it, end "
                "its name in .h5."
            )
        if _is_old(file):
            size_limits.check_memory(path.stat().st_size, path)
            old = anndata.read_h5ad(path)
            matrices = _matrices(old.X, old.layers, old.raw and old.raw.X)
            key, sheet = _chosen(options.sheet, list(matrices), path)
            matrix, var, obs, obsm = matrices.get(key), (old.raw if key == _RAW else old).var, old.obs, old.obsm
        else:
            read = anndata.io.read_elem
            matrices = _matrices(file.get("X"), file.get("layers", {}), file.get("raw/X"))
            key, sheet = _chosen(options.sheet, list(matrices), path)
            if (stored := matrices.get(key)) is not None:
                parts = stored.values() if hasattr(stored, "values") else [stored]
                size_limits.check_memory(sum(part.nbytes for part in parts), path)
            matrix = None if stored is None else read(stored)
            var, obs = read(file["raw/var" if key == _RAW else "var"]), read(file["obs"])
            obsm = {
                name: read(block)
                for name, block in file.get("obsm", {}).items()
                if block.attrs.get("encoding-type", "array") in _MATRIX_ENCODINGS
            }
    matrix = sparse.csr_matrix((len(obs), len(var))) if matrix is None else compact(matrix)
    if matrix.shape != (len(obs), len(var)):
        raise InputError(
            f"{key} of {path.name} has the shape {matrix.shape}, but obs has {len(obs):,} rows and var {len(var):,}. "
            "The file's parts do not belong together. Write it again from the data."
        )
    blocks = {name: compact(block) for name, block in obsm.items()}
    blocks = {name: block for name, block in blocks.items() if block.ndim == 2 and block.dtype.kind in "biuf"}
    return with_features(path, matrix, _features(var), obs, blocks).on_sheet(sheet, list(matrices))


def in_memory(data: Any) -> ArrayContents:
    """An AnnData, or its `raw`. The matrix is copied only if it is backed by a file or not held by rows."""
    matrix = data.X
    if matrix is None:
        raise InputError('The AnnData has no X. Set one, as in adata.X = adata.layers["counts"].')
    if not (sparse.issparse(matrix) or isinstance(matrix, np.ndarray)):
        matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix[:]
    matrix = sparse.csr_matrix(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    return with_features(Path("The AnnData"), matrix, _features(data.var), pd.DataFrame(index=data.obs_names))


@contextmanager
def _opened(path: Path, mode: str) -> Iterator[tuple[Any, Any]]:
    """The library, and the file."""
    anndata = require("anndata", "anndata", path)
    with require("h5py", "anndata", path).File(path, mode) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about elements written by older versions of anndata
        yield anndata, file


def _is_old(file: Any) -> bool:
    """Before anndata 0.7, tables were arrays of records. Only its reader of whole files knows them."""
    return not hasattr(file["obs"], "keys")


def _matrices(main: Any, layers: Mapping[str, Any], raw: Any) -> dict[str, Any]:
    named = {"X": main, **layers, _RAW: raw}
    return {name: x for name, x in named.items() if x is not None and getattr(x, "shape", ()) is not None}


def _chosen(sheet: str | None, matrices: list[str], path: Path) -> tuple[str, str | None]:
    """The matrix to read, which the subjects' own columns do not need, and any sheet that is still to be chosen."""
    spelt = {name_key(name): name for name in matrices}
    spelt = {alias: _RAW for alias in ("raw", "raw/x") if _RAW in matrices} | spelt
    spelt = {name_key(f"layers{sign}{name}"): name for name in matrices for sign in "./"} | spelt
    if sheet is not None and (sheet in matrices or name_key(sheet) in spelt):
        return sheet if sheet in matrices else spelt[name_key(sheet)], None
    if sheet == SUBJECTS_SHEET:
        return "", sheet
    if "X" in matrices or len(matrices) == 1:
        return matrices[0], sheet
    if not matrices:
        raise InputError(f"{path.name} holds no X, no layer and no raw.X. Write it again with its counts.")
    raise NeedsOptionError(f"{path.name} has no X, but {', '.join(matrices)}. Name one with the sheet option.")


def _features(var: pd.DataFrame) -> pd.DataFrame:
    spelt, features = {name_key(name): name for name in var}, {"name": list(map(str, var.index))}
    for role, names in _IN_VAR.items():
        if own := next((spelt[name] for name in names if name in spelt), None):
            features[role] = as_texts(var[own])
    return pd.DataFrame(features)


def annotate(original: Path, copy: Path, memberships: pd.DataFrame, item_probs: pd.DataFrame) -> None:
    """Memberships go in obsm["X_gom"] and profiles in varm["gom"], with NaN for a feature that has no row.

    The profiles' names go in uns["gom_profiles"].
    """
    with _opened(original, "r") as (anndata, file):
        if _is_old(file):
            with require("h5py", "anndata", original).File(renewed := io.BytesIO(), "w") as whole:
                anndata.io.write_elem(whole, "/", anndata.read_h5ad(original))
            copy.write_bytes(renewed.getbuffer())
        else:
            shutil.copyfile(original, copy)
    with _opened(copy, "r") as (anndata, file):
        features = made_unique(list(map(str, anndata.io.read_elem(file["var"]).index)))
    _check_room(copy, 8 * (len(memberships) + len(features)) * memberships.shape[1] + _ROOM_FOR_METADATA)
    with _opened(copy, "r+") as (anndata, file):
        results = {
            ("obsm", "X_gom"): memberships.to_numpy(),
            ("varm", "gom"): item_probs.reindex(features).to_numpy(),
            ("uns", "gom_profiles"): memberships.columns.to_numpy(object),
        }
        for (group, key), values in results.items():
            if group not in file:
                anndata.io.write_elem(file, group, {})
            anndata.io.write_elem(file[group], key, values)


def _check_room(path: Path, n_bytes: int) -> None:
    """Raise OSError unless the file can grow by this much. A write that fails within HDF5 can crash the process."""
    with path.open("r+b") as file:
        size = file.seek(0, os.SEEK_END)
        file.write(bytes(n_bytes))
        file.flush()
        os.fsync(file.fileno())
        file.truncate(size)
