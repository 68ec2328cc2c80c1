"""Which of a file's columns are the id, the weight, the responses and the covariates."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from torchgom._messages import InputError, listing
from torchgom.files.arrays import ArrayContents
from torchgom.files.column_selection import Columns
from torchgom.files.contents import Contents, name_key
from torchgom.files.source import Code, Source


class NoIdColumnError(InputError):
    """The file has no column of the name that `id_column` gives."""


@dataclass(frozen=True)
class Roles:
    """Columns as the files spell them. The covariates are the second file's, or failing that the main file's."""

    id_column: str | None
    second_id_column: str | None
    weight_column: str | None
    responses: list[str]
    covariates: list[str]
    joined: list[str]


def assign_roles(
    source: Source,
    main: Contents,
    second: Contents | None,
    items: Sequence[str] | None,
    covariate_names: Sequence[str] | None,
) -> Roles:
    """Resolve the source's selections, or take a fitted model's `items` and `covariate_names` in their place."""
    columns = _columns(main)
    id_column = main.id_column if source.id_column is None else _id_column(source.id_column, main, columns)
    second_id = None
    if second is not None:
        wanted = source.id_column or id_column
        second_id = (_columns(second).get(wanted) if wanted else None) or second.id_column
    weight = None if source.weight_column is None else columns.one(source.weight_column, "weight_column")
    covariates, joined = _covariates(source, main, second, second_id, covariate_names)
    own = [name for name in covariates if name not in set(joined)] if joined else covariates

    others = {id_column, weight, *own}
    if source.responses is not None and (items is None or _is_unnamed(main)):
        responses = columns.select(source.responses, "responses")
    else:
        responses = [name for name in main.measured if name not in others]
    if items is not None:
        responses = (
            _by_position(responses, items, "items", main) if _is_unnamed(main) else columns.fitted(items, "items")
        )
    if not responses:
        raise InputError(f"No column of {main.path.name} is left as a response. Name them with responses.")

    roles: dict[str, Sequence[str | None]] = {
        "id_column": [id_column],
        "weight_column": [weight],
        "responses": responses,
        "covariates": own,
    }
    for (first, ours), (last, theirs) in combinations(roles.items(), 2):
        if shared := (set(ours) & set(theirs)) - {None}:
            raise InputError(
                f"{listing(name for name in ours if name in shared)} cannot be in both {first} and {last}. "
                "Give each column one role."
            )
    return Roles(id_column, second_id, weight, responses, covariates, joined)


def missing_codes(
    declared: list[Code] | dict[str, list[Code] | Code] | Code | None,
    used: Columns,
    known: Columns,
    value_labels: dict[str, dict[Any, str]],
) -> list[Code] | dict[str, list[Code]] | None:
    """The declared codes by column in use, or one list for all. A code brings its label along, and a label its code."""
    if declared is None:
        return None
    if not isinstance(declared, dict):
        if not value_labels.keys() & used.names:
            return _listed(declared)
        declared = {"*": declared}
    by_column: dict[str, list[Code]] = {}
    for selection, codes in declared.items():
        for name in filter(None, map(used.get, known.select(str(selection), "missing_values"))):
            by_column.setdefault(name, []).extend(_listed(codes))
    for name, codes in by_column.items():
        keys = set(map(_code_key, codes))
        for pair in value_labels.get(name, {}).items():
            if keys & set(map(_code_key, pair)):
                codes.extend(pair)
    return {name: list(dict.fromkeys(codes)) for name, codes in by_column.items()}


def _listed(codes: list[Code] | Code) -> list[Code]:
    if isinstance(codes, str) and re.fullmatch(r"-?\d+( *, *-?\d+)+", codes):
        return [int(code) for code in codes.split(",")]
    listed = list(codes) if isinstance(codes, list | tuple) else [codes]
    if any(isinstance(code, bool) for code in listed):
        raise InputError(f"missing_values was read as {listed}. Put quotes around a word such as 'no' or 'true'.")
    return listed


def _code_key(code: Code) -> str:
    return name_key(code).removesuffix(".0")


def _columns(contents: Contents) -> Columns:
    return Columns(contents.columns, contents.path.name, contents.groups if isinstance(contents, ArrayContents) else {})


def _is_unnamed(contents: Contents) -> bool:
    return isinstance(contents, ArrayContents) and not contents.is_named


def _id_column(name: str, main: Contents, columns: Columns) -> str | None:
    """None stands for row names that go by that name."""
    row_names = main.row_names(slice(0, 1))
    if columns.get(name) is None and row_names is not None and name_key(row_names.name or "id") == name_key(name):
        return None
    try:
        return columns.one(name, "id_column")
    except InputError as error:
        raise NoIdColumnError(*error.args) from None


def _covariates(
    source: Source, main: Contents, second: Contents | None, second_id: str | None, fitted: Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """All the covariates, and those of them that come from the second file."""
    groups = main.groups if isinstance(main, ArrayContents) else {}
    if second is None:
        columns, offered, default = _columns(main), [], groups.get("covariates", [])
    else:
        offered = [name for name in second.columns if name != second_id]
        default = [name for name in second.measured if name != second_id]
        keys = set(map(name_key, offered))
        rest = [name for name in main.columns if name_key(name) not in keys]
        groups = groups | (second.groups if isinstance(second, ArrayContents) else {})
        columns = Columns([*offered, *rest], f"{second.path.name} or {main.path.name}", groups)
    chosen = default if source.covariates is None else columns.select(source.covariates, "covariates")
    if fitted is not None:
        holder = second or main
        by_position = fitted and _is_unnamed(holder) and (chosen or not all(map(columns.get, fitted)))
        chosen = (
            _by_position(chosen, fitted, "covariates", holder) if by_position else columns.fitted(fitted, "covariates")
        )
    in_second = set(offered)
    return chosen, [name for name in chosen if name in in_second]


def _by_position(chosen: list[str], fitted: Sequence[str], what: str, contents: Contents) -> list[str]:
    """An array's columns have no names to match, so there must be as many as the model has."""
    if len(chosen) == len(fitted):
        return chosen
    if set(fitted) <= set(contents.columns):
        return list(fitted)
    raise InputError(
        f"The model has {len(fitted):,} {what}, but {contents.path.name} gives {len(chosen):,} columns for them. "
        "Its columns have no names, so give the model's, in the same order."
    )
