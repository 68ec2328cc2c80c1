"""The subjects' ids as plain values, for the model file."""

from contextlib import suppress
from typing import Any

import pandas as pd


def ids_as_json(index: pd.Index) -> dict[str, Any]:
    names = [None if name is None else str(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    values = [
        level.tolist()
        if level.dtype.kind in "iu" and not level.hasnans
        else [_plain(value) for value in level.tolist()]
        for level in levels
    ]
    return {"names": names, "values": values, "dtypes": [str(level.dtype) for level in levels]}


def _plain(value: object) -> object:
    if isinstance(value, str | int | float):
        return value
    return None if value is None or value is pd.NA or value is pd.NaT else str(value)


def ids_from_json(saved: dict[str, Any]) -> pd.Index:
    if "range" in saved:
        return pd.RangeIndex(*saved["range"], name=saved["names"][0])
    levels = []
    for values, kind, name in zip(saved["values"], saved["dtypes"], saved["names"], strict=True):
        level = pd.Index(values, dtype=object, name=name)
        with suppress(TypeError, ValueError):  # a dtype that does not come back from text stays text
            level = level.astype(kind)
        levels.append(level)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
