"""Opening a data file in the format that its name gives."""

import importlib
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchgom._messages import InputError
from torchgom.files import count_tables, plink, ten_x
from torchgom.files.arrays import ArrayContents
from torchgom.files.column_names import Note, as_written, attach
from torchgom.files.contents import Contents, FrameContents
from torchgom.files.libraries import reading
from torchgom.files.long_format import warn_if_long
from torchgom.files.reshaping import Expected, reshaped, without_headings
from torchgom.files.source import Options, check_exists

_TEN_X = ("a 10x matrix", "ten_x", "read_10x")
# Name endings: what the format is called, and the module and function that read it. Any other ending is text.
_FORMATS = {
    (".xlsx", ".xlsm", ".xls", ".ods"): ("a workbook", "excel", "read_excel"),
    (".parquet", ".pq"): ("Parquet", "parquet", "read_parquet"),
    (".sav", ".zsav", ".por"): ("SPSS", "spss_stata_sas", "read_labelled"),
    (".dta",): ("Stata", "spss_stata_sas", "read_labelled"),
    (".xpt", ".sas7bdat"): ("SAS", "spss_stata_sas", "read_labelled"),
    (".rdata", ".rda", ".rds"): ("R data", "r_data", "read_r"),
    (".npy",): ("a NumPy array", "arrays", "read_npy"),
    (".npz",): ("NumPy arrays", "arrays", "read_npz"),
    (".h5ad",): ("AnnData", "ann_data", "read_h5ad"),
    (".mtx", ".mtx.gz", ".h5", ".hdf5"): _TEN_X,
    ten_x.POSITIONS_FILES[:-1]: ("text", "ten_x", "read_positions"),
    (".raw", ".raw.gz", ".traw", ".traw.gz"): ("PLINK's text", "plink", "read_raw"),
    (".bed",): ("PLINK", "plink", "read_bed"),
}
_TEXT = ("text", "csv_reading", "read_text")
_NOT_TABLES = (".json", ".jsonl", ".xml", ".html", ".pdf", ".pkl", ".pt", ".safetensors", ".sas7bcat", ".yaml")
_OTHER_COUNTS = (".loom", ".h5mu", ".h5seurat", ".zarr", ".biom", ".cloupe")
_READ_AS_TEXT = ("read_text", "read_excel", "read_raw", "read_positions")
"""These readers find their own headings, and must keep lists as text."""


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    skip_rows: Sequence[int] | None = None,
    long: Sequence[str] | None = None,
    multi_select: Sequence[str] | None = None,
    keep_text: Sequence[str] | None = None,
    transpose: bool = False,
) -> pd.DataFrame:
    """Read any file that the command line does: a table, an array, AnnData, PLINK's files or a 10x run.

    The options are worked out from the file; where it is ambiguous, the error names the one to give.

    Parameters
    ----------
    path
        The file. The end of its name gives its format.
    sep
        The character between cells of a text file, or ``"tab"``.
    decimal
        The decimal mark, ``"."`` or ``","``.
    encoding
        The text encoding, such as ``"cp1251"``.
    header_row
        The line or sheet row that holds the column names, counted from 1; 0 if there is none.
    sheet
        The sheet of a workbook, the object of an R file, or an AnnData's layer or ``"raw.X"``. For AnnData, 10x and
        PLINK's .bed, ``"obs"`` gives the file's columns about the subjects, in place of their responses.
    skip_rows
        The rows to pass over, counted from 1 as a spreadsheet does. By default, further headings under the names.
    long
        For a table with a row an answer: its id, item and answer columns. The result has a row a subject, and keeps
        the columns that are constant within one.
    multi_select
        The columns that list the options ticked, such as ``1,3``. Each becomes a binary column an option, ``uses=1``.
    keep_text
        The columns of a text file or workbook to keep as they are written. In them, ``NA`` is not missing.
    transpose
        For a table of numbers with a row a feature, such as a gene, and a column a subject.

    Returns
    -------
    DataFrame
        A row per subject, with NaN for gaps. Value labels and factors are Categoricals in code order, and ids with
        leading zeros or over 15 digits are text. Row names, unless they only count the rows, are the index.
        Question texts and the labels' codes are in ``attrs["torchgom"]``, where `GoM` finds them. So are
        features' ids and markers' alleles. A sparse matrix gives sparse columns.
    """
    options = Options(sep, decimal, encoding, header_row, sheet, skip_rows, long, multi_select, keep_text, transpose)
    contents = open_file(path, options)
    is_matrix = isinstance(contents, ArrayContents)
    columns = contents.measured if is_matrix else contents.columns
    frame, names = contents.frame(columns), contents.row_names(slice(None))
    if names is not None and not counts_rows(names) and contents.other_ids is None:
        frame.index = names
    if is_matrix:
        contents.warn_of_left_out()
    elif long is None:
        warn_if_long(frame)
    if isinstance(contents, FrameContents):
        frame.columns = pd.Index(map(as_written, contents.columns))
    left_out = {as_written(name): Note(left_out=what) for name, what in contents.left_out.items()}
    attach(frame, contents.notes | left_out)
    return frame


def open_file(
    path: str | os.PathLike[str], options: Options, id_column: str | None = None, expected: Expected | None = None
) -> Contents:
    """Open a table or a matrix. `id_column`, if the file has it, is kept as it is written."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file; got {type(path).__name__}.")
    file = Path(path).expanduser()
    contents = _read(file, options, None if options.transpose else id_column, expected or Expected())
    for mark in (plink.mark_pedigree, ten_x.mark_positions, count_tables.mark_counters):
        mark(contents)
    if options.transpose and not (isinstance(contents, ArrayContents) and contents.is_turned):
        return count_tables.transposed(contents, id_column)
    count_tables.warn_if_not_transposed(contents)
    return contents


def _read(file: Path, options: Options, id_column: str | None, expected: Expected) -> Contents:
    kind, module, function = _format(file)
    id_column = options.long[0] if options.long else id_column
    with reading(file, kind):
        check_exists(file)
        _refuse_other_formats(file, options)
        read = getattr(importlib.import_module(f"{__package__}.{module}"), function)
        if function in _READ_AS_TEXT:
            lists = [*(options.multi_select or []), *expected.multi_select]
            return reshaped(read(file, replace(options, multi_select=lists), id_column), options, expected)
        contents: Contents = read(file, options, id_column)
    if isinstance(contents, ArrayContents):
        if options.skip_rows or options.long or options.multi_select:
            raise InputError(f"skip_rows, long and multi_select are for tables, and {file.name} holds arrays.")
        return contents
    return reshaped(without_headings(contents, options, id_column), options, expected)


def _refuse_other_formats(file: Path, options: Options) -> None:
    """They would otherwise be taken for damaged text."""
    if (ending := file.suffix.lower()) in _NOT_TABLES + _OTHER_COUNTS:
        formats = "CSV, xlsx, Parquet, SPSS, Stata or R data" if ending in _NOT_TABLES else ".h5ad, a 10x folder or TSV"
        raise InputError(f"{file.suffix} files are not read. Save {file.name} as {formats}.")
    if re.search(r"\.(h5ad|h5|bed|np[yz])\.(gz|bz2|xz|zip)$|\.(tar|tar\.gz|tgz)$", file.name.lower()):
        raise InputError(f"{file.name} is packed. Unpack it, and name the file or folder that it holds.")
    plink.refuse_unconverted(file, options)


def counts_rows(names: pd.Index) -> bool:
    """Whether row names are only the numbers from 0 or from 1."""
    return names.dtype.kind in "iu" and names[0] in (0, 1) and bool((np.diff(names) == 1).all())


def _format(path: Path) -> tuple[str, str, str]:
    if os.path.isdir(path):  # noqa: PTH112 (which raises nothing)
        return _TEN_X
    return next((reader for endings, reader in _FORMATS.items() if path.name.lower().endswith(endings)), _TEXT)
