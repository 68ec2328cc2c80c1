"""A value for each subject, to colour or to group by."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchgom._messages import InputError
from torchgom.encoding.labels import plain
from torchgom.encoding.scales import natural_order
from torchgom.model import GoM
from torchgom.plots.style import as_array

_FEW = 7
"""Up to this many distinct numbers are ordered groups, not a measurement."""


@dataclass(frozen=True)
class Variable:
    name: str
    values: np.ndarray
    """Measurements, or positions in `levels`. NaN is missing."""
    levels: list[str] | None = None
    ordered: bool = False

    def grouped(self, most: int) -> "Variable":
        """In at most `most` groups: a measurement in fifths, or categories with the rarest pooled."""
        known = ~np.isnan(self.values)
        values = np.full(len(known), np.nan)
        if self.levels is None:
            edges = np.unique(np.quantile(self.values[known], np.linspace(0, 1, 6)))
            values[known] = edges[1:-1].searchsorted(self.values[known])
            return Variable(self.name, values, [f"{low} to {high}" for low, high in pairwise(_distinct(edges))], True)
        codes = self.values[known].astype(int)
        counts = np.bincount(codes, minlength=len(self.levels))
        present = np.count_nonzero(counts)
        kept = np.sort(np.argsort(-counts, kind="stable")[: present if present <= most else most - 1])
        places = np.full(len(counts), len(kept))
        places[kept] = np.arange(len(kept))
        values[known] = places[codes]
        rest = [f"{present - len(kept):,} others"] if present > most else []
        return Variable(self.name, values, [self.levels[at] for at in kept] + rest, self.ordered and not rest)

    def at(self, rows: np.ndarray) -> "Variable":
        return replace(self, values=self.values[rows])


def for_subjects(model: GoM, given: Any, argument: str) -> Variable:
    """What a user passed as `argument`, with a value for each row of the model's memberships."""
    if isinstance(given, Variable):
        return given
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    given, n = by_id(model, given), len(model.memberships_)
    if isinstance(given, np.ndarray) and given.shape == (n, 1):
        given = given[:, 0]
    if (shape := np.shape(given)) != (n,):
        got = f"shape {shape}" if shape else repr(given)
        raise InputError(f"{argument} must hold a value for each of the {n:,} subjects, such as a column; got {got}.")
    return from_series(pd.Series(given))


def by_id(model: GoM, given: Any) -> Any:
    """A tensor as an array, and a Series or DataFrame in the order of the subjects, if its index holds their ids."""
    if isinstance(given, pd.Series | pd.DataFrame) and (ids := model.fitted.subjects.ids) is not None:
        has_ids = not ids.equals(given.index) and given.index.is_unique and ids.isin(given.index).all()
        return given.loc[ids] if has_ids else given
    return as_array(given) if isinstance(given, Tensor) else given


def from_series(series: pd.Series) -> Variable:
    name = "" if series.name is None else str(series.name)
    labels: Sequence[object]
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, labels, ordered = (
            series.cat.codes.to_numpy(),
            [*map(plain, series.cat.categories)],
            bool(series.cat.ordered),
        )
    elif (series := series.infer_objects()).dtype.kind in "iuf":
        values = series.to_numpy(float, na_value=np.nan)
        values = np.where(np.isfinite(values), values, np.nan)
        if pd.Series(values[:1000]).nunique() > _FEW or pd.Series(values).nunique() > _FEW:
            return Variable(name, values)
        codes, numbers = pd.factorize(values, sort=True)
        labels, ordered = _distinct(numbers), len(numbers) > 2
    else:
        positions, answers = pd.factorize(series)
        labels, ordered = natural_order(dict.fromkeys(map(plain, answers))), False
        places = {label: place for place, label in enumerate(labels)}
        codes = np.array([*(places[plain(answer)] for answer in answers), -1])[positions]
    return Variable(name, np.where(codes < 0, np.nan, codes), [str(label) for label in labels], ordered)


def _distinct(numbers: np.ndarray) -> list[str]:
    """The numbers, with as few digits as tell them apart."""
    for digits in range(3, 18):
        texts = [f"{x:.0f}" if 1000 <= abs(x) < 1e9 and digits < 9 else f"{x:.{digits}g}" for x in numbers.tolist()]
        if len(set(texts)) == len(texts):
            break
    return texts
