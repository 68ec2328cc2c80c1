"""`GoM` as a scikit-learn transformer."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchgom._messages import InputError, nearest
from torchgom.encoding.table import Table, as_table
from torchgom.families import FAMILIES
from torchgom.model import GoM

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torchgom.sklearn needs scikit-learn 1.6 or later. Install it with: pip install 'torchgom[sklearn]'"
    ) from error

__all__ = ["GoMTransformer"]


class GoMTransformer(TransformerMixin, BaseEstimator):
    """Turns a table of responses and covariates into memberships, with a column for each profile.

    Parameters
    ----------
    covariates
        The columns of X that are covariates: names, positions, a slice or a boolean mask. The rest are responses.
        A dictionary of such selections names several views.
    missing_values, nominal
        As for `GoM.fit`. Positions in `nominal` count among the covariates.
    profiles, init
        As for `GoM.fit`.
    labels, batch
        Each is the name or position of a column of X, which is then no response. `transform` reads the batch there too.
    n_profiles, alpha, method, family, link, distill, subspace, standardize, n_folds, heteropca_steps, eps
        As for `GoM`.
    n_init, max_iter, device, seed
        Likewise.

    Attributes
    ----------
    model_
        The fitted `GoM`.
    n_iter_
        The iterations of its refinement, or 1 if it has none.
    """

    def __init__(
        self,
        n_profiles: int | Sequence[int] | str = "auto",
        alpha: float | Sequence[float] | str = "auto",
        *,
        covariates: Any = None,
        missing_values: Any = None,
        nominal: Any = None,
        profiles: Any = None,
        labels: str | int | None = None,
        init: GoM | None = None,
        batch: str | int | None = None,
        method: str = "spectral",
        family: str = "categorical",
        link: str = "identity",
        distill: bool | str = "auto",
        subspace: str = "heteropca",
        standardize: bool = True,
        n_folds: int = 5,
        heteropca_steps: int = 10,
        eps: float = 1e-3,
        n_init: int | str = "auto",
        max_iter: int | None = None,
        device: str = "auto",
        seed: int = 0,
    ) -> None:
        for name, value in list(locals().items()):  # scikit-learn wants each argument kept exactly as it came
            if value is not self:
                setattr(self, name, value)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to the rows of X. `y` is ignored."""
        settings, table = self.get_params(), _table(X)
        if table.n == 1:
            raise InputError("X has 1 sample. A fit needs at least as many subjects as profiles.")
        chosen = _views(settings.pop("covariates"), table)
        apart = {
            name: _column(name, own, table) for name in ("labels", "batch") if (own := settings.pop(name)) is not None
        }
        if (
            self._is_positive_only()
            and not chosen
            and self.missing_values is None
            and _has_negative_fractions(table.values)
        ):
            raise InputError(
                "Negative values in data must be whole codes, unless they are covariates. Name those with covariates."
            )
        options = {name: settings.pop(name) for name in ("missing_values", "nominal", "profiles", "init")}
        options |= {name: _values(table, column) for name, column in apart.items()}
        model = GoM(**settings).fit(*_split(table, chosen, apart), sample_weight=sample_weight, **options)
        validate_data(self, table.values, skip_check_array=True)
        self.model_, self._chosen, self._apart = model, chosen, apart
        self.n_iter_ = model.fitted.diagnostics.convergence.iterations or 1
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Memberships (N, K). Training rows are scored as any others; `model_.memberships_` has their fitted values."""
        *data, batch = self._new_data(X)
        return self.model_.transform(*data, batch=batch).cpu().numpy()

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """`GoM.score` of the rows of X, by which `GridSearchCV` can compare settings with no labels. `y` is ignored."""
        *data, batch = self._new_data(X)
        return self.model_.score(*data, sample_weight=sample_weight, batch=batch)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The profiles' names, or profile_1 and so on. `input_features`, if given, must be those of the fit."""
        check_is_fitted(self)
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array(self.model_.fitted.names, dtype=object)

    def _new_data(self, X: Any) -> tuple[Any, Any, Any]:
        check_is_fitted(self)
        table = _table(X)
        validate_data(self, table.values, skip_check_array=True, reset=False)
        apart = getattr(self, "_apart", {})  # one that an earlier release pickled has none
        return *_split(table, self._chosen, apart), _values(table, apart["batch"]) if "batch" in apart else None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        inputs.allow_nan = inputs.sparse = inputs.categorical = inputs.string = True
        inputs.positive_only = self._is_positive_only() and self.covariates is None  # but for whole codes
        return tags

    def _is_positive_only(self) -> bool:
        return all(family.valid_range[0] >= 0 for family in FAMILIES if family.name == self.family)


def _table(X: Any) -> Table:
    """Refusing what scikit-learn refuses, in the words that its users know."""
    shape = getattr(X, "shape", ())
    if len(shape) == 1:
        raise InputError(f"X must be a matrix; got shape {shape}. Reshape your data to a row for each subject.")
    if getattr(getattr(X, "dtype", None), "kind", "") == "c":
        raise InputError("Complex data not supported. X must hold real numbers or labels.")
    table = as_table(X, "X")
    if not table.width:
        raise InputError(f"X has 0 feature(s) (shape={(table.n, 0)}) while a minimum of 1 is required.")
    return table


def _has_negative_fractions(values: Any) -> bool:
    floating = isinstance(values, Tensor) and values.is_floating_point()
    return floating and any(bool((rows.frac() < 0).any()) for rows in values.split(1 + (1 << 20) // values.shape[1]))


def _views(covariates: Any, table: Table) -> dict[str | None, list[int]]:
    """The positions of each view's columns. Covariates that are not named as views are under None."""
    selections = covariates if isinstance(covariates, Mapping) else {None: covariates}
    views = {name: _positions(selection, table) for name, selection in selections.items()}
    chosen = [column for columns in views.values() for column in columns]
    if len(set(chosen)) < len(chosen):
        raise InputError("covariates puts a column into two views. Give each column to one.")
    if len(chosen) == table.width:
        raise InputError("covariates names every column of X, which leaves no responses. Name fewer.")
    return views if chosen else {}


def _positions(covariates: Any, table: Table) -> list[int]:
    if covariates is None:
        return []
    if isinstance(covariates, slice):
        ends = [covariates.start, covariates.stop]
        start, stop = (_position(end, table) if isinstance(end, str) else end for end in ends)
        stop = stop + 1 if isinstance(covariates.stop, str) else stop
        chosen = list(range(table.width)[start : stop : covariates.step])
    elif (given := np.atleast_1d(covariates)).dtype == bool:
        if len(given) != table.width:
            raise InputError(f"covariates is a mask of {len(given)} columns, but X has {table.width}. Mark each one.")
        chosen = np.flatnonzero(given).tolist()
    else:
        columns = np.atleast_1d(np.asarray(covariates, dtype=object))
        chosen = list(dict.fromkeys(_position(column, table) for column in columns))
    return chosen


def _position(column: Any, table: Table, role: str = "covariates") -> int:
    if isinstance(column, Integral) and -table.width <= int(column) < table.width:
        return int(column) % table.width
    if not isinstance(column, str):
        raise InputError(f"{role} must hold names, or positions below {table.width}; got {column!r}.")
    if table.names is None:
        raise InputError(f"{role} names {column!r}, but X has no column names. Pass a DataFrame, or use positions.")
    if column not in table.names:
        raise InputError(f"{role} names the unknown column {column!r}. {nearest(column, table.names)}")
    return table.names.index(column)


def _column(role: str, given: Any, table: Table) -> int:
    if not isinstance(given, str | Integral):
        raise InputError(
            f"{role} must be the name or the position of a column of X; got {type(given).__name__}. Add it to X."
        )
    return _position(given, table, role)


def _values(table: Table, column: int) -> Any:
    if table.is_frame:
        return table.values.iloc[:, column]
    return table.values[:, [column]].toarray() if table.is_sparse else table.values[:, column]


def _split(table: Table, views: dict[str | None, list[int]], apart: dict[str, int]) -> tuple[Any, Any]:
    """The responses and the covariates. The columns set `apart` are no responses."""
    if not (views or apart):
        return table, None
    rest = np.setdiff1d(
        np.arange(table.width), [column for chosen in (*views.values(), apart.values()) for column in chosen]
    )
    covariates = {name: table.take_columns(chosen) for name, chosen in views.items()}
    return table.take_columns(rest.tolist()), covariates.get(None, covariates or None)
