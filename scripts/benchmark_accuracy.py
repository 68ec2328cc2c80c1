"""Accuracy of method="bayes": against the error floor, the spectral fit, joint maximum likelihood and StepMix.

python scripts/benchmark_accuracy.py floor designs coverage time
python scripts/benchmark_accuracy.py brier --data FOLDER    # holds timss2011/ and surveys/
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from benchmark_speed import Work, measure
from floor import posterior_mean

import torchgom
from torchgom.metrics import align, mae

Row = dict[str, Any]

NOISE = 0.5
WIDE = {"n_subjects": 100, "n_items": 1000, "n_covariates": 500, "n_profiles": 4, "noise": 1.0}
FLOOR_DESIGNS = {
    "K=3": {},
    "K=8": {"n_profiles": 8},
    "K=3, Dirichlet(0.2)": {"concentration": 0.2},
    "K=3, Dirichlet(3)": {"concentration": 3.0},
}
DESIGNS = {
    **{
        f"N={n}, K={k}": {"n_subjects": n, "n_items": n // 10, "n_covariates": n // 20, "n_profiles": k}
        for k in (3, 8)
        for n in (200, 500, 1000)
    },
    **{f"noise {noise}": {"noise": noise} for noise in (1.0, 2.0)},
    **{f"W={w}": {"n_covariates": w} for w in (2, 100)},
    **{f"wide, beta={beta}": WIDE | {"heteroskedasticity": beta} for beta in (0, 4, 8)},
    "N=10,000": {"n_subjects": 10_000},
    "useless covariates": {"noise": 1000.0},
    "no covariates": {"n_covariates": 0},
}
TIMSS_COVARIATES = ["bsbgher", "bsbgsbs", "bsbgslm", "bsbgsvm", "bsbgscm", "bsbgeml", "bsbm16h", "bcbg05c"]


def draws(design: Row, options: argparse.Namespace) -> Iterator[Any]:
    if options.quick:
        design = design | {"n_subjects": 100, "n_items": 20, "n_covariates": min(design.get("n_covariates", 10), 10)}
    return (torchgom.simulate(**design, seed=options.seed + count) for count in range(options.replicates))


def fit(truth: Any, method: str, alpha: float | str = "auto") -> torchgom.GoM:
    return torchgom.GoM(truth.memberships.shape[1], alpha, method=method).fit(truth.responses, truth.covariates)


def floor(options: argparse.Namespace) -> Iterator[Row]:
    """Membership MAE against that of the posterior mean under the true parameters (N=500, J=50, W=25)."""
    for name, design in ({"K=3": {}} if options.quick else FLOOR_DESIGNS).items():
        errors = []
        for truth in draws(design, options):
            known = (truth.responses, truth.covariates, truth.item_probs, truth.covariate_means)
            steps = 200 if options.quick else 1500 * truth.memberships.shape[1]
            best = posterior_mean(
                *(part.double().numpy() for part in known), NOISE, design.get("concentration", 1), steps
            )
            fits = [fit(truth, method).memberships_ for method in ("spectral", "bayes")]
            errors.append([mae(estimate, truth.memberships) for estimate in (best, *fits)])
        least, spectral, bayes = np.mean(errors, axis=0)
        worst = max(row[2] / row[0] for row in errors)
        yield {
            "design": name,
            "floor": least,
            "spectral": spectral,
            "bayes": bayes,
            "ratio": bayes / least,
            "worst": worst,
        }


def designs(options: argparse.Namespace) -> Iterator[Row]:
    """MAE of Π and Θ by method."""
    for name in ["N=200, K=3"] if options.quick else DESIGNS:
        errors = []
        for truth in draws(DESIGNS[name], options):
            row = {}
            for method in options.methods:
                model = fit(truth, method)
                order = align(model.memberships_, truth.memberships)
                row[f"Π {method}"] = mae(model.memberships_[:, order], truth.memberships, match=False)
                row[f"Θ {method}"] = mae(model.item_probs_[:, order], truth.item_probs, match=False)
            errors.append(row)
        yield {"design": name, **pd.DataFrame(errors).mean()[sorted(row, key=lambda key: key[0] != "Π")]}


def coverage(options: argparse.Namespace) -> Iterator[Row]:
    """How often membership_intervals(0.9) holds the truth."""
    more = {"K=3, 30% missing": {"missing": 0.3}, "K=3, 4 levels": {"n_levels": 4}}
    more["short test"] = {"n_subjects": 2000, "n_items": 15, "n_covariates": 0}
    more["short test, Dirichlet(0.3)"] = {"n_subjects": 1000, "n_items": 20, "n_covariates": 2, "concentration": 0.3}
    more |= {name: DESIGNS[name] for name in ("N=200, K=3", "N=1000, K=3", "no covariates", "wide, beta=8")}
    for name, design in ({"K=3": {}} if options.quick else FLOOR_DESIGNS | more).items():
        results = []
        for truth in draws(design, options):
            model = fit(truth, "bayes")
            order = align(model.memberships_, truth.memberships)
            lower, upper = (end[:, order].cpu() for end in model.membership_intervals(0.9))
            inside = (lower <= truth.memberships) & (truth.memberships <= upper)
            results.append([float(inside.float().mean()), float((upper - lower).mean())])
        yield {"design": name, **dict(zip(("coverage", "width"), np.mean(results, axis=0), strict=True))}


def surveys(folder: Path) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame | None, int]]:
    """Each data set's name, responses, covariates and number of profiles."""
    table = torchgom.read_table(folder / "timss2011" / "students.csv")
    yield "TIMSS 2011", table.filter(regex="^m0"), table[TIMSS_COVARIATES], 3
    folder = folder / "surveys"
    table = torchgom.read_table(folder / "house_votes84.csv")
    yield "House votes", table.drop(columns=["id", "party"]), table[["party"]], 2
    table = torchgom.read_table(folder / "EFC.sav")
    yield "EFC", table.loc[:, "c82cop1":"c90cop9"], table[["c160age", "c161sex", "c172code", "e42dep", "c12hour"]], 3
    table = torchgom.read_table(folder / "election.csv").astype({"VOTE3": "category"})
    yield "Election", table.loc[:, "MORALG":"INTELB"], table.loc[:, "VOTE3":"PARTY"], 3
    table = torchgom.read_table(folder / "drug_consumption.csv")
    yield "Drug consumption", table.loc[:, "Alcohol":"VSA"], table.loc[:, "Age":"SS"], 3
    table = torchgom.read_table(folder / "pirls.csv")
    yield "PIRLS", table.filter(regex="^R31").replace(9, np.nan), table[["country"]], 3
    table = torchgom.read_table(folder / "timss07_rus.csv")
    yield "TIMSS 2007", table.drop(columns="idstud"), None, 3


def latent_classes(codes: np.ndarray, k: int, starts: int, measurement: str = "categorical_nan") -> Any:
    from stepmix import StepMix

    return StepMix(k, measurement=measurement, n_init=starts, random_state=0, verbose=0, progress_bar=0).fit(codes)


def predictions(
    codes: np.ndarray, sizes: np.ndarray, covariates: pd.DataFrame | None, k: int, options: argparse.Namespace
) -> Iterator[tuple[str, np.ndarray]]:
    """Each model's probabilities (N, J, most levels) for all answers, from `codes` (N, J) with NaN where held out."""
    levels = np.arange(sizes.max())
    counts = (codes[..., None] == levels).sum(0)
    yield "item means", np.broadcast_to(counts / counts.sum(1, keepdims=True), (*codes.shape, len(levels)))
    mixture = latent_classes(codes, k, options.starts)
    probs = mixture.predict_proba(codes) @ mixture.get_parameters()["measurement"]["pis"]
    probs = probs.reshape(*codes.shape, -1)
    yield "StepMix", np.pad(probs, [(0, 0), (0, 0), (0, len(levels) - probs.shape[2])])
    responses = pd.DataFrame({f"q{j}": pd.Categorical(codes[:, j], range(size)) for j, size in enumerate(sizes)})
    for method in options.methods:
        model = torchgom.GoM(k, method=method).fit(responses, covariates)
        columns = (model.memberships_ @ model.item_probs_.T).cpu().numpy()
        probs = np.zeros((*codes.shape, len(levels)))
        for j, part in enumerate(np.split(columns, np.cumsum(np.where(sizes > 2, sizes, 1))[:-1], axis=1)):
            probs[:, j, : sizes[j]] = part if sizes[j] > 2 else np.hstack([1 - part, part])
        yield method, probs


def brier(options: argparse.Namespace) -> Iterator[Row]:
    """Held-out Brier score over 5 folds of answers: half the sum over levels, which is (y - p)² for a binary item."""
    for name, responses, covariates, k in surveys(options.data):
        codes = np.column_stack([pd.factorize(responses[item], sort=True)[0] for item in responses])
        codes = codes[:, codes.max(0) > 0]
        sizes = codes.max(0) + 1
        folds = np.where(codes < 0, -1, np.random.default_rng(options.seed).integers(5, size=codes.shape))
        totals: dict[str, float] = {}
        for fold in range(1 if options.quick else 5):
            held, training = folds == fold, np.where((folds == fold) | (codes < 0), np.nan, codes)
            answers = codes[held][:, None] == np.arange(sizes.max())
            found = dict(predictions(training, sizes, covariates, k, options))
            for model, probs in found.items():
                # A subject with nothing left to go on is given the item means by every model.
                probs = np.where(np.isnan(probs[held]), found["item means"][held], probs[held])
                totals[model] = totals.get(model, 0) + ((probs - answers) ** 2).sum() / 2
        count = ((folds >= 0) & (folds <= fold)).sum()
        yield {"data": name, "K": k, **{model: total / count for model, total in totals.items()}}
        if options.quick:
            return


def timing(options: argparse.Namespace) -> Iterator[Row]:
    """Median seconds for a whole fit at N=1000, J=100, W=50, K=3, beside StepMix with 10 starts on the responses."""

    def contenders(truth: Any) -> Work:
        return {
            "auto": lambda: fit(truth, "bayes"),
            "1": lambda: fit(truth, "bayes", alpha=1),
            "StepMix": lambda: latent_classes(truth.responses.double().numpy(), 3, 10, "binary"),
        }

    rounds = [measure(contenders(truth), 3) for truth in draws(DESIGNS["N=1000, K=3"], options)]
    seconds = pd.DataFrame(rounds).median()
    peer = seconds.pop("StepMix")
    for alpha, own in seconds.items():
        yield {"alpha": alpha, "threads": torch.get_num_threads(), "bayes": own, "StepMix": peer, "ratio": own / peer}


BENCHMARKS = {"floor": floor, "designs": designs, "coverage": coverage, "brier": brier, "time": timing}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmarks", nargs="+", choices=BENCHMARKS)
    parser.add_argument("--data", type=Path, help="the folder of real data sets, for brier")
    methods = ["spectral", "bayes", "jml"]
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods[:2], help="for designs and brier")
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--seed", type=int, default=100, help="of the first replicate, and of the folds")
    parser.add_argument("--starts", type=int, default=3, help="StepMix's random starts in brier")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that the script runs")
    options = parser.parse_args()
    if "brier" in options.benchmarks and not (options.data and options.data.is_dir()):
        parser.error("brier needs --data, a folder that holds timss2011/ and surveys/")
    if options.quick:
        options.replicates = options.starts = 1
    warnings.filterwarnings("ignore", message="(?!.*converge)", category=torchgom.GoMWarning)
    for name in options.benchmarks:
        print(f"\n{BENCHMARKS[name].__doc__}\n")
        for count, row in enumerate(BENCHMARKS[name](options)):
            if not count:
                print(f"| {' | '.join(row)} |\n|{'---|' * len(row)}")
            cells = (f"{value:.4f}" if isinstance(value, float) else str(value) for value in row.values())
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
