"""Standard errors and intervals for Θ and M."""

import numpy as np
import pandas as pd
import torch

from torchgom.encoding.observations import Observations
from torchgom.fitted.replicates import profiles, replicates
from torchgom.fitted.state import Fit
from torchgom.fitted.survey_design import Design, reach
from torchgom.fitted.tables import labels, profile_names


def bootstrap_table(data: Observations, fit: Fit, design: Design, n_replicates: int, level: float) -> pd.DataFrame:
    """A row for each entry of Θ and M, in their own units."""
    estimates, (items, covariates) = torch.cat([fit.item_probs, fit.covariate_means]).double(), labels(fit)
    total, squares, kept = torch.zeros_like(estimates), torch.zeros_like(estimates), 0
    for replicate in replicates(data, fit, design, n_replicates):
        found = profiles(replicate.estimate)[:, replicate.order]
        if fit.covariates is not None:
            found[len(items) :] = fit.covariates.in_own_units(found[len(items) :])
        total, squares, kept = total + (found - estimates), squares + (found - estimates).square(), kept + 1

    errors, k = ((squares - total.square() / kept) / (kept - 1)).clamp(min=0).sqrt(), fit.n_profiles
    margin = float(reach(level, design.degrees)) * errors
    bounds = torch.stack([estimates - margin, estimates + margin])
    bounds[:, : len(items)].clamp_(0, 1)
    numbers = {"estimate": estimates, "se": errors, "lower": bounds[0], "upper": bounds[1]}
    return pd.DataFrame(
        {
            "parameter": np.repeat(["item_probs", "covariate_means"], [k * len(items), k * len(covariates)]),
            "name": np.repeat([*items, *covariates], k),
            "profile": profile_names(k) * len(estimates),
            **{name: values.flatten().cpu().numpy() for name, values in numbers.items()},
            "n_replicates": kept,
            "n_failed": n_replicates - kept,
        }
    )
