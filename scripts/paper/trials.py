"""Fitting the methods of a config to its simulated designs, and summarising their errors."""

import time
from collections.abc import Iterator
from typing import Any

import pandas as pd
from study import Config, Row

import torchgom
from torchgom import metrics


def fit(config: Config, method: str, responses: Any, covariates: Any, /, **settings: Any) -> torchgom.GoM:
    """A method is `GoM`'s arguments, over those of the config's `model`; `covariates: false` withholds them."""
    arguments = config.get("model", {}) | config["methods"][method] | settings
    given = covariates if arguments.pop("covariates", True) else None
    return torchgom.GoM(**arguments, device="cpu").fit(responses, given)


def measure(config: Config, method: str, data: Any, **settings: Any) -> tuple[torchgom.GoM, Row]:
    """A fit to simulated data, with its errors and the CPU time of the process."""
    started = time.process_time()
    model = fit(config, method, data.responses, data.covariates, n_profiles=data.memberships.shape[1], **settings)
    seconds = time.process_time() - started
    order = metrics.align(model.memberships_, data.memberships)
    memberships, item_probs = model.memberships_[:, order], model.item_probs_[:, order]
    return model, {
        "method": method,
        "alpha": model.alpha_,
        "seconds": seconds,
        "pi_mae": metrics.mae(memberships, data.memberships, match=False),
        "pi_worst": metrics.two_to_infinity(memberships, data.memberships, match=False),
        "theta_mae": metrics.mae(item_probs, data.item_probs, match=False),
        "theta_worst": float((item_probs - data.item_probs).abs().max()),
    }


def replicate(config: Config, seed: int) -> Iterator[Row]:
    """Every method on one draw of each design. A design is `simulate`'s arguments, and may name its `series`."""
    for design in config["designs"]:
        arguments = config.get("simulate", {}) | design
        data = torchgom.simulate(**{name: value for name, value in arguments.items() if name != "series"}, seed=seed)
        alphas: dict[str, float] = {}
        for method in config["methods"]:
            source = config.get("alpha_from", {}).get(method)
            model, row = measure(config, method, data, seed=seed, **({"alpha": alphas[source]} if source else {}))
            alphas[method] = model.alpha_
            yield arguments | row


def by_method(results: pd.DataFrame, value: str, by: list[str], statistic: str = "mean") -> pd.DataFrame:
    """A row for each design and a column for each method."""
    return results.pivot_table(value, by, "method", statistic, sort=False)


def mean_and_error(results: pd.DataFrame, value: str, by: list[str]) -> pd.DataFrame:
    """The mean, with its standard error in brackets."""
    means, errors = by_method(results, value, by), by_method(results, value, by, "sem")
    return means.map("{:.4f}".format) + errors.reindex_like(means).map(" ({:.4f})".format)


def wins(results: pd.DataFrame, value: str, by: list[str], method: str) -> pd.DataFrame:
    """In how many replicates `method` has a lower value than each other method."""
    paired = by_method(results, value, [*by, "seed"])
    return paired.drop(columns=method).gt(paired[method], axis=0).groupby(by, sort=False).sum()
