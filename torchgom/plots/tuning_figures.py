"""Figures of how α and K were chosen."""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, LogFormatter, MaxNLocator, NullFormatter, StrMethodFormatter

from torchgom import _tuning as tuning
from torchgom._messages import InputError
from torchgom.estimators.settings import Settings
from torchgom.fitted.tables import model_name
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.selection.alpha import best_alpha
from torchgom.selection.candidates import Candidate

_HEIGHT = 3.6
_RING: dict[str, Any] = {
    "marker": "o",
    "markersize": 12,
    "markerfacecolor": "none",
    "color": style.INK,
    "linestyle": "",
}


def cv_curve(model: GoM, *, ax: Axes | None = None) -> Axes:
    """The errors of Algorithm 3 against α: each fold, their mean, the LOESS line and the chosen value.

    The Axes that is returned has the paper's MAE. Where the score chose α, a panel above it has the score, within the
    space of `ax`. A grid that spans orders of magnitude gets a log axis. The error at α = 0 is a horizontal line.
    """
    if model.cv_ is None:
        raise InputError('This model has no cross-validation curve. Fit it with covariates and alpha="auto" or a list.')
    fit, curve = model.fitted, {name: style.as_array(values) for name, values in model.fitted.curve.items()}
    # A family without an absolute error has one curve, and so has a model from an old file.
    by_score = fit.family.has_absolute_error and "score" in curve and not _is_chosen_by_mae(fit.settings)
    ax = style.canvas(ax, _HEIGHT * (1.4 if by_score else 1))
    _draw_errors(ax, curve["alphas"], curve["mae"], curve["smoothed"], model.alpha_)
    measure = "mean absolute error" if fit.family.has_absolute_error else fit.family.display.loss
    ax.set(xlabel="α, the weight of the covariates", ylabel="MAE" if by_score else f"Cross-validated {measure}")
    deciding, folds, smoothed = ax, curve["mae"], curve["smoothed"]
    if by_score:
        deciding, folds, smoothed = _panel_above(ax), curve["score"], curve["smoothed_score"]
        _draw_errors(deciding, curve["alphas"], folds, smoothed, model.alpha_)
        deciding.set_ylabel("Brier score")
        style.note(deciding, "The score, which chose α")
        style.note(ax, "The paper's MAE, for comparison")
    if model.alpha_:
        at = np.abs(curve["alphas"] - model.alpha_).argmin()
        if at == smoothed.argmin():
            deciding.plot(model.alpha_, smoothed[at], **_RING, label="Lowest")
    elif best_alpha(curve["alphas"].tolist(), folds):
        style.note(deciding, "α = 0, as the covariates failed a test of relevance")
    style.side_legend(deciding)
    return ax


def _is_chosen_by_mae(settings: Settings) -> bool:
    """As in `AlphaSearch`."""
    return isinstance(settings.alpha, list) and settings.distill is not True


def _draw_errors(ax: Axes, alphas: np.ndarray, folds: np.ndarray, smoothed: np.ndarray, chosen: float) -> None:
    positive, mean = alphas[alphas > 0], folds.mean(0)
    logarithmic = len(positive) > 2 and np.median(positive) < positive.max() / 4
    shown = alphas.argsort()[len(alphas) - len(positive) if logarithmic else 0 :]
    ax.plot(alphas[shown], folds[:, shown].T, color=style.GREY, linewidth=0.7)[0].set_label("Each fold")
    ax.plot(alphas[shown], mean[shown], "o", color=style.INK, markersize=3, label="Mean", zorder=3)
    ax.plot(alphas[shown], smoothed[shown], color=style.SLATE, linewidth=2, label="Smoothed")
    if len(positive) < len(alphas):
        label = "α = 0" if chosen else "Chosen: α = 0"
        ax.axhline(mean[alphas.argmin()], color=style.INK, linestyle=":", linewidth=1.2, label=label)
    if chosen:
        ax.axvline(chosen, color=style.INK, linestyle="--", label=f"Chosen: α = {chosen:.3g}")
    if logarithmic:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter() if positive.max() > 100 * positive.min() else LogFormatter())


def _panel_above(ax: Axes) -> Axes:
    """Give the upper half of the space of `ax` to new Axes with the same α axis."""
    if (cell := ax.get_subplotspec()) is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom, width, 0.43 * height))
        panel = ax.figure.add_axes((left, bottom + 0.57 * height, width, 0.43 * height), sharex=ax)
    else:
        halves = cell.subgridspec(2, 1)
        ax.set_subplotspec(halves[1])
        panel = ax.figure.add_subplot(halves[0], sharex=ax)
    panel.tick_params(axis="x", which="both", labelbottom=False)
    panel.spines[["top", "right"]].set_visible(False)
    return panel


def scree(model: GoM, *, ax: Axes | None = None) -> Axes:
    """The eigenvalues behind K.

    With n_profiles="auto" or "screenot", K - 1 of them stand above that rule's threshold. Otherwise they
    are the K + 1 leading eigenvalues of the matrix that was fitted.
    """
    diagnostics = model.diagnostics()
    analysis = diagnostics["parallel_analysis"] or diagnostics["screenot"]
    if not len(values := np.array((analysis or diagnostics)["eigenvalues"])):
        raise InputError("This fit took its profiles from profiles or init, and has no eigenvalues. Fit without them.")
    ax = style.canvas(ax, _HEIGHT)
    places = np.arange(1, len(values) + 1)
    ax.plot(places, values, "o-", color=style.SLATE, markersize=5, label="Observed")
    if analysis:
        chance, name = analysis["thresholds"], "ScreeNOT" if diagnostics["screenot"] else "Chance (95%)"
        ax.plot(range(1, len(chance) + 1), chance, "--", color=style.INK, linewidth=1, label=name)
    elif values.min() > 1e-6 * values.max() > 20e-6 * values.min():
        ax.set_yscale("log")
    _mark_k(ax, model.n_profiles_ + (-0.5 if analysis else 0.5), model)
    ax.set(xlabel="Component", ylabel="Eigenvalue of the correlations" if analysis else "Eigenvalue")
    return ax


def error_by_k(model: GoM, *, ax: Axes | None = None) -> Axes:
    """The held-out error at each K, with the standard error of its difference from the best.

    After a list of K or method="auto", it is that of the models compared. Where a rule chose K, it is a factor model's.
    """
    return (candidate_errors if model.fitted.diagnostics.candidates else factor_model_errors)(model, ax=ax)


def candidate_errors(model: GoM, *, ax: Axes | None = None) -> Axes:
    """A curve by K for each method and link. At one K, they stand side by side."""
    candidates, ax = model.fitted.diagnostics.candidates or [], style.canvas(ax, _HEIGHT)
    curves: dict[str, list[Candidate]] = {}
    for one in sorted(candidates, key=lambda one: one.n_profiles):
        curves.setdefault(fill(model_name(one.method, one.link), 16), []).append(one)
    ks = sorted({one.n_profiles for one in candidates})

    places: dict[Candidate, float] = {}
    for at, (name, curve) in enumerate(curves.items()):
        shift = 0.08 * (at - (len(curves) - 1) / 2)  # so that the bars do not cover one another
        places |= {one: one.n_profiles + shift if len(ks) > 1 else at for one in curve}
        x, losses, colour = [places[one] for one in curve], [one.brier for one in curve], style.GROUPS[at]
        ax.plot(x, losses, marker=style.marker(at), color=colour, markersize=5, label=name if len(ks) > 1 else None)
        ax.errorbar(x, losses, [one.se for one in curve], fmt="none", color=colour, capsize=3, linewidth=1)

    unstable = [one for one in candidates if one.stability is not None and one.stability < tuning.STABLE]
    chosen = [one for one in candidates if one.chosen]
    for marked, marker, label in ((unstable, "x", "Does not replicate"), (chosen, "o", "Chosen")):
        if marked:
            x, losses = [places[one] for one in marked], [one.brier for one in marked]
            ax.plot(x, losses, marker, color=style.INK, markersize=12, markerfacecolor="none", label=label)

    if len(ks) > 1:
        ax.xaxis.set_major_locator(FixedLocator(ks, nbins=12))
        ax.set_xlabel("K, the number of profiles")
    else:
        ax.set_xticks(range(len(curves)), list(curves))
        ax.set(xlim=(-0.5, len(curves) - 0.5), xlabel=f"The method, at K = {ks[0]}")
    ax.set_ylabel(f"Held-out {model.fitted.family.display.loss}")
    style.side_legend(ax)
    return ax


def factor_model_errors(model: GoM, *, ax: Axes | None = None) -> Axes:
    """The curve that the rules for K rest on."""
    if not (errors := model.diagnostics()["error_by_k"]):
        raise InputError(
            "This model has no errors by K. Fit it with a list such as n_profiles=[2, 3, 4, 5, 6], or for a factor "
            'model\'s errors with n_profiles="auto", "screenot" or "cv".'
        )
    ks, losses, ses = ([row[name] or 0 for row in errors] for name in ("n_profiles", "brier", "se"))
    ax = style.canvas(ax, _HEIGHT)
    ax.plot(ks, losses, "o-", color=style.SLATE, markersize=4)
    if any(ses):
        ax.errorbar(ks, losses, ses, fmt="none", color=style.INK, capsize=4, linewidth=1, label="± 1 standard error")
    _mark_k(ax, model.n_profiles_, model)
    ax.set(xlabel="K, for a factor model with K - 1 factors", ylabel="Held-out squared error of a factor model")
    style.note(ax, "A factor model's errors, not this model's")
    return ax


def _mark_k(ax: Axes, place: float, model: GoM) -> None:
    ax.axvline(place, color=style.INK, linestyle=":", label=f"K = {model.n_profiles_}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.side_legend(ax)
