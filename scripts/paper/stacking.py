"""Section 4.2: a tuned alpha against plain stacking, by the covariates' noise and by their number."""

import drawing
import pandas as pd
import study
import trials
from study import Config, Findings

_DESIGN = ["series", "σ", "J/W"]


def summarise(config: Config, results: pd.DataFrame) -> Findings:
    results = results.assign(**{"σ": results["noise"], "J/W": results["n_items"] / results["n_covariates"]})
    figure, axes = drawing.panels(1, 2, (4.6, 3.2))
    for ax, (series, x, name) in zip(
        axes.flat, [("noise", "σ", "Covariate noise σ"), ("width", "J/W", "Items per covariate, J/W")], strict=True
    ):
        drawing.boxes(ax, results[results["series"] == series], x, "pi_mae")
        ax.set(xlabel=name, ylabel="MAE of Π")
    drawing.legend(figure)
    return {
        "MAE of Π": trials.mean_and_error(results, "pi_mae", _DESIGN),
        "Median α": trials.by_method(results, "alpha", _DESIGN, "median")[["CoGoM"]],
        "Replicates in which CoGoM has the lower MAE of Π": trials.wins(results, "pi_mae", _DESIGN, "CoGoM"),
        "stacking": figure,
    }


if __name__ == "__main__":
    study.run("stacking", __doc__, trials.replicate, summarise)
