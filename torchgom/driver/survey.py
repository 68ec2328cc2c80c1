"""From a `Source` to the responses, covariates and weights that a model is fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from torchgom._messages import InputError, listing, nearest, warn
from torchgom.datasets.named import open_dataset
from torchgom.encoding.table import Table, as_table
from torchgom.files.arrays import ArrayContents, as_frame
from torchgom.files.column_selection import Columns
from torchgom.files.contents import Contents, whole_as_integers
from torchgom.files.formats import open_file
from torchgom.files.id_matching import matching_rows
from torchgom.files.reader_options import NeedsOptionError, Options
from torchgom.files.roles import Roles, assign_roles, missing_codes
from torchgom.files.source import Code, Source

__all__ = ["Source", "Survey", "load_survey"]


@dataclass(frozen=True)
class Survey:
    """One rank's rows, ready for ``GoM.fit(*survey.tables(), sample_weight=, missing_values=, nominal=)``.

    Attributes
    ----------
    responses, covariates
        DataFrames indexed by `ids`; from a file of arrays, an array, a memory map or a CSR matrix.
    weights
        (N,) float64.
    item_names, covariate_names
        The names of the columns of `responses` and `covariates`.
    item_labels
        Descriptions of the items that have one, by name.
    description
        One line on what was read.
    """

    responses: Any
    covariates: Any | None
    weights: np.ndarray | None
    ids: pd.Index
    item_names: list[str]
    nominal: list[str]
    missing_values: list[Code] | dict[str, list[Code]] | None
    item_labels: dict[str, str]
    description: str
    covariate_names: list[str]

    def tables(self) -> tuple[Table, Table | None]:
        """The responses and covariates with their names and ids, which an array cannot carry to `GoM` by itself."""
        responses = replace(as_table(self.responses, "responses"), names=self.item_names, index=self.ids)
        if self.covariates is None:
            return responses, None
        return responses, replace(as_table(self.covariates, "covariates"), names=self.covariate_names, index=self.ids)


def load_survey(
    source: Source,
    *,
    rank: int = 0,
    world_size: int = 1,
    items: Sequence[str] | None = None,
    covariate_names: Sequence[str] | None = None,
) -> Survey:
    """Read rows ``n * rank // world_size`` up to ``n * (rank + 1) // world_size`` of the source's n, in order.

    Parquet and .npy files are read only that far. `items` and `covariate_names` are a fitted model's columns: they
    replace the source's selections, and the result has them in that order and spelling.
    """
    source, main = _open_main(source)
    second = _open_second(source, main)
    if main.n_rows < world_size:
        raise InputError(f"{main.path.name} has {main.n_rows} rows, too few for {world_size} processes. Use fewer.")
    rows = slice(main.n_rows * rank // world_size, main.n_rows * (rank + 1) // world_size)
    if items is not None and covariate_names is None and source.covariates is None and second is None:
        covariate_names = []
    roles = assign_roles(source, main, second, items, covariate_names)

    given = _given_ids(main, roles.id_column, rows)
    ids = pd.RangeIndex(rows.start + 1, rows.stop + 1, name="row") if given is None else given
    if given is not None:
        _warn_of_poor_ids(given, main)
    item_names = list(roles.responses if items is None else items)
    names = list(roles.covariates if covariate_names is None else covariate_names)
    responses = _labelled(main.take(roles.responses, rows), item_names, ids)
    covariates = _labelled(_covariates(main, second, roles, given, rows), names, ids) if names else None

    files = [main] if second is None else [main, second]
    renamed = [*zip(roles.responses, item_names, strict=True), *zip(roles.covariates, names, strict=True)]
    in_files = {name: labels for file in files for name, labels in file.value_labels.items()}
    value_labels = {new: in_files[old] for old, new in renamed if old in in_files}
    used = Columns(list(dict.fromkeys([*item_names, *names])), "the responses and covariates")
    unused = [name for file in files for name in file.columns if used.get(name) is None]
    known = Columns(list(dict.fromkeys([*used.names, *unused])), main.path.name)
    return Survey(
        responses=responses,
        covariates=covariates,
        weights=None if roles.weight_column is None else _weights(main, roles.weight_column, rows, ids),
        ids=ids,
        item_names=item_names,
        nominal=_nominal(source, used, known),
        missing_values=missing_codes(source.missing_values, used, known, value_labels),
        item_labels={new: main.labels[old] for old, new in renamed[: len(item_names)] if old in main.labels},
        description=_description(files, roles),
        covariate_names=names,
    )


def _nominal(source: Source, used: Columns, known: Columns) -> list[str]:
    """A column of the file that is not in the fit is a likelier slip than a misspelling, and has another remedy."""
    try:
        return used.select(source.nominal or [], "nominal")
    except InputError:
        idle = [name for name in known.select(source.nominal or [], "nominal") if used.get(name) is None]
        raise InputError(f"nominal names {listing(idle)}, but the covariates do not. Add it to them.") from None


def _open_main(source: Source) -> tuple[Source, Contents]:
    """The contents, and the source with a named data set's defaults filled in."""
    if source.path is not None and source.dataset is None:
        options = Options(source.sep, source.decimal, source.encoding, source.header_row, source.sheet)
        return source, open_file(source.path, options, source.id_column)
    if source.dataset is not None and source.path is None:
        return open_dataset(source)
    raise InputError("Give either a file as --data.path or a name as --data.dataset, and not both.")


def _open_second(source: Source, main: Contents) -> Contents | None:
    if source.covariates_path is None:
        return None
    options: dict[str, Any] = source.covariates_options or {}
    known = [field.name for field in fields(Options)]
    for name in options.keys() - known:
        raise InputError(f"covariates_options has no option {name!r}. {nearest(name, known)}")
    try:
        return open_file(source.covariates_path, Options(**options), source.id_column or main.id_column)
    except NeedsOptionError as error:
        raise InputError(f"{error} For covariates_path, options go in covariates_options.") from None


def _given_ids(contents: Contents, column: str | None, rows: slice) -> pd.Index | None:
    if column is None:
        names = contents.row_names(rows)
        return None if names is None else names.rename(names.name or "id")
    values = whole_as_integers(as_frame(contents.take([column], rows), [column]))[column]
    if values.dtype.kind == "f" and values.hasnans and not (values.dropna() % 1).any():
        values = values.astype("Int64")
    return pd.Index(values.astype(object) if values.dtype == "category" else values, name=column)


def _warn_of_poor_ids(ids: pd.Index, main: Contents) -> None:
    if ids.hasnans:
        warn(f"{ids.isna().sum():,} row(s) of {main.path.name} have no id. They are kept, in their places.")
    if len(repeated := ids[ids.duplicated()].dropna().unique()):
        warn(f"{main.path.name} repeats the ids {listing(repeated.tolist())}. Each row counts as a subject.")


def _covariates(main: Contents, second: Contents | None, roles: Roles, ids: pd.Index | None, rows: slice) -> Any:
    if second is None or not roles.joined:
        return main.take(roles.covariates, rows)
    other = None if ids is None else _given_ids(second, roles.second_id_column, slice(None))
    if ids is not None and other is not None:
        found = matching_rows(ids, other, main.path.name, second.path.name, is_whole=len(ids) == main.n_rows)
        span = slice(found[found >= 0].min(initial=found.max(initial=0)), found.max(initial=0) + 1)
        joined = as_frame(second.take(roles.joined, span), roles.joined).reset_index(drop=True)
        joined = joined.reindex(np.where(found < 0, -1, found - span.start))
    elif not any(isinstance(file, ArrayContents) for file in ([main, second] if ids is None else [second])):
        lacking = main if ids is None else second
        raise InputError(
            f"{second.path.name} is joined to {main.path.name} on the id, but {lacking.path.name} has no id column"
            f"{'' if ids is None else f' {ids.name!r}'}. Give id_column, and name that column alike in both files."
        )
    elif second.n_rows != main.n_rows:
        raise InputError(
            f"{main.path.name} has {main.n_rows:,} rows and {second.path.name} has {second.n_rows:,}. "
            "With no ids they are matched by position, so each needs a row per subject, in the same order."
        )
    else:
        joined = second.take(roles.joined, rows)
    if len(roles.joined) == len(roles.covariates):
        return joined
    own = [name for name in roles.covariates if name not in roles.joined]
    parts = [as_frame(joined, roles.joined), as_frame(main.take(own, rows), own)]
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)[roles.covariates]


def _labelled(part: Any, names: list[str], ids: pd.Index) -> Any:
    if isinstance(part, pd.DataFrame):
        part.columns, part.index = pd.Index(names), ids
    return part


def _weights(main: Contents, name: str, rows: slice, ids: pd.Index) -> np.ndarray:
    column = as_frame(main.take([name], rows), [name])[name].astype(object)
    weights: np.ndarray = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, copy=True)
    wrong = ~(np.isfinite(weights) & (weights >= 0))
    if wrong.any():
        raise InputError(
            f"The weights in {name!r} must be numbers from 0 up, but the ids {listing(ids[wrong].tolist(), 3)} have "
            f"{listing(column[wrong], 3)}. Correct them; a weight of 0 leaves a subject out of the fit."
        )
    return weights


def _description(files: list[Contents], roles: Roles) -> str:
    counts = {"subject": files[0].n_rows, "item": len(roles.responses), "covariate": len(roles.covariates)}
    parts = [f"{count:,} {noun}{'' if count == 1 else 's'}" for noun, count in counts.items()]
    if roles.weight_column is not None:
        parts.append(f"weighted by {roles.weight_column}")
    return f"{' and '.join(file.path.name for file in files)}: {', '.join(parts)}"
