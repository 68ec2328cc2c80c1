"""Reading R's RData and RDS files."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata
from rdata.parser import RObject, RObjectType

from torchgom._messages import InputError, listing
from torchgom.files.column_names import Note, name_key
from torchgom.files.contents import FrameContents, choose_sheet, whole_as_integers
from torchgom.files.decoding import unpacked_bytes
from torchgom.files.source import Options
from torchgom.files.value_labels import labelled

Convert = Callable[[RObject], Any]


def read_r(path: Path, options: Options, id_column: str | None) -> FrameContents:
    objects, convert = _parsed(path, options.encoding)
    tables = [name for name, value in objects.items() if _is_table(value, convert)]
    if not tables:
        raise InputError(f"{path.name} holds no data frame or numeric matrix, only {listing(objects)}. Save one in R.")
    chosen = objects[choose_sheet(options.sheet, tables, tables, path)]
    if chosen.info.type != RObjectType.VEC:
        return FrameContents(r_frame(convert(chosen)), path)
    frame, notes = _data_frame(chosen, convert, id_column)
    return FrameContents(frame, path, notes)


def r_objects(path: Path) -> dict[str, Any]:
    """The objects of a file, as rdata converts them."""
    objects, convert = _parsed(path, None)
    return {name: convert(value) for name, value in objects.items()}


def r_frame(value: Any) -> pd.DataFrame:
    """A data frame or a matrix, with NumPy's types and NaN for NA."""
    if not isinstance(value, pd.DataFrame):
        names = [value.indexes.get(axis) for axis in value.dims] if hasattr(value, "dims") else [None, None]
        index, columns = (None if axis is None else axis.to_numpy() for axis in names)
        values = value.to_numpy() if hasattr(value, "dims") else value
        if columns is None:
            columns = [f"V{number + 1}" for number in range(values.shape[1])]
        value = pd.DataFrame(values, index=index, columns=columns)
    frame = whole_as_integers(pd.DataFrame({place: _plain(value.iloc[:, place]) for place in range(value.shape[1])}))
    return _named(frame, value.columns, value.index)


def _parsed(path: Path, encoding: str | None) -> tuple[dict[str, RObject], Convert]:
    """The objects of an RData file, the parts of a list in an RDS file, or an RDS file's one object.

    They stay as parsed, because converting a vector loses the attributes that hold its labels.
    """
    data = unpacked_bytes(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
    top, convert = parsed.object, partial(_converted, encoding=encoding or parsed.extra.encoding or "utf-8")
    if top.info.type == RObjectType.LIST:
        return dict(_pairs(top, convert)), convert
    names = _attributes(top, convert).get("names")
    if top.info.type == RObjectType.VEC and names is not None and not _is_table(top, convert):
        return dict(zip(map(str, convert(names)), top.value, strict=True)), convert
    return {path.stem: top}, convert


def _converted(value: RObject, encoding: str) -> Any:
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "factor": _factor, "ordered": _factor}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one for each R class, such as tbl_df, that is read as its parent class
        return rdata.conversion.convert(value, constructor_dict=classes, default_encoding=encoding)


def _pairs(pairs: RObject | None, convert: Convert) -> Iterator[tuple[str, RObject]]:
    while pairs is not None and pairs.info.type == RObjectType.LIST and pairs.tag is not None:
        yield str(convert(pairs.tag.referenced_object or pairs.tag)), pairs.value[0]
        pairs = pairs.value[1]


def _attributes(value: RObject, convert: Convert) -> dict[str, RObject]:
    return dict(_pairs(value.attributes, convert))


def _is_table(value: RObject, convert: Convert) -> bool:
    attributes = _attributes(value, convert)
    if value.info.type == RObjectType.VEC:
        return "class" in attributes and "data.frame" in convert(attributes["class"])
    return value.info.type != RObjectType.STR and "dim" in attributes and len(convert(attributes["dim"])) == 2


def _data_frame(table: RObject, convert: Convert, id_column: str | None) -> tuple[pd.DataFrame, list[Note]]:
    """With the labels of haven, and of packages that use its attributes or those of foreign."""
    own = _attributes(table, convert)
    names, row_names = convert(own["names"]), {"row.names": convert(own["row.names"])}
    described = np.asarray(convert(own["variable.labels"])).tolist() if "variable.labels" in own else []
    texts = described if len(described) == len(names) else [None] * len(names)
    columns, notes, index = {}, [], pd.RangeIndex(0)
    for place, (name, vector, text) in enumerate(zip(names, table.value, texts, strict=True)):
        one = rdata.conversion.dataframe_constructor({"x": convert(vector)}, row_names)
        column, index, attributes = pd.Series(_plain(one["x"])), one.index, _attributes(vector, convert)
        values = {
            key: np.asarray(convert(attributes[key])).tolist()
            for key in attributes.keys() & {"label", "labels", "value.labels", "na_values", "na_range"}
        }
        labels = {}
        if not isinstance(column.dtype, pd.CategoricalDtype):
            for key in values.keys() & {"labels", "value.labels"}:
                words = _attributes(attributes[key], convert).get("names")
                labels = dict(zip(values[key], map(str, convert(words)), strict=True)) if words else {}
        missing = [(code, code) for code in values.get("na_values", [])]
        missing += [tuple(values["na_range"])] if "na_range" in values else []
        text = str(values["label"][0]) if values.get("label") else text
        columns[place], note = labelled(
            column, labels, missing, text, is_id=name_key(name) == name_key(id_column or "")
        )
        notes.append(note)
    return _named(whole_as_integers(pd.DataFrame(columns)), names, index), notes


def _named(frame: pd.DataFrame, names: Any, index: pd.Index) -> pd.DataFrame:
    frame.columns = [str(name).strip() for name in names]
    if not isinstance(index, pd.RangeIndex):
        labels = [str(label) for label in index]
        counted = all(label.isdecimal() and len(label) < 16 and str(int(label)) == label for label in labels)
        frame.index = pd.Index(np.array(labels, dtype=np.int64) if counted else labels)
    return frame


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
