"""Reading some rows and columns of a Parquet file without the rest."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchgom.files import size_limits
from torchgom.files.column_names import ATTRIBUTE
from torchgom.files.contents import Contents, FrameContents
from torchgom.files.libraries import reading, require
from torchgom.files.source import Options

_UNNAMED_INDEX = "__index_level_0__"


def read_parquet(path: Path, options: Options, id_column: str | None) -> Contents:
    """Columns are read by name, so a file that repeats one is read whole."""
    require("pyarrow", "parquet", path)
    with require("pyarrow.parquet", "parquet", path).ParquetFile(path) as file:
        names = file.schema_arrow.names
        if len(set(names)) < len(names):
            size_limits.check_memory(file.metadata.num_rows * len(names), path)
            return FrameContents(file.read().to_pandas(ignore_metadata=True), path)
    return ParquetContents(path)


class ParquetContents(Contents):
    """Only the footer is read on opening; `take` reads the row groups that hold the rows asked for."""

    def __init__(self, path: Path) -> None:
        self._arrow = require("pyarrow", "parquet", path)
        self._compute = require("pyarrow.compute", "parquet", path)
        self._parquet = require("pyarrow.parquet", "parquet", path)
        with self._parquet.ParquetFile(path) as file:
            self._metadata, self._schema = file.metadata, file.schema_arrow
        size_limits.check_columns(len(self._schema), path)
        index = (self._schema.pandas_metadata or {}).get("index_columns", [])
        # pandas keeps an evenly spaced index as its two ends and its step, with no column
        self._ranges = {
            str(part["name"] or _UNNAMED_INDEX): range(part["start"], part["stop"], part["step"])
            for part in index
            if isinstance(part, dict)
            and len(range(part["start"], part["stop"], part["step"])) == self._metadata.num_rows
        }
        stored = [*self._ranges, *self._schema.names]
        self._has_row_names = _UNNAMED_INDEX in stored and self._ranges.get(_UNNAMED_INDEX) != range(
            self._metadata.num_rows
        )
        named = [name for name in stored if not name.startswith("__index_level_")]
        super().__init__(path, named, self._metadata.num_rows)
        marked = [name for name in named if name in index or name in self._ranges]
        self.columns = marked + [name for name in named if name not in marked]
        self.measured = self.columns[len(marked) :]
        self.id_column = marked[0] if len(marked) == 1 else None
        kinds = {str(self._schema.field(name).type) for name in self.measured}
        self.may_have_headings = all("string" in kind or kind == "null" for kind in kinds)
        saved = json.loads((self._schema.metadata or {}).get(b"PANDAS_ATTRS", "{}")).get(ATTRIBUTE, {})
        self.notes = {name: saved[name] for name in self.columns if name in saved}

    def take(self, columns: Sequence[str], rows: slice) -> pd.DataFrame:
        start, stop, _ = rows.indices(self.n_rows)
        stored = [name for name in columns if name not in self._ranges]
        size_limits.check_memory((stop - start) * len(stored), self.path)
        with reading(self.path, "Parquet"):
            frame = self._read(stored, start, stop) if stored else pd.DataFrame(index=pd.RangeIndex(stop - start))
        for place, name in enumerate(columns):
            if name in self._ranges:
                part = self._ranges[name][rows]
                frame.insert(place, name, np.arange(part.start, part.stop, part.step))
        return frame

    def row_names(self, rows: slice) -> pd.Index | None:
        return pd.Index(self.take([_UNNAMED_INDEX], rows).iloc[:, 0]).rename(None) if self._has_row_names else None

    def _read(self, columns: list[str], start: int, stop: int) -> pd.DataFrame:
        sizes = [self._metadata.row_group(group).num_rows for group in range(self._metadata.num_row_groups)]
        edges = np.cumsum([0, *sizes])
        groups = np.flatnonzero((edges[:-1] < stop) & (edges[1:] > start)).tolist()
        position = int(edges[groups[0]])
        batches = []
        with self._parquet.ParquetFile(self.path, metadata=self._metadata) as file:
            for batch in file.iter_batches(row_groups=groups, columns=columns):
                if position + len(batch) > start:
                    batches.append(batch[max(0, start - position) : stop - position])
                position += len(batch)
                if position >= stop:
                    break
        table = self._arrow.Table.from_batches(batches).select(columns)
        for place, field in enumerate(table.schema):
            column = table[place]
            if self._arrow.types.is_decimal(field.type) or (field.type in ("int64", "uint64") and column.null_count):
                largest = max((abs(end or 0) for end in self._compute.min_max(column).as_py().values()), default=0)
                is_id = largest >= 10**15 and not getattr(field.type, "scale", 0)  # a float would lose its last digits
                table = table.set_column(place, field.name, column.cast("string" if is_id else "float64"))
        return table.to_pandas(ignore_metadata=True)
