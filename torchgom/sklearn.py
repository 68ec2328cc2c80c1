"""`GoM` as a scikit-learn transformer."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

from torchgom._messages import InputError, nearest
from torchgom.encoding.table import Table, as_table
from torchgom.fitted.tables import profile_names
from torchgom.model import GoM

try:
    from sklearn.base import BaseEstimator, TransformerMixin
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
    missing_values, nominal
        As for `GoM.fit`. Positions in `nominal` count among the covariates.
    n_profiles, alpha, method, family, link, distill, subspace, standardize, n_folds, heteropca_steps, eps, device, seed
        As for `GoM`.

    Attributes
    ----------
    model_
        The fitted `GoM`.
    """

    def __init__(
        self,
        n_profiles: int | str = "auto",
        alpha: float | Sequence[float] | str = "auto",
        *,
        covariates: Any = None,
        missing_values: Any = None,
        nominal: Any = None,
        method: str = "spectral",
        family: str = "categorical",
        link: str = "identity",
        distill: bool | str = "auto",
        subspace: str = "heteropca",
        standardize: bool = True,
        n_folds: int = 5,
        heteropca_steps: int = 10,
        eps: float = 1e-3,
        device: str = "auto",
        seed: int = 0,
    ) -> None:
        for name, value in list(locals().items()):  # scikit-learn wants each argument kept exactly as it came
            if value is not self:
                setattr(self, name, value)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to the rows of X. `y` is ignored."""
        settings, table = self.get_params(), as_table(X, "X")
        chosen = _positions(settings.pop("covariates"), table)
        options = {name: settings.pop(name) for name in ("missing_values", "nominal")}
        model = GoM(**settings).fit(*_split(table, chosen), sample_weight=sample_weight, **options)
        validate_data(self, table.values, skip_check_array=True)
        self.model_, self._chosen = model, chosen
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Memberships (N, K). Training rows are scored as any others; `model_.memberships_` has their fitted values."""
        check_is_fitted(self)
        table = as_table(X, "X")
        validate_data(self, table.values, skip_check_array=True, reset=False)
        return self.model_.transform(*_split(table, self._chosen)).cpu().numpy()

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names profile_1, profile_2 and so on, whatever the input's names."""
        check_is_fitted(self)
        return np.array(profile_names(self.model_.n_profiles_), dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        inputs.allow_nan = inputs.sparse = inputs.categorical = inputs.string = True
        return tags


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
    if len(chosen) == table.width > 0:
        raise InputError("covariates names every column of X, which leaves no responses. Name fewer.")
    return chosen


def _position(column: Any, table: Table) -> int:
    if isinstance(column, Integral) and -table.width <= int(column) < table.width:
        return int(column) % table.width
    if not isinstance(column, str):
        raise InputError(f"covariates must hold names, or positions below {table.width}; got {column!r}.")
    if table.names is None:
        raise InputError(f"covariates names {column!r}, but X has no column names. Pass a DataFrame, or use positions.")
    if column not in table.names:
        raise InputError(f"covariates names the unknown column {column!r}. {nearest(column, table.names)}")
    return table.names.index(column)


def _split(table: Table, chosen: list[int]) -> tuple[Any, Any]:
    if not chosen:
        return table.values, None
    columns = table.values.iloc if table.is_frame else table.values
    return columns[:, np.setdiff1d(np.arange(table.width), chosen).tolist()], columns[:, chosen]
