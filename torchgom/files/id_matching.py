"""Matching the rows of a second file to the subjects, by id."""

import numpy as np
import pandas as pd

from torchgom._messages import InputError, listing, warn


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
