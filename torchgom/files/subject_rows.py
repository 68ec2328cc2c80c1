"""Taking one process's subjects from the files, with the rows of further files matched to their ids."""

from typing import Any

import numpy as np
import pandas as pd

from torchgom._messages import InputError, listing, warn
from torchgom.files.arrays import ArrayContents, as_frame
from torchgom.files.column_names import Note, attach
from torchgom.files.column_selection import Block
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
        warn(
            f"{second} has no row for the ids {listing(unmatched.unique())}, so its columns are missing for them.{hint}"
        )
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


class SubjectRows:
    """Rows ``n * rank // world_size`` up to ``n * (rank + 1) // world_size`` of the main file's n."""

    def __init__(self, main: Contents, id_column: str | None, rank: int, world_size: int) -> None:
        if main.n_rows < world_size:
            raise InputError(f"{main.path.name} has {main.n_rows} rows, too few for {world_size} processes. Use fewer.")
        self.main = main
        self.rows = rows = slice(main.n_rows * rank // world_size, main.n_rows * (rank + 1) // world_size)
        self._given = given_ids(main, id_column, rows)
        self.ids = pd.RangeIndex(rows.start + 1, rows.stop + 1, name="row") if self._given is None else self._given
        warn_of_poor_ids(self.ids, main)

    def take(self, block: Block) -> Any:
        """A DataFrame under the block's names and the ids or, from a file of arrays, an array or a CSR matrix."""
        joined, own = [name for name in block.columns if name in block.joined], block.own
        if block.further is None or block.further is self.main or not joined:
            part = self.main.take(block.columns, self.rows)
        else:
            part = self._joined(block.further, block.further_id, joined)
            if own:
                pieces = [as_frame(part, joined), as_frame(self.main.take(own, self.rows), own)]
                part = pd.concat([piece.reset_index(drop=True) for piece in pieces], axis=1)[block.columns]
        if isinstance(part, pd.DataFrame):
            part.columns, part.index = pd.Index(block.names), self.ids
            attach(part, self.notes(block))
        return part

    def frame(self, block: Block) -> pd.DataFrame:
        return as_frame(self.take(block), block.names).set_axis(self.ids)

    def weights(self, name: str) -> np.ndarray:
        column = self.frame(Block([name], [name]))[name].astype(object)
        weights: np.ndarray = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, copy=True)
        wrong = ~(np.isfinite(weights) & (weights >= 0))
        if wrong.any():
            raise InputError(
                f"The weights in {name!r} must be numbers from 0 up, but the ids "
                f"{listing(self.ids[wrong].tolist(), 3)} have {listing(column[wrong], 3)}. Correct them; a weight of 0 "
                "leaves a subject out of the fit."
            )
        return weights

    def groups(self, block: Block, option: str) -> pd.Series:
        """Each subject's stratum, cluster or batch, from a block of one column."""
        name = block.names[0]
        column = self.frame(block)[name]
        if (gaps := column.isna().to_numpy()).any():
            raise InputError(
                f"{option}: {name!r} is missing for the ids {listing(self.ids[gaps].tolist(), 3)}. Give every subject "
                "a value there."
            )
        return column

    def notes(self, block: Block) -> dict[str, Note]:
        files = [block.further if block.further and name in block.joined else self.main for name in block.columns]
        pairs = zip(files, block.columns, block.names, strict=True)
        return {new: file.notes[old] for file, old, new in pairs if old in file.notes}

    def _joined(self, further: Contents, id_column: str | None, columns: list[str]) -> Any:
        """By id if both files have ids. An array with none is matched by position."""
        main, ids = self.main, self._given
        other = None if ids is None else given_ids(further, id_column, slice(None))
        if ids is not None and other is not None:
            if further.other_ids is not None:
                ways = [other, further.other_ids]
                other = max(ways, key=lambda own: _keys(ids).isin(_keys(own[~own.duplicated(keep=False)])).sum())
            positions = matching_rows(ids, other, main.path.name, further.path.name, is_whole=len(ids) == main.n_rows)
            span = slice(positions[positions >= 0].min(initial=positions.max(initial=0)), positions.max(initial=0) + 1)
            joined = as_frame(further.take(columns, span), columns).reset_index(drop=True)
            return joined.reindex(np.where(positions < 0, -1, positions - span.start))
        if not any(isinstance(file, ArrayContents) for file in ([main, further] if ids is None else [further])):
            lacking = main if ids is None else further
            raise InputError(
                f"{further.path.name} is joined to {main.path.name} on the id, but {lacking.path.name} has no id column"
                f"{'' if ids is None else f' {ids.name!r}'}. Give id_column, and name that column alike in both files."
            )
        if further.n_rows != main.n_rows:
            raise InputError(
                f"{main.path.name} has {main.n_rows:,} rows and {further.path.name} has {further.n_rows:,}. "
                "With no ids they are matched by position, so each needs a row per subject, in the same order."
            )
        return further.take(columns, self.rows)
