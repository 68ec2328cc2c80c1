"""The few lines that end a fit."""

from pathlib import Path

from torchgom.driver.results import cv_curves
from torchgom.model import GoM
from torchgom.report.findings import covariates_helped

_RULES = {"auto": "parallel analysis", "screenot": "ScreeNOT", "cv": "cross-validation"}


def summary(model: GoM, out: Path, n_warnings: int, has_board: bool) -> str:
    fit, facts, measure = model.fitted, model.diagnostics(), "score" if model.alpha == "auto" else "mae"
    settings, errors = fit.settings, cv_curves(model)[measure]["mean"]
    rule = "cv" if settings.n_profiles == "auto" and not facts["parallel_analysis"] else settings.n_profiles
    kind = [settings.method, *[settings.family] * (settings.family != "categorical")]
    kind += [f"{settings.link} link"] * (settings.link != "identity")
    lines = {
        "Profiles": f"K = {model.n_profiles_}" + (f", by {_RULES[rule]}" if isinstance(rule, str) else ""),
        "Model": f"{', '.join(kind)}, alpha = {model.alpha_:.4g}" + (", by cross-validation" if len(errors) else ""),
        "Covariates": covariates_helped(model)[0].lower() + (", distilled" if fit.facts.distilled else ""),
    }
    if model.alpha_ and 0 in errors.index and model.alpha_ in errors.index:
        name = "score" if measure == "score" else "MAE"
        lines["Covariates"] += f": held-out {name} {errors[model.alpha_]:.4f} with them, {errors[0.0]:.4f} without"
    if len(model.view_weights_) > 1:
        lines["Views"] = ", ".join(f"{name} {weight:.4g}" for name, weight in model.view_weights_.items())
    if scores := facts["held_out"]:
        lines["Held out"] = f"Brier score {scores['brier']:.4f}; item means alone get {scores['item_means_brier']:.4f}"
    lines["Warnings"] = f"{n_warnings}, printed above" if n_warnings else "none"
    lines["Results"] = f"{out} (start with report.html)"
    if has_board:
        lines["Curves"] = f"tensorboard --logdir {out / 'tensorboard'}"
    return "\n".join(f"{name:<12}{text}" for name, text in lines.items())
