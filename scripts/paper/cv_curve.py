"""Section 2.4: the cross-validated error beside the true error of the memberships, over alpha."""

from collections.abc import Iterator

import drawing
import pandas as pd
import study
import trials
from study import Config, Findings, Row

import torchgom


def replicate(config: Config, seed: int) -> Iterator[Row]:
    data = torchgom.simulate(**config["simulate"], seed=seed)
    model, tuned = trials.measure(config, "CoGoM", data, seed=seed)
    refined = trials.measure(config, "Bayes", data, alpha=model.alpha_, seed=seed)[1]
    outcome = {"chosen": model.alpha_, "tuned_mae": tuned["pi_mae"], "bayes_mae": refined["pi_mae"]}
    for alpha, error in zip(model.cv_.alphas.tolist(), model.cv_.mae.mean(0).tolist(), strict=True):
        true = trials.measure(config, "CoGoM", data, alpha=alpha)[1]["pi_mae"]
        yield outcome | {"alpha": alpha, "cv_mae": error, "pi_mae": true}


def summarise(config: Config, results: pd.DataFrame) -> Findings:
    draws, per_draw = results.groupby("seed"), {}
    for seed, rows in draws:
        best = rows.loc[rows["pi_mae"].idxmin()]
        per_draw[seed] = {
            "Chosen α": best["chosen"],
            "Best α in hindsight": best["alpha"],
            "MAE of Π at the chosen α": best["tuned_mae"],
            "MAE of Π at the best α": best["pi_mae"],
            "Their ratio": best["tuned_mae"] / best["pi_mae"],
            "MAE of Π at α = 0": rows["pi_mae"].iloc[0],
            "MAE of Π, Bayes": best["bayes_mae"],
            "Rank correlation of the two curves": rows["cv_mae"].corr(rows["pi_mae"], method="spearman"),
        }
    table = pd.DataFrame(per_draw).agg(["mean", "median", "min", "max"], axis=1).rename_axis("")

    figure, axes = drawing.panels(2, min(2, len(draws)), (4.0, 2.3))
    for (seed, rows), (upper, lower) in zip(draws, axes.T, strict=False):
        positive = rows[rows["alpha"] > 0]
        for ax, value, name in ((upper, "cv_mae", "Held-out MAE of R"), (lower, "pi_mae", "True MAE of Π")):
            ax.semilogx(positive["alpha"], positive[value], markersize=3, **drawing.look("CoGoM"))
            ax.axhline(rows[value].iloc[0], color="black", linestyle=":", label="α = 0")
            ax.axvline(rows["chosen"].iloc[0], color="#D55E00", linestyle="--", label="Chosen α")
            ax.set_ylabel(name)
        lower.axhline(rows["bayes_mae"].iloc[0], color=drawing.look("Bayes")["color"])
        upper.plot([], [], color=drawing.look("Bayes")["color"], label="Bayes")
        upper.set_title(f"Draw {seed + 1}: α = {rows['chosen'].iloc[0]:.2g} is chosen", fontsize="medium")
        lower.set_xlabel("α")
    drawing.legend(figure)
    return {"Over the draws": table, "cv_curve": figure}


if __name__ == "__main__":
    study.run("cv_curve", __doc__, replicate, summarise)
