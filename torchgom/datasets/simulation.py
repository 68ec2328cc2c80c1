"""Data from the designs of Xu and Gu's simulation studies."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgom._messages import InputError

_CELLS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Simulation:
    """Simulated data and the truth behind them, named and shaped as on a fitted `GoM`."""

    responses: Tensor
    covariates: Tensor | None
    memberships: Tensor
    item_probs: Tensor
    covariate_means: Tensor


def simulate(
    n_subjects: int = 500,
    n_items: int = 50,
    n_covariates: int = 25,
    n_profiles: int = 3,
    *,
    noise: float = 0.5,
    heteroskedasticity: float = 0.0,
    concentration: float = 1.0,
    n_levels: int = 2,
    missing: float = 0.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Simulation:
    """Draw from a grade-of-membership model whose first K subjects are pure.

    Item probabilities are uniform and covariate means standard normal. The defaults are the design of the paper's
    section 4.2; section 4.3 is ``simulate(100, 1000, 500, 4, noise=1, heteroskedasticity=beta)``.

    Parameters
    ----------
    n_subjects, n_items, n_covariates, n_profiles
        N, J, W and K. With W = 0, `covariates` is None.
    noise
        Standard deviation of the covariates' noise.
    heteroskedasticity
        The paper's β: subject i has noise variance noise² N vᵢ^β / Σ v^β, with v uniform.
    concentration
        Memberships are Dirichlet with this parameter.
    n_levels
        Levels of each item. Above 2, responses are codes from 0 and `item_probs` has a row per level.
    missing
        Share of responses and covariates set to NaN, at random.
    """
    for name, value, least in [
        ("n_profiles", n_profiles, 1),
        ("n_subjects", n_subjects, n_profiles),
        ("n_items", n_items, 1),
        ("n_covariates", n_covariates, 0),
        ("n_levels", n_levels, 2),
        ("noise", noise, 0),
        ("heteroskedasticity", heteroskedasticity, 0),
    ]:
        if not value >= least:
            raise InputError(f"{name} must be at least {least}; got {value!r}.")
    if not concentration > 0:
        raise InputError(f"concentration must be positive; got {concentration!r}.")
    if not 0 <= missing < 1:
        raise InputError(f"missing must be a share in [0, 1); got {missing!r}.")

    rng = np.random.default_rng(seed)
    memberships = rng.dirichlet(np.full(n_profiles, concentration), n_subjects)
    memberships[:n_profiles] = np.eye(n_profiles)
    probs = rng.dirichlet(np.ones(n_levels), (n_items, n_profiles))
    means = rng.standard_normal((n_covariates, n_profiles))
    variance = rng.random(n_subjects) ** heteroskedasticity
    sds = noise * np.sqrt(variance / variance.mean())

    responses = torch.empty(n_subjects, n_items, dtype=dtype, device="cpu")
    covariates = torch.empty(n_subjects, n_covariates, dtype=dtype, device="cpu")
    step = max(1, _CELLS_AT_ONCE // (n_items + n_covariates))
    for start in range(0, n_subjects, step):
        rows = slice(start, start + step)
        mix = memberships[rows]
        draws = rng.random((len(mix), n_items))
        answers = sum((draws < mix @ probs[..., level:].sum(-1).T for level in range(1, n_levels)), 0 * draws)
        measured = mix @ means.T + sds[rows, None] * rng.standard_normal((len(mix), n_covariates))
        for target, values in ((responses, answers), (covariates, measured)):
            if missing:
                values[rng.random(values.shape) < missing] = np.nan
            target[rows] = torch.from_numpy(values)

    item_probs = probs[..., 1] if n_levels == 2 else probs.transpose(0, 2, 1).reshape(-1, n_profiles)
    truth = (torch.from_numpy(np.ascontiguousarray(part)).to(dtype) for part in (memberships, item_probs, means))
    return Simulation(responses, covariates if n_covariates else None, *truth)
