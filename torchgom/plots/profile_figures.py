"""Figures of what the profiles are: Θ and M."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from torchgom._messages import InputError
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.plots.rows import Ends, dot_rows, profiles_of, row_label, standard_means, telling_rows, widest
from torchgom.plots.style import label_rows

_MOST_NUMBERED = (60, 8)
"""The largest heat map whose cells have room for their values."""


def item_probs(model: GoM, *, labels: Mapping[str, str] | None = None, top: int = 60, ax: Axes | None = None) -> Axes:
    """A heat map of Θ: each profile's probability of each answer.

    Counts of features differ too much in size for one scale, so each of their rows is divided by its sum.

    Parameters
    ----------
    labels
        The question behind each item's name, in place of any that came with the data.
    top
        The most rows to show. Of more, those that differ most between profiles are kept.
    """
    if labels is not None and not hasattr(labels, "get"):
        raise InputError(f"labels must be a dictionary from item names to their text; got {type(labels).__name__}.")
    probs, items, display = profiles_of(model), model.scorer.items, model.fitted.family.display
    rows, k, has_levels = telling_rows(model, top), model.n_profiles_, items.n_cols > items.n_variables
    shown, lightest, darkest = display.shades(probs[rows])
    ax = style.canvas(ax, style.height_of(len(rows), 0.16))

    shades = style.fading("white", "#2B303B")
    image = ax.imshow(shown, cmap=shades, vmin=lightest, vmax=darkest, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=display.shade_label, shrink=max(min(1, 20 / len(rows)), 0.3), anchor=(0, 1))
    if len(rows) <= _MOST_NUMBERED[0] and k <= _MOST_NUMBERED[1]:
        for (row, profile), value in np.ndenumerate(shown):
            colour = "white" if value - lightest > 0.6 * (darkest - lightest) else style.INK
            text = f"{value:.2f}".removeprefix("0")[:3] if (lightest, darkest) == (0, 1) else f"{value:z.1f}"
            ax.text(profile, row, text, ha="center", va="center_baseline", color=colour, fontsize="x-small")
    if has_levels and len(rows) <= 200:
        ends = np.flatnonzero(np.diff(items.source.cpu().numpy()[rows])) + 0.5
        ax.hlines(ends, -0.5, k - 0.5, color="white", linewidth=2)
    label_rows(ax, [row_label(items, row, 44, labels) for row in rows.tolist()])
    profiles = range(0, k, -(-k // 12))
    ax.set_xticks(profiles, [str(profile + 1) for profile in profiles])
    ax.tick_params(axis="x", length=0, pad=8, labeltop=len(rows) > 30)
    for tick, profile in zip(ax.xaxis.get_major_ticks(), profiles, strict=False):
        for label in (tick.label1, tick.label2):
            label.set_bbox({"boxstyle": "round,pad=0.25", "fc": "white", "ec": style.colours(k)[profile], "lw": 2})
    ax.set_xlabel("Profile", labelpad=9)
    ax.spines[:].set_visible(False)
    style.note_selection(ax, len(rows), len(probs))
    return ax


def covariate_means(model: GoM, *, top: int = 25, ax: Axes | None = None) -> Axes:
    """M: each profile's mean of each covariate, in standard deviations from the overall mean.

    Parameters
    ----------
    top
        The most rows to show. Of more, those that differ most between profiles are kept.
    """
    return covariate_dots(model, None, top=top, ax=ax)


def covariate_dots(model: GoM, ends: Ends | None, *, top: int = 25, ax: Axes | None = None) -> Axes:
    """`covariate_means`, with intervals whose `ends` are in the covariates' own units."""
    means, encoder = standard_means(model), model.scorer.covariates
    assert encoder is not None
    rows = np.sort(widest(means, top))
    ends = ends and (standard_means(model, ends[0])[rows], standard_means(model, ends[1])[rows])
    ax = dot_rows(ax, means[rows], [row_label(encoder, row, 32) for row in rows.tolist()], ends)
    ax.axvline(0, color=style.GREY, linewidth=0.8, zorder=1)
    ax.set_xlabel("Standard deviations from the mean")
    style.note_selection(ax, len(rows), len(means))
    return ax
