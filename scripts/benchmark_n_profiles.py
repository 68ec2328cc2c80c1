"""How often each rule finds K, beside the ScreeNOT authors' package on the data matrix itself."""

import argparse
import warnings

import numpy as np
import torch
from screenot import adaptiveHardThresholding

from torchgom import GoM, simulate

RULES = ("auto", "screenot", "cv")
DESIGNS = {
    "Binary, 25 covariates": {"n_covariates": 25},
    "Binary, no covariates": {"n_covariates": 0},
    "Binary, no covariates, Dirichlet(0.3)": {"n_covariates": 0, "concentration": 0.3},
    "4 levels, 10% gaps, 40 covariates": {"n_covariates": 40, "n_levels": 4, "missing": 0.1},
}


def on_the_data_matrix(responses: torch.Tensor, covariates: torch.Tensor | None, n_levels: int) -> int:
    if n_levels > 2:
        levels = torch.arange(n_levels)
        responses = torch.where(responses.isnan()[..., None], torch.nan, responses[..., None] == levels).flatten(1)
    data = (responses if covariates is None else torch.cat([responses, covariates], dim=1)).numpy()
    scaled = np.nan_to_num((data - np.nanmean(data, 0)) / np.nanstd(data, 0))
    return max(2, int(adaptiveHardThresholding(scaled, 15)[2]) + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    seeds = parser.parse_args().seeds
    warnings.simplefilter("ignore")
    print("| Design | K |", " | ".join(RULES), "| The package on the data matrix |\n|---|---|---|---|---|---|")
    for name, design in DESIGNS.items():
        for k in (2, 3, 5, 8):
            chosen = []
            for seed in range(seeds):
                data = simulate(1000, 80, n_profiles=k, seed=seed, **design)
                own = [GoM(rule, 0.0).fit(data.responses, data.covariates).n_profiles_ for rule in RULES]
                chosen.append([*own, on_the_data_matrix(data.responses, data.covariates, design.get("n_levels", 2))])
            shares = (np.array(chosen) == k).mean(0)
            print(f"| {name} | {k} |", " | ".join(f"{share:.0%}" for share in shares), "|", flush=True)


if __name__ == "__main__":
    main()
