"""Reading the folder that 10x Genomics' Cell Ranger and Space Ranger write: a sparse matrix with features in rows."""

from pathlib import Path

import pandas as pd
from scipy import io, sparse

from torchgom._messages import InputError, listing, warn
from torchgom.files.arrays import ArrayContents
from torchgom.files.column_names import made_unique
from torchgom.files.source import Options, matrix_files

_GENES = "Gene Expression"


def read_10x(path: Path, options: Options, id_column: str | None) -> ArrayContents:
    """`path` is the folder, or its matrix file. Features go by their symbols, and subjects by their barcodes."""
    paths = matrix_files(path) if path.is_dir() else [path]
    if len(paths) > 1:
        raise InputError(f"{path} holds several matrices: {listing(file.name for file in paths)}. Name one of them.")
    features, barcodes = _names(paths[0], "features", "genes"), _names(paths[0], "barcodes")
    matrix = sparse.csr_matrix(io.mmread(paths[0]).T)
    if matrix.shape != (len(barcodes), len(features)):
        raise InputError(
            f"{paths[0].name} has {matrix.shape[1]:,} rows and {matrix.shape[0]:,} columns, but there are "
            f"{len(features):,} features and {len(barcodes):,} barcodes. Use the three files of one run, as written."
        )
    names = made_unique(features[min(1, features.shape[1] - 1)].tolist())
    contents = ArrayContents(path, matrix, names, pd.DataFrame(index=pd.Index(barcodes[0], name="barcode")))
    if 2 in features and _GENES in (kinds := set(features[2])) and len(kinds) > 1:
        contents.measured = [name for name, kind in zip(names, features[2], strict=True) if kind == _GENES]
        warn(f"The features of {path.name} of the kinds {listing(sorted(kinds - {_GENES}))} are used only if named.")
    return contents


def _names(matrix: Path, *stems: str) -> pd.DataFrame:
    prefix = matrix.name.partition("matrix.mtx")[0] if "matrix.mtx" in matrix.name else ""
    for file in (matrix.with_name(f"{prefix}{stem}.tsv{ending}") for stem in stems for ending in ("", ".gz")):
        if file.is_file():
            return pd.read_csv(file, sep="\t", header=None, dtype=str, keep_default_na=False)
    raise InputError(f"There is no {prefix}{stems[0]}.tsv or .tsv.gz beside {matrix}. Put the run's own there.")
