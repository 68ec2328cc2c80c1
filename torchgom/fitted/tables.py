"""Results as labelled tables."""

from typing import Any

import pandas as pd
from torch import Tensor

from torchgom.fitted.fit import Fit
from torchgom.selection.stability import Stability


def profile_names(count: int) -> list[str]:
    return [f"profile_{number + 1}" for number in range(count)]


def model_name(method: str, link: str) -> str:
    return method if link == "identity" else f"{method} with the {link} link"


def labels(fit: Fit) -> tuple[pd.Index, pd.Index]:
    """The row labels of Θ and of M."""
    covariates = fit.covariates.columns.labels() if fit.covariates else []
    return pd.Index(fit.items.columns.labels(), name="item"), pd.Index(covariates, name="covariate", dtype=object)


def by_profile(values: Tensor, index: Any) -> pd.DataFrame:
    """An (n, K) tensor as a table that shares no memory with it."""
    values = values.detach().cpu()
    array = (values if values.itemsize >= 4 else values.float()).numpy().copy()
    return pd.DataFrame(array, index=index, columns=profile_names(values.shape[1]))


def stability_table(stability: Stability) -> pd.DataFrame:
    """A row for each profile. The canonical correlations are in its `attrs`."""
    names = pd.Index(profile_names(len(stability.correlation)), name="profile")
    table = pd.DataFrame({"correlation": stability.correlation, "lowest": stability.lowest}, index=names)
    table.attrs["canonical_correlations"] = stability.canonical
    return table


def frames(fit: Fit) -> dict[str, pd.DataFrame]:
    """Π if the fit holds it, Θ and M."""
    (items, covariates), training = labels(fit), fit.training
    tables = {"memberships": by_profile(training.memberships, training.ids)} if training else {}
    tables["item_probs"] = by_profile(fit.item_probs, items)
    return tables | {"covariate_means": by_profile(fit.covariate_means, covariates)}
