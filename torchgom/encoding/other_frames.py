"""Tables of polars, Arrow and other libraries as pandas tables, with their names, categories and order."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd


def as_pandas(value: Any) -> Any:
    """polars is read a column at a time, because its own conversion needs pyarrow."""
    table = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if not isinstance(table, nw.DataFrame | nw.Series):
        return value.to_pandas()
    if isinstance(table, nw.Series):
        return pd.Series(_values(table), name=table.name or None)
    if not table.implementation.is_polars():
        return table.to_pandas()
    return pd.DataFrame({name: _values(table[name]) for name in table.columns}, copy=False)


def _values(column: nw.Series) -> Any:
    """An Enum declares its levels and their order. A polars Categorical declares neither, and is text."""
    if not column.implementation.is_polars():
        return column.to_pandas().array
    kind = column.dtype
    if isinstance(kind, nw.Enum):
        return pd.Categorical(column.cast(nw.String).to_numpy(), list(kind.categories), ordered=True)
    if kind == nw.Categorical:
        return column.cast(nw.String).to_numpy()
    values: np.ndarray = (column.cast(nw.Float64) if kind == nw.Decimal else column).to_numpy()
    return values if values.ndim == 1 else list(values)
