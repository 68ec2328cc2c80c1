"""Bootstrap results as a tidy table."""

from statistics import NormalDist

import numpy as np
import pandas as pd
import torch

from torchgom._messages import InputError
from torchgom.encoding.observations import Observations
from torchgom.fitted.bootstrap import bootstrap
from torchgom.fitted.state import Fit
from torchgom.fitted.tables import labels, profile_names
from torchgom.selection.facts import Facts


def check_same_data(data: Observations, facts: Facts) -> None:
    """Standard errors from other data would stand beside estimates that they do not describe."""
    if data.subjects.n_total != facts.n_subjects:
        raise InputError(
            f"The model was fitted to {facts.n_subjects:,} subjects, and these data have {data.subjects.n_total:,}. "
            "Pass the data that were fitted."
        )
    if (data.subjects.weights is not None) != facts.weighted:
        raise InputError(f"The model was fitted with{'' if facts.weighted else 'out'} sample_weight. Do the same here.")


def bootstrap_table(data: Observations, fit: Fit, n_replicates: int, level: float) -> pd.DataFrame:
    """A row for each entry of Θ and M, in their own units."""
    estimates, (items, covariates) = torch.cat([fit.item_probs, fit.covariate_means]).double(), labels(fit)
    k, ends = estimates.shape[1], estimates.new_tensor([0.0, 1.0]).repeat(len(estimates), 1)
    if fit.covariates is not None:
        ends[len(items) :] = fit.covariates.in_own_units(ends[len(items) :])
    origin, unit = ends[:, :1], ends[:, 1:] - ends[:, :1]
    spread = bootstrap(data, (estimates - origin) / unit, fit.alpha, fit.settings, n_replicates)

    errors = spread.errors * unit
    reach = NormalDist().inv_cdf((1 + level) / 2) * errors
    bounds = torch.stack([estimates - reach, estimates + reach])
    bounds[:, : len(items)].clamp_(0, 1)
    numbers = {"estimate": estimates, "se": errors, "lower": bounds[0], "upper": bounds[1]}
    return pd.DataFrame(
        {
            "parameter": np.repeat(["item_probs", "covariate_means"], [k * len(items), k * len(covariates)]),
            "name": np.repeat([*items, *covariates], k),
            "profile": profile_names(k) * len(estimates),
            **{name: values.flatten().cpu().numpy() for name, values in numbers.items()},
            "n_replicates": spread.n_kept,
            "n_failed": spread.n_failed,
        }
    )
