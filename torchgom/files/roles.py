"""Opening the files that a `Source` names, and finding the id, the responses, the covariates and the rest in them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import combinations
from typing import Any

import pandas as pd

from torchgom._messages import InputError, listing, nearest, warn
from torchgom.files.arrays import ArrayContents
from torchgom.files.column_names import as_written, name_key
from torchgom.files.column_selection import AbsentColumnsError, Block, Columns, Offer, Wanted
from torchgom.files.contents import Contents, FrameContents
from torchgom.files.formats import open_file
from torchgom.files.long_format import warn_if_long
from torchgom.files.reshaping import Expected
from torchgom.files.source import NeedsOptionError, Options, Source, ViewSource

_OPTIONS = [option.name for option in fields(Options)]
_IDS_EXAMINED, _COLUMNS_EXAMINED = 1000, 50


@dataclass(frozen=True)
class Inputs:
    """`main` has a row for each subject. Where there are only covariates, it is one of the other files."""

    main: Contents
    second: Contents | None = None
    """The file at `covariates_path`."""
    views: dict[str, Contents] = field(default_factory=dict)
    """The files of the views that have their own."""

    @property
    def files(self) -> list[Contents]:
        return list(dict.fromkeys(filter(None, [self.main, self.second, *self.views.values()])))

    @property
    def has_responses(self) -> bool:
        return self.main is not self.second and self.main not in self.views.values()


def open_main(path: str, source: Source, id_column: str | None, expected: Expected) -> Contents:
    main = open_file(path, Options(**{name: getattr(source, name) for name in _OPTIONS}), id_column, expected)
    if isinstance(main, FrameContents) and source.long is None:
        warn_if_long(main.table)
    return main


def open_inputs(main: Contents | None, source: Source, id_column: str | None) -> Inputs:
    """`main`, with the source's further files."""
    id_column = id_column or (main.id_column if main else None)
    row_names = main.row_names(slice(_IDS_EXAMINED)) if main and id_column is None else None
    id_column = id_column if row_names is None else row_names.name
    second = None
    if source.covariates_path is not None:
        second = _open_further(source.covariates_path, source.covariates_options or {}, id_column, "covariates_options")
    views = {
        name: _open_further(view.path, view.options, id_column, f"the view {name!r}")
        for name, view in source.views.items()
        if view.path is not None
    }
    for further in filter(None, [second, *views.values()]) if row_names is not None else ():
        further.id_column = further.id_column or _column_of(row_names, further)
    return Inputs(main or second or next(iter(views.values())), second, views)


def _column_of(row_names: pd.Index, further: Contents) -> str | None:
    """The column of a table that holds the main file's row names: by their name, or else by some that are text."""
    if isinstance(further, ArrayContents) or further.row_names(slice(1)) is not None:
        return None
    if named := Columns.of(further).get(row_names.name or "id"):
        return named
    words = {name for name in row_names if isinstance(name, str) and not name.isdigit()}
    table = further.take(further.columns[:_COLUMNS_EXAMINED], slice(None))
    holders = [name for name, column in table.items() if column.dtype.kind == "O" and column.isin(words).any()]
    return next((name for name in holders if table[name].dropna().is_unique), None)


def _open_further(path: str, options: Mapping[str, Any], id_column: str | None, where: str) -> Contents:
    for name in options.keys() - _OPTIONS:
        raise InputError(f"There is no option {name!r} in {where}. {nearest(name, _OPTIONS)}")
    try:
        return open_file(path, Options(**options), id_column)
    except NeedsOptionError as error:
        raise InputError(f"{error} For this file, options go in {where}.") from None


@dataclass(frozen=True)
class FittedColumns:
    """What a fitted model looks for in a new file. Its covariates are keyed by view, or by None if it has no views."""

    items: Wanted
    covariates: dict[str | None, Wanted]
    needs_covariates: bool = True
    id_column: str | None = None
    options: dict[str, str] = field(default_factory=dict)
    """For each of its columns that is an option of a select-all question, that question."""
    are_features: bool = False
    """Whether its items are genes or markers, which it finds for itself among all that the file has."""

    @property
    def expected(self) -> Expected:
        return Expected(self.items.names or [], list(self.options), list(dict.fromkeys(self.options.values())))


@dataclass(frozen=True)
class Roles:
    """`responses` is empty for subjects who are scored from covariates alone, and so is a view that they lack."""

    id_column: str | None
    responses: Block
    covariates: dict[str | None, Block]
    predictors: Block
    coordinates: Block
    design: dict[str, str]
    """The weight, strata and cluster columns that were given, by option."""
    groups: dict[str, Block]
    """The label and batch columns likewise. They may be in either file."""


def assign_roles(source: Source, inputs: Inputs, fitted: FittedColumns | None) -> Roles:
    """Resolve the source's selections, or look for a fitted model's columns in their place."""
    main, columns = inputs.main, Columns.of(inputs.main)
    id_column = _id_column(source, main, fitted)
    offer = Offer(main, inputs.second, source.id_column or id_column)
    design = {
        option: columns.one(name, option)
        for option in ("weight_column", "strata_column", "cluster_column")
        if (name := getattr(source, option)) is not None
    }
    groups = {
        option: offer.block([offer.columns.one(name, option)], None, option)
        for option in ("label_column", "batch_column")
        if (name := getattr(source, option)) is not None
    }
    predictors = offer.select(source.predictors or [], "predictors")
    coordinates = offer.select(source.coordinates or offer.columns.group("spatial")[:2], "coordinates")
    if source.coordinates and len(coordinates.columns) not in (2, 3):
        raise InputError(f"coordinates must be two columns, an x and a y; got {listing(coordinates.columns)}.")
    try:
        covariates = _covariates(source, inputs, offer, source.id_column or id_column, fitted, groups)
    except AbsentColumnsError:
        if fitted is None or fitted.needs_covariates:
            raise
        covariates = {}

    single = {"id_column": id_column, "weight_column": design.get("weight_column")}
    apart = {option: [name] for option, name in single.items() if name is not None}
    apart["covariates"] = [name for block in covariates.values() for name in block.own]
    beside = {"predictors": predictors.own, "coordinates": coordinates.own} | {
        option: [name] for option, name in design.items()
    }
    beside |= {option: block.own for option, block in groups.items()}
    taken = {name for names in (apart | beside).values() for name in names}
    if not inputs.has_responses:
        chosen = []
    elif source.responses is not None and not (fitted and fitted.items.names and main.is_named and source.responses):
        chosen = columns.select(source.responses, "responses")
    else:
        chosen = [name for name in main.measured if name not in taken]
        if not fitted:
            chosen = _without_repeated(chosen, main)
            main.warn_of_left_out(but=taken)
    if chosen and fitted and fitted.are_features and fitted.items.names and main.is_named:
        offered = {*chosen, *fitted.items.names}  # a fit may have used what is left out by default
        chosen = [name for name in main.columns if name in offered]
        responses = Block(chosen, chosen)
    elif chosen or (fitted and not covariates):
        responses = Offer(main).block(chosen, fitted.items if fitted else None, "items")
    elif fitted:
        responses = Block([], [])
    else:
        raise InputError(f"No column of {main.path.name} is left as a response. Name them with responses.")

    _refuse_two_roles({"responses": responses.columns} | apart)
    for option, names in beside.items():
        _refuse_two_roles({"responses": responses.columns, option: names})
    return Roles(id_column, responses, covariates, predictors, coordinates, design, groups)


def _without_repeated(names: list[str], main: Contents) -> list[str]:
    uses = Counter(map(as_written, names))
    if repeated := [name for name, count in uses.items() if count > 1]:
        warn(
            f"{main.path.name} has more than one column named {listing(repeated)}. They are left out of the responses; "
            "to use them, give each its own name."
        )
    return [name for name in names if uses[as_written(name)] == 1]


def _id_column(source: Source, main: Contents, fitted: FittedColumns | None) -> str | None:
    """The one named, or the model's if the file has it, or the file's own. None stands for the row names."""
    columns, row_names = Columns.of(main), main.row_names(slice(0, 1))
    name = source.id_column or (fitted.id_column if fitted else None)
    is_row_names = name and row_names is not None and name_key(row_names.name or "id") == name_key(name)
    if is_row_names and (main.other_ids is not None or columns.get(str(name)) is None):
        return None
    if name and columns.get(name) is None:
        name = source.id_column
    return main.id_column if name is None else columns.one(name, "id_column")


def _covariates(
    source: Source,
    inputs: Inputs,
    offer: Offer,
    id_column: str | None,
    fitted: FittedColumns | None,
    groups: dict[str, Block],
) -> dict[str | None, Block]:
    wanted = fitted.covariates if fitted else {}
    if fitted and not wanted:
        return {}
    views = source.views
    if not views and not wanted.keys() - {None}:
        default = offer.whole_file if inputs.second else inputs.main.groups.get("covariates", [])
        default = [name for name in default if all(name not in block.columns for block in groups.values())]
        given = None if isinstance(source.covariates, dict) else source.covariates
        chosen = default if given is None else offer.columns.select(given, "covariates")
        block = offer.block(chosen, wanted.get(None), "covariates")
        return {None: block} if block.columns else {}
    if fitted and (unknown := [name for name in views if name not in wanted]):
        known = listing(filter(None, wanted))
        raise InputError(f"The model has no view {listing(unknown)}: {f'it has {known}' if known else 'it has none'}.")

    blocks: dict[str | None, Block] = {}
    for name in filter(None, wanted or views):
        own = Offer(inputs.main, inputs.views[name], id_column) if name in inputs.views else offer
        blocks[name] = _view(name, views.get(name), own, wanted)
    return blocks


def _view(name: str, view: ViewSource | None, offer: Offer, wanted: dict[str | None, Wanted]) -> Block:
    """A model's view that the source does not mention is looked for by its columns' names, or as covariates_path."""
    what = f"columns of the view {name!r}"
    if view is None:
        only_fit = [key for key, other in wanted.items() if other.width == len(offer.whole_file)] == [name]
        chosen = offer.whole_file if only_fit else offer.columns.group(name)
    elif view.columns is not None:
        chosen = offer.columns.select(view.columns, f"the view {name!r}")
    elif view.path is not None:
        chosen = offer.whole_file
    elif wanted:
        return Block([], [])
    else:
        raise InputError(f"The view {name!r} is empty. Give it columns or a file, or leave it out.")
    try:
        block = offer.block(chosen, wanted.get(name), what)
    except AbsentColumnsError as error:
        raise AbsentColumnsError(
            f"{error} Give the view's file as --data.covariates '{{{name}: FILE}}', or null if these subjects lack it."
        ) from None
    if not wanted and block.joined and not offer.holder.is_named:
        return replace(block, names=[column.replace("column", name, 1) for column in block.columns])
    return block


def _refuse_two_roles(roles: dict[str, list[str]]) -> None:
    for (first, ours), (last, theirs) in combinations(roles.items(), 2):
        if shared := set(ours) & set(theirs):
            raise InputError(
                f"{listing(name for name in ours if name in shared)} cannot be in both {first} and {last}. "
                "Give each column one role."
            )
