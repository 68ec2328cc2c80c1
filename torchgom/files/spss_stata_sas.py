"""Reading SPSS, Stata and SAS files, with their labels and declared missing codes."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from torchgom.files import size_limits
from torchgom.files.column_names import name_key
from torchgom.files.contents import FrameContents, whole_as_integers
from torchgom.files.libraries import require
from torchgom.files.source import Options
from torchgom.files.value_labels import labelled

_READERS = {".sav": "sav", ".zsav": "sav", ".por": "por", ".dta": "dta", ".xpt": "xport", ".sas7bdat": "sas7bdat"}
_DATE_FORMAT = re.compile(r"date|time|yy|8601|^%-?[td]", re.IGNORECASE)


def read_labelled(path: Path, options: Options, id_column: str | None) -> FrameContents:
    pyreadstat, kind = require("pyreadstat", "spss", path), _READERS[path.suffix.lower()]
    settings: dict[str, Any] = {} if kind == "por" else {"encoding": options.encoding}
    read = partial(getattr(pyreadstat, f"read_{kind}"), str(path), **settings)
    _, about = read(metadataonly=True)
    size_limits.check_columns(about.number_columns, path)
    size_limits.check_memory(8 * about.number_columns * (about.number_rows or 0), path)
    frame, about = _with_dates(partial(read, user_missing=True) if kind == "sav" else read)
    labels = about.variable_value_labels
    if kind in ("xport", "sas7bdat") and (catalog := _catalog(path)):
        formats = pyreadstat.read_sas7bcat(str(catalog), **settings)[1].value_labels
        named = {name: (x or "").rstrip(".0123456789") for name, x in about.original_variable_types.items()}  # no width
        labels = {name: formats.get(format_, {}) for name, format_ in named.items()}

    columns, notes = {}, []
    for name, column in frame.items():
        if about.readstat_variable_types[name] == "string":
            column = column.mask(column.str.strip() == "")
        elif column.dtype == object and pd.api.types.infer_dtype(column) in ("integer", "floating", "empty"):
            column = pd.to_numeric(column)
        columns[name], note = labelled(
            column,
            labels.get(name, {}),
            [(span["lo"], span["hi"]) for span in about.missing_ranges.get(name, [])],
            about.column_names_to_labels.get(name),
            ordered=about.variable_measure.get(name) == "ordinal",
            is_id=name_key(name) == name_key(id_column or ""),
        )
        notes.append(note)
    return FrameContents(whole_as_integers(pd.DataFrame(columns)), path, notes)


def _with_dates(read: Callable[..., tuple[pd.DataFrame, Any]]) -> tuple[pd.DataFrame, Any]:
    """One date beyond the calendar fails the whole file. Its column alone then keeps the numbers that are stored."""
    with suppress(OverflowError, ValueError):
        return read()
    frame, about = read(disable_datetime_conversion=True)
    for name, format_ in about.original_variable_types.items():
        if _DATE_FORMAT.search(format_ or ""):
            with suppress(OverflowError, ValueError):
                frame[name] = read(usecols=[name])[0][name]
    return frame, about


def _catalog(path: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    return next(filter(Path.is_file, [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]), None)
