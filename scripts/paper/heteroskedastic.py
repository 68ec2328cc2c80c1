"""Section 4.3: HeteroPCA against SVD as the subjects' noise grows more unequal."""

import drawing
import pandas as pd
import study
import trials
from study import Config, Findings


def summarise(config: Config, results: pd.DataFrame) -> Findings:
    results = results.rename(columns={"heteroskedasticity": "β"})
    figure, axes = drawing.panels(1, 2, (4.6, 3.2))
    for ax, value, name in zip(axes.flat, ("pi_worst", "pi_mae"), ("Two-to-infinity error", "MAE"), strict=True):
        drawing.boxes(ax, results, "β", value)
        ax.set(xlabel="Heteroskedasticity β", ylabel=f"{name} of Π")
    drawing.legend(figure)
    return {
        "Two-to-infinity error of Π": trials.mean_and_error(results, "pi_worst", ["β"]),
        "Its standard deviation": trials.by_method(results, "pi_worst", ["β"], "std"),
        "Replicates in which CoGoM has the lower one": trials.wins(results, "pi_worst", ["β"], "CoGoM"),
        "MAE of Π": trials.mean_and_error(results, "pi_mae", ["β"]),
        "Median α": trials.by_method(results, "alpha", ["β"], "median"),
        "heteroskedastic": figure,
    }


if __name__ == "__main__":
    study.run("heteroskedastic", __doc__, trials.replicate, summarise)
