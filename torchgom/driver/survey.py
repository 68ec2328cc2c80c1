"""From a `Source` to the responses, covariates and design columns that a model is fitted on, or scores."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchgom._messages import InputError, listing
from torchgom.datasets.named import open_dataset
from torchgom.encoding.table import Table, as_table
from torchgom.files.column_names import Note, notes_of
from torchgom.files.column_selection import Block, Columns, MissingCodes, missing_codes, without_codes
from torchgom.files.reshaping import Expected
from torchgom.files.roles import FittedColumns, Inputs, Roles, assign_roles, open_inputs, open_main
from torchgom.files.source import Source
from torchgom.files.subject_rows import SubjectRows

__all__ = ["Source", "Survey", "load_survey"]


@dataclass(frozen=True)
class Survey:
    """One rank's rows, ready for ``GoM.fit(*survey.tables(), sample_weight=, missing_values=, nominal=)``.

    Attributes
    ----------
    responses, covariates
        DataFrames indexed by `ids`; from a file of arrays, an array, a memory map or a CSR matrix. Views are a
        dictionary of `Table`s, with None for one that the subjects lack.
    weights
        (N,) float64.
    item_names, covariate_names
        The names of the columns of `responses` and `covariates`.
    item_labels
        Descriptions of the items that have one, by name.
    description
        From the family's word for an item, one line on what was read.
    predictors
        With NaN for missing codes, and the nominal ones as Categoricals.
    """

    responses: Any
    covariates: Any | None
    weights: np.ndarray | None
    ids: pd.Index
    item_names: list[str]
    nominal: list[str]
    missing_values: MissingCodes
    item_labels: dict[str, str]
    description: Callable[[str], str]
    covariate_names: list[str]
    predictors: pd.DataFrame | None = None
    strata: pd.Series | None = None
    clusters: pd.Series | None = None
    coordinates: np.ndarray | None = None
    labels: pd.Series | None = None
    batch: pd.Series | None = None
    item_notes: dict[str, Note] = field(default_factory=dict)
    """The `notes` of the responses' `Table`."""
    has_responses: bool = True
    """False for subjects who are scored from covariates alone."""

    def tables(self) -> tuple[Table, Table | None]:
        """The responses and covariates with their names and ids, which an array cannot carry to `GoM` by itself."""
        responses = replace(_named(self.responses, self.item_names, self.ids), notes=self.item_notes)
        return responses, None if self.covariates is None else _named(self.covariates, self.covariate_names, self.ids)


def load_survey(source: Source, *, rank: int = 0, world_size: int = 1, fitted: FittedColumns | None = None) -> Survey:
    """Read this rank's share of the rows, in order. Parquet and .npy files are read only that far.

    A `fitted` model's columns replace the source's selections, and the result has them in its order and spelling.
    """
    source, inputs = _open(source, fitted)
    roles = assign_roles(source, inputs, fitted)
    subjects = SubjectRows(inputs.main, roles.id_column, rank, world_size)
    if fitted and not roles.responses.columns:
        responses = np.broadcast_to(np.float32("nan"), (len(subjects.ids), fitted.items.width))
        item_names = fitted.items.names or [f"item_{column + 1}" for column in range(fitted.items.width)]
    else:
        responses, item_names = subjects.take(roles.responses), roles.responses.names
    covariates, covariate_names = _covariates(roles, subjects)

    used = Columns(list(dict.fromkeys([*item_names, *covariate_names])), "the responses and covariates")
    known = Columns(_with_the_rest(used, inputs), inputs.main.path.name)
    nominal = _nominal(source, used, known, roles.predictors)
    design = roles.design

    def groups(option: str) -> pd.Series | None:
        return subjects.groups(Block([design[option]], [design[option]]), option) if option in design else None

    def with_gaps(block: Block, categories: list[str]) -> pd.DataFrame:
        codes = missing_codes(source.missing_values, Columns(block.names, known.where), known)
        return _with_gaps(subjects.frame(block), codes, categories)

    labels, batch = roles.groups.get("label_column"), roles.groups.get("batch_column")
    return Survey(
        responses=responses,
        covariates=covariates,
        weights=subjects.weights(design["weight_column"]) if "weight_column" in design else None,
        ids=subjects.ids,
        item_names=item_names,
        nominal=[name for name in nominal if used.get(name)],
        missing_values=missing_codes(source.missing_values, used, known),
        item_labels={
            new: text
            for old, new in zip(roles.responses.columns, roles.responses.names, strict=True)
            if (text := inputs.main.notes.get(old, {}).get("text"))
        },
        description=_describer(inputs, roles),
        covariate_names=covariate_names,
        predictors=with_gaps(roles.predictors, nominal) if roles.predictors.columns else None,
        strata=groups("strata_column"),
        clusters=groups("cluster_column"),
        coordinates=_coordinates(subjects.frame(roles.coordinates)) if roles.coordinates.columns else None,
        labels=None if labels is None else with_gaps(labels, []).iloc[:, 0],
        batch=None if batch is None else subjects.groups(batch, "batch_column"),
        item_notes=subjects.notes(roles.responses),
        has_responses=bool(roles.responses.columns),
    )


def _open(source: Source, fitted: FittedColumns | None) -> tuple[Source, Inputs]:
    """The files, and the source with a named data set's defaults filled in."""
    id_column = source.id_column or (fitted.id_column if fitted else None)
    if source.dataset is not None and source.path is None:
        source, dataset = open_dataset(source)
        return source, open_inputs(dataset, source, id_column)
    if source.dataset is not None or (source.path is None and not (fitted and fitted.covariates and source.files)):
        raise InputError("Give either a file as --data.path or a name as --data.dataset, and not both.")
    expected = fitted.expected if fitted else Expected()
    main = None if source.path is None else open_main(source.path, source, id_column, expected)
    unexplained = source.responses is None and source.covariates is None and source.covariates_path is None
    if fitted and main and not main.is_named and unexplained:
        width = len(main.columns)
        if width != fitted.items.width and width in [wanted.width for wanted in fitted.covariates.values()]:
            return source, Inputs(main, second=main)  # a bare matrix as wide as the covariates, such as embeddings
    return source, open_inputs(main, source, id_column)


def _named(values: Any, names: list[str], ids: pd.Index) -> Table:
    return replace(as_table(values, "covariates"), names=names, index=ids)


def _covariates(roles: Roles, subjects: SubjectRows) -> tuple[Any, list[str]]:
    if not roles.covariates:
        return None, []
    if None in roles.covariates:
        return subjects.take(roles.covariates[None]), roles.covariates[None].names
    views = {
        name: _named(subjects.take(block), block.names, subjects.ids) if block.columns else None
        for name, block in roles.covariates.items()
    }
    return (views, as_table(views, "covariates").names or []) if any(views.values()) else (None, [])


def _with_gaps(frame: pd.DataFrame, codes: MissingCodes, nominal: list[str]) -> pd.DataFrame:
    noted = zip(frame.items(), notes_of(frame), strict=True)
    columns = {name: without_codes(column, codes, note) for (name, column), note in noted}
    for name in columns.keys() & nominal:
        columns[name] = columns[name].convert_dtypes().astype("category")
    return pd.DataFrame({name: column.array for name, column in columns.items()}, index=frame.index)


def _coordinates(frame: pd.DataFrame) -> np.ndarray:
    if text := [name for name, kind in frame.dtypes.items() if kind.kind not in "iuf"]:
        raise InputError(f"coordinates must be numbers, and {listing(text)} are not. Name the x and y columns.")
    if not frame.notna().all(axis=1).any():
        raise InputError("coordinates are missing for every subject. Name the x and y columns.")
    return frame.to_numpy(float, na_value=np.nan)


def _with_the_rest(used: Columns, inputs: Inputs) -> list[str]:
    unused = [name for file in inputs.files for name in file.columns if used.get(name) is None]
    return list(dict.fromkeys([*used.names, *unused]))


def _nominal(source: Source, used: Columns, known: Columns, predictors: Block) -> list[str]:
    """A column of the file that is not in the fit is a likelier slip than a misspelling, and has another remedy."""
    allowed = Columns(list(dict.fromkeys([*used.names, *predictors.names])), used.where)
    try:
        return allowed.select(source.nominal or [], "nominal")
    except InputError:
        idle = [name for name in known.select(source.nominal or [], "nominal") if allowed.get(name) is None]
        raise InputError(f"nominal names {listing(idle)}, but the covariates do not. Add it to them.") from None


def _describer(inputs: Inputs, roles: Roles) -> Callable[[str], str]:
    """It keeps nothing of the files but their names and sizes."""
    files, views = " and ".join(file.path.name for file in inputs.files), list(filter(None, roles.covariates))
    sizes = inputs.main.n_rows, len(roles.responses.columns), sum(len(x.columns) for x in roles.covariates.values())
    rest = f" in the view{'s' * (len(views) > 1)} {' and '.join(views)}" if views else ""
    rest += f", weighted by {roles.design['weight_column']}" if "weight_column" in roles.design else ""

    def describe(item: str) -> str:
        counted = zip(sizes, ("subject", item, "covariate"), strict=True)
        return f"{files}: {', '.join(f'{size:,} {noun}' + 's' * (size != 1) for size, noun in counted)}{rest}"

    return describe
