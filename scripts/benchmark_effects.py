"""Bias and coverage of `GoM.effects` in simulation, beside least squares on `memberships_`.

Memberships are Dirichlet, with a mean that is linear in a numeric and a three-level predictor, so the true slopes are
known. A third predictor has no effect.
"""

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm
import torch
from scipy.special import expit

from torchgom import GoM, metrics

SLOPES = np.array([[0.15, -0.15, 0], [0.1, 0, -0.1], [0, -0.1, 0.1], [0, 0, 0]])
"""Of age, group=b, group=c and noise."""
CLUSTER_SIZE, N_STRATA = 25, 10


@dataclass(frozen=True)
class Design:
    method: str = "bayes"
    family: str = "categorical"
    link: str = "identity"
    n_items: int = 30
    n_levels: int = 2
    missing: float = 0.0
    as_covariates: bool = False
    clustered: bool = False


DESIGNS = {
    "binary": Design(),
    "binary, predictors as covariates": Design(as_covariates=True),
    "4 levels, 30% gaps": Design(n_levels=4, missing=0.3),
    "clusters in strata": Design(clustered=True),
    "logit link, 4 levels": Design(link="logit", n_levels=4),
    "counts, 200 features": Design(family="counts", n_items=200),
    "dosage, 200 markers": Design(family="dosage", n_items=200),
    "spectral": Design(method="spectral"),
}


def subjects(rng: np.random.Generator, n: int, clustered: bool) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Predictors, their terms and memberships. A cluster shares its predictors, and leans to profiles of its own."""
    size = CLUSTER_SIZE if clustered else 1
    age, noise = rng.uniform(-1, 1, (2, n // size)).repeat(size, 1)
    group = rng.integers(3, size=n // size).repeat(size)
    terms = np.column_stack([age, group == 1, group == 2, noise])
    means, precision = np.array([0.3, 11 / 30, 1 / 3]) + terms @ SLOPES, 3.5
    if clustered:
        means, precision = np.array([rng.dirichlet(30 * row) for row in means[::size]]).repeat(size, 0), 4.0
    shares = rng.gamma(precision * means) + 1e-12
    table = pd.DataFrame({"age": age, "group": np.array(list("abc"))[group], "noise": noise})
    return table, terms, shares / shares.sum(1, keepdims=True)


def answers(rng: np.random.Generator, shares: np.ndarray, design: Design) -> np.ndarray:
    (n, k), j = shares.shape, design.n_items
    if design.family == "counts":
        return rng.multinomial(rng.lognormal(4.5, 0.7, n).astype(int), shares @ rng.dirichlet(np.full(j, 0.5), k))
    if design.family == "dosage":
        return rng.binomial(2, shares @ rng.beta(2, 2, (k, j))).astype(float)
    if design.link == "logit":
        cuts = np.sort(rng.normal(0, 1.5, (design.n_levels - 1, 1, j)), axis=0)
        below = expit(cuts - (shares - 1 / k) @ rng.normal(0, 2, (k, j)))
    else:
        below = shares @ rng.dirichlet(np.ones(design.n_levels), (k, j)).cumsum(2).transpose(2, 0, 1)[:-1]
    return np.where(rng.random((n, j)) < design.missing, np.nan, (rng.random((n, j)) > below).sum(0))


def trial(design: Design, n: int, seed: int) -> np.ndarray:
    """(2, 3, terms, K): the estimate and the ends of its interval, from `effects` and from least squares."""
    rng = np.random.default_rng(seed)
    predictors, terms, shares = subjects(rng, n, design.clustered)
    data = answers(rng, shares, design).astype(np.float32), predictors if design.as_covariates else None
    model = GoM(3, method=design.method, family=design.family, link=design.link).fit(*data)
    clusters = np.arange(n) // CLUSTER_SIZE
    sampling = {"clusters": clusters, "strata": clusters % N_STRATA} if design.clustered else {}
    table = model.effects(*data, predictors=predictors, **sampling)
    ours = table[["estimate", "lower", "upper"]].to_numpy().T.reshape(3, *SLOPES.shape)
    fits = [sm.OLS(column, sm.add_constant(terms)).fit() for column in model.memberships_.double().numpy().T]
    plain = np.stack([np.vstack([fit.params, fit.conf_int(0.1).T])[:, 1:] for fit in fits], axis=2)
    return np.stack([ours, plain])[..., metrics.align(model.memberships_, torch.from_numpy(shares)).numpy()]


def summary(trials: np.ndarray) -> str:
    estimate, lower, upper = trials.swapaxes(0, 1)
    ratios = (estimate * SLOPES).sum((1, 2)) / np.square(SLOPES).sum()
    covered = (lower <= SLOPES) & (upper >= SLOPES)
    ratio = f"{ratios.mean():.2f} ± {ratios.std() / max(len(ratios) - 1, 1) ** 0.5:.2f}"
    return f"{ratio} | {covered[:, SLOPES != 0].mean():.0%} | {1 - covered[:, -1].mean():.0%}"


def rare_levels(seeds: int, n: int, copies: int = 5) -> None:
    """False alarms for levels with no effect, each of which a few subjects, or a few whole clusters, hold.

    Each draw has `copies` levels of each size.
    """
    sizes = [1, 2, 3, 5]
    print("| Level held by | " + " | ".join(map(str, sizes)) + " |\n" + "|---" * 5 + "|")
    for unit, members in (("Subjects", 1), ("Clusters of 10", 10)):
        ends = []
        for rng in map(np.random.default_rng, range(seeds)):
            means = rng.dirichlet([10] * 3, n // members).repeat(members, 0)
            responses = answers(rng, np.array([rng.dirichlet(3 * row) for row in means]), Design())
            held_by = [n // members - copies * sum(sizes), *sizes * copies]
            levels = np.arange(len(held_by)).repeat(held_by).repeat(members)
            table = (
                GoM(3, method="bayes")
                .fit(responses)
                .effects(
                    responses,
                    predictors=pd.Categorical(levels),
                    clusters=np.arange(n) // members if members > 1 else None,
                )
            )
            ends.extend(table[["lower", "upper"]].to_numpy().reshape(copies, len(sizes), 3, 2))
        lower, upper = np.moveaxis(ends, -1, 0)
        rates, is_absent = ((lower > 0) | (upper < 0)).mean((0, 2)), np.isnan(lower).all((0, 2))
        cells = ("no interval" if absent else f"{rate:.0%}" for rate, absent in zip(rates, is_absent, strict=True))
        print(f"| {unit} | {' | '.join(cells)} |", flush=True)


def replicate_cost(n: int) -> None:
    for name in ("binary", "logit link, 4 levels"):
        rng, design = np.random.default_rng(0), DESIGNS[name]
        responses = answers(rng, subjects(rng, n, False)[2], design).astype(np.float32)
        model, times = GoM(3, method="bayes", link=design.link).fit(responses), [time.process_time()]
        model.fit(responses)
        times.append(time.process_time())
        model.bootstrap(responses)
        print(f"{name}: 200 replicates take {(time.process_time() - times[1]) / (times[1] - times[0]):.0f} fits' time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--subjects", type=int, default=1500)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS), metavar="NAME")
    parser.add_argument("--cost", action="store_true", help="time the bootstrap against one fit, and stop")
    parser.add_argument("--rare", action="store_true", help="count false alarms for rare levels, and stop")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.rare:
        rare_levels(given.seeds, given.subjects)
        return
    if given.cost:
        replicate_cost(given.subjects)
        return
    print(
        "| Design | Slope / truth | Coverage | False alarms | Least squares: slope / truth | Coverage | False alarms |"
    )
    print("|---" * 7 + "|")
    for name in given.designs:
        trials = np.stack([trial(DESIGNS[name], given.subjects, seed) for seed in range(given.seeds)], axis=1)
        print(f"| {name} | {summary(trials[0])} | {summary(trials[1])} |", flush=True)


if __name__ == "__main__":
    main()
