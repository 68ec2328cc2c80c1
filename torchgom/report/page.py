"""report.html: one file, with no script and nothing to fetch."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from torchgom._atomic import replacing
from torchgom._version import __version__
from torchgom.model import GoM
from torchgom.plots import membership_figures, profile_figures, tuning_figures
from torchgom.plots.row_labels import has_covariate_means
from torchgom.plots.style import SelfSized
from torchgom.report import checklist, findings
from torchgom.report.data_summary import telling_covariates


def figures(
    model: GoM, covariates: Any = None, *, item_labels: Mapping[str, str] | None = None, sample_weight: Any = None
) -> dict[str, Figure]:
    """Every figure that this fit allows, made without pyplot. `covariates` has a row for each fitted subject."""
    plots: dict[str, Callable[..., object]] = {"item_probs": partial(profile_figures.item_probs, labels=item_labels)}
    if has_covariate_means(model):
        plots["covariate_means"] = profile_figures.covariate_means
    if hasattr(model, "memberships_"):
        telling, bars = telling_covariates(model, covariates, 2), membership_figures.membership_bars
        plots["memberships"] = partial(membership_figures.memberships, color=telling[0] if telling else None)
        plots["membership_bars"] = partial(bars, sample_weight=sample_weight)
        for place, variable in enumerate(telling):
            plots[f"groups_{place + 1}"] = partial(bars, by=variable, sample_weight=sample_weight)
    if model.cv_ is not None:
        plots["cv"] = tuning_figures.cv_curve
    plots["scree"] = tuning_figures.scree
    if model.diagnostics()["error_by_k"]:
        plots["error_by_k"] = tuning_figures.error_by_k
    made: dict[str, Figure] = {name: SelfSized(layout="constrained") for name in plots}
    for name, plot in plots.items():
        plot(model, ax=made[name].add_subplot())
    return made


def write_report(
    path: str | os.PathLike[str],
    model: GoM,
    *,
    description: str,
    responses: Any = None,
    covariates: Any = None,
    item_labels: Mapping[str, str] | None = None,
    sample_weight: Any = None,
) -> None:
    """Write the page. `description` says where the data came from; the data themselves add detail if given."""
    found, settings = model.diagnostics(), asdict(model.fitted.settings)
    drawn = figures(model, covariates, item_labels=item_labels, sample_weight=sample_weight)
    environment = Environment(
        loader=PackageLoader("torchgom.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html.j2").render(
        description=description,
        k=model.n_profiles_,
        alpha=model.alpha_,
        n_subjects=model.fitted.facts.n_subjects,
        weights_left_out=model.fitted.facts.weighted and sample_weight is None,
        method=model.fitted.method.description,
        settings=settings,
        found=found,
        data=findings.data_read(model, responses, covariates),
        why_k=findings.why_k(model, found),
        helped=findings.covariates_helped(model),
        profiles=findings.profiles(model, item_labels),
        checks=checklist.checks(found),
        images={name: _data_url(figure) for name, figure in drawn.items()},
        version=__version__,
    )
    with replacing(Path(path)) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _data_url(figure: Figure) -> str:
    """An SVG whose labels stay text, so that the browser draws them, with any letters that matplotlib lacks."""
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "torchgom"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(image, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
