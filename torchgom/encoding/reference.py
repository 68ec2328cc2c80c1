"""Profiles from elsewhere, as `profiles` and `init` bring them, matched to the columns of a fit."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgom._messages import InputError, either, listing, warn
from torchgom.encoding.codebook import Columns
from torchgom.encoding.features import Features, are_numbered, match, warn_of_unnamed_alleles
from torchgom.encoding.labels import key
from torchgom.encoding.table import Table, is_anndata, is_pandas, is_sparse
from torchgom.files.column_names import ALLELE_COLUMNS, Note, notes_by_name


@dataclass(frozen=True)
class EarlierPrior:
    """What a fit with a prior on the memberships learned beside Θ, and the next need not learn again."""

    concentration: list[float]
    n_points: int | None
    """Of its quadrature, unless it ended with EP."""
    covariates: list[str]
    joint: bool
    """Whether it could take the joint likelihood of the responses and these covariates."""
    score_variances: list[list[float]]
    """(2, T): those of `ScoreLikelihood`."""


@dataclass(frozen=True)
class Reference:
    values: np.ndarray
    """(R, F), in the responses' own units."""
    rows: list[str] | None
    """Labelled as those of `item_probs_` are: `name`, or `name=level`."""
    names: list[str | None]
    prior: EarlierPrior | None = None
    notes: Mapping[str, Note] = field(default_factory=dict)
    """The rows' ids and alleles."""


def read_reference(given: Any, responses: Table, valid_range: tuple[float, float]) -> Reference:
    """`profiles`. A frame whose columns are the responses' own has a row for each profile, and is turned."""
    if isinstance(given, torch.nn.Module):
        raise InputError(
            'profiles takes a table, such as model.to_frames()["item_probs"]. To start from a model, use init.'
        )
    rows, names, notes = None, None, dict[str, Note]()
    given = given.to_df() if is_anndata(given) else given
    if is_pandas(given):
        given, notes = _without_alleles(_with_row_names(given.to_frame() if given.ndim == 1 else given))
        axes = [[str(label) for label in axis.to_flat_index()] for axis in given.axes]
        if responses.names and _n_found(axes[1], responses.names) > max(1, _n_found(axes[0], responses.names)):
            given, axes = given.T, axes[::-1]
        rows = None if _is_numbered(axes[0]) else axes[0]
        names = None if type(given.columns).__name__ == "RangeIndex" else axes[1]  # clusters are often named 0, 1, ...
    values = _numbers(given)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.size:
        raise InputError(f"profiles must be a matrix with a column for each profile; got shape {values.shape}.")

    for what, labels in (("rows", rows), ("columns", names)):
        if repeated := [label for label, times in Counter(labels or ()).items() if times > 1]:
            raise InputError(f"profiles has several {what} named {listing(repeated)}. Merge or rename them.")
    low, high = valid_range
    if len(bad := np.argwhere(~(np.isfinite(values) & (low <= values) & (values <= high)))):
        row, column = bad[0].tolist()
        wanted = "probabilities, from 0 to 1" if high == 1 else "finite numbers" + " that are not negative" * (low == 0)
        raise InputError(
            f"profiles must hold {wanted}, but has {values[row, column]:g} in row {rows[row] if rows else row!r} of "
            f"column {names[column] if names else column!r}. Correct it, or leave that row out."
        )
    return Reference(values, rows, [*names] if names else [None] * values.shape[1], notes=notes)


def _with_row_names(frame: Any) -> Any:
    """A first column of text names the rows, as in item_probs.csv, unless the index does."""
    is_text = frame.shape[1] > 1 and len(frame) and isinstance(frame.iat[0, 0], str)
    return frame.set_index(frame.columns[0]) if is_text and type(frame.index).__name__ == "RangeIndex" else frame


def _without_alleles(frame: Any) -> tuple[Any, dict[str, Note]]:
    """The frame without the columns in which item_probs.csv names the alleles, and the notes on its rows."""
    if ALLELE_COLUMNS[0] not in frame:
        return frame, dict(notes_by_name(frame))
    cells = frame.reindex(columns=ALLELE_COLUMNS).astype("string").fillna("").to_numpy().tolist()
    notes = {}
    for row, pair in zip(map(str, frame.index), cells, strict=True):
        counted, other = (cell.removesuffix(".0") for cell in pair)
        notes[row] = Note(id=row.removesuffix(f"_{counted}"), alleles=f"{counted}/{other}" if counted else "")
    return frame.drop(columns=ALLELE_COLUMNS, errors="ignore"), notes


def as_the_responses_have_it(reference: Reference, responses: Table, role: str) -> Reference:
    """With each gene or marker under the responses' name for it, and with the frequency of the allele that they count.

    Any other row gets a name that is none of theirs.
    """
    theirs, whose = Features.of(responses.names or [], responses.notes), (role, "the responses")
    ours = Features.of(reference.rows or [], reference.notes)
    if not (ours.names and theirs.names) or are_numbered(ours.names) or are_numbered(theirs.names):
        warn_of_unnamed_alleles(None, theirs.alleles, whose)
        return reference
    places, is_swapped, is_absent = match(ours, theirs, responses.n, whose)
    if is_absent.all():
        return reference
    rows = [f"{row} (unmatched)" if at < 0 else theirs.names[at] for row, at in zip(ours.names, places, strict=True)]
    return replace(reference, values=np.where(is_swapped[:, None], 1 - reference.values, reference.values), rows=rows)


def _numbers(given: Any) -> np.ndarray:
    if isinstance(given, Tensor):
        return given.detach().to_dense().cpu().double().numpy()
    try:
        if is_pandas(given):
            return given.to_numpy(float, na_value=np.nan)
        return np.array(given.toarray() if is_sparse(given) else given, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"profiles must be a DataFrame, an array or a tensor of numbers ({error}). In a DataFrame, make the "
            "features' names the index."
        ) from error


def _is_numbered(labels: list[str]) -> bool:
    return labels == [str(number) for number in range(len(labels))]


def _n_found(rows: list[str], names: list[str]) -> int:
    return len({column for column, _ in _places(rows, names).values()})


def _places(rows: list[str], names: list[str]) -> dict[int, tuple[int, str | None]]:
    """For each row that belongs to a column: that column, and any level. Letter case counts only where it must."""
    exact, spelt = {name: at for at, name in enumerate(names)}, set(rows)
    uses, row_uses = Counter(map(key, names)), Counter(map(key, rows))
    folded = {key(name): at for at, name in enumerate(names) if uses[key(name)] == 1 and name not in spelt}
    places: dict[int, tuple[int, str | None]] = {}
    for at, row in enumerate(rows):
        splits = [(row, None), *((row[:cut], row[cut + 1 :]) for cut, sign in enumerate(row) if sign == "=")]
        for name, level in splits:
            if name in exact or (key(name) in folded and row_uses[key(row)] == 1):
                places[at] = exact[name] if name in exact else folded[key(name)], level
                break
    return places


def in_common(responses: Table, reference: Reference, noun: str) -> Table:
    """The columns of the responses that the reference has too, with a note if either has others."""
    if responses.names is None or reference.rows is None or reference.rows == responses.names:
        return responses
    places = _places(reference.rows, responses.names)
    kept = sorted({column for column, _ in places.values()})
    if not kept and _is_numbered(responses.names):
        return responses
    if len(kept) < min(max(2, len(reference.names) - 1), responses.width):
        raise InputError(
            f"profiles and the responses have {len(kept)} {noun}s in common, which is too few. The rows of profiles "
            f"are {listing(reference.rows, 3)}, and the {noun}s are {listing(responses.names, 3)}. Name them alike."
        )
    n_unused, n_lacking = len(reference.rows) - len(places), responses.width - len(kept)
    if n_unused or n_lacking:
        lacking = listing((responses.names[at] for at in sorted(set(range(responses.width)) - set(kept))), 3)
        left_out = [f"{n_lacking:,} of the responses' {responses.width:,} ({lacking})"] * bool(n_lacking)
        left_out += [f"{n_unused:,} of the {len(reference.rows):,} rows of profiles"] * bool(n_unused)
        warn(f"The fit uses the {len(kept):,} {noun}s in common, and leaves out {' and '.join(left_out)}.")
    return responses.take_columns(kept) if n_lacking else responses


def matched(reference: Reference, columns: Columns, role: str) -> np.ndarray:
    """(D, F): a row for each column of the fit, by name or else by position. It is NaN where the reference has none."""
    labels, values = columns.labels(), reference.values
    if reference.rows == labels:
        return values
    places = _places(reference.rows or [], [columns.name(at) for at in range(columns.width)])
    is_named = columns.names is not None and not _is_numbered(columns.names)
    named = either("as a DataFrame or an AnnData", "in a file that names its columns")
    if not places and reference.rows and reference.rows[0].partition("=")[0] not in ("0", f"{columns.kind}_1"):
        theirs = listing(reference.rows, 3)
        if is_named:
            raise InputError(f"{role} has none of these {columns.kind}s, but {theirs}. Name them alike.")
        warn(
            f"The responses have no column names, so the rows of {role} ({theirs}) are matched by position. To match "
            f"by name, give the responses {named}."
        )
    if not places or (columns.names is None and len(places) < len(values)):
        if len(values) == columns.width and len(labels) == len(columns.used()):  # with rows for the columns set aside
            return values[columns.used()]
        if len(values) != len(labels):
            turned = " It looks transposed." if values.shape[1] == len(labels) else ""
            raise InputError(
                f"{role} must have {len(labels):,} rows, as item_probs_ will ({listing(labels, 3)}); got "
                f"{len(values):,}.{turned} To match by name, name its rows, and give the responses {named}."
            )
        return values

    by_column: dict[int, dict[object, np.ndarray]] = {}
    for row, (column, level) in places.items():
        by_column.setdefault(column, {})[key(1 if level is None else level)] = values[row]
    return np.array([row for at in columns.used() for row in _of_column(columns, at, by_column.get(at, {}), values[0])])


def _of_column(columns: Columns, column: int, rows: dict[object, np.ndarray], like: np.ndarray) -> list[np.ndarray]:
    """From the reference's `rows` for one item, by level. Levels that nobody gave here share their part out."""
    levels, unknown = [key(level) for level in columns.levels.get(column, [0, 1])], np.full_like(like, np.nan)
    if len(rows) == 1 and len(levels) == 2:
        first, second = (rows.get(level) for level in levels)
        return [second if second is not None else unknown if first is None else 1 - first]
    shares = np.array([rows.get(level, unknown) for level in levels])
    shares = shares / shares.sum(0).clip(min=1e-12)
    return list(shares[1:] if len(levels) == 2 else shares)
