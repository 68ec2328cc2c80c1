"""From what `fit` is given to observations and a codebook."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError, nearest, warn
from torchgom.encoding import scanning
from torchgom.encoding.codebook import Columns, View
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.features import Features
from torchgom.encoding.known import Origins
from torchgom.encoding.labels import Label, key, plain
from torchgom.encoding.linkage import warn_if_unlinked
from torchgom.encoding.observations import Observations, Part
from torchgom.encoding.reference import EarlierPrior
from torchgom.encoding.scanning import numeric, set_aside, undecided
from torchgom.encoding.table import Table, check_same_rows, is_pandas
from torchgom.linalg.subjects import Subjects, gather, together


@dataclass(frozen=True)
class Encoded:
    data: Observations
    items: Encoder
    covariates: Encoder | None
    """Present whenever covariates were given, even if all are set aside."""
    covariate_moments: Tensor | None
    """(2, W): the mean and variance of each covariate column, in the units of the fit."""
    ids: Any
    """The pandas index of the rows, if they came with one."""
    origins: Origins = field(default_factory=Origins)
    initial: Tensor | None = None
    earlier_prior: EarlierPrior | None = None
    """Θ (D, K) of an earlier fit to start from, and its prior if it had one."""

    def by_view(self, weights: Sequence[float]) -> dict[str, float]:
        """Name the weights of `Part.views`. A view whose columns were all set aside has none, and gets 0."""
        if self.covariates is None:
            return {}
        names = [view.name for view in self.covariates.columns.views] or list(self.covariates.views) or ["covariates"]
        return dict.fromkeys(names, 0.0) | dict(zip(self.covariates.views, weights, strict=True))

    def covariate_sds(self) -> list[float] | None:
        """In the covariates' own units."""
        if self.covariates is None or self.covariate_moments is None:
            return None
        return self.covariates.sds(self.covariate_moments[1])


def encode_tables(
    tables: list[Table],
    device: torch.device,
    *,
    noun: str,
    read_responses: Callable[[Table, Columns, Subjects, torch.dtype], tuple[Part, Encoder]],
    standardize: bool,
    sample_weight: Any = None,
    missing_values: Any = None,
    nominal: Any = None,
    sharded: bool = False,
) -> Encoded:
    """Check and encode the responses and, if there is a second table, the covariates.

    `noun` and `read_responses` are the response family's.
    """
    together(lambda: check_shapes(tables), sharded)
    blocks = [block for table in tables for block in (table, *table.views.values())]
    layouts = gather([(table.width, table.names, table.is_frame, table.is_sparse) for table in blocks], sharded)
    if any(other != layouts[0] for other in layouts) or len(set(gather(sample_weight is None, sharded))) > 1:
        raise InputError("Every process must pass the same columns, in the same order and the same kind of container.")
    dtype = torch.float64 if any(gather(any(table.is_float64 for table in tables), sharded)) else torch.float32
    subjects = weighted(Subjects(tables[0].n, device, sharded=sharded), sample_weight, tables[0], dtype)

    books = [
        Columns(kind, table.width, table.names, views=_views(table))
        for kind, table in zip((noun, "covariate"), tables, strict=False)
    ]
    for book, table in zip(books, tables, strict=True):
        book.refuse_repeated(table.names or [])
    features = Features.of(tables[0].names or [], tables[0].notes)
    books[0].ids, books[0].symbols, books[0].alleles = features.ids, features.symbols, features.alleles
    _declare_missing(books, missing_values)
    nominal = _as_list(nominal)
    if any(isinstance(name, bool) for name in nominal):
        raise InputError("nominal takes the names or positions of covariates, not a mask. Pass columns[mask].")
    if nominal and len(books) < 2:
        raise InputError("nominal names covariates, but no covariates were given.")
    categories = {_find(name, books[1:], "nominal")[0][1] for name in nominal}

    responses, items = read_responses(tables[0], books[0], subjects, dtype)
    warn_if_unlinked(responses, items, tables[0].index, has_covariates=len(tables) > 1)
    if len(tables) == 1:
        return Encoded(Observations(responses, None), items, None, None, tables[0].index)
    covariates, encoder, moments = read_measurements(tables[1], books[1], subjects, dtype, categories, standardize)
    ids = tables[1].index if tables[0].index is None else tables[0].index
    return Encoded(Observations(responses, covariates), items, encoder, moments, ids)


def check_shapes(tables: list[Table]) -> None:
    if not tables[0].n or not tables[0].width:
        raise InputError(f"responses is empty: it has {tables[0].n} rows and {tables[0].width} columns.")
    for table in tables[1:]:
        check_same_rows(tables[0], table, "covariates")


def _views(table: Table) -> list[View]:
    if empty := [name for name, own in table.views.items() if not own.width]:
        raise InputError(f"The view {empty[0]!r} is None or has no columns. Leave it out of covariates.")
    stops = accumulate(own.width for own in table.views.values())
    pairs = zip(table.views.items(), stops, strict=True)
    return [View(name, stop - own.width, stop, own.names) for (name, own), stop in pairs]


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _find(name: object, books: list[Columns], option: str) -> list[tuple[Columns, int]]:
    """The columns with this name. A number that is no name is a position in the first table."""
    everything = [(book, column) for book in books for column in range(book.width)]
    for same in (str, key):
        if matches := [(book, column) for book, column in everything if same(book.name(column)) == same(name)]:
            return matches
    if isinstance(name, Integral) and 0 <= int(name) < books[0].width:
        return [(books[0], int(name))]
    known = (book.name(column) for book, column in everything)
    raise InputError(f"{option} names the unknown column {name!r}. {nearest(name, known)}")


def _declare_missing(books: list[Columns], missing_values: Any) -> None:
    def codes(values: Any) -> list[Label]:
        return [plain(value) for value in _as_list(values) if str(value) not in ("None", "nan", "<NA>", "NaT")]

    if is_pandas(missing_values) and missing_values.index.dtype.kind not in "iu":
        missing_values = missing_values.to_dict()
    if not isinstance(missing_values, Mapping):
        for book in books:
            book.missing_everywhere = codes(missing_values)
        return
    for name, values in missing_values.items():
        for book, column in _find(name, books, "missing_values"):
            book.missing[column] = codes(values)


def read_measurements(
    given: Table, columns: Columns, subjects: Subjects, dtype: torch.dtype, nominal: set[int], standardize: bool
) -> tuple[Part | None, Encoder, Tensor | None]:
    """Columns of any real numbers, as covariates are: those in use, their encoder, and their means and variances."""
    table = numeric(given, columns, nominal, subjects)
    numbers = scanning.as_numbers(table, columns, subjects)
    ranges = scanning.ranges(numbers, columns, check_whole=bool(nominal))
    set_aside(columns, ranges, ranges.low == ranges.high)
    coded = torch.zeros_like(ranges.gaps)
    coded[list(nominal)] = True
    scanning.learn_codes(numbers, columns, ranges, coded & undecided(columns, coded))
    scanning.warn_of_undeclared_codes(columns, numbers, ranges)
    encoder = Encoder(columns, subjects.device)
    if not encoder.n_cols:
        return None, encoder, None

    gaps, size = bool(ranges.gaps[encoder.source].any()), torch.maximum(-ranges.low, ranges.high)[encoder.source]
    smallest, largest = torch.stack(torch.aminmax(size)).tolist()
    precise = torch.float64 if largest > 1e12 or smallest < 1e-12 else numbers.dtype
    count, mean, variance = scanning.encoded(table, encoder, subjects, precise).moments(gaps)
    _warn_of_wild_values(encoder, ranges, count, mean, variance)
    if standardize:
        # A nominal covariate's indicators share one scale, so that a rare level does not become an outlier.
        scale = encoder.groups.sum(variance)[encoder.group].sqrt()
        scale = torch.where(scale > 0, scale, 1)
        columns.centres, columns.scales = mean.tolist(), scale.tolist()
        encoder, mean, variance = Encoder(columns, subjects.device), 0 * mean, variance / scale.square()
    elif largest > torch.finfo(dtype).max ** 0.2:
        raise InputError(f"Covariates as large as {largest:.1e} overflow. Rescale them or set standardize=True.")
    matrix = scanning.encoded(table, encoder, subjects, dtype).resident()
    matrix.known_moments = count, mean, variance
    part = Part(matrix, encoder.groups, gaps, True, views=tuple(encoder.views.values()))
    return part, encoder, torch.stack([mean, variance])


def _warn_of_wild_values(
    encoder: Encoder, ranges: scanning.Ranges, count: Tensor, mean: Tensor, variance: Tensor
) -> None:
    low, high = ranges.low[encoder.source], ranges.high[encoder.source]
    farthest = torch.where(high - mean > mean - low, high, low)
    share = (farthest - mean).square() / (variance * (count - 1))
    wild = (
        (share > 0.8)
        & (share < 1.001)
        & (variance > 0)
        & (count >= 20)
        & undecided(encoder.columns, ranges.gaps)[encoder.source]
    )
    for place in wild.nonzero()[:5, 0].tolist():
        warn(
            f"The {encoder.columns.kind} {encoder.columns.name(int(encoder.source[place]))!r} has an extreme value, "
            f"{float(farthest[place]):g}, that makes up most of its variance. Such an outlier can become a profile of "
            "its own. Correct it, declare it in missing_values, or clip or log-transform the column."
        )


def weighted(subjects: Subjects, sample_weight: Any, responses: Table, dtype: torch.dtype) -> Subjects:
    """Only the ratios of weights matter. If they are those of small whole numbers, they count repeated rows."""
    if sample_weight is None:
        return subjects
    weights = together(lambda: _checked(sample_weight, responses), subjects.sharded).to(subjects.device)
    least = -subjects.all_max(-torch.where(weights > 0, weights, torch.inf).amin())
    if not bool(least.isfinite()):
        raise InputError("sample_weight is zero for every subject. Give at least some a positive weight.")
    ratios = weights / least
    largest, departure = subjects.all_max(torch.stack([ratios, (ratios - 1).abs()]).amax(1)).tolist()
    if departure < 1e-9:
        return subjects
    for smallest in range(1, 6) if largest <= tuning.MOST_REPEATS else ():
        counts = smallest * ratios
        if float(subjects.all_max((counts - counts.round()).abs().amax())) < 1e-6 * largest:
            return subjects.weighted(counts.round().to(dtype), None)
    total, counted = subjects.all_sum(torch.stack([weights.sum(), (weights > 0).sum()]))
    return subjects.times((weights * counted / total).to(dtype))


def _checked(sample_weight: Any, responses: Table) -> Tensor:
    given: Any = sample_weight.detach().double().cpu() if isinstance(sample_weight, Tensor) else sample_weight
    try:
        values = given.to_numpy(float, na_value=np.nan) if is_pandas(given) else np.asarray(given).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"sample_weight must hold numbers: {error}.") from error
    if values.shape not in ((responses.n,), (responses.n, 1)):
        raise InputError(
            f"sample_weight must have one number for each of the {responses.n:,} subjects; got shape {values.shape}."
        )
    values = values.reshape(-1).copy()
    check_same_rows(responses, Table(values[:, None], None, given.index if is_pandas(given) else None), "sample_weight")
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        raise InputError(
            f"sample_weight must be finite and not negative, but {len(bad):,} weights are missing, infinite or "
            f"negative, first {values[bad[0]]} in row {bad[0]} (counting from 0). Use 0 to leave a subject out."
        )
    return torch.from_numpy(values)
