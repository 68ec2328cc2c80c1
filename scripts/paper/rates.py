"""Section 3.2: errors that fall as 1/sqrt(J + W) for the memberships and as 1/sqrt(N) for the item probabilities."""

import drawing
import numpy as np
import pandas as pd
import study
import trials
from study import Config, Findings

_SERIES = {
    "columns": ("width", "J + W, at fixed N", "pi", "Π"),
    "subjects": ("n_subjects", "N, at fixed J and W", "theta", "Θ"),
    "both": ("n_subjects", "N, with J and W in proportion", "theta", "Θ"),
}


def summarise(config: Config, results: pd.DataFrame) -> Findings:
    results = results.assign(width=results["n_items"] + results["n_covariates"])
    (figure, axes), slopes = drawing.panels(2, 3, (3.2, 2.6)), {}
    for (series, (x, along, stem, symbol)), column in zip(_SERIES.items(), axes.T, strict=True):
        rows = results[results["series"] == series]
        for ax, (norm, name) in zip(column, {"worst": "Largest error", "mae": "MAE"}.items(), strict=True):
            means = trials.by_method(rows, f"{stem}_{norm}", [x])
            fitted = np.polyfit(np.log(means.index), np.log(means), 1)[0]
            slopes[f"{name} of {symbol}", along] = dict(zip(means.columns, fitted, strict=True))
            drawing.lines(ax, rows, x, f"{stem}_{norm}", log_y=True)
            theory = means["CoGoM"].iloc[0] * (means.index / means.index[0]) ** -0.5
            ax.plot(means.index, theory, color="black", linestyle="--", linewidth=1, label="Slope -1/2")
            ax.set(xlabel=along, ylabel=f"{name} of {symbol}")
    drawing.legend(figure)
    design = ["series", "n_subjects", "width"]
    return {
        "Slopes on log axes": pd.DataFrame(slopes).T.rename_axis(["Error", "Against"]),
        "MAE of Π": trials.mean_and_error(results, "pi_mae", design),
        "MAE of Θ": trials.mean_and_error(results, "theta_mae", design),
        "rates": figure,
    }


if __name__ == "__main__":
    study.run("rates", __doc__, trials.replicate, summarise)
