"""What a finished fit leaves: its files, and a few lines for the terminal."""

from pathlib import Path

import pandas as pd

from torchgom import _tuning as tuning
from torchgom.driver.flags import ModelFlags
from torchgom.driver.folder import ADMIXTURE_STEM, MODEL
from torchgom.driver.interval_table import interval_table
from torchgom.files.column_names import ALLELE_COLUMNS
from torchgom.files.csv_writing import write_csv
from torchgom.files.plink import write_admixture
from torchgom.fitted.tables import stability_table
from torchgom.model import GoM
from torchgom.plots.interval_figures import LEVEL
from torchgom.report.study import Study
from torchgom.report.verdicts import LIST_OF_K, covariates_helped, rule_for_k
from torchgom.selection.stability import Stability


def write_results(folder: Path, model: GoM, study: Study) -> None:
    """The model file and the tables."""
    frames = model.to_frames() | {"cv": cv_table(model)}
    if model.fitted.has_intervals:
        frames["membership_intervals"] = interval_table(
            model.membership_intervals(LEVEL), frames["memberships"].index, model.fitted.names
        )
    diagnostics = model.diagnostics()
    tables: dict[str, pd.DataFrame | None] = {
        name: pd.DataFrame(diagnostics[name]) for name in ("error_by_k", "item_fit", "candidates") if diagnostics[name]
    }
    if stability := model.fitted.diagnostics.stability:
        frames["stability"] = stability_table(stability, model.fitted.names)
    tables |= {"summary": model.summary(), "bootstrap": study.bootstrap, "effects": study.effects}
    for name, table in tables.items():
        if table is not None:
            frames[name] = table.set_index(table.columns[0])
    if model.fitted.family.has_alleles:
        write_admixture(folder / ADMIXTURE_STEM, frames["memberships"], frames["item_probs"])
        if alleles := model.fitted.items.columns.alleles:
            frames["item_probs"][ALLELE_COLUMNS] = [pair.partition("/")[::2] for pair in alleles]
    for name, frame in frames.items():
        write_csv(frame, folder / f"{name}.csv")
    model.save(folder / MODEL)


def cv_table(model: GoM) -> pd.DataFrame:
    """Algorithm 3's MAE and then its score, with a row for each alpha tried: none if alpha was given."""
    mae, score = cv_curves(model).values()
    return pd.concat([mae, score.add_prefix("score_")], axis=1)


def cv_curves(model: GoM) -> dict[str, pd.DataFrame]:
    """For "mae" and "score": each fold's by alpha, their mean, and the smoothed mean."""
    curve, columns = model.fitted.curve, [*(f"fold_{n + 1}" for n in range(model.n_folds)), "mean", "smoothed"]
    alphas = pd.Index(curve["alphas"].tolist() if curve else [], name="alpha")

    def table(by_fold: str, smoothed: str) -> pd.DataFrame:
        rows = [*curve[by_fold], curve[by_fold].mean(0), curve[smoothed]] if curve else []
        return pd.DataFrame({name: row.numpy() for name, row in zip(columns, rows, strict=False)}, alphas, columns)

    return {"mae": table("mae", "smoothed"), "score": table("score", "smoothed_score")}


def summary(model: GoM, out: Path, n_warnings: int, has_board: bool) -> str:
    fit, words = model.fitted, model.fitted.family.display
    settings, held_out, information = fit.settings, fit.diagnostics.held_out, fit.diagnostics.information
    kind = [settings.method, *[settings.family] * (settings.family != ModelFlags.family)]
    kind += [f"{settings.link} link"] * (settings.link != ModelFlags.link)
    rule = f", by {name}" if (name := rule_for_k(fit)) else ""
    if isinstance(fit.arguments.n_profiles, str) and name:
        rule += f"; to compare the models themselves, give --model.n_profiles '{LIST_OF_K}'"
    lines = {
        "Profiles": f"K = {model.n_profiles_}{rule}",
        "Model": f"{', '.join(kind)}, alpha = {model.alpha_:.4g}" + (", by cross-validation" if fit.curve else ""),
        "Covariates": covariates_helped(model)[0].lower() + (", distilled" if fit.diagnostics.distilled else ""),
    }
    origins = fit.origins
    known = [f"{origins.n_given} given profile{'s' * (origins.n_given > 1)}"] * bool(origins.n_given)
    known += [f"{sum(origins.n_labelled):,} labelled subjects"] * bool(origins.labelled)
    known += [f"{len(origins.batches)} batches"] * bool(origins.batches) + ["an earlier model"] * origins.has_init
    if known:
        lines["Known"] = ", ".join(known)
    if held_out and held_out.covariate_gain:
        lines["Covariates"] += f": they change the held-out error by {-held_out.covariate_gain[0]:+.1%}"
    if len(model.view_weights_) > 1:
        lines["Views"] = ", ".join(f"{name} {weight:.4g}" for name, weight in model.view_weights_.items())
    if candidates := fit.diagnostics.candidates:
        chosen, lowest = next(one.brier for one in candidates if one.chosen), min(one.brier for one in candidates)
        lines["Compared"] = (
            f"{len(candidates)} models, in candidates.csv: this one's {words.loss} is {chosen:.4f}, "
            + ("the lowest" if chosen == lowest else f"and the lowest {lowest:.4f}")
        )
    if fit.diagnostics.stability:
        lines["Stability"] = _stability(fit.diagnostics.stability, fit.origins.n_given)
    if held_out:
        lines["Held out"] = (
            f"{words.loss} {held_out.brier:.4f}; {words.noun} means alone get {held_out.item_means_brier:.4f}"
        )
    if information:
        lines["Likelihood"] = f"log likelihood {information.log_likelihood:,.1f}, BIC {information.bic:,.1f}"
    lines["Warnings"] = f"{n_warnings}, printed above" if n_warnings else "none"
    lines["Results"] = f"{out} (start with report.html)"
    if has_board:
        lines["Curves"] = f"tensorboard --logdir {out / 'tensorboard'}"
    return "\n".join(f"{name:<12}{text}" for name, text in lines.items())


def _stability(stability: Stability, n_given: int) -> str:
    values = stability.correlation
    text = f"fits to two halves correlate {min(values):.2f} to {max(values):.2f}"
    if stability.is_stable:
        if n_given == len(values):
            return f"{text}, which says little, since all the profiles are given"
        return f"{text}; every {'learned ' * bool(n_given)}profile replicates"
    if min(values) >= tuning.STABLE:
        return f"{text}, but they differ from this fit"
    return f"{text}; {stability.replicates.count(False)} of {len(values)} profiles below {tuning.STABLE}"
