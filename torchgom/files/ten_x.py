"""What 10x Genomics' Cell Ranger and Space Ranger write: a folder or an HDF5 file of counts, and spots' positions."""

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import sparse

from torchgom._messages import InputError, listing, warn
from torchgom.files import size_limits
from torchgom.files.ann_data import read_h5ad
from torchgom.files.arrays import SUBJECTS_SHEET, ArrayContents, with_features
from torchgom.files.contents import Contents, choose_sheet
from torchgom.files.csv_reading import parse_text
from torchgom.files.decoding import read_utf8
from torchgom.files.libraries import reading, require
from torchgom.files.matrix_market import read_matrix
from torchgom.files.parquet import read_parquet
from torchgom.files.source import Options

_POSITIONS = ["barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres"]
_X_AND_Y = ["pxl_col_in_fullres", "pxl_row_in_fullres"]
POSITIONS_FILES = tuple(
    f"tissue_positions{ending}" for ending in (".csv", ".csv.gz", "_list.csv", "_list.csv.gz", ".parquet")
)
_MATRICES = [
    ("*.mtx", "*.mtx.gz"),
    ("*filtered_*_bc_matri*/**/*matrix.mtx*", "cell_feature_matrix/matrix.mtx*", "filtered/matrix.mtx*"),
    ("binned_outputs/*/filtered_feature_bc_matrix/matrix.mtx*",),
    ("*filtered_*_bc_matri*.h5", "cell_feature_matrix.h5"),
    ("*raw_*_bc_matri*/**/*matrix.mtx*",),
    ("*raw_*_bc_matri*.h5",),
]
"""Where a folder may hold its counts, in order of preference."""
_OWN_NAME = re.compile(r"((filtered|raw)_\w+_bc_)?matri(x|ces)\w*\.(mtx|h5)(\.gz)?$")
"""What is left of a matrix's file name without it is the prefix that the files of a run share."""


def read_10x(path: Path, options: Options, id_column: str | None) -> ArrayContents:
    """`path` is a run's folder, or its matrix file. Features go by their symbols, and subjects by their barcodes."""
    file = _matrix_in(path) if path.is_dir() else path
    if file.suffix.lower() in (".h5", ".hdf5"):
        with require("h5py", "anndata", file).File(file, "r") as hdf5:
            if "obs" in hdf5 and "var" in hdf5:
                return read_h5ad(file, options, id_column)
            matrix, features, barcodes, sheet = _read_hdf5(hdf5, options.sheet, file)
    else:
        (features, barcodes), sheet = _names(file), options.sheet
        matrix = read_matrix(file, len(features), len(barcodes))
    side = _positions_of(pd.Index(barcodes, name="barcode"), file)
    contents = with_features(path, matrix, features, side)
    contents.groups |= {"spatial": _X_AND_Y} if side.shape[1] else {}
    return contents.on_sheet(sheet)


def _matrix_in(folder: Path) -> Path:
    for patterns in _MATRICES:
        for place in (folder, folder / "outs"):
            files = sorted(file for pattern in patterns for file in place.glob(pattern) if file.name[0] != ".")
            files = [file for file in files if "matrix.mtx" in file.name] or files
            if len(files) > 1:
                names = listing(str(file.relative_to(folder)) for file in files)
                raise InputError(f"{folder} holds several matrices: {names}. Name one of them.")
            if files:
                return files[0]
    raise InputError(f"{folder} is a folder, with no counts from Cell Ranger or Space Ranger. Name a file in it.")


def _prefix(matrix: Path) -> str:
    """As in GSM1_matrix.mtx.gz, or in kallisto's cells_x_genes.mtx."""
    own = _OWN_NAME.search(matrix.name)
    return matrix.name[: own.start()] if own else matrix.name.rpartition("mtx")[0]


def _names(matrix: Path) -> tuple[pd.DataFrame, list[str]]:
    """The features, as `with_features` takes them, and the barcodes."""
    genes, cells = matrix.with_name("all_genes.csv"), matrix.with_name("cell_metadata.csv")
    if genes.is_file() and cells.is_file():  # as Parse Biosciences names them
        table, barcodes = (pd.read_csv(file, dtype=str, keep_default_na=False) for file in (genes, cells))
        return table.rename(columns={"gene_id": "id", "gene_name": "name"}), barcodes.iloc[:, 0].tolist()
    if (peaks := matrix.with_name(f"{_prefix(matrix)}peaks.bed")).is_file():
        table = pd.DataFrame([f"{own[0]}:{own[1]}-{own[2]}" for own in _lines(peaks).to_numpy()])
    else:
        table = _beside(matrix, "features", "genes")
    roles = {0: "id", 1: "name", 2: "kind"} if table.shape[1] > 1 else {0: "name"}
    return table.rename(columns=roles), _beside(matrix, "barcodes")[0].tolist()


def _beside(matrix: Path, *stems: str) -> pd.DataFrame:
    prefix, endings = _prefix(matrix), (".tsv", ".tsv.gz", ".txt", ".txt.gz")
    names = [f"{own}{stem}{ending}" for own in (prefix, "") for stem in stems for ending in endings]
    if file := _first_file([matrix.parent], names):
        return _lines(file)
    raise InputError(
        f"There is no {prefix}{stems[0]}.tsv or .tsv.gz beside {matrix}. Put one there, with a name a line."
    )


def _lines(file: Path) -> pd.DataFrame:
    with reading(file, "a list of names"):
        text = io.BytesIO(read_utf8(file))
    try:
        return pd.read_csv(text, sep="\t", header=None, dtype=str, keep_default_na=False)
    except (pd.errors.ParserError, pd.errors.EmptyDataError):
        raise InputError(
            f"{file.name} must have a line for each name, all with the same tab-separated fields. Write it with no "
            "header and no row names."
        ) from None


def _read_hdf5(file: Any, sheet: str | None, path: Path) -> tuple[Any, pd.DataFrame, list[str], str | None]:
    """The matrix, its features and barcodes, and the `sheet` if that is still to be chosen.

    Before Cell Ranger 3, the file had a group for each genome.
    """
    groups = [key for key, group in file.items() if hasattr(group, "keys") and {"indptr", "barcodes"} <= set(group)]
    if not groups:
        raise InputError(
            f"{path.name} is an HDF5 file, but neither AnnData nor Cell Ranger's matrix: it holds {listing(file, 5)}. "
            "Name the run's filtered_feature_bc_matrix.h5, or save the counts as .h5ad."
        )
    if groups == ["matrix"] or (len(groups) == 1 and sheet == SUBJECTS_SHEET):
        group = file[groups[0]]
    else:
        group, sheet = file[choose_sheet(sheet, groups, groups, path)], None
    keys = {"id": "genes", "name": "gene_names"}
    keys = (
        {"id": "features/id", "name": "features/name", "kind": "features/feature_type"} if "features" in group else keys
    )
    features = pd.DataFrame({name: _texts(group[key]) for name, key in keys.items() if key in group})
    barcodes, parts = _texts(group["barcodes"]), [group[name] for name in ("data", "indices", "indptr")]
    size_limits.check_memory(sum(part.nbytes for part in parts), path)
    matrix = sparse.csr_matrix(tuple(part[:] for part in parts), shape=(len(barcodes), len(features)))
    matrix.check_format()
    return matrix, features, barcodes, sheet


def _texts(dataset: Any) -> list[str]:
    return list(dataset.asstr("utf-8")[:])


# Positions


def read_positions(path: Path, options: Options, id_column: str | None) -> Contents:
    """Before Space Ranger 2, the file had no header."""
    if path.suffix == ".parquet":
        return read_parquet(path, options, id_column)
    data = read_utf8(path, options.encoding)
    if options.header_row is None and re.match(rb"[^,\n]+(,-?[\d.]+){5}\r?\n", data):
        data, options = ",".join(_POSITIONS).encode() + b"\n" + data, replace(options, header_row=1)
    return parse_text(data, path, options, id_column or "barcode")


def mark_positions(contents: Contents) -> None:
    """If it is a table of positions, they give the map, and are no covariates."""
    if set(_POSITIONS) <= set(contents.columns):
        contents.id_column, contents.groups["spatial"] = "barcode", _X_AND_Y
        contents.leave_out(_POSITIONS[1:], "Space Ranger's positions")


def _positions_of(barcodes: pd.Index, matrix: Path) -> pd.DataFrame:
    """A row a barcode, with no columns unless the run's positions lie where Space Ranger or GEO puts them."""
    side, prefix = pd.DataFrame(index=barcodes), _prefix(matrix)
    folders = [matrix.parent]
    if matrix.name.startswith("matrix.mtx"):  # the matrix has a folder to itself
        folders.append(matrix.absolute().parent.parent)
    names = [f"{own}{name}" for own in (prefix, f"spatial/{prefix}", "spatial/") for name in POSITIONS_FILES]
    if (file := _first_file(folders, names)) is None:
        return side
    with reading(file, "Space Ranger's positions"):
        contents = read_positions(file, Options(), None)
        table = contents.frame(contents.columns)
    if not (set(_POSITIONS) <= set(table) and table["barcode"].is_unique and barcodes.isin(table["barcode"]).any()):
        warn(f"{file} does not give positions for the barcodes of {matrix.name}, so there is no map.")
        return side
    side = table.set_index("barcode")[_POSITIONS[1:]].reindex(barcodes)
    if n_lacking := int(side[_X_AND_Y[0]].isna().sum()):
        warn(f"{file.name} lacks {n_lacking:,} of the barcodes, so they are not on the map.")
    if n_outside := int((side["in_tissue"] == 0).sum()):
        warn(
            f"{n_outside:,} spots lie outside the tissue, and are kept. The run's filtered matrix has only the others."
        )
    return side


def _first_file(folders: Sequence[Path], names: Sequence[str]) -> Path | None:
    return next((folder / name for folder in folders for name in names if (folder / name).is_file()), None)
