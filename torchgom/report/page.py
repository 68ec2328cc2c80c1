"""report.html: one file, with no script and nothing to fetch."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from torchgom import _tuning as tuning
from torchgom._atomic import replacing
from torchgom._messages import in_a_sentence, short_titles
from torchgom._version import __version__
from torchgom.fitted.description import scales_of
from torchgom.fitted.tables import model_name
from torchgom.model import GoM
from torchgom.plots import interval_figures, membership_figures, profile_figures, tuning_figures
from torchgom.plots.membership_figures import membership_map
from torchgom.plots.rows import has_covariate_means
from torchgom.plots.style import SelfSized
from torchgom.report import cards, checklist, verdicts
from torchgom.report.data_summary import data_read, telling_covariates
from torchgom.report.embeddings import interpretable_rows
from torchgom.report.study import Study
from torchgom.report.verdicts import methods_paragraph


def figures(model: GoM, study: Study) -> dict[str, Figure]:
    """Every figure that this fit allows, made without pyplot."""
    plots = _of_profiles(model, study)
    if model.fitted.training:
        plots |= _of_subjects(model, study)
    if study.effects is not None:
        plots["effects"] = lambda _, ax: interval_figures.effects(study.effects, ax=ax)
    if model.cv_ is not None:
        plots["cv"] = tuning_figures.cv_curve
    if (found := model.fitted.diagnostics).spectrum or found.parallel_analysis or found.screenot:
        plots["scree"] = tuning_figures.scree
    if model.fitted.diagnostics.error_by_k:
        plots["error_by_k"] = tuning_figures.factor_model_errors
    if model.fitted.diagnostics.candidates:
        plots["candidates"] = tuning_figures.candidate_errors
    made: dict[str, Figure] = {name: SelfSized(layout="constrained") for name in plots}
    for name, plot in plots.items():
        plot(model, ax=made[name].add_subplot())
    return made


def _of_profiles(model: GoM, study: Study) -> dict[str, Callable[..., object]]:
    """Ordered items are shown by their mean scores, and all others in the heat map."""
    fit, k, labels = model.fitted, model.n_profiles_, study.item_labels
    plots: dict[str, Callable[..., object]] = {}
    if scales := scales_of(fit.items):
        plots["mean_scores"] = partial(profile_figures.mean_scores, labels=labels)
        if fit.training and fit.training.leaders is not None:
            plots["observed_scores"] = partial(profile_figures.mean_scores, observed=True, labels=labels)
    if len(rest := np.flatnonzero(~np.isin(fit.items.source.cpu().numpy(), list(scales)))):
        top = 6 * k if fit.family.display.has_many_rows and k <= 10 else 60
        plots["item_probs"] = partial(profile_figures.heat_map, among=rest, labels=labels, top=top)
    if (ends := study.ends("item_probs", k)) and fit.origins.n_given < k:
        plots["item_intervals"] = partial(interval_figures.item_intervals, ends=ends, labels=labels)
    if fit.covariates and has_covariate_means(model):
        rows, ends = interpretable_rows(fit.covariates), study.ends("covariate_means", k)
        among = rows if len(rows) else None  # an embedding would crowd out the other covariates
        plots["covariate_means"] = partial(profile_figures.covariate_dots, ends=ends, among=among)
    return plots


def _of_subjects(model: GoM, study: Study) -> dict[str, Callable[..., object]]:
    telling = telling_covariates(model, study.covariates, 2)
    bars = partial(membership_figures.membership_bars, sample_weight=study.sample_weight)
    plots: dict[str, Callable[..., object]] = {
        "memberships": partial(membership_figures.memberships, color=telling[0] if telling else None),
        "membership_bars": bars,
        **{f"groups_{place + 1}": partial(bars, by=variable) for place, variable in enumerate(telling)},
    }
    if study.coordinates is not None:
        plots["membership_map"] = partial(membership_map, coordinates=study.coordinates)
    if intervals := study.intervals(model):
        plots["subject_intervals"] = lambda _, ax: interval_figures.subject_intervals(
            intervals, model.fitted.titles, ax=ax
        )
    return plots


def write_report(path: Path, model: GoM, study: Study, drawn: Mapping[str, Figure]) -> None:
    """Write the page, and beside it each of the figures `drawn` as figures/NAME.svg."""
    fit, diagnostics, images = model.fitted, model.diagnostics(), {name: _svg(figure) for name, figure in drawn.items()}
    (path.parent / "figures").mkdir(exist_ok=True)
    for name, image in images.items():
        (path.parent / "figures" / f"{name}.svg").write_bytes(image)
    intervals = study.intervals(model)
    width = intervals and float(np.median((intervals[2] - intervals[1]).mean(1)))
    environment = Environment(
        loader=PackageLoader("torchgom.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html.j2").render(
        description=study.description,
        k=model.n_profiles_,
        titles=[in_a_sentence(title) for title in fit.titles],
        short_title=dict(zip(fit.names, short_titles(fit.titles), strict=True)),
        n_given=fit.origins.n_given,
        alpha=model.alpha_,
        view_weights=model.view_weights_,
        n_subjects=fit.diagnostics.n_subjects,
        weights_left_out=fit.diagnostics.weighted and study.sample_weight is None,
        method=fit.estimator.words,
        family=fit.family.display,
        settings=asdict(fit.arguments),
        model_name=model_name,
        fitted_as=model_name(model.method_, model.link_),
        has_scales=bool(scales_of(fit.items)),
        stability=fit.diagnostics.stability,
        stable=tuning.STABLE,
        diagnostics=diagnostics,
        data=data_read(model, study.responses, study.covariates),
        why_k=verdicts.why_k(model, diagnostics),
        why_model=verdicts.why_model(fit),
        helped=verdicts.covariates_helped(model),
        profiles=cards.profiles(model, study),
        width=width,
        checks=checklist.checks(model, diagnostics, study, width),
        item_rows=checklist.item_rows(model, diagnostics, study),
        effects=_effect_rows(study.effects),
        methods=methods_paragraph(fit, study),
        images={name: f"data:image/svg+xml;base64,{base64.b64encode(x).decode()}" for name, x in images.items()},
        version=__version__,
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _effect_rows(table: pd.DataFrame | None) -> list[dict[Any, Any]]:
    if table is None:
        return []
    return table.assign(has_interval=table["lower"].notna() & table["upper"].notna()).to_dict("records")


def _svg(figure: Figure) -> bytes:
    """An SVG whose labels stay text, so that the browser draws them, with any letters that matplotlib lacks."""
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "torchgom"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(image, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return image.getvalue()
