"""The few lines that end a fit."""

from pathlib import Path

from torchgom.driver.results import cv_table
from torchgom.model import GoM
from torchgom.report.findings import covariates_helped


def summary(model: GoM, out: Path, n_warnings: int, has_board: bool) -> str:
    facts, errors = model.diagnostics(), cv_table(model)["mean"]
    lines = {
        "Profiles": f"K = {model.n_profiles_}" + (", by parallel analysis" if facts["parallel_analysis"] else ""),
        "Model": f"{model.method}, alpha = {model.alpha_:.4g}" + (", by cross-validation" if len(errors) else ""),
        "Covariates": covariates_helped(model)[0].lower(),
    }
    if model.alpha_ and 0 in errors.index:
        lines["Covariates"] += f": held-out MAE {errors[model.alpha_]:.4f} with them, {errors[0.0]:.4f} without"
    if scores := facts["held_out"]:
        lines["Held out"] = f"Brier score {scores['brier']:.4f}; item means alone get {scores['item_means_brier']:.4f}"
    lines["Warnings"] = f"{n_warnings}, printed above" if n_warnings else "none"
    lines["Results"] = f"{out} (start with report.html)"
    if has_board:
        lines["Curves"] = f"tensorboard --logdir {out / 'tensorboard'}"
    return "\n".join(f"{name:<12}{text}" for name, text in lines.items())
