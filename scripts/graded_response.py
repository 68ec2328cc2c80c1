"""Two-dimensional graded response models, the peers of the logit link. Each gives probabilities (N, J, levels)."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

_GRID = torch.cartesian_prod(*2 * [torch.linspace(-4.5, 4.5, 19)])


def _predicted(chosen: Tensor, probs: Tensor, log_prior: Tensor) -> np.ndarray:
    """From indicators (N, J·C), and each grid point's probabilities (S, J, C)."""
    weights = (chosen @ probs.flatten(1).clamp(min=1e-12).log().T + log_prior).softmax(1)
    return (weights @ probs.flatten(1)).view(len(chosen), *probs.shape[1:]).numpy()


def _indicators(codes: np.ndarray, sizes: np.ndarray) -> Tensor:
    return torch.from_numpy(codes[..., None] == np.arange(sizes.max())).flatten(1).float()


def by_mirt(codes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The `mirt` package's fit, which has no covariates."""
    import mirt

    options = {"n_quadpts": 15, "max_iter": 100, "tol": 1e-2, "compute_standard_errors": False}
    model = mirt.fit_mirt(np.nan_to_num(codes, nan=-1).astype(int), "GRM", 2, sizes.tolist(), **options).model
    probs = torch.zeros(len(_GRID), len(sizes), sizes.max())
    for item, size in enumerate(sizes):
        probs[:, item, :size] = torch.from_numpy(model.probability(_GRID.double().numpy(), item)[:, :size])
    return _predicted(_indicators(codes, sizes), probs, -_GRID.square().sum(1) / 2)


def _design(covariates: pd.DataFrame | None, n: int, *, drop_first: bool = False) -> np.ndarray:
    """Standardised columns, with each gap at the mean."""
    table = (
        pd.DataFrame(index=range(n))
        if covariates is None
        else pd.get_dummies(covariates, drop_first=drop_first, dtype=float)
    )
    return ((table - table.mean()) / table.std()).fillna(0).to_numpy(np.float32)


def has_r_mirt() -> bool:
    command = ["Rscript", "-e", "library(mirt)"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True, check=False).returncode == 0


def by_r_mirt(codes: np.ndarray, sizes: np.ndarray, covariates: pd.DataFrame) -> np.ndarray:
    """R's `mirt`, with its defaults and a latent regression. It gives no chance to a level that nobody gave."""
    design, answered = _design(covariates, len(codes), drop_first=True), ~np.isnan(codes).all(1)
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("codes", codes), ("design", design)):
            pd.DataFrame(values[answered]).add_prefix("v").to_csv(f"{folder}/{name}.csv", index=False, na_rep="NA")
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True, capture_output=True)
        items, effects = (pd.read_csv(f"{folder}/{name}.csv").to_numpy(np.float32) for name in ("items", "effects"))
    probs = torch.zeros(len(_GRID), len(sizes), sizes.max())
    for item, (own, answers) in enumerate(zip(torch.tensor(items), codes.T, strict=True)):
        levels = np.unique(answers[~np.isnan(answers)]).astype(int)
        above = ((_GRID @ own[:2])[:, None] + own[2 : len(levels) + 1]).sigmoid()
        probs[:, item, levels] = -above.diff(prepend=1 + 0 * above[:, :1], append=0 * above[:, :1])
    means = torch.from_numpy(effects[0] + design @ effects[1:])
    return _predicted(_indicators(codes, sizes), probs, means @ _GRID.T - _GRID.square().sum(1) / 2)


def with_latent_regression(codes: np.ndarray, sizes: np.ndarray, covariates: pd.DataFrame | None) -> np.ndarray:
    """Marginal maximum likelihood under weak ridge penalties. The traits' mean is linear in the covariates."""
    design = torch.from_numpy(_design(covariates, len(codes)))
    chosen, n_cuts = _indicators(codes, sizes), sizes.max() - 1
    is_cut = torch.arange(n_cuts) < torch.from_numpy(sizes)[:, None] - 1
    scores = np.nan_to_num((codes - np.nanmean(codes, 0)) / np.nanstd(codes, 0).clip(1e-9))
    slopes = (
        torch.from_numpy(np.linalg.svd(scores, full_matrices=False)[2][:2].T * len(sizes) ** 0.5).float().contiguous()
    )
    steps, effects = torch.zeros(len(sizes), n_cuts), torch.zeros(design.shape[1], 2)
    parameters = [x.requires_grad_() for x in (slopes, steps, effects)]

    def tables() -> tuple[Tensor, Tensor]:
        cuts = torch.cat([steps[:, :1], steps[:, 1:].exp()], dim=1).cumsum(1)
        below = torch.where(is_cut, (cuts - (_GRID @ slopes.T)[..., None]).sigmoid(), 1)
        probs = below.diff(prepend=0 * below[..., :1], append=1 + 0 * below[..., :1])
        return probs, (design @ effects @ _GRID.T - _GRID.square().sum(1) / 2).log_softmax(1)

    def loss() -> Tensor:
        optimizer.zero_grad()
        probs, log_prior = tables()
        logs = chosen @ probs.flatten(1).clamp(min=1e-12).log().T + log_prior
        logs = logs.maximum(logs.detach().amax(1, keepdim=True) - 30)
        value = (sum(x.square().sum() for x in parameters) / 18 - logs.logsumexp(1).sum()) / len(chosen)
        value.backward()
        return value

    optimizer = torch.optim.LBFGS(parameters, max_iter=150, tolerance_change=1e-6, line_search_fn="strong_wolfe")
    optimizer.step(loss)
    with torch.no_grad():
        return _predicted(chosen, *tables())
