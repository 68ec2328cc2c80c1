"""The subjects' ids, and matching the rows of a further file to them."""

import numpy as np
import pandas as pd

from torchgom._messages import InputError, listing, warn
from torchgom.files.arrays import as_frame
from torchgom.files.contents import Contents, whole_as_integers


def given_ids(contents: Contents, column: str | None, rows: slice) -> pd.Index | None:
    """From the id column, or else the row names if there are any."""
    if column is None:
        names = contents.row_names(rows)
        return None if names is None else names.rename(names.name or "id")
    values = whole_as_integers(as_frame(contents.take([column], rows), [column]))[column]
    if values.dtype.kind == "f" and values.hasnans and not (values.dropna() % 1).any():
        values = values.astype("Int64")
    return pd.Index(values.astype(object) if values.dtype == "category" else values, name=column)


def warn_of_poor_ids(ids: pd.Index, main: Contents) -> None:
    if ids.hasnans:
        warn(f"{ids.isna().sum():,} row(s) of {main.path.name} have no id. They are kept, in their places.")
    if len(repeated := ids[ids.duplicated()].dropna().unique()):
        hint = " If a row is one answer, give the long option." if 2 * ids.nunique() <= len(ids) else ""
        warn(f"{main.path.name} repeats the ids {listing(repeated.tolist())}. Each row counts as a subject.{hint}")


def matching_rows(ids: pd.Index, other: pd.Index, main: str, second: str, *, is_whole: bool) -> np.ndarray:
    """For each of `ids`, its row in `other` or -1. `is_whole` says that `ids` are all the subjects, not a shard."""
    known = np.flatnonzero(~other.isna())
    ours, theirs = _keys(ids), _keys(other[known])
    if not theirs.is_unique:
        raise InputError(
            f"{second} has more than one row for the ids {listing(theirs[theirs.duplicated()].unique())}. "
            "Keep one row for each."
        )
    rows = np.append(known, -1)[theirs.get_indexer(ours)]
    unmatched = ours[rows < 0]
    if len(unmatched):
        hint = ""
        if unmatched.str.lstrip("0").isin(theirs.str.lstrip("0")).any():
            hint = " Some differ only in leading zeros, which a spreadsheet may have removed."
        if is_whole and len(unmatched) == len(ids):
            raise InputError(
                f"No id in {main} ({listing(ours[:3])}, ...) is in {second} ({listing(theirs[:3])}, ...).{hint} "
                "Check id_column and covariates_path."
            )
        warn(f"{second} has no row for the ids {listing(unmatched.unique())}, so their covariates are missing.{hint}")
    if is_whole and len(unused := theirs[~theirs.isin(ours)]):
        warn(f"{second} has rows for the ids {listing(unused)}, which are not in {main} and are left out.")
    if len(known) < len(other):
        warn(f"{second} has {len(other) - len(known):,} row(s) with no id, which are left out.")
    return rows


def _keys(ids: pd.Index) -> pd.Index:
    """Ids as text, so that 17, 17.0 and "17" are one subject."""
    return pd.Index(
        [str(int(id_) if isinstance(id_, float) and id_.is_integer() else id_).strip() for id_ in ids.tolist()],
        dtype=object,
    )
