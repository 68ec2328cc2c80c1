"""Section 4.1: the covariate-assisted estimator against SVD and joint maximum likelihood, in error and time."""

from collections.abc import Iterator

import drawing
import pandas as pd
import study
import trials
from study import Config, Findings, Row

_DESIGN = ["K", "N"]
_PANELS = {"pi_mae": "MAE of memberships Π", "theta_mae": "MAE of item probabilities Θ", "seconds": "CPU seconds"}


def replicate(config: Config, seed: int) -> Iterator[Row]:
    if not seed:  # a first fit pays for imports, which are no part of a method's time
        list(trials.replicate(config | {"designs": config["designs"][:1]}, seed))
    return trials.replicate(config, seed)


def summarise(config: Config, results: pd.DataFrame) -> Findings:
    results = results.rename(columns={"n_profiles": "K", "n_subjects": "N"})
    drawn = results[results["method"] != "CoGoM standardised"]
    figure, axes = drawing.panels(results["K"].nunique(), 3, (3.2, 2.6))
    for (k, rows), row_of_axes in zip(drawn.groupby("K"), axes, strict=True):
        for ax, (value, name) in zip(row_of_axes, _PANELS.items(), strict=True):
            drawing.lines(ax, rows, "N", value, log_y=value == "seconds")
            ax.set_title(f"{name}, K = {k}", fontsize="medium")
    for ax in axes[-1]:
        ax.set_xlabel("Subjects N")
    drawing.legend(figure)
    return {
        "MAE of Π": trials.mean_and_error(results, "pi_mae", _DESIGN),
        "MAE of Θ": trials.mean_and_error(results, "theta_mae", _DESIGN),
        "Median CPU seconds, one thread": trials.by_method(results, "seconds", _DESIGN, "median"),
        "Replicates in which CoGoM has the lower MAE of Π": trials.wins(results, "pi_mae", _DESIGN, "CoGoM"),
        "Replicates in which CoGoM has the lower MAE of Θ": trials.wins(results, "theta_mae", _DESIGN, "CoGoM"),
        "comparison": figure,
    }


if __name__ == "__main__":
    study.run("comparison", __doc__, replicate, summarise)
