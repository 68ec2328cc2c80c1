"""Where a survey's data are, how its files are to be read, and which column plays which role."""

import codecs
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchgom._messages import InputError, nearest
from torchgom.files.column_names import split_names

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class NeedsOptionError(InputError):
    """A file that a reader option would settle. The message names the option."""


@dataclass
class Options:
    """The options of `read_table`, checked. None leaves the matter to be worked out from the file."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    skip_rows: Sequence[int] | None = None
    long: Sequence[str] | None = None
    multi_select: Sequence[str] | None = None
    keep_text: Sequence[str] | None = None
    transpose: bool = False

    def __post_init__(self) -> None:
        if self.sep is not None:
            self.sep = _SEPARATOR_NAMES.get(self.sep, self.sep)
            if not (isinstance(self.sep, str) and len(self.sep) == 1 and self.sep.isascii()) or self.sep in '"\r\n':
                raise InputError(f"sep must be one character, such as ',' or ';', or 'tab'; got {self.sep!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ','; got {self.decimal!r}.")
        if self.header_row is not None and not (isinstance(self.header_row, int) and self.header_row >= 0):
            raise InputError(f"header_row must be a row number from 1, or 0 for no header; got {self.header_row!r}.")
        if self.skip_rows is not None:
            self.skip_rows = _row_numbers(self.skip_rows)
        if isinstance(self.multi_select, str):
            self.multi_select = [self.multi_select]
        if self.long is not None:
            self.long = split_names(self.long)
            if len(self.long) != 3 or len(set(self.long)) != 3:
                raise InputError(f"long must name three columns: the id, the item and the answer; got {self.long}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError):
                raise InputError(
                    f"encoding must be a name such as 'utf-8' or 'cp1252'; got {self.encoding!r}."
                ) from None
            self.encoding = codecs.lookup(self.encoding).name


def _row_numbers(given: object) -> list[int]:
    rows = split_names(given if isinstance(given, str) else list(given) if isinstance(given, Iterable) else str(given))
    if not all(row.isdecimal() and int(row) for row in rows):
        raise InputError(f"skip_rows must list row numbers, counted from 1, such as [2, 3]; got {given!r}.")
    return sorted(set(map(int, rows)))


Code = bool | int | float | str  # YAML reads a bare yes or no as a bool, which load_survey asks to have quoted
_FILE_NAME = re.compile(
    r"\.(csv|tsv|txt|gz|bz2|xz|zip|xls[xm]?|ods|parquet|pq|z?sav|por|dta|xpt|sas7bdat|rd(ata|a|s)|np[yz]|h5ad|h5)$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class ViewSource:
    """One view of the covariates: some columns, a file with its reader options, or some columns of a file."""

    columns: list[str | int] | str | None = None
    path: str | None = None
    options: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(given: Any) -> "ViewSource":
        if isinstance(given, dict):
            options = {name: value for name, value in given.items() if name not in ("columns", "path")}
            return ViewSource(given.get("columns"), given.get("path"), options)
        return ViewSource(path=given) if isinstance(given, str) and _FILE_NAME.search(given) else ViewSource(given)


@dataclass(frozen=True)
class Source:
    """A data file and the roles of its columns.

    Columns are given by name, by glob (``m0*``) or by range (``first..last``), as a list or as one string with
    commas. Letter case and stray spaces do not matter.

    Parameters
    ----------
    path
        The data file, a row per subject: CSV, TSV, xlsx, Parquet, SPSS, Stata, SAS, R data, .npy, .npz, .h5ad,
        PLINK's .bed or .raw, or Cell Ranger's or Space Ranger's folder or .h5.
    dataset
        A named data set in place of a path: simulated or timss2011.
    id_column
        The column that identifies subjects. Without it, the file's row names or else row numbers from 1.
    responses
        The response columns. Without it, every column that has no other role.
    covariates
        The covariate columns; for .h5ad, columns of obs or keys of obsm. Or views by name, each some columns or a
        file, such as {people: [age, sex], text: embeddings.npy}.
    covariates_path
        A second file that holds the covariates, joined on the id.
    weight_column
        The column of sampling weights.
    predictors
        The columns whose effects on the memberships are estimated. They may be covariates too.
    strata_column
        The column of sampling strata, for the effects and the bootstrap.
    cluster_column
        The column of sampling clusters, such as schools, for the effects and the bootstrap.
    label_column
        The column that names the profile of each subject who is known to be pure. It is empty for the others.
    batch_column
        The column of batches, whose effects on counts are adjusted away.
    profiles_path
        A file of profiles to hold fixed: a column of feature names, then a column for each. Or a saved model.
    init_path
        A saved model to start from. Its profiles keep their order and names.
    nominal
        The covariates and predictors whose numbers are unordered codes.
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
        The sheet, R object, .npz array or .h5ad layer to read, when there are several. Or raw.X.
    skip_rows
        The rows to pass over, counted from 1, such as [2, 3], or [] for none. Further headings are detected if not
        given.
    long
        For a file with a row an answer: its id, item and answer columns, such as [id, item, answer].
    multi_select
        The columns that list the options ticked, such as 1,3. Each becomes a binary column an option.
    keep_text
        The columns to keep as they are written. In them, NA is not missing.
    transpose
        The file has a row a feature, such as a gene, and a column a subject.
    coordinates
        The x and y columns, or a key of obsm, for the map in the report. Default: obsm's spatial, or Space Ranger's.
    covariates_options
        Any of the options from sep to transpose, for covariates_path.
    """

    path: str | None = None
    dataset: str | None = None
    id_column: str | None = None
    responses: list[str | int] | str | None = None
    covariates: dict[str, Any] | list[str | int] | str | None = None
    covariates_path: str | None = None
    weight_column: str | None = None
    predictors: list[str | int] | str | None = None
    strata_column: str | None = None
    cluster_column: str | None = None
    nominal: list[str | int] | str | None = None
    missing_values: list[Code] | dict[str, list[Code] | Code] | Code | None = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    covariates_options: dict[str, bool | int | str | list[int | str]] | None = None
    skip_rows: list[int] | str | None = None
    long: list[str] | str | None = None
    multi_select: list[str | int] | str | None = None
    keep_text: list[str | int] | str | None = None
    transpose: bool = False
    coordinates: list[str | int] | str | None = None
    label_column: str | None = None
    batch_column: str | None = None
    profiles_path: str | None = None
    init_path: str | None = None

    @property
    def views(self) -> dict[str, ViewSource]:
        given = self.covariates if isinstance(self.covariates, dict) else {}
        return {str(name): ViewSource.of(view) for name, view in given.items()}

    @property
    def files(self) -> list[Path]:
        paths = [self.path, self.covariates_path, *(view.path for view in self.views.values())]
        paths += [self.profiles_path, self.init_path]
        return [Path(path).expanduser() for path in paths if path]

    def absolute_paths(self) -> dict[str, Any]:
        """The options that name files, as they would be given from any other folder."""

        def absolute(path: str | None) -> str | None:
            return path and str(Path(path).expanduser().absolute())

        paths: dict[str, Any] = {
            name: absolute(getattr(self, name)) for name in ("path", "covariates_path", "profiles_path", "init_path")
        }
        if isinstance(self.covariates, dict):
            paths["covariates"] = self.covariates | {
                name: {"path": absolute(view.path), "columns": view.columns, **view.options}
                for name, view in self.views.items()
                if view.path
            }
        return paths


def check_exists(file: Path) -> None:
    """It may be a folder, which its reader looks into."""
    if not (file.is_file() or file.is_dir()):
        others = [other.name for other in file.parent.glob(f"*{file.suffix}")] if file.parent.is_dir() else []
        raise InputError(f"There is no file {file}. {nearest(file.name, others) if others else 'Check the path.'}")
