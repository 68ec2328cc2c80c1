"""Accuracy in simulation: against the error floor, and with covariates of every kind.

python scripts/benchmark_accuracy.py designs logit new covariates alpha weights
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from designs import buried, counts, genotypes, graded, measurements, useless
from floor import posterior_mean
from printing import Row, print_table

import torchgom
from torchgom.metrics import align, mae

NOISE = 0.5
SHORT = {"n_subjects": 1000, "n_items": 20, "n_covariates": 2}
WIDE = {"n_subjects": 100, "n_items": 1000, "n_covariates": 500, "n_profiles": 4, "noise": 1.0}
DESIGNS: dict[str, Row] = {
    "K = 3": {},
    "K = 8": {"n_profiles": 8},
    **{f"Dirichlet({a})": {"concentration": a} for a in (0.1, 0.2, 3, 10)},
    "No covariates": {"n_covariates": 0},
    "N = 200, J = 20, W = 10": {"n_subjects": 200, "n_items": 20, "n_covariates": 10},
    "N = 1000, J = 100, W = 50": {"n_subjects": 1000, "n_items": 100, "n_covariates": 50},
    "N = 2000, J = 15, no covariates": {"n_subjects": 2000, "n_items": 15, "n_covariates": 0},
    "N = 1000, J = 20, W = 2, Dirichlet(0.3)": SHORT | {"concentration": 0.3},
    "30% missing": {"missing": 0.3},
    "Items of 4 levels": {"n_levels": 4},
    "Wide and heteroskedastic": WIDE | {"heteroskedasticity": 8},
}


def seeds(options: argparse.Namespace) -> range:
    return range(options.seed, options.seed + options.replicates)


def error(truth: Any, covariates: Any, weights: Any = None, **settings: Any) -> float:
    model = torchgom.GoM(truth.memberships.shape[1], **settings)
    model.fit(truth.responses, covariates, sample_weight=weights)
    return mae(model.memberships_, truth.memberships)


def of_bayes(truth: Any, covariates: Any, weights: Any = None, **settings: Any) -> Row:
    model = torchgom.GoM(truth.memberships.shape[1], method="bayes", **settings)
    model.fit(truth.responses, covariates, sample_weight=weights)
    memberships = torch.as_tensor(truth.memberships)
    covered = coverage(model.membership_intervals(0.9), align(model.memberships_, memberships), memberships)
    return {"bayes": mae(model.memberships_, memberships), "coverage": covered}


def coverage(ends: Any, order: torch.Tensor, memberships: torch.Tensor) -> float:
    lower, upper = (end[:, order].cpu() for end in ends)
    return float(((lower <= memberships) & (memberships <= upper)).float().mean())


def floor_of(truth: Any, design: Row, quick: bool) -> float:
    """Known for complete binary items and even noise."""
    if design.keys() & {"missing", "n_levels", "noise"}:
        return np.nan
    covariates = truth.responses[:, :0] if truth.covariates is None else truth.covariates
    means = truth.item_probs[:0] if truth.covariates is None else truth.covariate_means
    known = (part.double().numpy() for part in (truth.responses, covariates, truth.item_probs, means))
    steps = 200 if quick else 1000 * truth.memberships.shape[1]
    return mae(posterior_mean(*known, NOISE, design.get("concentration", 1), steps), truth.memberships)


def averaged(name: str, rows: list[Row]) -> Row:
    mean = pd.DataFrame(rows).mean()
    return {"design": name, **mean, "bayes / floor": mean["bayes"] / mean["floor"]}


def designs(options: argparse.Namespace) -> Iterator[Row]:
    """Membership MAE beside that of the posterior mean under the true parameters, and coverage of 90% intervals."""
    for name, design in ({"small": {"n_subjects": 100}} if options.quick else DESIGNS).items():
        rows = []
        for truth in (torchgom.simulate(**design, seed=seed) for seed in seeds(options)):
            known = {"floor": floor_of(truth, design, options.quick), "spectral": error(truth, truth.covariates)}
            rows.append(known | of_bayes(truth, truth.covariates))
        yield averaged(name, rows)


def logit(options: argparse.Namespace) -> Iterator[Row]:
    """The same under the logit link, with N = 1000 and 30 items of 5 levels unless stated."""
    cases: dict[str, Row] = {
        "K = 3": {},
        "Dirichlet(0.3)": {"concentration": 0.3},
        "K = 4, J = 60": {"k": 4, "items": 60},
    }
    for name, design in ({"small": {"n": 100}} if options.quick else cases).items():
        truths = (graded(**design, seed=seed) for seed in seeds(options))
        yield averaged(
            name, [{"floor": mae(x.best(), x.memberships)} | of_bayes(x, None, link="logit") for x in truths]
        )


def new(options: argparse.Namespace) -> Iterator[Row]:
    """Coverage of 90% intervals: of the fitted subjects, and of as many new ones by `interval` and by quantiles."""

    def paper(**design: Any) -> Any:
        return lambda seed: torchgom.simulate(1000, **design, seed=seed)

    cases = {
        "K = 3": (paper(), {}),
        "K = 8": (paper(n_profiles=8), {}),
        "Dirichlet(0.1)": (paper(concentration=0.1), {}),
        "Logit": (lambda seed: graded(2000, seed=seed), {"link": "logit"}),
        "Measurements": (lambda seed: measurements(1000, seed=seed), {"family": "gaussian"}),
        "Counts": (lambda seed: counts(400, seed=seed), {"family": "counts"}),
        "Genotypes": (lambda seed: genotypes(300, seed=seed), {"family": "dosage"}),
        "100 genotypes, 20,000 weak markers": (
            lambda seed: genotypes(200, 20_000, 3, 0.03, seed=seed),
            {"family": "dosage"},
        ),
    }
    for name, (draw, settings) in list(cases.items())[: 1 if options.quick else None]:
        rows = []
        for truth in map(draw, seeds(options)):
            given = [truth.responses] if settings else [truth.responses, truth.covariates]
            (old, unseen), n = torch.as_tensor(truth.memberships).chunk(2), len(truth.responses) // 2
            model = torchgom.GoM(old.shape[1], method="bayes", **settings).fit(*(part[:n] for part in given))
            posterior, order = model.posterior(*(part[n:] for part in given)), align(model.memberships_, old)
            draws = posterior.sample((1000,))
            quantiles = draws.quantile(draws.new_tensor([0.05, 0.95]), dim=0)
            ends = {"fitted": model.membership_intervals(), "interval": posterior.interval(), "quantiles": quantiles}
            rows.append({key: coverage(x, order, old if key == "fitted" else unseen) for key, x in ends.items()})
        yield {"design": name, **pd.DataFrame(rows).mean()}


def covariates(options: argparse.Namespace) -> Iterator[Row]:
    """Membership MAE at N = 2000 and J = 25, and at the worst seed the share of the gain kept, or the cost."""
    for method in ("spectral", "bayes"):
        rows = []
        for seed in seeds(options):
            truth = torchgom.simulate(200 if options.quick else 2000, 25, 12, 3, seed=seed)
            assert truth.covariates is not None
            kinds = useless(len(truth.responses), seed)
            views = {"good": truth.covariates, "bad": kinds["factors, W=128"]}
            given = {"none": None, "clean": truth.covariates, "buried": buried(truth.covariates, seed=seed)}
            given |= {"clean, and a useless view": views, **kinds}
            rows.append({name: error(truth, x, method=method) for name, x in given.items()})
        table = pd.DataFrame(rows)
        worst = table.div(table["none"], axis=0).max()
        worst["buried"] = ((table["none"] - table["buried"]) / (table["none"] - table["clean"])).min()
        worst["clean, and a useless view"] = (table["clean, and a useless view"] / table["clean"]).max()
        yield from ({"method": method, "covariates": x, "MAE": table[x].mean(), "worst": worst[x]} for x in table)


def alpha(options: argparse.Namespace) -> Iterator[Row]:
    """Membership MAE of the default spectral fit, over that at the best of 20 values of alpha in hindsight."""
    for name in ["N = 200, J = 20, W = 10"] + ["K = 3", "N = 1000, J = 100, W = 50"] * (not options.quick):
        ratios = []
        for truth in (torchgom.simulate(**DESIGNS[name], seed=seed) for seed in seeds(options)):
            best = min(error(truth, truth.covariates, alpha=x) for x in np.geomspace(0.02, 50, 20))
            ratios.append(error(truth, truth.covariates) / best)
        yield {"design": name, "mean": np.mean(ratios), "worst": max(ratios)}


def weights(options: argparse.Namespace) -> Iterator[Row]:
    """Membership MAE and coverage under lognormal sampling weights, which may be correlated with a membership."""
    draws = {
        ("categorical", "identity"): lambda seed: torchgom.simulate(1000, 50, 0, seed=seed),
        ("categorical", "logit"): lambda seed: graded(seed=seed),
        ("counts", "identity"): lambda seed: counts(500, 300, depth=100, seed=seed),
        ("dosage", "identity"): lambda seed: genotypes(300, 2000, seed=seed),
    }
    for ((family, link), draw), (sigma, correlation) in product(draws.items(), [(1, 0), (2, 0), (2, 0.6)]):
        rows = []
        for seed in seeds(options):
            truth = draw(seed)
            first = np.asarray(truth.memberships)[:, 0]
            noise = np.random.default_rng([seed, 3]).normal(size=len(first))
            logs = correlation * (first - first.mean()) / first.std() + (1 - correlation**2) ** 0.5 * noise
            given = truth, None, np.exp(sigma * logs)
            rows.append({"spectral": error(*given, family=family)} | of_bayes(*given, family=family, link=link))
        table = pd.DataFrame(rows)
        worst = {"worst bayes / spectral": (table["bayes"] / table["spectral"]).max()}
        yield {"family": family, "link": link, "σ": sigma, "correlation": correlation, **table.mean(), **worst}


BENCHMARKS = {benchmark.__name__: benchmark for benchmark in (designs, logit, new, covariates, alpha, weights)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmarks", nargs="+", choices=BENCHMARKS)
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--seed", type=int, default=200, help="of the first replicate")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that the script runs")
    options = parser.parse_args()
    options.replicates = 1 if options.quick else options.replicates
    warnings.filterwarnings("ignore", message="(?!.*converge)", category=torchgom.GoMWarning)
    for name in options.benchmarks:
        print_table(BENCHMARKS[name].__doc__, BENCHMARKS[name](options))


if __name__ == "__main__":
    main()
