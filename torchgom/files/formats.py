"""Opening a data file in the format that its name gives."""

import importlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchgom._messages import InputError
from torchgom.files.arrays import ArrayContents, as_frame
from torchgom.files.column_names import as_written, attach
from torchgom.files.contents import Contents, FrameContents
from torchgom.files.libraries import reading
from torchgom.files.long_format import warn_if_long
from torchgom.files.reshaping import Expected, reshaped, transposed, without_headings
from torchgom.files.source import Options, check_is_file, matrix_files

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
    (".h5ad",): ("AnnData", "arrays", "read_h5ad"),
    (".bed",): ("PLINK", "plink", "read_bed"),
}
_TEN_X = ("a 10x matrix", "matrix_market", "read_10x")
_TEXT = ("text", "csv_reading", "read_text")
_NOT_TABLES = (".json", ".jsonl", ".xml", ".html", ".pdf", ".pkl", ".pt", ".safetensors", ".sas7bcat", ".yaml")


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
    """Read a CSV or TSV (also compressed), Excel, Parquet, SPSS, Stata, SAS, RData or RDS file.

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
        The sheet of a workbook, or the object of an R file, when there are several.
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
        Question texts and the labels' codes are in ``attrs["torchgom"]``, where `GoM` finds them.
    """
    options = Options(sep, decimal, encoding, header_row, sheet, skip_rows, long, multi_select, keep_text, transpose)
    contents = open_file(path, options)
    if _format(contents.path)[1] in ("arrays", "plink", "matrix_market"):
        raise InputError(f"{contents.path.name} holds arrays, not a table. Give it to the command line as --data.path.")
    frame = as_frame(contents.take(contents.columns, slice(None)), contents.columns)
    names = contents.row_names(slice(None))
    if names is not None and not counts_rows(names):
        frame.index = names
    if long is None and not transpose:
        warn_if_long(frame)
    if isinstance(contents, FrameContents):
        frame.columns = pd.Index(map(as_written, contents.columns))
    attach(frame, contents.notes)
    return frame


def open_file(
    path: str | os.PathLike[str], options: Options, id_column: str | None = None, expected: Expected | None = None
) -> Contents:
    """Open a table or a matrix. `id_column`, if the file has it, is kept as it is written."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file; got {type(path).__name__}.")
    if options.transpose:
        return transposed(open_file(path, replace(options, transpose=False)), id_column)
    file = Path(path).expanduser()
    kind, module, function = _format(file)
    with reading(file, kind):
        check_is_file(file)
        if file.suffix.lower() in _NOT_TABLES:
            raise InputError(
                f"{file.suffix} files are not read. Save {file.name} as CSV, xlsx, Parquet, SPSS, Stata or R data."
            )
        read = getattr(importlib.import_module(f"{__package__}.{module}"), function)
        id_column, expected = options.long[0] if options.long else id_column, expected or Expected()
        if module in ("csv_reading", "excel"):  # they find their own headings, and must keep lists as text
            lists = [*(options.multi_select or []), *expected.multi_select]
            return reshaped(read(file, replace(options, multi_select=lists), id_column), options, expected)
        contents: Contents = read(file, options, id_column)
    if isinstance(contents, ArrayContents):
        if options.skip_rows or options.long or options.multi_select:
            raise InputError(f"skip_rows, long and multi_select are for tables, and {file.name} holds arrays.")
        return contents
    return reshaped(without_headings(contents, options, id_column), options, expected)


def counts_rows(names: pd.Index) -> bool:
    """Whether row names are only the numbers from 0 or from 1."""
    return names.dtype.kind in "iu" and names[0] in (0, 1) and bool((np.diff(names) == 1).all())


def _format(path: Path) -> tuple[str, str, str]:
    if path.name.lower().endswith((".mtx", ".mtx.gz")) or matrix_files(path):
        return _TEN_X
    return next((reader for endings, reader in _FORMATS.items() if path.suffix.lower() in endings), _TEXT)
