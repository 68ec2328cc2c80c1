"""Reading R's RData and RDS files."""

import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata

from torchgom._messages import InputError, listing
from torchgom.files.compression import unpacked_bytes
from torchgom.files.contents import FrameContents, choose_sheet, whole_as_integers
from torchgom.files.reader_options import Options


def read_r(path: Path, options: Options, id_column: str | None) -> FrameContents:
    objects = r_objects(path, options.encoding)
    tables = [name for name, value in objects.items() if getattr(value, "ndim", 0) == 2]
    if not tables:
        raise InputError(f"{path.name} holds no data frame or numeric matrix, only {listing(objects)}. Save one in R.")
    name = choose_sheet(options.sheet, tables, tables, path)
    return FrameContents(r_frame(objects[name]), path)


def r_objects(path: Path, encoding: str | None = None) -> dict[str, Any]:
    """The objects of an RData file, the parts of a list in an RDS file, or an RDS file's one object."""
    data = unpacked_bytes(path)
    classes: dict[str | bytes, Any] = {"data.frame": _data_frame, "factor": _factor, "ordered": _factor}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one for each R class, such as tbl_df, that is read as its parent class
        parsed = rdata.parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
        value = rdata.conversion.convert(
            parsed,
            constructor_dict={**rdata.conversion.DEFAULT_CLASS_MAP, **classes},
            default_encoding=encoding or parsed.extra.encoding or "utf-8",
        )
    return {str(name): part for name, part in value.items()} if isinstance(value, dict) else {path.stem: value}


def r_frame(value: Any) -> pd.DataFrame:
    """A data frame or a matrix, with NumPy's types and NaN for NA."""
    if not isinstance(value, pd.DataFrame):
        names = [value.indexes.get(axis) for axis in value.dims] if hasattr(value, "dims") else [None, None]
        index, columns = (None if axis is None else axis.to_numpy() for axis in names)
        values = value.to_numpy() if hasattr(value, "dims") else value
        if columns is None:
            columns = [f"V{number + 1}" for number in range(values.shape[1])]
        value = pd.DataFrame(values, index=index, columns=columns)
    frame = pd.DataFrame({place: _plain(value.iloc[:, place]) for place in range(value.shape[1])})
    frame = whole_as_integers(frame)
    frame.columns = [str(name).strip() for name in value.columns]
    if not isinstance(value.index, pd.RangeIndex):
        labels = [str(label) for label in value.index]
        counted = all(label.isdecimal() and len(label) < 16 and str(int(label)) == label for label in labels)
        frame.index = pd.Index(np.array(labels, dtype=np.int64) if counted else labels)
    return frame


def _data_frame(columns: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    """rdata keeps only the last of the columns that share a name."""
    repeated = [str(name) for name, count in Counter(attributes.get("names", [])).items() if count > 1]
    if repeated:
        raise InputError(f"A data frame has more than one column named {listing(repeated)}. Use make.unique in R.")
    return rdata.conversion.dataframe_constructor(columns, attributes)


def _factor(codes: np.ndarray, attributes: Mapping[str, Any]) -> pd.Categorical:
    """Codes count from 1. NA is a masked code, or a level that is None."""
    levels = [None if level is None else str(level) for level in attributes["levels"]]
    categories = pd.Index(list(dict.fromkeys(level for level in levels if level is not None)))
    places = np.append(-1, categories.get_indexer(levels))[np.ma.filled(codes, 0)]
    return pd.Categorical.from_codes(places, categories, ordered="ordered" in attributes["class"])


def _plain(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if column.dtype.kind in "iuf":
        return np.where(column.isna(), np.nan, column.to_numpy(dtype=float, na_value=np.nan))  # not R's signalling NaN
    return pd.Series(column.to_numpy(dtype=object, na_value=np.nan).tolist())
