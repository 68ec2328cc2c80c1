"""What the loggers get of a finished fit: numbers for all, and for TensorBoard also figures and memberships."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch.core.saving import save_hparams_to_yaml
from lightning.pytorch.loggers import Logger, TensorBoardLogger

from torchgom.driver.results import cv_curves
from torchgom.model import GoM
from torchgom.selection.candidates import Candidate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PROJECTED = 10_000


def default_logger(folder: Path) -> TensorBoardLogger:
    """That of --trainer.logger true, which writes straight into `folder`."""
    return TensorBoardLogger(folder, name="", version="", default_hp_metric=False)


def final_metrics(model: GoM) -> dict[str, float]:
    diagnostics = model.diagnostics()
    outcome = {"chosen/alpha": model.alpha_, "chosen/n_profiles": model.n_profiles_}
    outcome |= {"chosen/distilled": float(model.fitted.diagnostics.distilled)}
    outcome |= {f"view_weights/{name}": weight for name, weight in model.view_weights_.items()}
    outcome |= {f"held_out/{name}": value for name, value in (diagnostics["held_out"] or {}).items()}
    outcome |= {name: diagnostics[name] for name in ("log_likelihood", "bic") if diagnostics[name] is not None}
    if stability := model.fitted.diagnostics.stability:
        outcome["stability/weakest"] = min(stability.correlation)
    return outcome


def log_fit(logger: Logger, model: GoM, figures: Mapping[str, "Figure"]) -> None:
    if not isinstance(logger, TensorBoardLogger):
        logger.log_hyperparams(_hyperparameters(model))
        logger.log_metrics(final_metrics(model), 0)
        _log_curves(logger, model)
        logger.save()
        return
    logger.log_hyperparams(_hyperparameters(model), final_metrics(model))
    # The logger writes this file only once, and did so before there was anything to put in it.
    save_hparams_to_yaml(f"{logger.log_dir}/{logger.NAME_HPARAMS_FILE}", logger.hparams)
    _log_curves(logger, model)
    if candidates := model.fitted.diagnostics.candidates:
        logger.experiment.add_text("candidates/table", _as_markdown(candidates), 0)
    for name, figure in figures.items():
        logger.experiment.add_figure(f"figures/{name}", figure, 0, close=False)
    _project(logger, model)


def _log_curves(logger: Logger, model: GoM) -> None:
    # Steps are whole numbers, so the curve runs along the grid's index. cv/alpha and the figure give alpha itself.
    for measure, curves in cv_curves(model).items():
        for step, (alpha, errors) in enumerate(curves.sort_index().iterrows()):
            place = {"cv/alpha": alpha} if measure == "mae" else {}
            logger.log_metrics(place | {f"cv/{measure}_{name}": x for name, x in errors.items()}, step)
    for row in model.diagnostics()["error_by_k"] or []:
        by_measure = {f"error_by_k/factor_model_{name}": row[name] for name in ("mae", "brier")}
        logger.log_metrics(by_measure, row["n_profiles"])
    if stability := model.fitted.diagnostics.stability:
        for step, (mean, lowest) in enumerate(zip(stability.correlation, stability.lowest, strict=True), start=1):
            logger.log_metrics({"stability/correlation": mean, "stability/lowest": lowest}, step)
    for one in sorted(model.fitted.diagnostics.candidates or [], key=lambda one: one.n_profiles):
        measured = {"brier": one.brier} | ({} if one.stability is None else {"stability": one.stability})
        tag = f"candidates/{one.method}_{one.link}"
        logger.log_metrics({f"{tag}_{name}": value for name, value in measured.items()}, one.n_profiles)


def _hyperparameters(model: GoM) -> dict[str, Any]:
    """The arguments as they were given, and the method and link that were fitted."""
    given = asdict(model.fitted.arguments)
    plain = {name: str(value) if value is None or isinstance(value, list) else value for name, value in given.items()}
    # TensorBoard holds numbers as doubles, and a 64-bit seed does not fit in one.
    return plain | {"seed": str(model.seed), "chosen/method": model.method_, "chosen/link": model.link_}


def _as_markdown(candidates: list[Candidate]) -> str:
    lines = ["| n_profiles | method | link | brier | se | stability | chosen |", "|---" * 7 + "|"]
    for one in sorted(candidates, key=lambda one: one.n_profiles):
        stability, chosen = "" if one.stability is None else f"{one.stability:.2f}", "yes" if one.chosen else ""
        cells = [str(one.n_profiles), one.method, one.link, f"{one.brier:.5f}", f"{one.se:.5f}", stability, chosen]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _project(logger: TensorBoardLogger, model: GoM) -> None:
    """Memberships with their ids and largest profile. A browser can take only so many points."""
    memberships = model.memberships_.cpu()
    rows = memberships[:, 0].isfinite().nonzero()[:, 0]
    if len(rows) > MOST_PROJECTED:
        rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:MOST_PROJECTED]].sort()[0]
    frame = model.to_frames()["memberships"].iloc[rows.numpy()]
    ids = [" ".join(str(value).split()) for value in frame.index]  # the labels go into a file of tabs and lines
    labels = list(zip(ids, (" ".join(name.split()) for name in frame.idxmax(axis=1)), strict=True))
    logger.experiment.add_embedding(memberships[rows], labels, tag="memberships", metadata_header=["id", "profile"])
