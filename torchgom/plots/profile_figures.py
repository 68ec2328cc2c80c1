"""Figures of what the profiles are: Θ and M."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from torchgom._messages import InputError
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.plots.lettering import label_rows
from torchgom.plots.row_labels import row_label, standard_means, widest

_MOST_NUMBERED = (60, 8)
"""The largest heat map whose cells have room for their values."""


def item_probs(model: GoM, *, labels: Mapping[str, str] | None = None, top: int = 60, ax: Axes | None = None) -> Axes:
    """A heat map of Θ: each profile's probability of each answer.

    Parameters
    ----------
    labels
        The question behind each item's name.
    top
        The most rows to show. Of more, those that differ most between profiles are kept.
    """
    if labels is not None and not hasattr(labels, "get"):
        raise InputError(f"labels must be a dictionary from item names to their text; got {type(labels).__name__}.")
    probs, items = style.as_array(model.item_probs_), model.scorer.items
    rows, k = np.sort(widest(probs, top)), model.n_profiles_
    has_levels = items.n_cols > items.n_variables
    if len(rows) < len(probs) and not has_levels:
        rows = rows[probs[rows].argmax(1).argsort(kind="stable")]
    ax = style.canvas(ax, style.height_of(len(rows), 0.16))

    image = ax.imshow(probs[rows], cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    shrink = min(1, 20 / len(rows))
    ax.figure.colorbar(image, ax=ax, label="Probability", shrink=max(shrink, 0.3), anchor=(0, 1))
    if len(rows) <= _MOST_NUMBERED[0] and k <= _MOST_NUMBERED[1]:
        for (row, profile), value in np.ndenumerate(probs[rows]):
            colour, text = "white" if value > 0.6 else style.INK, f"{value:.2f}".removeprefix("0")[:3]
            ax.text(profile, row, text, ha="center", va="center_baseline", color=colour, fontsize="x-small")
    if has_levels and len(rows) <= 200:
        ends = np.flatnonzero(np.diff(items.source.cpu().numpy()[rows])) + 0.5
        ax.hlines(ends, -0.5, k - 0.5, color="white", linewidth=2)
    label_rows(ax, [row_label(items, row, 44, labels) for row in rows.tolist()])
    profiles = range(0, k, -(-k // 12))
    ax.set_xticks(profiles, [str(profile + 1) for profile in profiles])
    ax.tick_params(axis="x", length=0, labeltop=len(rows) > 30)
    ax.set_xlabel("Profile")
    ax.spines[:].set_visible(False)
    _note_selection(ax, len(rows), len(probs))
    return ax


def covariate_means(model: GoM, *, top: int = 25, ax: Axes | None = None) -> Axes:
    """M: each profile's mean of each covariate, in standard deviations from the overall mean.

    Parameters
    ----------
    top
        The most rows to show. Of more, those that differ most between profiles are kept.
    """
    means, encoder = standard_means(model), model.scorer.covariates
    assert encoder is not None
    rows = np.sort(widest(means, top))
    ax, places = style.canvas(ax, style.height_of(max(len(rows), model.n_profiles_), 0.24)), np.arange(len(rows))
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.hlines(places, means[rows].min(1), means[rows].max(1), color=style.GREY, linewidth=1)
    for profile, colour in enumerate(style.colours(model.n_profiles_)):
        look = {"marker": style.marker(profile), "color": colour, "edgecolors": style.INK, "linewidths": 0.4}
        ax.scatter(means[rows, profile], places, label=style.profile_name(profile), zorder=3, **look)
    label_rows(ax, [row_label(encoder, row, 32) for row in rows.tolist()])
    ax.set_xlabel("Standard deviations from the mean")
    ax.spines["left"].set_visible(False)
    style.side_legend(ax, handletextpad=0.2)
    _note_selection(ax, len(rows), len(means))
    return ax


def _note_selection(ax: Axes, shown: int, total: int) -> None:
    if shown < total:
        style.note(ax, f"The {shown:,} of {total:,} rows that differ most")
