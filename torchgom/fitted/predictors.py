"""From a user's predictors to the columns of a regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgom._messages import InputError, either, listing, nearest, warn
from torchgom.encoding.codebook import Columns
from torchgom.encoding.labels import Label, is_missing_code, key, plain
from torchgom.encoding.scales import natural_order
from torchgom.encoding.table import Table, as_table, check_same_rows, is_pandas
from torchgom.linalg.subjects import Subjects, gather, together

_MOST_TERMS = 300
_FAR = 4
"""Standard deviations of the other values beyond which 99 or -9 is suspected of meaning missing."""


@dataclass(frozen=True)
class Predictors:
    names: list[str]
    """`name`, or `name=level` for a level that is compared with the first."""
    values: Tensor
    """(N, 1 + P): ones, then the terms, centred and scaled."""
    scales: Tensor
    """(P,): each term's standard deviation."""
    weights: Tensor
    """(N,): zero for a subject who lacks a predictor or has no weight."""
    steps: dict[str, float]
    """The standard deviation of each predictor that is not just 0 or 1, by which a plot can compare their effects."""


def read_predictors(
    given: Any, responses: Table, covariates: Any, codebook: Columns | None, subjects: Subjects
) -> Predictors:
    """A predictor that was a covariate keeps the missing codes that it had there, and stays nominal."""
    columns = together(lambda: _columns(given, responses, covariates, codebook), subjects.sharded)
    counted = subjects.weigh(subjects.zeros(subjects.n) + 1)
    complete = np.all([column.notna().to_numpy() for column in columns.values()], axis=0)
    weights = counted * counted.new_tensor(complete)
    terms: dict[str, np.ndarray] = {}
    used = (weights > 0).cpu().numpy()
    n_used, n_counted = subjects.all_sum(torch.stack([weights > 0, counted > 0]).sum(1)).tolist()
    if not n_used:
        raise InputError("No subject has both a response and every predictor. Leave out the predictors that are empty.")
    for name, column in columns.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            _, *others = _levels(name, column[used], subjects.sharded)
            terms |= {f"{name}={level}": (column == level).to_numpy(float) for level in others}
        else:
            terms[name] = column.fillna(0).to_numpy()
            _warn_of_codes(name, terms[name][used])
    if len(terms) > _MOST_TERMS or len(terms) + 1 >= n_used:
        raise InputError(
            f"The predictors make {len(terms):,} terms, for {n_used:,} subjects; there must be fewer terms than "
            f"subjects, and at most {_MOST_TERMS}. Choose fewer predictors, or group their levels."
        )
    if n_used < n_counted:
        warn(f"{n_counted - n_used:,} of {n_counted:,} subjects lack a predictor, and are left out of the effects.")
    values, scales = _standardised(weights.new_tensor(np.column_stack([*terms.values()])), [*terms], weights, subjects)
    n_other = subjects.all_sum(weights.new_tensor([(~np.isin(term[used], (0, 1))).sum() for term in terms.values()]))
    steps = {name: scale for name, scale, n in zip(terms, scales.tolist(), n_other.tolist(), strict=True) if n}
    return Predictors([*terms], values, scales, weights, steps)


def _columns(given: Any, responses: Table, covariates: Any, codebook: Columns | None) -> dict[str, pd.Series]:
    """Each as float64, or as a Categorical of plain labels."""
    frame = _frame(given, covariates)
    if not frame.shape[1]:
        raise InputError("predictors has no columns. Give at least one.")
    check_same_rows(responses, Table(frame, None, frame.index), "predictors")
    places = {name: at for at, name in enumerate(codebook.names or [])} if codebook else {}
    columns = {}
    for name, column in frame.items():
        column, nominal = column.infer_objects(), False
        if codebook is not None and name in places:
            codes = {key(code) for code in codebook.missing_codes(places[name])}
            column = (
                column.mask(column.isin([x for x in column.dropna().unique() if key(x) in codes])) if codes else column
            )
            nominal = len(codebook.levels.get(places[name], [])) > 2
        columns[name] = _numbers_or_levels(name, column, nominal)
    return columns


def _frame(given: Any, covariates: Any) -> pd.DataFrame:
    names = [given] if isinstance(given, str) else given
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        views = covariates.values() if isinstance(covariates, Mapping) else [covariates]
        known = {str(name): x for view in views if isinstance(view, pd.DataFrame) for name, x in view.items()}
        if all(name in known for name in names):
            return pd.DataFrame({name: known[name] for name in names})
        if len(set(names)) == len(names):  # otherwise they are one predictor's values
            absent = next(name for name in names if name not in known)
            hint = f" {nearest(absent, known)}" if known else ""
            raise InputError(f"The covariates have no column {absent!r}.{hint} Pass other predictors as a DataFrame.")
    if isinstance(given, Mapping):
        try:
            given = pd.DataFrame({name: x.detach().cpu() if isinstance(x, Tensor) else x for name, x in given.items()})
        except ValueError as error:
            raise InputError(f"predictors must map each name to a value for each subject: {error}.") from error
    if isinstance(given, pd.Categorical) or (isinstance(given, pd.Series) and given.name is None):
        given = pd.Series(given, name="predictor_1")
    if not is_pandas(given) and np.ndim(given) == 1:
        given = (given if isinstance(given, Tensor | np.ndarray) else np.array(given, object)).reshape(-1, 1)
    table = as_table(given.to_frame() if isinstance(given, pd.Series) else given, "predictors")
    frame = table.values if table.is_frame else pd.DataFrame(table.block(slice(None), torch.device("cpu")).double())
    return frame.set_axis(table.names or [f"predictor_{at + 1}" for at in range(table.width)], axis=1)


def _numbers_or_levels(name: str, column: pd.Series, nominal: bool) -> pd.Series:
    if column.dtype.kind in "mMc":
        raise InputError(f"The predictor {name!r} has dtype {column.dtype}. Turn it into real numbers, such as years.")
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if not (declared or nominal) and (
        column.dtype.kind in "biuf" or column.dropna().infer_objects().dtype.kind in "biuf"
    ):
        numbers = pd.Series(column.to_numpy(float, na_value=np.nan))
        if np.isinf(numbers).any():
            raise InputError(f"The predictor {name!r} holds infinite values. Replace them, or write NaN for missing.")
        return numbers
    codes, uniques = (column.cat.codes.to_numpy(), column.cat.categories) if declared else pd.factorize(column)
    spelling: dict[object, Label] = {}
    labels = [spelling.setdefault(key(label), plain(label)) for label in uniques]
    levels = [label for label in spelling.values() if label != ""]
    places = np.array([*(levels.index(label) if label != "" else -1 for label in labels[: 10 * _MOST_TERMS]), -1])
    if len(labels) >= len(places):
        raise InputError(f"The predictor {name!r} has {len(labels):,} different values, like an id. Leave it out.")
    return pd.Series(pd.Categorical.from_codes(places[codes], pd.Index(levels, dtype=object), ordered=declared))


def _levels(name: str, column: pd.Series, sharded: bool) -> list[Label]:
    """Those that occur: in a Categorical's own order, and otherwise in their natural one."""
    own = column.cat.categories.tolist(), column.unique().tolist()
    declared, present = ([x for part in parts for x in part] for parts in zip(*gather(own, sharded), strict=True))
    levels = [level for level in dict.fromkeys(declared) if level in present]
    if len(levels) < 2:
        raise InputError(f"The predictor {name!r} is the same for all the subjects used. Leave it out.")
    if len(levels) > 20 and sum(isinstance(key(level), float) and isinstance(level, str) for level in levels) > 20:
        words = [level for level in levels if not isinstance(key(level), float)]
        among = f", among them {listing(words, 3)}" if words else ""
        in_file = "Declare the words in --data.missing_values" if words else "Store it as numbers in the file"
        remedy = either("Convert it with pandas.to_numeric", in_file)
        raise InputError(f"The predictor {name!r} holds numbers as text{among}. {remedy}.")
    return levels if column.cat.ordered else natural_order(levels)


def _warn_of_codes(name: str, values: np.ndarray) -> None:
    for end in {values.min(), values.max()} if len(values) else ():
        rest = values[values != end]
        if is_missing_code(float(end)) and len(rest) and 0 < _FAR * rest.std() < np.abs(rest - end).min():
            warn(f"{end:g} in the predictor {name!r} lies far from its other values. If it means missing, write NaN.")


def _standardised(terms: Tensor, names: list[str], weights: Tensor, subjects: Subjects) -> tuple[Tensor, Tensor]:
    shares = weights / subjects.all_sum(weights.sum())
    means = subjects.all_sum(shares @ terms)
    terms = terms - means
    covariance = subjects.all_sum((terms.T * shares) @ terms)
    scales = covariance.diagonal().sqrt()
    if constant := [name for name, flat in zip(names, (scales <= 1e-12 * means.abs()).tolist(), strict=True) if flat]:
        raise InputError(f"The predictor {constant[0]!r} is the same for all the subjects used. Leave it out.")
    values, vectors = torch.linalg.eigh(covariance / scales.outer(scales))
    if values[0] < 1e-10:
        tied = [name for name, size in zip(names, vectors[:, 0].abs().tolist(), strict=True) if size > 1e-3]
        raise InputError(f"The predictors {listing(tied)} determine one another. Leave one of them out.")
    return torch.cat([torch.ones_like(terms[:, :1]), terms / scales], dim=1), scales
