"""The few lines that end a fit."""

from pathlib import Path

from torchgom.driver.results import cv_curves
from torchgom.model import GoM
from torchgom.report.verdicts import covariates_helped, rule_for_k


def summary(model: GoM, out: Path, n_warnings: int, has_board: bool) -> str:
    fit, facts, measure = model.fitted, model.diagnostics(), "score" if model.alpha == "auto" else "mae"
    settings, errors = fit.settings, cv_curves(model)[measure]["mean"]
    family = settings.response_family
    kind = [settings.method, *[settings.family] * (settings.family != "categorical")]
    kind += [f"{settings.link} link"] * (settings.link != "identity")
    lines = {
        "Profiles": f"K = {model.n_profiles_}"
        + (f", by {rule_for_k(fit)}" if isinstance(settings.n_profiles, str) else ""),
        "Model": f"{', '.join(kind)}, alpha = {model.alpha_:.4g}" + (", by cross-validation" if len(errors) else ""),
        "Covariates": covariates_helped(model)[0].lower() + (", distilled" if fit.facts.distilled else ""),
    }
    if (held := fit.facts.held_out) and held.covariate_gain:
        lines["Covariates"] += f": they change the held-out error by {-held.covariate_gain[0]:+.1%}"
    elif model.alpha_ and 0 in errors.index and model.alpha_ in errors.index:
        name = "score" if measure == "score" else "MAE"
        lines["Covariates"] += f": held-out {name} {errors[model.alpha_]:.4f} with them, {errors[0.0]:.4f} without"
    if len(model.view_weights_) > 1:
        lines["Views"] = ", ".join(f"{name} {weight:.4g}" for name, weight in model.view_weights_.items())
    if scores := facts["held_out"]:
        lines["Held out"] = (
            f"{family.loss} {scores['brier']:.4f}; {family.noun} means alone get {scores['item_means_brier']:.4f}"
        )
    lines["Warnings"] = f"{n_warnings}, printed above" if n_warnings else "none"
    lines["Results"] = f"{out} (start with report.html)"
    if has_board:
        lines["Curves"] = f"tensorboard --logdir {out / 'tensorboard'}"
    return "\n".join(f"{name:<12}{text}" for name, text in lines.items())
