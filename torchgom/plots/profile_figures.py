"""Figures of what the profiles are: Θ and M."""

from collections.abc import Mapping
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchgom._messages import InputError, short_titles
from torchgom.fitted.description import Scale, observed_means, scales_of
from torchgom.model import GoM
from torchgom.plots import style
from torchgom.plots.rows import (
    Ends,
    column_label,
    dot_rows,
    profiles_of,
    row_label,
    scale_label,
    standard_means,
    telling_rows,
    widest,
)
from torchgom.plots.style import label_rows, literal, shorten

_MOST_NUMBERED = (60, 8)
"""The largest heat map whose cells have room for their values."""
_MOST_TICKS = 11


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
    _check_labels(labels)
    return heat_map(model, np.arange(len(model.item_probs_)), labels=labels, top=top, ax=ax)


def heat_map(model: GoM, among: np.ndarray, *, labels: Mapping[str, str] | None, top: int, ax: Axes | None) -> Axes:
    """`item_probs`, from `among` some rows."""
    probs, items, display = profiles_of(model), model.scorer.items, model.fitted.family.display
    rows, k, has_levels = telling_rows(model, top, among), model.n_profiles_, items.n_cols > items.n_variables
    shown, lightest, darkest = display.shades(probs[rows])
    ax = style.canvas(ax, style.height_of(len(rows), 0.16))

    shades = style.fading("white", "#2B303B")
    image = ax.imshow(shown, cmap=shades, vmin=lightest, vmax=darkest, aspect="auto", interpolation="nearest")
    label = fill(display.shade_label, 20)
    ax.figure.colorbar(image, ax=ax, label=label, shrink=max(min(1, 20 / len(rows)), 0.3), anchor=(0, 1))
    if len(rows) <= _MOST_NUMBERED[0] and k <= _MOST_NUMBERED[1]:
        for (row, profile), value in np.ndenumerate(shown):
            colour = "white" if value - lightest > 0.6 * (darkest - lightest) else style.INK
            text = f"{value:.2f}".removeprefix("0")[:3] if (lightest, darkest) == (0, 1) else f"{value:z.1f}"
            ax.text(profile, row, text, ha="center", va="center_baseline", color=colour, fontsize="x-small")
    if has_levels and len(rows) <= 200:
        ends = np.flatnonzero(np.diff(items.source.cpu().numpy()[rows])) + 0.5
        ax.hlines(ends, -0.5, k - 0.5, color="white", linewidth=2)
    label_rows(ax, [row_label(items, row, 44, labels) for row in rows.tolist()])
    names = [shorten(title, 16) for title in short_titles(model.fitted.titles)]
    is_upright = k * max(map(len, names)) > 30 and not all(map(str.isdecimal, names))
    profiles = range(0, k, -(-k // (20 if is_upright else 12)))
    look: dict[str, Any] = {"rotation": 90, "fontsize": "x-small" if k > 10 else "small"} if is_upright else {}
    ax.set_xticks(profiles, [names[profile] for profile in profiles], **look)
    ax.tick_params(axis="x", length=0, pad=8, labeltop=len(rows) > 30)
    for tick, profile in zip(ax.xaxis.get_major_ticks(), profiles, strict=False):
        for tag in (tick.label1, tick.label2):
            tag.set_bbox({"boxstyle": "round,pad=0.25", "fc": "white", "ec": style.colours(k)[profile], "lw": 2})
            literal(tag)
    ax.set_xlabel("Profile", labelpad=9)
    ax.spines[:].set_visible(False)
    style.note_selection(ax, len(rows), len(among))
    return ax


def mean_scores(
    model: GoM,
    *,
    observed: bool = False,
    labels: Mapping[str, str] | None = None,
    top: int = 40,
    ax: Axes | None = None,
) -> Axes:
    """Each profile's mean score on each ordered item with more than two levels.

    Items with different scores share an axis that runs from each one's lowest level to its highest.

    Parameters
    ----------
    observed
        Show the observed scores of the subjects who lead in each profile, in place of the fitted ones.
    labels
        The question behind each item's name, in place of any that came with the data.
    top
        The most items to show. Of more, those whose fitted scores differ most between profiles are kept.
    """
    _check_labels(labels)
    items, probs = model.fitted.items, profiles_of(model)
    if not (by_column := scales_of(items)):
        raise InputError("This model has no ordered items with more than two levels. Use plots.item_probs.")
    columns, scales = list(by_column), list(by_column.values())
    means, relative = _scores(scales, probs)
    rows = np.sort(widest(relative, top))
    if observed:
        means, relative = _scores(scales, observed_means(model.fitted)[0])
        if np.isnan(means).all():
            raise InputError("This model was saved without its subjects' observed means. Fit it again to show them.")
    shown = [scales[row] for row in rows]
    names = [column_label(items, columns[row], 40, labels) for row in rows]
    if len({str(scale).casefold() for scale in shown}) == 1:
        ax = dot_rows(ax, means[rows], names, model.fitted.titles)
        _score_axis(ax, shown)
    else:
        names = [f"{name}\n{scale_label(scale, 22)}" for name, scale in zip(names, shown, strict=True)]
        ax = dot_rows(ax, relative[rows], names, model.fitted.titles)
        ax.set_xticks([0, 0.5, 1], ["Lowest", "Middle", "Highest"])
        ax.set(xlim=(-0.03, 1.03), xlabel="Mean score, on its own scale")
    if observed:
        ax.set_xlabel(f"Observed {ax.get_xlabel().lower()}")
    ax.grid(axis="x", color="#E3E3E3", linewidth=0.6)
    ax.set_axisbelow(True)
    style.note_selection(ax, len(rows), len(scales))
    return ax


def _scores(scales: list[Scale], probs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(items, K) twice: the mean scores, and their places from 0 at the lowest level to 1 at the highest."""
    means = np.array([scale.mean(probs) for scale in scales])
    lowest, spans = np.array([[scale.scores[0], scale.span] for scale in scales]).T
    return means, (means - lowest[:, None]) / spans[:, None]


def _score_axis(ax: Axes, scales: list[Scale]) -> None:
    """For scales that have the same ends."""
    scores, (lowest, highest) = sorted({score for scale in scales for score in scale.scores}), scales[0].ends
    inner = scores[1:-1] if len(scores) <= _MOST_TICKS else []
    ends = [fill(shorten(end, 30), 12) for end in (lowest, highest)]
    ax.set_xticks([scores[0], *inner, scores[-1]], [ends[0], *(f"{score:g}" for score in inner), ends[1]])
    literal(*ax.get_xticklabels())
    margin = 0.03 * scales[0].span
    ax.set(xlim=(scores[0] - margin, scores[-1] + margin), xlabel="Mean score")


def _check_labels(labels: object) -> None:
    if labels is not None and not hasattr(labels, "get"):
        raise InputError(f"labels must be a dictionary from item names to their text; got {type(labels).__name__}.")


def covariate_means(model: GoM, *, top: int = 25, ax: Axes | None = None) -> Axes:
    """M: each profile's mean of each covariate, in standard deviations from the overall mean.

    Parameters
    ----------
    top
        The most rows to show. Of more, those that differ most between profiles are kept.
    """
    return covariate_dots(model, None, top=top, ax=ax)


def covariate_dots(
    model: GoM, ends: Ends | None, among: np.ndarray | None = None, *, top: int = 25, ax: Axes | None = None
) -> Axes:
    """`covariate_means`, from `among` some rows, with intervals whose `ends` are in the covariates' own units."""
    means, encoder = standard_means(model), model.scorer.covariates
    assert encoder is not None
    among = np.arange(len(means)) if among is None else among
    rows = among[np.sort(widest(means[among], top))]
    ends = ends and (standard_means(model, ends[0])[rows], standard_means(model, ends[1])[rows])
    ax = dot_rows(ax, means[rows], [row_label(encoder, row, 32) for row in rows.tolist()], model.fitted.titles, ends)
    ax.axvline(0, color=style.GREY, linewidth=0.8, zorder=1)
    ax.set_xlabel("Standard deviations from the mean")
    style.note_selection(ax, len(rows), len(among))
    return ax
