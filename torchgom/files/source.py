"""Where a survey's data are, and which column plays which role."""

from dataclasses import dataclass
from pathlib import Path

from torchgom._messages import InputError, nearest

Code = bool | int | float | str  # YAML reads a bare yes or no as a bool, which load_survey asks to have quoted


@dataclass(frozen=True)
class Source:
    """A data file and the roles of its columns.

    Columns are given by name, by glob (``m0*``) or by range (``first..last``), as a list or as one string with
    commas. Letter case and stray spaces do not matter.

    Parameters
    ----------
    path
        The data file, a row per subject: CSV, TSV, xlsx, Parquet, SPSS, Stata, RData, RDS, .npy, .npz or .h5ad.
    dataset
        A named data set in place of a path: simulated or timss2011.
    id_column
        The column that identifies subjects. Without it, the file's row names or else row numbers from 1.
    responses
        The response columns. Without it, every column that has no other role.
    covariates
        The covariate columns; for .h5ad, columns of obs or keys of obsm.
    covariates_path
        A second file that holds the covariates, joined on the id.
    weight_column
        The column of sampling weights.
    nominal
        The covariates whose numbers are unordered codes.
    missing_values
        Codes that mean no answer: a list for all columns, or lists by column name, glob or range.
    sep
        The character between cells of a text file, or tab. Detected if not given.
    decimal
        The decimal mark, a point or a comma. Detected if not given.
    encoding
        The text encoding, such as cp1251. Detected if not given.
    header_row
        The line that holds the column names, counted from 1; 0 if there is none. Detected if not given.
    sheet
        The sheet, R object, .npz array or .h5ad layer to read, when there are several.
    covariates_options
        Any of sep, decimal, encoding, header_row and sheet, for covariates_path.
    """

    path: str | None = None
    dataset: str | None = None
    id_column: str | None = None
    responses: list[str | int] | str | None = None
    covariates: list[str | int] | str | None = None
    covariates_path: str | None = None
    weight_column: str | None = None
    nominal: list[str | int] | str | None = None
    missing_values: list[Code] | dict[str, list[Code] | Code] | Code | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    covariates_options: dict[str, int | str] | None = None

    @property
    def files(self) -> list[Path]:
        return [Path(path).expanduser() for path in (self.path, self.covariates_path) if path]


def check_is_file(file: Path) -> None:
    if file.is_dir():
        raise InputError(f"{file} is a folder. Name a file in it.")
    if not file.is_file():
        others = [other.name for other in file.parent.glob(f"*{file.suffix}")] if file.parent.is_dir() else []
        raise InputError(f"There is no file {file}. {nearest(file.name, others) if others else 'Check the path.'}")
