"""Section 5: TIMSS 2011, with and without covariates. A replicate is a seed for the folds and the choice of K."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import drawing
import numpy as np
import pandas as pd
import study
import trials
from matplotlib.figure import Figure
from study import Config, Findings, Row

import torchgom
from torchgom import plots

_CREDIT = "Data: IEA TIMSS 2011, grade 8, USA, as prepared by Xu and Gu"


@cache
def _students(path: Path) -> pd.DataFrame:
    if path.suffix.lower() != ".rdata":
        return torchgom.read_table(path)
    return pd.concat([torchgom.read_table(path, sheet=name).reset_index(drop=True) for name in "RX"], axis=1)


def _data(config: Config) -> tuple[pd.DataFrame, pd.DataFrame]:
    students = _students(config["data"])
    return students.filter(regex=config["items"]), students[config["covariates"]]


def replicate(config: Config, seed: int) -> Iterator[Row]:
    responses, covariates = _data(config)
    row = {"K by parallel analysis": torchgom.GoM("auto", seed=seed).fit(responses).n_profiles_}
    for grid, alpha in config["grids"].items():
        model = trials.fit(config, "CoGoM", responses, covariates, alpha=alpha, seed=seed)
        errors = dict(zip(model.cv_.alphas.tolist(), model.cv_.mae.mean(0).tolist(), strict=True))
        row |= {f"α, {grid}": model.alpha_, f"CV error at that α, {grid}": errors[model.alpha_]}
    row["CV error at α = 0"] = errors[0]
    for method in config["methods"]:
        held_out = _held_out(config, method, seed)
        row[f"Held-out Brier score, {method}"] = held_out["brier"]
    yield row | {"Held-out Brier score, item means": held_out["item_means_brier"]}


def _held_out(config: Config, method: str, seed: int) -> dict[str, float]:
    responses, covariates = _data(config)
    model = trials.fit(config, method, responses, covariates, seed=seed)
    return model.diagnostics()["held_out"] or model.diagnostics(responses, covariates)["held_out"]


def summarise(config: Config, results: pd.DataFrame) -> Findings:
    (responses, covariates), students = _data(config), _students(config["data"])
    models = {name: _in_paper_order(trials.fit(config, name, responses, covariates)) for name in config["methods"]}
    shown = students[list(config["shown"])].rename(columns=config["shown"])
    outcomes = shown.assign(
        **{
            "Mathematics score": responses.sum(axis=1),
            "Science score, not fitted": students.filter(regex=config["science_items"]).sum(axis=1),
        }
    )
    levels = {name: model.to_frames()["item_probs"].mean() for name, model in models.items()}
    explained = {name: _explained(outcomes, model) for name, model in models.items()}
    return {
        "Over the seeds": results.drop(columns="seed").agg(["mean", "median", "min", "max"]).T.rename_axis(""),
        "Mean probability of a correct answer": pd.DataFrame(levels).rename_axis(""),
        "Share of variance that the memberships explain": pd.DataFrame(explained).rename_axis(""),
        "timss_tuning": _tuning(config, responses, covariates),
        "timss_items": _heat_maps(models),
        "timss_memberships": _ternaries(models, shown),
    }


def _in_paper_order(model: torchgom.GoM) -> torchgom.GoM:
    """Renumber the results that are drawn: moderate, excellent, weak. The model is not used to score after this."""
    order = model.item_probs_.mean(0).argsort().roll(-1)
    model.memberships_, model.item_probs_ = model.memberships_[:, order], model.item_probs_[:, order]
    return model


def _explained(outcomes: pd.DataFrame, model: torchgom.GoM) -> pd.Series:
    """R² of each column on the memberships, which sum to 1 and so include the intercept."""
    memberships, values = model.memberships_.double().numpy(), outcomes.astype(float)
    residuals = values - memberships @ np.linalg.lstsq(memberships, values, rcond=None)[0]
    return 1 - residuals.var() / values.var()


def _credited(figure: Figure) -> Figure:
    figure.supxlabel(_CREDIT, x=0.99, ha="right", fontsize="x-small", color="#555555")
    return figure


def _tuning(config: Config, responses: pd.DataFrame, covariates: pd.DataFrame) -> Figure:
    figure, axes = drawing.panels(1, 2, (5.2, 3.0))
    plots.scree(torchgom.GoM("auto").fit(responses), ax=axes[0, 0])
    model = trials.fit(config, "CoGoM", responses, covariates, alpha=config["grids"]["grid on [0, 1]"])
    plots.cv_curve(model, ax=axes[0, 1])
    return _credited(figure)


def _heat_maps(models: dict[str, torchgom.GoM]) -> Figure:
    figure, axes = drawing.panels(1, len(models), (3.3, 4.8))
    for ax, (name, model) in zip(axes.flat, models.items(), strict=True):
        plots.item_probs(model, ax=ax).set_title(name)
    return _credited(figure)


def _ternaries(models: dict[str, torchgom.GoM], shown: pd.DataFrame) -> Figure:
    figure = Figure((4.1 * len(models), 2.9 * shown.shape[1] + 0.2), layout="constrained")
    for row, column in zip(figure.subfigures(shown.shape[1], squeeze=False).flat, shown, strict=True):
        for ax, (name, model) in zip(row.subplots(1, len(models), squeeze=False).flat, models.items(), strict=True):
            plots.memberships(model, shown[column], ax=ax).set_title(name, fontweight="bold")
    return _credited(figure)


if __name__ == "__main__":
    study.run("timss", __doc__, replicate, summarise, needs_data=True)
