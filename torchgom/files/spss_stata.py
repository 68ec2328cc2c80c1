"""Reading SPSS and Stata files, with their labels and declared missing codes."""

from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from torchgom.files import size_limits
from torchgom.files.contents import FrameContents, name_key, whole_as_integers
from torchgom.files.optional_imports import require
from torchgom.files.reader_options import Options


def read_labelled(path: Path, options: Options, id_column: str | None) -> FrameContents:
    """A column whose every value has a label becomes a Categorical in code order; any other keeps its codes."""
    pyreadstat = require("pyreadstat", "spss", path)
    is_stata = path.suffix.lower() == ".dta"
    read = pyreadstat.read_dta if is_stata else pyreadstat.read_sav
    _, about = read(str(path), metadataonly=True, encoding=options.encoding)
    size_limits.check_columns(about.number_columns, path)
    size_limits.check_memory(8 * about.number_columns * (about.number_rows or 0), path)
    frame, about = read(str(path), encoding=options.encoding, user_missing=not is_stata)

    value_labels, columns = {}, {}
    for name, column in frame.items():
        spans = about.missing_ranges.get(name, [])
        is_text = about.readstat_variable_types[name] == "string"
        column = column.mask(_declared_missing(column, spans))
        if is_text:
            column = column.mask(column.str.strip() == "")
        elif column.dtype == object and pd.api.types.infer_dtype(column) in ("integer", "floating", "empty"):
            column = pd.to_numeric(column)
        labels = about.variable_value_labels.get(name, {})
        codes = pd.Series(sorted(code for code in labels if isinstance(code, str) == is_text), dtype=object)
        labels = _distinct({code: labels[code] for code in codes[~_declared_missing(codes, spans)]})
        if labels and name_key(name) != name_key(id_column or ""):
            value_labels[name] = labels
            places = pd.Index(list(labels)).get_indexer(column)
            if ((places >= 0) | column.isna()).all():
                ordered = about.variable_measure.get(name) == "ordinal"
                column = pd.Series(pd.Categorical.from_codes(places, list(labels.values()), ordered=ordered))
        columns[name] = column

    contents = FrameContents(whole_as_integers(pd.DataFrame(columns)), path)
    contents.labels = {name: label for name, label in about.column_names_to_labels.items() if label}
    contents.value_labels = value_labels
    return contents


def _declared_missing(values: pd.Series, spans: list[dict[str, Any]]) -> pd.Series:
    found = pd.Series(False, index=values.index)
    for span in spans:
        found |= values == span["lo"] if span["lo"] == span["hi"] else values.between(span["lo"], span["hi"])
    return found


def _distinct(labels: dict[Any, str]) -> dict[Any, str]:
    """Add its code to a label that is blank or shared, so that different answers stay different."""
    uses = Counter(map(name_key, labels.values()))
    return {
        code: label.strip()
        if label.strip() and uses[name_key(label)] == 1
        else f"{label.strip()} ({str(code).removesuffix('.0')})".strip()
        for code, label in labels.items()
    }
