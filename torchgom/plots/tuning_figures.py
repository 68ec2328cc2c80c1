"""Figures of how α and K were chosen."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, MaxNLocator, NullFormatter, StrMethodFormatter

from torchgom._messages import InputError
from torchgom.model import GoM
from torchgom.plots import style

_HEIGHT = 3.6


def cv_curve(model: GoM, *, ax: Axes | None = None) -> Axes:
    """The error of Algorithm 3 against α: each fold, their mean, the LOESS line and the chosen value.

    A grid that spans orders of magnitude gets a log axis. The error at α = 0 is a horizontal line.
    """
    if model.cv_ is None:
        raise InputError('This model has no cross-validation curve. Fit it with covariates and alpha="auto" or a list.')
    alphas, folds, smoothed = (style.as_array(x) for x in (model.cv_.alphas, model.cv_.mae, model.cv_.smoothed))
    ax, positive, mean = style.canvas(ax, _HEIGHT), alphas[alphas > 0], folds.mean(0)
    logarithmic = len(positive) > 2 and np.median(positive) < positive.max() / 4
    shown = alphas.argsort()[len(alphas) - len(positive) if logarithmic else 0 :]
    ax.plot(alphas[shown], folds[:, shown].T, color=style.GREY, linewidth=0.7)[0].set_label("Each fold")
    ax.plot(alphas[shown], mean[shown], "o", color=style.INK, markersize=3, label="Mean", zorder=3)
    ax.plot(alphas[shown], smoothed[shown], color=style.SLATE, linewidth=2, label="Smoothed")
    if len(positive) < len(alphas):
        label = "α = 0" if model.alpha_ else "Chosen: α = 0"
        ax.axhline(mean[alphas.argmin()], color=style.INK, linestyle=":", linewidth=1.2, label=label)
    if model.alpha_:
        ax.axvline(model.alpha_, color=style.INK, linestyle="--", label=f"Chosen: α = {model.alpha_:.3g}")
    if logarithmic:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter() if positive.max() > 100 * positive.min() else LogFormatter())
    family = model.fitted.family
    measure = "mean absolute error" if family.has_absolute_error else family.display.loss
    ax.set(xlabel="α, the weight of the covariates", ylabel=f"Cross-validated {measure}")
    style.side_legend(ax)
    return ax


def scree(model: GoM, *, ax: Axes | None = None) -> Axes:
    """The eigenvalues behind K.

    With n_profiles="auto" or "screenot", K - 1 of them stand above that rule's threshold. Otherwise they
    are the K + 1 leading eigenvalues of the matrix that was fitted.
    """
    diagnostics = model.diagnostics()
    analysis, ax = diagnostics["parallel_analysis"] or diagnostics["screenot"], style.canvas(ax, _HEIGHT)
    values = np.array((analysis or diagnostics)["eigenvalues"])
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
    """The held-out error of a factor model at each K, with the standard error of its difference from the best."""
    if not (errors := model.diagnostics()["error_by_k"]):
        raise InputError('This model has no errors by K. Fit it with n_profiles="auto", "screenot" or "cv".')
    ks, losses, ses = ([row[name] or 0 for row in errors] for name in ("n_profiles", "brier", "se"))
    ax = style.canvas(ax, _HEIGHT)
    ax.plot(ks, losses, "o-", color=style.SLATE, markersize=4)
    if any(ses):
        ax.errorbar(ks, losses, ses, fmt="none", color=style.INK, capsize=4, linewidth=1, label="± 1 standard error")
    _mark_k(ax, model.n_profiles_, model)
    ax.set(xlabel="K, the number of profiles", ylabel="Held-out squared error of a factor model")
    return ax


def _mark_k(ax: Axes, place: float, model: GoM) -> None:
    ax.axvline(place, color=style.INK, linestyle=":", label=f"K = {model.n_profiles_}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.side_legend(ax)
