"""Results as labelled tables."""

from typing import Any

import pandas as pd
from torch import Tensor

from torchgom.files.column_names import attach
from torchgom.fitted.fit import Fit
from torchgom.selection.stability import Stability


def model_name(method: str, link: str) -> str:
    return method if link == "identity" else f"{method} with the {link} link"


def labels(fit: Fit) -> tuple[pd.Index, pd.Index]:
    """The row labels of Θ and of M."""
    covariates = fit.covariates.columns.labels() if fit.covariates else []
    return pd.Index(fit.items.columns.labels(), name="item"), pd.Index(covariates, name="covariate", dtype=object)


def by_profile(values: Tensor, index: Any, names: list[str]) -> pd.DataFrame:
    """An (n, K) tensor as a table that shares no memory with it."""
    values = values.detach().cpu()
    array = (values if values.itemsize >= 4 else values.float()).numpy().copy()
    return pd.DataFrame(array, index=index, columns=names)


def stability_table(stability: Stability, names: list[str]) -> pd.DataFrame:
    """A row for each profile. The canonical correlations are in its `attrs`."""
    index = pd.Index(names, name="profile")
    table = pd.DataFrame({"correlation": stability.correlation, "lowest": stability.lowest}, index=index)
    table.attrs["canonical_correlations"] = stability.canonical
    return table


def frames(fit: Fit) -> dict[str, pd.DataFrame]:
    """Π if the fit holds it, Θ and M."""
    (items, covariates), training = labels(fit), fit.training
    tables = {"memberships": by_profile(training.memberships, training.ids, fit.names)} if training else {}
    tables["item_probs"] = by_profile(fit.item_probs, items, fit.names)
    attach(tables["item_probs"], fit.items.columns.notes())  # for a fit that is given these profiles
    return tables | {"covariate_means": by_profile(fit.covariate_means, covariates, fit.names)}
